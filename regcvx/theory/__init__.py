"""What can be said of a model without sampling it: its faces' probabilities, and its support."""
