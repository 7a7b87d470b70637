"""The manual's ensemble Kalman filter, in twins with a known lag.

python -m experiments.studies.tracking
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jebm
from experiments.report import begin, table

LAG, ERROR, YEARS, MEMBERS = 5.0, 0.6, 60, 400


def planet(lag: float | Array) -> jebm.ZonalEBM:
    return jebm.ZonalEBM(
        heat_capacity=3.0,
        albedo=jebm.SmoothAlbedo(),
        ice_memory=jebm.IceMemory(jebm.Gaussian(center=lag, width=1.0, horizon=20.0)),
        forcing=lambda t: 3 * jnp.sin(2 * jnp.pi * t / 30),
        noise=jebm.WhiteNoise(1.0),
        modes=8,
    )


def _forecast(state: Any, log_lag: Array) -> tuple[Any, Array]:
    stepper = planet(jnp.exp(log_lag)).stepper(dt=0.25)
    state = jax.lax.fori_loop(0, 4, lambda _, state: stepper.step(state), state)
    return (state, log_lag), stepper.climate(state).ice_edge[1]


def _assimilate(members: Any, measured: Float[Array, " members"]) -> Any:
    members, edges = jax.vmap(_forecast)(*members)
    spread = edges - edges.mean()
    gain = jnp.outer(measured - edges, spread) / (spread @ spread + (MEMBERS - 1) * ERROR**2)
    numbers, rest = eqx.partition((members, edges), eqx.is_inexact_array)
    mixing = gain - gain.mean(axis=1, keepdims=True)
    return eqx.combine(jax.tree.map(lambda a: a + jnp.tensordot(mixing, a, 1), numbers), rest)


def ranges(seeds: int = 10) -> Float[np.ndarray, "seeds 2"]:
    """The filter's 90% range of the lag in each twin."""
    settled, stepper = planet(LAG).equilibrium(), planet(3.0).stepper(dt=0.25)

    def twin(key: PRNGKeyArray) -> Array:
        keys = jax.random.split(key, 5)
        truth = planet(LAG).run(YEARS, dt=0.25, initial=settled, key=keys[0]).ice_edge[4::4, 1]
        seen = truth + ERROR * jax.random.normal(keys[1], (YEARS,))
        states = jax.vmap(lambda k: stepper.init(settled, key=k))(
            jax.random.split(keys[2], MEMBERS)
        )
        guesses = jnp.log(3.0) + 0.4 * jax.random.normal(keys[3], (MEMBERS,))
        perturbed = seen[:, None] + ERROR * jax.random.normal(keys[4], (YEARS, MEMBERS))
        log_lags = jax.lax.scan(_assimilate, (states, guesses), perturbed)[0][1]
        return jnp.exp(jnp.quantile(log_lags, jnp.array([0.05, 0.95])))

    return np.asarray(jax.lax.map(twin, jax.vmap(jax.random.key)(jnp.arange(seeds))))


if __name__ == "__main__":
    begin()
    low, high = ranges(100).T
    held = (low < LAG) & (high > LAG)
    row = [str(held[:10].sum()), str(held.sum()), f"{np.median(high - low):.2f}"]
    table(["Held, of the first 10", "Of 100", "Median width (years)"], [row])
