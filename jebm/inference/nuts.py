"""Draws of the exact posterior by NUTS through blackjax, with ArviZ output.

The sampler moves the coordinates and the noise together, in the positions of a `Density`. The
chains share the cores, and run in compiled chunks between which the progress bar moves.
"""

import math
import warnings
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jebm.core.display import views
from jebm.core.messages import progress_bar
from jebm.core.parameters import Scalar
from jebm.inference.density import Density, Position
from jebm.inference.posterior import OfPoint
from jebm.staging.standalone import Standalone

if TYPE_CHECKING:
    from arviz import InferenceData

try:
    import blackjax
    from blackjax.mcmc.hmc import HMCState

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
except ImportError as error:
    raise ImportError(
        'NUTS needs blackjax and ArviZ: install jebm with its extra, pip install ".[bayes]". '
        'method="smc" needs neither.'
    ) from error

Seed = UInt32[Array, ""]

# The draws of one call, and about how many evaluations each takes.
_CHUNK, _STEPS = 50, 8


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


def _log_density(density: Density, position: Position) -> Scalar:
    return density(position)[0]


def _tuned(density: Density, warmup: int, seed: Seed) -> tuple[Array, ...]:
    """A chain after its warm-up: the position, the density and its gradient, and the settings."""
    start_key, key = jax.random.split(jax.random.key(seed))
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, partial(_log_density, density), target_acceptance_rate=0.9
    )
    start = 0.5 * jax.random.normal(start_key, (density.size,))
    state, settings = adaptation.run(key, start, warmup)[0]
    return *state, settings["step_size"], settings["inverse_mass_matrix"]


def _advanced(density: Density, seed: Seed, *chain: Array) -> PyTree:
    """The chain one chunk later, and the chunk's positions and statistics."""
    kernel = blackjax.nuts(partial(_log_density, density), *chain[3:])

    def one(state: HMCState, key: PRNGKeyArray) -> tuple[HMCState, PyTree]:
        state, info = kernel.step(key, state)
        statistics = {
            "lp": state.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "acceptance_rate": info.acceptance_rate,
            "n_steps": info.num_integration_steps,
        }
        return state, (state.position, statistics)

    keys = jax.random.split(jax.random.key(seed), _CHUNK)
    state, chunk = jax.lax.scan(one, HMCState(*chain[:3]), keys)
    return (*state, *chain[3:]), chunk


def sample(
    density: Density,
    key: PRNGKeyArray,
    draws: int,
    chains: int,
    warmup: int,
    derived: dict[str, OfPoint],
    progress: bool,
) -> "InferenceData":
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    shape = (1 + math.ceil(draws / _CHUNK), chains)
    first, *seeds = generator.integers(2**32, size=shape, dtype=np.uint32)
    tune = Standalone(Partial(_tuned, density, warmup), _STEPS * chains)
    advance = Standalone(Partial(_advanced, density), _STEPS * chains * len(seeds))
    vector, number = (np.zeros(shape, density.center.dtype) for shape in (density.size, ()))
    tune.begin_compiling(first[0])
    advance.begin_compiling(first[0], vector, number, vector, number, vector)
    at = density.compiled(chains * draws)
    chunks: list[PyTree] = []
    with progress_bar(progress, "sampling", chains * (warmup + draws), "draw") as bar:
        states = tune.map(first)
        bar.update(chains * warmup)
        for seed in seeds:
            states, chunk = advance.map(seed, *states)
            bar.update(chains * min(_CHUNK, draws - _CHUNK * len(chunks)))
            chunks.append(chunk)
    positions, statistics = jax.tree.map(lambda *parts: np.hstack(parts)[:, :draws], *chunks)
    groups = density.groups(at, positions, derived)
    data = views().samples(groups | {"sample_stats": statistics}, {})
    _warn_of_poor_chains(data)
    return data
