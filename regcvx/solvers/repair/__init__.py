"""Crossing over again, past double precision, where the proof leaves a proposal open.

`refinement` keeps the point in several doubles and solves for its corrections in one, so it suits
any size, but not every condition number. `multiprecision` suits any polyhedral problem that is
small enough, and `smoothing` any curved one that is smaller still.
"""
