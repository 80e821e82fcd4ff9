"""The judge, and the proof that a minimizer lies on a face near x. See docs/certification.md.

Solvers hand in proposals, and nothing in one is trusted. Read `claim` first, and then `verdict`.

| file | job |
|---|---|
| `proposal` | what a solver hands in |
| `claim` | `judge`, and the `Claim` that it returns |
| `reasons`, `records` | why a result isn't certified, and what a proof assumes; claims in files |
| `verdict` | the radii that follow from the residuals, and the margins that they must fit in |
| `gap` | a radius that needs no face |
| `conditions`, `curved` | the residuals that a proposal leaves; the same for groups and balls |
| `evidence/` | a face's dimension and its eigenvalue bounds, from a matrix or from products |
| `statement`, `misfit` | the problem exactly as the user gave it |
| `magnitudes` | the range of numbers in which no bound underflows |
| `regions` | the regions that a face's simple rows leave |
| `enclosure`, `accumulate` | arithmetic in any number of doubles, with a bound on what it loses |
| `precise`, `rational` | what doubles can't decide, in multiprecision and in rationals |
| `projection`, `opening` | the face of x alone, where f has auxiliary variables |
| `rounding`, `residual` | the x in doubles that shows a proved face; its `kkt_residual` |
| `illposed` | witnesses of infeasibility and unboundedness |
"""
