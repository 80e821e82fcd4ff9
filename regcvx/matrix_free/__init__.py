"""Draws from an operator's products alone. docs/operators.md gives the argument and the limits.

It is the usual start, finish and proof. Two of the proof's inputs come another way: the gradient's
error from tests of the operator, and the bound on the Hessian's eigenvalues from random probes.

| file | job |
|---|---|
| `solver` | the steps of one solve, and the cap on its work |
| `products` | M as counted products, in pixels or in an orthogonal wavelet basis |
| `calibration` | a scale for z, the size of M, and the error in its products |
| `probes` | bounds on eigenvalues, by Lanczos's method from random vectors |
| `starts` | first-order methods that get near the face |
| `finish` | the finish on regions, with an iterative solver, and the verdict |
| `approximate`, `splitting`, `duality` | for every other term: ADMM, and a bound from its gap |
| `derivatives` | the Jacobian and the degrees of freedom |
"""

ASSUMES = (
    "that the operator's products are as accurate as tests of its linearity and its adjoint show, "
    "with a margin of 10; and an eigenvalue bound that fails with probability at most 1e-12"
)
