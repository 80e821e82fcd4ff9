"""`Samples` and `Chains`: statistics, files and plots."""
