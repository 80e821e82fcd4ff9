"""Algorithm A.1 of the paper. It shares no solving code with the exact solvers."""
