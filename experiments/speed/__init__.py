"""The cases of `benchmark.py`. Each is a function that yields rows of its table."""
