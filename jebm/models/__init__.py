"""The climate models, their runs and their equilibria."""
