"""Random streams, workers, checkpoints, and the samplers built on them."""
