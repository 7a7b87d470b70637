"""What a study waits for beyond one run: a posterior, a batch of fits, and a fit to variability."""

import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jebm
from experiments.peers.kalman import Boxes
from experiments.report import data_folder
from experiments.speed.rows import Row, Rows, cost, duration, speed
from experiments.speed.start import UNIT_NAME, command, process, unit
from experiments.speed.timing import once, race

SMC = """
import jax, jebm
jax.config.update("jax_enable_x64", True)
result = jebm.fit_record(progress=False).result
drawn = result.sample(jax.random.key(0), 1100, "smc", progress=False)
assert drawn.attrs["effective_size"] >= 1000
"""
_PATHS = (
    *("B", "heat_capacity", "ocean_memory.coupling", "ocean_memory.efficacy"),
    *("ocean_memory.kernel.timescale", "noise.0.std", "noise.0.timescale", "noise.1.std"),
)


def posterior() -> Rows:
    import arviz

    case = "The default fit and 1,000 effective draws by SMC, whole process"
    yield cost(case, process(SMC), None, UNIT_NAME, unit())
    result, key = jebm.fit_record(progress=False).result, jax.random.key(0)
    sample = partial(result.sample, key, progress=False)
    started = time.perf_counter()
    chains = sample(chains=2)
    seconds = time.perf_counter() - started
    effective = float(arviz.ess(chains).to_array().min())
    case = f"One of {effective:,.0f} effective draws by NUTS, with the warm-up"
    yield Row(case, duration(seconds / effective), "included")
    gaps = [
        np.abs(np.subtract(*(np.quantile(a, [0.05, 0.5, 0.95], (0, 1)) for a in (drawn, exact))))
        / exact.values.std((0, 1))
        for name, drawn in sample(1100, "smc").posterior.items()
        for exact in [chains.posterior[name]]
    ]
    gaps = np.concatenate([gap.ravel() for gap in gaps])
    few, many = (once(partial(sample, count, "smc")) for count in (1100, 11_000))
    case = (
        f"1,100 draws by SMC, with quantiles {np.median(gaps):.2f} to at most {gaps.max():.2f} sd"
    )
    yield Row(f"{case} from those of NUTS", duration(few))
    yield cost("11,000 such draws", many, None, "1,100", few)


def batch() -> Rows:
    table = data_folder() / "cmip6" / "4xCO2.csv"
    rows = pd.read_csv(table)
    runs = rows.groupby(["climate_model", "member_id"]).ngroup()
    with tempfile.TemporaryDirectory() as folder:
        rows[runs < 7].to_csv(tenth := Path(folder, table.name), index=False)
        few, many = (
            command(["emulate", str(file), "--no-figures"], 1)[0] for file in (tenth, table)
        )
    case = f"`jebm emulate --no-figures` of {runs.max() + 1} runs, empty cache"
    yield cost(case, many, None, UNIT_NAME, unit())
    yield cost("The same", many, None, "7 runs", few)


def kalman() -> Rows:
    """Eight numbers from 150 synthetic years of temperature and flux, with the same priors."""
    data, start = Boxes().simulated(150, 0), Boxes(1.5, 8, 0.6, 1, 50, 0.4, 0.3, 0.7)
    free = {path: jebm.LogNormal(value, 1) for path, value in zip(_PATHS, start, strict=True)}
    experiment = jebm.Experiment(None, *data.T, errors="model")
    ours = partial(jebm.calibrate, start.model(), experiment, free, progress=False)

    def misfit(z: np.ndarray) -> float:
        return z @ z / 2 - Boxes(*np.exp(z) * start).log_likelihoods(data).sum()

    peer = partial(scipy.optimize.minimize, misfit, np.zeros(len(start)), method="L-BFGS-B")
    first, result = once(ours), ours().result
    for path, value in zip(_PATHS, np.exp(peer().x) * start, strict=True):
        assert abs(result.values[path] - value) < 0.05 * result.stderr[path]
    mine, theirs = race(ours, peer, rounds=3)
    case = 'A fit of eight parameters with `errors="model"`, 150 years'
    yield speed(case, mine, first - mine, "SciPy around a Kalman filter", theirs)
