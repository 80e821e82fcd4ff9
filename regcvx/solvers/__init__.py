"""An objective and its perturbed data in, minimizers out. Nothing here is random."""
