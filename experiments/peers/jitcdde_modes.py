"""The modes of the zonal model with delayed ice, compiled to C by jitcdde."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
import symengine
from jitcdde import jitcdde, t, y

from experiments.peers.modal import Matrix, System


def yearly(lag: float, modes: int, years: int) -> Callable[[float], Matrix]:
    """The compiled map from a tolerance to the coefficients at the end of each year."""
    system = System.of(modes)
    # Helpers make the C code look each delayed mode up once, and take each tanh once.
    delayed, ice = (
        symengine.symarray(*named) for named in (("d", modes), ("i", len(system.values)))
    )
    helpers = [(symbol, y(k, t - lag)) for k, symbol in enumerate(delayed)]
    helpers += zip(ice, map(symengine.tanh, system.values @ delayed + system.offset), strict=True)
    rates = system.constant - system.decay * [y(k) for k in range(modes)] + system.response @ ice
    solver = jitcdde(
        list(rates), helpers=helpers, automatic_anchor_helpers=True, delays=[lag], verbose=False
    )
    # It calls setuptools, which would read any pyproject.toml in the working folder.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        solver.compile_C(simplify=False)

    def solve(tolerance: float) -> Matrix:
        solver.purge_past()
        solver.constant_past(system.start)
        solver.set_integration_parameters(atol=tolerance, rtol=0.0, first_step=1e-3, min_step=1e-14)
        solver.adjust_diff(shift_ratio=1e-9)
        return np.array([solver.integrate(float(year)) for year in range(1, years + 1)])

    return solve
