"""The proof that a minimizer lies on a face, near x. docs/certification.md gives the argument.

It takes a solver's proposal as a witness and trusts none of it. Read `verdict` first.

| file | job |
|---|---|
| `enclosure`, `accumulate` | arithmetic in any number of doubles, with a bound on what it loses |
| `statement`, `misfit` | the problem exactly as the user gave it |
| `magnitudes` | the range of numbers in which no bound underflows |
| `conditions` | the residuals that a witness leaves in the optimality conditions |
| `curved` | the same for group norms and balls, and their curvature |
| `face` | a face's dimension, and its two eigenvalue bounds |
| `regions`, `rank`, `integers` | its simple rows; the rank of the others |
| `orthogonal` | a bound on the singular values of orthogonal rows, found once for a model |
| `spectrum`, `flats` | bounds on eigenvalues; the directions in which they are exactly 0 |
| `verdict` | the radii that follow, and the margins that they must fit in |
| `gap` | a radius that needs no face |
| `precise`, `rational` | what doubles can't decide, in multiprecision and in rationals |
| `projection` | the face of x alone, where f has auxiliary variables |
| `illposed` | witnesses of infeasibility and unboundedness |
"""
