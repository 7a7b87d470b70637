"""Fitting and uncertainty for any pytree. Nothing here knows about climate.

In the order in which a fit meets them:

- `fit` is the entry point, and gives the optimum its derivative.
- `coordinates` turns the free numbers and their `priors` into one unbounded vector.
- `errors` holds the data and the models of their errors, and `noise` estimates those errors.
- `objective` makes one vector of residuals, and `jacobian` differentiates it.
- `search` minimises it, by the steps of `trust_region` and with the algebra of `linear`.
- `posterior` is the uncertainty at the optimum, in Laplace's approximation.
- `density` is the exact posterior, which `smc` and `nuts` sample, starting from that approximation.
- `result` is what a user gets, `report` its words and tables, and `profile` its profiles.
"""
