"""Time against error beside adaptive solvers, which have the same modes.

The error is the largest, over the ends of the years, of the root mean square over the globe. Each
solver's time at a given error is read off its curve, and each library is given its best solver.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jebm
from experiments.peers.modal import System
from experiments.speed.rows import Curve, Rows, speed
from experiments.speed.timing import Compiled, race
from experiments.speed.zonal import smooth

Yearly = Float[np.ndarray, "years modes"]
Runs = dict[str, list[Callable[[], Yearly]]]

_POWERS = {1e-4: "10⁻⁴", 1e-5: "10⁻⁵", 1e-6: "10⁻⁶"}


def _ours(model: jebm.ZonalEBM, years: int) -> Runs:
    def yearly(method: object, steps: int, model: jebm.ZonalEBM) -> Array:
        return model.run(years, 1 / steps, save_every=steps, method=method).solution.coefficients[
            1:
        ]

    settings = {
        "BDF2()": (jebm.BDF2(), (30, 200, 2000)),
        "Richardson(2)": (jebm.Richardson(2), (10, 20, 40, 120)),
        "Richardson(3)": (jebm.Richardson(3), (5, 10, 20, 60)),
    }
    return {
        f"jebm {name}": [Compiled(partial(yearly, method, steps), model) for steps in counts]
        for name, (method, counts) in settings.items()
    }


def _time_for(curve: Curve, error: float) -> float:
    """The least time on the broken line through the curve's points at which it has that error."""
    errors, seconds = np.log(curve.errors), np.log(curve.seconds)
    times = list(seconds[errors <= np.log(error)])
    for k in np.flatnonzero((errors[:-1] > np.log(error)) & (errors[1:] <= np.log(error))):
        times.append(np.interp(np.log(error), errors[[k + 1, k]], seconds[[k + 1, k]]))
    return float(np.exp(min(times, default=np.inf)))


def _compared(panel: str, runs: Runs, exact: Yearly, errors: Iterable[float]) -> Rows:
    times = iter(race(*(run for ladder in runs.values() for run in ladder), rounds=8))
    curves = []
    for name, ladder in runs.items():
        found = [float(np.linalg.norm(run() - exact, axis=1).max()) for run in ladder]
        curves.append(Curve(panel, name, found, [next(times) for _ in ladder]))
    yield from curves
    for error in errors:
        (mine, method), (theirs, peer) = (
            min((_time_for(c, error), c.solver) for c in curves if ("jebm" in c.solver) == side)
            for side in (True, False)
        )
        compiling = np.median([run.seconds for run in runs[method]])
        case = f"{panel}, error {_POWERS[error]} K, by `{method.split()[1]}`"
        yield speed(case, mine, compiling, peer, theirs)


def diffrax() -> Rows:
    from experiments.peers import diffrax_modes

    system = System.of(32)

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        ice = np.tanh(system.values @ y + system.offset)
        return system.constant - system.decay * y + system.response @ ice

    # Over a century the state all but stands still, and an adaptive solver takes long steps.
    for years, errors in ((10, (1e-4, 1e-6)), (100, (1e-4,))):
        times, tight = np.arange(1.0, years + 1), {"rtol": 1e-13, "atol": 1e-13}
        exact = solve_ivp(rates, (0, years), system.start, "DOP853", times, **tight).y.T
        runs = _ours(smooth(), years)
        for name in diffrax_modes.SOLVERS:
            solve = diffrax_modes.yearly(name, 32, years)
            runs[f"diffrax {name}"] = [partial(solve, 10.0**-k) for k in range(3, 9)]
        yield from _compared(f"No memory, {years} years", runs, exact, errors)


def jitcdde() -> Rows:
    from experiments.peers import jitcdde_modes

    # The second delay is no whole number of any of the steps.
    for lag, name in ((1.0, "a year"), (0.777, "0.777 years")):
        solve = jitcdde_modes.yearly(lag, 16, 20)
        runs = _ours(smooth(16, ice_memory=jebm.IceMemory(jebm.Delay(lag, horizon=1))), 20)
        runs["jitcdde"] = [partial(solve, 10.0**-k) for k in range(3, 9)]
        yield from _compared(f"A delay of {name}", runs, solve(1e-11), [1e-5])
