"""The few numbers that the argument needs about a problem's matrices, and where they come from.

They are a face's dimension, a bound μ below the Hessian on it, a bound τ below the singular values
of its rows, and the error in the gradient. `Faces` holds them, whichever way they were found.

| from a matrix | job |
|---|---|
| `face` | a face's dimension, μ and τ |
| `batched/` | the same in compiled code, for each face that doubles can decide |
| `rank`, `integers` | the rank of its general rows, exactly or by the rule for dependent rows |
| `orthogonal` | τ for orthogonal rows, found once for a model |
| `spectrum`, `flats` | bounds on eigenvalues; the directions in which they are exactly 0 |

| from products | job |
|---|---|
| `operators` | the same `Faces`, the gradient with its error, and the way from coefficients to x |
| `calibration` | a scale for z, the size of M, and the error in its products |
| `probes` | bounds on eigenvalues, by Lanczos's method from random vectors |
| `duality` | a bound on the error of ADMM's x, where no face can be proved |
"""
