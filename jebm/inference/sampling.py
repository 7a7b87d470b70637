"""Draws of the exact posterior by NUTS through blackjax, with ArviZ output.

The sampler moves the coordinates and the noise together. It works in positions that the fit's own
covariance has decorrelated and scaled to order one, so a short warm-up suffices. The chains run one
after another, in compiled chunks between which the progress bar moves.
"""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jebm.core.messages import progress_bar
from jebm.core.parameters import Scalar, as_count
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.errors import noise_values
from jebm.inference.noise import widths
from jebm.inference.objective import Datasets, Forward, noise_penalty, whiten
from jebm.inference.search import Optimum

if TYPE_CHECKING:
    from arviz import InferenceData

try:
    import blackjax

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
except ImportError as error:
    raise ImportError(
        'Sampling needs blackjax and ArviZ: install jebm with its extra, pip install ".[bayes]".'
    ) from error

Position = Float[Array, " unknowns"]
_CHUNK = 50


def _laplace_factor(
    coordinates: Coordinates, datasets: Datasets, best: Optimum
) -> Float[Array, "n n"]:
    """A square root of the approximate covariance of the coordinates and the noise."""
    width = widths(datasets, best.noises, best.at, coordinates, best.z)
    jacobian = whiten(datasets, best.noises, best.at).system[:, 1:] * width[None]
    # The ridge stands for the change of variables, which confines a bounded coordinate.
    ridge = np.where(coordinates.bounded, 0.5, 1e-6)
    factor = jnp.linalg.cholesky(jnp.linalg.inv(jacobian.T @ jacobian + np.diag(ridge)))
    noise = [
        jnp.full(leaf.size, len(dataset.table) ** -0.5)
        for dataset, noise in zip(datasets, best.noises, strict=True)
        for leaf in noise.values()
    ]
    return jax.scipy.linalg.block_diag(width[:, None] * factor, *map(jnp.diag, noise))


def _warn_of_poor_chains(data: "InferenceData") -> None:
    divergences = int(data["sample_stats"]["diverging"].sum())
    problems = [f"{divergences} draws diverged"] if divergences else []
    if data["posterior"].sizes["draw"] < 4:
        problems.append("R-hat needs four draws or more")
    elif data["posterior"].sizes["chain"] > 1:
        rhats = arviz.rhat(data).data_vars.items()
        problems += [
            f"{name} has R-hat {float(r.max()):.2f}" for name, r in rhats if r.max() > 1.05
        ]
    if problems:
        advice = "Do not rely on these draws; lengthen the chains or tighten the priors."
        warnings.warn(f"NUTS: {'; '.join(problems)}. {advice}", stacklevel=4)


def _inference_data(
    posterior: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
) -> "InferenceData":
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, sample_stats=statistics)
    return arviz.from_dict({"posterior": posterior, "sample_stats": statistics})


def sample(
    forward: Forward,
    datasets: Datasets,
    best: Optimum,
    key: PRNGKeyArray,
    draws: int,
    chains: int,
    warmup: int,
    derived: dict[str, Callable[[Point], Array]],
    progress: bool,
) -> "InferenceData":
    draws, chains = as_count("draws", draws), as_count("chains", chains)
    warmup = as_count("warmup", warmup, 20)
    center, unravel = ravel_pytree((best.z, best.noises))
    factor = eqx.filter_jit(_laplace_factor)(forward.coordinates, datasets, best)

    def log_density(position: Position) -> Scalar:
        z, noises = unravel(center + factor @ position)
        whitened = whiten(datasets, noises, forward.evaluate(z))
        # The rows after the priors' own are the penalty.
        squares = sum(jnp.sum(s**2) for s in (*whitened.data, whitened.priors[len(z) :]))
        normalizer = whitened.log_det + whitened.offsets_log_det + noise_penalty(datasets, noises)
        density = forward.coordinates.log_prior(z) - squares / 2 - normalizer
        return jnp.where(jnp.isnan(density), -jnp.inf, density)

    @jax.jit
    def tune(key: PRNGKeyArray) -> PyTree:
        start_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=0.9
        )
        return adaptation.run(key, 0.5 * jax.random.normal(start_key, center.shape), warmup)[0]

    def quantities(position: Position) -> dict[str, Array]:
        z, noises = unravel(center + factor @ position)
        found = forward.coordinates.by_path(forward.coordinates.values(z))
        for dataset, noise in zip(datasets, noises, strict=True):
            prefix = f"noise.{dataset.name}." if dataset.name else "noise."
            found |= {prefix + name: jnp.squeeze(v) for name, v in noise_values(noise).items()}
        return found | {name: function(z) for name, function in derived.items()}

    @jax.jit
    def advance(
        state: PyTree, settings: dict[str, PyTree], key: PRNGKeyArray
    ) -> tuple[PyTree, PyTree]:
        def one(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
            state, info = blackjax.nuts(log_density, **settings).step(key, state)
            statistics = {
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "acceptance_rate": info.acceptance_rate,
                "n_steps": info.num_integration_steps,
            }
            return state, (quantities(state.position), statistics)

        return jax.lax.scan(one, state, jax.random.split(key, _CHUNK))

    def chain(key: PRNGKeyArray) -> PyTree:
        tune_key, *keys = jax.random.split(key, 1 + -(-draws // _CHUNK))
        state, settings = jax.block_until_ready(tune(tune_key))
        bar.update(warmup)
        chunks = []
        for key in keys:
            state, chunk = jax.block_until_ready(advance(state, settings, key))
            chunks.append(chunk)
            bar.update(min(_CHUNK, draws - _CHUNK * (len(chunks) - 1)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *chunks)

    with progress_bar(progress, "sampling", chains * (warmup + draws), "draw") as bar:
        runs = [chain(key) for key in jax.random.split(key, chains)]
    data = _inference_data(*jax.tree.map(lambda *parts: np.stack(parts), *runs))
    _warn_of_poor_chains(data)
    return data
