"""Climate models fitted to observations, and projections from those fits.

`inference.fit` knows only a pytree, a function of it and some numbers. This folder supplies the
climate, in this order:

- `observations` turns the user's data into `Series`, and an `experiment` pairs them with a forcing.
- `simulation` runs a model for one experiment, and takes means over periods and bands.
- `variability` gives the likelihood of series whose errors are the model's own noise.
- `design` plans those runs for all experiments as a `Design`, which calls `fit`.
- `calibrate` returns the result as a `Calibration`, which `store` saves and `project` runs on.

`record`, `emulate` and `comparison` are ready-made calibrations, with the priors of `setups` and
the terms of `uncertainty`. `splice` joins a scenario to a history, `projection` is what `project`
returns, and `fair` writes an emulator as FaIR's parameters.
"""
