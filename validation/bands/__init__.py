"""How often each kind of band holds the truth, and how well counts are modelled."""
