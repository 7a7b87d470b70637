"""How often the 90% intervals of a calibration to temperature and heat content hold the truth.

Each synthetic twin draws its own truth from the priors, so that the parameters which the data
hardly narrow are tested too. Its errors are like the real records': AR(1) in the temperature, and
in the heat content a stated error that persists, beside the ocean's own variability. All twins
are fitted in one compiled program, with the prediction and the error models of `calibrate`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy.signal import lfilter

import jebm
from experiments.intervals.worlds import late_warming
from experiments.report import begin, table
from jebm.calibration.design import Design
from jebm.calibration.simulation import Simulation, log_responses
from jebm.core.paths import parameter

YEARS, HEAT_YEARS = np.arange(1880, 2024), np.arange(1971, 2021)
# In ZJ. The stated errors fall as the floats take over from the ships.
HEAT_SIGMA = np.interp(HEAT_YEARS, [1971, 2005], [65, 28])
MEDIANS_AND_SPREADS = {
    "B": (1.3, 0.25),
    "heat_capacity": (8, 0.4),
    "ocean_memory.coupling": (0.7, 0.4),
    "ocean_memory.kernel.timescale": (150, 0.8),
    "forcing.aerosol_scale": (1, 0.3),
}


def _red(
    generator: np.random.Generator, count: int, years: int, persistence: float
) -> Float[np.ndarray, "twins years 1"]:
    shocks = generator.normal(size=(count, 200 + years))
    return lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks)[:, -years:, None]


def coverage(count: int = 200, seed: int = 0) -> dict[str, float]:
    """The share of twins whose interval holds each true value. A failed fit holds none."""
    generator = np.random.default_rng(seed)
    priors = {path: jebm.LogNormal(*pair) for path, pair in MEDIANS_AND_SPREADS.items()}
    model = jebm.GlobalEBM(B=1.3, ocean_memory=jebm.OceanMemory(jebm.Exponential(150), 0.7))
    heat = np.where(np.isin(YEARS, HEAT_YEARS), 0.0, np.nan)
    sigma = {"heat_content": np.interp(YEARS, HEAT_YEARS, HEAT_SIGMA)}
    history = jebm.Experiment("ssp245", 0 * YEARS, heat_content=heat, time=YEARS, sigma=sigma)
    problem = Design.of(model, history, priors)

    truths = {
        p: generator.lognormal(np.log(m), s, count) for p, (m, s) in MEDIANS_AND_SPREADS.items()
    }
    shape = (generator, count, len(YEARS))
    errors = {
        "temperature": 0.11 * _red(*shape, 0.52),
        "heat_content": (sigma["heat_content"] + heat)[:, None] * _red(*shape, 0.9)
        + 5 * _red(*shape, 0.5),
    }

    def held(twin: tuple[dict[str, Array], dict[str, Array]]) -> dict[str, Bool[Array, ""]]:
        truth, noise = twin
        exact = problem.predict(jebm.replace(problem.model, truth))
        observed = {name: exact[name] + noise[name] for name in exact}
        known, kinds = problem.each("sigma"), problem.each("errors")
        result = jebm.fit(problem.model, problem.predict, observed, priors, known, errors=kinds)
        hits = {
            path: result.converged & (low < truth[path]) & (truth[path] < high)
            for path, (low, high) in result.interval(0.9).items()
        }
        return hits | {"converged": result.converged}

    hits = jax.jit(lambda twins: jax.lax.map(held, twins))((truths, errors))
    return {name: float(jnp.mean(hits[name])) for name in (*priors, "converged")}


def full_coverage(count: int = 100, seed: int = 0) -> dict[str, float]:
    """The same for the default `fit_record`, with the gain of heat, in what it derives."""
    generator = np.random.default_rng(seed)
    design = jebm.fit_record(heat_content="assessed", starts=1, progress=False).problem
    future = Simulation(1750.0, 2101.0, 0.25, balanced=True)

    @jax.jit
    def world(values: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        model = jebm.replace(design.model, values)
        periods, globe = np.array([[1850.0, 1901], [2081, 2101]]), np.array([[-90.0, 90]])
        warming = jnp.diff(future(model).means("temperature", periods, globe)[:, 0])
        return design.predict(model), jnp.append(jnp.exp(log_responses(model, True)), warming)

    hits = []
    for _ in range(count):
        values = {}
        for paths, prior in design.free.items():
            if isinstance(prior, jebm.MultivariateLogNormal):
                drawn = generator.multivariate_normal(np.log(prior.median), prior.covariance)
                values |= dict(zip(paths, np.exp(drawn), strict=True))
            else:
                shape = parameter(design.model, paths)[0].shape
                values[paths] = generator.normal(prior.mean, prior.std, shape)
        exact, true = world(values)
        record = exact["temperature"][:, 0] + 0.11 * _red(generator, 1, len(YEARS), 0.52)[0, :, 0]
        gain = jebm.HeatGain(1971, 2020, generator.normal(exact["heat_content"].item(), 66), 66)
        fit = jebm.fit_record(pd.Series(record, YEARS), heat_content=gain, starts=1, progress=False)
        ends = np.array([fit.ecs[2:], fit.tcr[2:], late_warming(fit, "ssp245")[1:]])
        hits.append((ends[:, 0] < true) & (true < ends[:, 1]))
    return dict(zip(("ECS", "TCR", "ssp245"), np.mean(hits, axis=0).tolist(), strict=True))


def main() -> None:
    begin()
    table(["Parameter", "Share"], [[f"`{name}`", f"{c:.1%}"] for name, c in coverage().items()])
    table(["The full fit", "Share"], [[name, f"{c:.0%}"] for name, c in full_coverage().items()])


if __name__ == "__main__":
    main()
