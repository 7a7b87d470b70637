"""Questions about a model that take derivatives of it, or many runs.

Most take a model and a function `output(model)`, and name parameters by their dotted paths.

- sensitivity.py: the derivatives in each parameter, and in a kernel at each lag.
- maps.py: the derivative in a change at each place.
- variance.py: each parameter's share of the variance over its whole range.
- ensembles.py: one function over many models or random keys.
- response.py: the answer to a small forcing and to noise, in time and by frequency.
- continuation.py: branches of equilibria, with their tipping points.
- spreads.py, units.py: how uncertain each parameter is, and its unit and name.
"""
