"""The three experiments of Section 5, a module each."""
