"""Turning a solved draw into a certificate. Nothing here is trusted: `checker` decides.

| file | job |
|---|---|
| `certificate` | the public `Certificate` and `check`, and the order in which witnesses are tried |
| `stated` | the problem in the user's own numbers, and the bounds on its noise |
| `altered` | the refusal of a draw that isn't within its own error bound |
| `digits` | a witness of about 90 digits, from the finish |
| `face_witness`, `bound_witness` | what the checker needs beside that, for a face or for a bound |
| `elimination`, `flats` | exact null spaces; the directions along which nothing changes |
| `factors` | Cholesky factors that show a least eigenvalue |
| `encoding` | exact numbers and sparse matrices as plain arrays |
"""
