"""The two general ways to get near the minimizer, with multipliers. Either may be wrong.

`conic` hands the problem to Clarabel or OSQP through CVXPY. `interior` is an interior-point method
on the table, whose linear system `cones` helps to form.
"""
