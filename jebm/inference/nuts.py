"""Draws of the exact posterior by NUTS through blackjax, with ArviZ output.

The sampler moves the coordinates and the noise together, in the positions of a `Density`. The
chains run one after another, in compiled chunks between which the progress bar moves.
"""

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jebm.core.display import views
from jebm.core.messages import progress_bar
from jebm.core.parameters import Scalar
from jebm.inference.density import Density, Position
from jebm.inference.posterior import OfPoint

if TYPE_CHECKING:
    from arviz import InferenceData

try:
    import blackjax

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
except ImportError as error:
    raise ImportError(
        'NUTS needs blackjax and ArviZ: install jebm with its extra, pip install ".[bayes]". '
        'method="smc" needs neither.'
    ) from error

_CHUNK = 50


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


def sample(
    density: Density,
    key: PRNGKeyArray,
    draws: int,
    chains: int,
    warmup: int,
    derived: dict[str, OfPoint],
    progress: bool,
) -> "InferenceData":
    def log_density(position: Position) -> Scalar:
        return density(position)[0]

    @jax.jit
    def tune(key: PRNGKeyArray) -> PyTree:
        start_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=0.9
        )
        return adaptation.run(key, 0.5 * jax.random.normal(start_key, (density.size,)), warmup)[0]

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
            return state, (state.position, statistics)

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
    positions, statistics = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    data = views().samples(density.groups(positions, derived) | {"sample_stats": statistics}, {})
    _warn_of_poor_chains(data)
    return data
