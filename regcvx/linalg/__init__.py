"""Symmetric factorizations, which the solvers and the proof share."""
