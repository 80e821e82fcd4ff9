"""Terms with auxiliary variables. Each is solved as an `extended` objective, like any other.

| file | job |
|---|---|
| `solver` | from the model's problem to the extended one, and back |
| `faces` | the face of x, whichever auxiliary values were found |
| `completion` | auxiliary values, and the face, for a given x |
"""
