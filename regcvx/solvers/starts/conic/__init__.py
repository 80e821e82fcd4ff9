"""CVXPY, with Clarabel or OSQP behind it."""
