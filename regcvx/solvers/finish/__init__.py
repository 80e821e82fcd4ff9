"""From a start to a witness, for every kind of term. It only proposes: `proof` decides.

| file | job |
|---|---|
| `refinement` | the steps: read the face, correct on it, pivot, and offer the result to the proof |
| `progress` | when to ask for the proof, and when to stop |
| `iterate` | a point and its multipliers, with exact residuals |
| `general` | a correction from the regularized system |
| `merged`, `flow` | a correction on merged regions, with the multipliers as a flow |
| `krylov` | what takes the regularization out again |
| `pivots` | changes of face |
| `candidate` | a witness with its verdict, and the x that shows it |
| `unproved` | what to keep when no face is proved |
| `multiprecision`, `exact` | the whole problem again, where no factorization contracts |
"""
