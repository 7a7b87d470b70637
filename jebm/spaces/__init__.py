"""Discretisations in space, by the Galerkin method.

Time methods see only the interface `Space`, so a new space is one subclass of it.

- base.py: `Space`, and the words "values", "load" and "matrix". Start here.
- legendre.py, panels.py: the zonal model's polynomials, and its quadrature across an ice edge.
- mesh.py, elements.py: the geometry of triangles, and linear finite elements on them.
- icosphere.py: those elements on the sphere, and fields on a grid of latitudes and longitudes.
- tensor.py: products of one-dimensional bases, which are in splines.py and fourier_like.py.
"""
