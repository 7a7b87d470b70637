"""Matrices that solve, and iterations with implicit derivatives.

`matrices` has the base class with diagonal and dense storage, which solves through `lapack`.
`banded` and `sparse` serve the splines and the meshes. `newton` and `anderson` find roots.
`fourier` goes from frequency to time.
"""
