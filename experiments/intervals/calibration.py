"""How often 90% intervals hold the truth, in synthetic twins with AR(1) errors.

The truth is a global two-layer model under the embedded forcing. Each twin adds errors like those
of the real record (0.11 K, lag-one correlation 0.52) to its annual means for 1880 to 2023.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.signal import lfilter

import jebm
from experiments.report import begin, table

FREE = ["B", "heat_capacity", "forcing.aerosol_scale"]
LEVEL, PERSISTENCE, YEARS = 0.11, 0.52, 144


def truth() -> jebm.ZonalEBM:
    ocean = jebm.OceanMemory(jebm.Exponential(150), 0.7)
    forcing = jebm.embedded_forcing()
    return jebm.ZonalEBM(
        S0=0, A=0, B=1.3, albedo=0, heat_capacity=8, ocean_memory=ocean, forcing=forcing, modes=1
    )


def annual_means(model: jebm.ZonalEBM) -> Float[Array, " years"]:
    return model.run(274, dt=0.5, initial=0).global_mean[1::2][-YEARS:]


def twins(count: int, seed: int = 0) -> Float[Array, "twins years"]:
    shocks = np.random.default_rng(seed).normal(size=(count, 100 + YEARS))
    errors = lfilter([LEVEL * (1 - PERSISTENCE**2) ** 0.5], [1, -PERSISTENCE], shocks)
    return annual_means(truth())[None] + errors[:, -YEARS:]


def coverage(errors: jebm.AR1Errors | jebm.WhiteErrors, count: int = 400) -> dict[str, float]:
    """The share of twins whose interval holds each true value. A failed fit holds none."""
    model = truth()
    true_values = dict(zip(FREE, (model.B, model.heat_capacity, 1.0), strict=True))

    def held(observed: Array) -> dict[str, Bool[Array, ""]]:
        result = jebm.fit(model, annual_means, observed, FREE, errors=errors)
        return {
            path: result.converged & (low < true_values[path]) & (true_values[path] < high)
            for path, (low, high) in result.interval(0.9).items()
        }

    hits = jax.jit(lambda data: jax.lax.map(held, data))(twins(count))
    return {path: float(jnp.mean(hits[path])) for path in FREE}


def main() -> None:
    begin()
    models = {"AR(1)": jebm.AR1Errors(offset=True), "white": jebm.WhiteErrors(offset=True)}
    rows = [[name, *(f"{c:.1%}" for c in coverage(e).values())] for name, e in models.items()]
    table(["Errors", *(f"`{path}`" for path in FREE)], rows)


if __name__ == "__main__":
    main()
