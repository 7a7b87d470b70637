"""jebm's results beside those of climlab and SciPy."""
