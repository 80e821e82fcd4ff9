"""This package holds the terms that users add up to make a regularizer, such as `TV` and `Box`.

A term checks and copies its arguments when it is made. Given the shape of x, it then lists its
*pieces*: simple convex functions of t = matrix @ x − offset, from `geometry.pieces`. Solvers and
the proof know only the pieces.
"""
