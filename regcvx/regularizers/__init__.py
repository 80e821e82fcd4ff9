"""The terms of f, the few pieces that they reduce to, and faces."""
