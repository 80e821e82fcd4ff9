"""Other samplers on the catalogue, and how well `compare` tells right ones from wrong ones."""
