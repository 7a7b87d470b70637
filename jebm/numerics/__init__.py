"""Matrices that solve, and Newton's and Anderson's iterations with implicit derivatives."""
