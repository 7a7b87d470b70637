"""The cases of `benchmark.py`, each a function that yields rows of its table.

`sphere_equilibrium` is no such case, but a script of its own.
"""
