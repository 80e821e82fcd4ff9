"""The general way for many draws: one start for them all, and a compiled finish. It proves nothing.

Draws share their matrices, and lie on nearly the same face. So the set-up follows the central path
of the unperturbed problem to a point whose distance from the kinks is about that of a draw. That
point gives each row a penalty for ADMM, and it is a warm start for any draw. Read `together` first.

| file | job |
|---|---|
| `together` | proposals, the judge, and which claims are final |
| `proposer` | the steps in turn: ADMM, the finish, and the path for the draws that are left |
| `start` | ADMM on all the draws at once, with one factorization |
| `finish` | one draw: solve on its face, and pivot |
| `path` | one draw: Mehrotra's method, from a point near the central path |
| `algebra` | products, residuals and Newton's equations |
| `layout` | the problem as plain arrays |
"""
