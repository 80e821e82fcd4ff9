"""Proposals from an operator's products alone. docs/operators.md gives the method and the limits.

It is the usual start, finish and judge. The judge's evidence then comes from tests of the operator
and from random probes, in `proof/evidence/`.

| file | job |
|---|---|
| `solver` | the steps of one solve, and the cap on its work |
| `starts` | first-order methods that get near the face |
| `finish` | the finish on regions, with an iterative solver |
| `approximate`, `splitting` | for every other term: ADMM, which is not exact |
| `derivatives` | the Jacobian and the degrees of freedom |
"""
