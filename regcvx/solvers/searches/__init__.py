"""Searches for witnesses that a problem is infeasible, is unbounded, or has many minimizers."""
