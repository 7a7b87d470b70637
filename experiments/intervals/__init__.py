"""How often the intervals of a fit to synthetic data hold the truth."""
