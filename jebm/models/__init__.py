"""The climate models, their runs and their equilibria.

A model is a pytree of parameters. It builds its processes from them (see `physics`), adds those up
to an `Equation`, and hands that to `solve`. A result holds the model and the states, and computes
its diagnostics on demand. The models are in:

- base.py: `EnergyBalance`, with the equation and `run` of all models. Start here.
- sunlit.py: the sunlight, radiation and transport that the zonal and spherical models share.
- zonal.py, sphere.py: `ZonalEBM` and `GlobalEBM`; `SphereEBM` and its presets.
- plausibility.py: warnings of settings that are probably mistakes.

Their results are in:

- climate.py: `Climate`, the base of runs and equilibria, with the diagnostics that users call.
- budget.py, ice.py: how those are computed in one state; the ice edges of a zonal model.
- frozen.py: how they stay the same after a user's function has changed.
- run.py, dataset.py: runs and their annual means; runs as xarray datasets.
- settled.py, equilibrium.py: the base of all equilibria; the search for them, and their stability.
- sphere_results.py: the runs and equilibria of the sphere.
- responses.py: the climate sensitivity and the transient response.
"""
