"""The proof that a minimizer lies on a face, near x. docs/certification.md gives the argument.

It takes a solver's proposal as a witness and trusts none of it. Read `verdict` first.

| file | job |
|---|---|
| `enclosure` | arithmetic in any number of doubles, with a bound on what it loses |
| `statement` | the problem exactly as the user gave it |
| `conditions` | by how much a witness misses the optimality conditions |
| `curved` | the same for group norms and balls, and their curvature |
| `stiffness` | how little the face can give way to that, from eigenvalue `floors` |
| `verdict` | the bounds that follow, and the margins that they must fit in |
| `precise`, `rational` | what double precision can't decide, through python-flint |
| `projection` | the face of x alone, where f has auxiliary variables |
| `gap` | a bound on the error that needs no face |
| `illposed` | witnesses of infeasibility and unboundedness |
"""
