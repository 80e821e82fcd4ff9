"""The finish refines a start for the judge, whatever the terms. It proposes, and proves nothing.

It is iterative refinement on a face: the residuals are exact, and the corrections are in doubles.
Read `refinement` first.

| file | job |
|---|---|
| `refinement` | the loop: correct on the face, pivot, and offer the result to the judge |
| `goals` | how small the residual and the bound should get |
| `iterate` | a point and its multipliers, with their exact residuals |
| `general` | Newton's step on a face, from one regularized factorization |
| `krylov` | the iteration that takes the regularization out of that step |
| `pivots` | changes of face |
| `unproved` | which point to keep when no face is proved |
| `multiprecision`, `exact_problem` | the whole problem again, where doubles gain no digits |
"""
