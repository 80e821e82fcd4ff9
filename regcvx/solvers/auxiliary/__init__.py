"""Terms with auxiliary variables. Each is solved as an `extended` objective, like any other.

| file | job |
|---|---|
| `faces` | the dimension, in x alone, of a face that isn't proved |
| `completion` | auxiliary values, and the face, for a given x |
"""
