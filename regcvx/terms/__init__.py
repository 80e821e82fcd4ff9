"""The public terms, each of which lists its pieces."""
