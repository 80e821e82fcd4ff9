"""From a point near the minimizer to the minimizer. It only proposes: `proof` decides."""
