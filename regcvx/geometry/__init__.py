"""f as pieces and a table of kinks; its faces, and their hulls."""
