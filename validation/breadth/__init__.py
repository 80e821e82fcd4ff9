"""Speed and certificates on a distribution of ordinary models."""
