"""The rank, τ and μ of each face of a batch, where one pass in doubles can prove them. Compiled.

The arguments are those of `rank` and `spectrum`, on matrices that are small enough for `envelope`.
What is left undecided here, those two take up face by face, with more digits and with the rules.

The general rows act on the regions as B = diag(1 / lengths) K N, where N has a column for each
region, of unit length in the scale D. D N has orthonormal columns with no negative entry, so even
the absolute values of the factors multiply to a matrix of norm at most `Statement.rows_norm`. A
sum of k terms is off by k ε of their sizes, which bounds the error in either Gram matrix of B.

| file | job |
|---|---|
| `rows` | the general rows as they act on one face's regions, and a bound above their rank |
| `ranks` | the rank and τ |
| `curvatures` | μ |
| `nullities` | the number of flat directions |
"""
