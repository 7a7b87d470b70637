"""The exact posterior density, which the samplers explore and `log_density` gives to others.

It is the likelihood of the data times the priors of the parameters and of the noise, with unknown
offsets integrated out. The samplers see it as a function of positions: the coordinates and the
noise, shifted to the best fit and scaled by Laplace's approximation, so that the posterior is about
a standard normal distribution. That shortens the warm-up of `nuts`, and is the start of `smc`.

Where the data fix some combination of parameters closely, the posterior is a thin ridge, and the
ridge is curved. Draws along its tangent then fall beside it, and their weights would leave only
those near the best fit. So for `smc` the positions can follow the ridge. Their soft directions run
along it, as they do anyway. From there, Gauss-Newton steps with the best fit's Jacobian go across
to its crest, and the stiff directions count from that point. That is a shear, which changes no
volume, so the density stays exact however well the steps succeed.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.parameters import Scalar, as_array
from jebm.inference.coordinates import Point
from jebm.inference.errors import Noise, noise_values
from jebm.inference.noise import flattened, unflattened, widths
from jebm.inference.objective import Datasets, Forward, Noises, noise_penalty, whiten
from jebm.inference.posterior import Laplace, OfPoint
from jebm.inference.search import Optimum
from jebm.staging.capture import capture, holds_user_code
from jebm.staging.standalone import Standalone

Position = Float[Array, " unknowns"]
Positions = Float[np.ndarray, "draws unknowns"]
# The log likelihood of each point of each data set.
Pointwise = list[Float[Array, " points"]]

# So many draws run in one call.
_BLOCK = 32
# A table of log likelihoods with more entries than this is summed over each data set.
_MOST_ENTRIES = 5e7
# A direction is stiff if its eigenvalue of the correlations is below this.
_STIFF, _STEPS_TO_CREST = 0.15, 2


class Evaluated(NamedTuple):
    """The log density at some coordinates and noise, which `flat` holds end to end."""

    density: Scalar
    pointwise: Pointwise
    flat: Float[Array, " all"]


def _log_posterior(
    forward: Forward, datasets: Datasets, z: Point, noises: Noises
) -> tuple[Scalar, Pointwise, Float[Array, " residuals"]]:
    """A density in the parameters' values and the noise's coordinates, up to a constant.

    It comes with the log likelihood of each point, and with the residuals that a fit squares.
    """
    at = forward.evaluate(z)
    parts = zip(datasets, noises, at.predictions, strict=True)
    found = (data.log_likelihoods(noise, predicted[:, 0]) for data, noise, predicted in parts)
    pointwise, residuals = map(list, zip(*found, strict=True))
    # The rows after the priors' own are the penalty.
    penalty = jnp.sum(at.priors[len(z) :] ** 2) / 2 + noise_penalty(datasets, noises)
    density = sum(map(jnp.sum, pointwise), forward.coordinates.log_prior(z) - penalty)
    density = jnp.where(jnp.isnan(density), -jnp.inf, density)
    return density, pointwise, jnp.concatenate([*residuals, at.priors[:, 0]])


def _noise_root(noise: Noise, rows: int) -> Float[np.ndarray, "noise noise"]:
    """Roughly a square root of the covariance of the noise's coordinates, after so many rows."""
    root = np.eye(sum(map(len, noise.values())))
    if "autocorrelation" in noise:
        # The data fix the size of the shocks, so the level rises with the autocorrelation. The
        # names are flattened in alphabetical order, which puts the one last and the other first.
        decay = np.tanh(noise["autocorrelation"])
        bands = np.arange(len(decay))
        root[bands - len(decay), bands] = decay
        root[:, bands] /= np.sqrt(np.maximum(1 - decay**2, 1 / rows))[None]
    return root / math.sqrt(rows)


def _noise_prefixes(datasets: Datasets) -> list[str]:
    return [f"noise.{data.name}." if data.name else "noise." for data in datasets]


def require_distinct_names(forward: Forward, datasets: Datasets, derived: Iterable[str]) -> None:
    pairs = zip(_noise_prefixes(datasets), datasets, strict=True)
    names = [prefix + name for prefix, data in pairs for name in data.guess]
    names += [*(axis.path for axis in forward.coordinates.axes), *derived]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(
            f"{name!r} is the name of two numbers among the parameters, the estimated noise and "
            f"the derived ones; rename one of them."
        )


def log_density(
    forward: Forward, datasets: Datasets, best: Optimum, values: Mapping[str, ArrayLike]
) -> Scalar:
    """At values by path, with the fitted ones for those that are left out."""
    require_distinct_names(forward, datasets, ())
    coordinates = forward.coordinates
    known = coordinates.by_path(coordinates.values(best.z))
    prefixes = _noise_prefixes(datasets)
    for prefix, noise in zip(prefixes, best.noises, strict=True):
        known |= {prefix + name: value for name, value in noise_values(noise).items()}
    if not isinstance(values, Mapping):
        raise ValueError("values must be a dict by path, like the fit's `values`.")
    for path, value in values.items():
        if path not in known:
            raise ValueError(f"{path!r} is not a fitted number; they are {', '.join(known)}.")
        if (given := as_array(path, value)).size != known[path].size:
            raise ValueError(
                f"{path} has shape {known[path].shape}, but its value has {given.shape}; use "
                f"jax.vmap for a batch."
            )
        known[path] = given.reshape(known[path].shape)
    given_noise = tuple(sorted(values.keys() - {axis.path for axis in coordinates.axes}))
    return _at_values(forward, datasets, known, given_noise)


@eqx.filter_jit
def _at_values(
    forward: Forward, datasets: Datasets, values: dict[str, Array], given_noise: tuple[str, ...]
) -> Scalar:
    coordinates, (low, high) = forward.coordinates, forward.coordinates.bounds
    flat = jnp.concatenate([values[axis.path].ravel() for axis in coordinates.axes])
    noises, log_slopes = [], jnp.zeros(())
    for prefix, data in zip(_noise_prefixes(datasets), datasets, strict=True):
        noise = {}
        for name in data.guess:
            value, is_level = values[prefix + name], name == "level"
            noise[name] = jnp.log(value) if is_level else jnp.arctanh(value)
            if prefix + name in given_noise:
                log_slopes += jnp.log(value if is_level else 1 - value**2).sum()
        noises.append(noise)
    density = _log_posterior(forward, datasets, coordinates.at_values(flat), tuple(noises))[0]
    inside = ((low < flat) & (flat < high)).all() & jnp.isfinite(log_slopes)
    return jnp.where(inside, density - log_slopes, -jnp.inf)


def _in_turn(function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    return jax.lax.map(lambda row: function(row), rows)


def _together(function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    return jax.vmap(lambda row: function(row))(rows)


def for_rows(
    function: Callable[[Array], PyTree], like: PyTree, count: int
) -> Callable[[np.ndarray], PyTree]:
    """A callable pytree as a function of many rows, in blocks of one shape that all cores share.

    It is compiled as well as about `count` rows repay.
    """
    function = capture(function, like) if holds_user_code(function) else function
    # A small model spends its time on starting XLA's kernels, which a batch shares. But a large one
    # might fill the memory, and batched calls of LAPACK could deadlock.
    block, calls = np.tile(like, (_BLOCK, 1)), math.ceil(count / _BLOCK)
    program = Standalone(Partial(_together, function), calls)
    if not program.is_harmless(block):
        program = Standalone(Partial(_in_turn, function), calls)
    program.begin_compiling(block)

    def at_each(rows: np.ndarray) -> PyTree:
        shape = (math.ceil(len(rows) / _BLOCK), _BLOCK, len(like))
        blocks = program.map(np.resize(rows, shape).astype(like.dtype))
        return jax.tree.map(lambda a: np.reshape(a, (-1, *a.shape[2:]))[: len(rows)], blocks)

    return at_each


class Density(eqx.Module):
    """The log posterior as a function of positions.

    Attributes:
        center: The coordinates and then the noise, at the position zero.
        factor: Their change with the position. Its rows are zero for a noise that is held.
        soft: The directions along a ridge. The others are the stiff ones and the noise's.
        across: Gives the Gauss-Newton step in the stiff directions from the residuals.
    """

    forward: Forward
    datasets: Datasets
    center: Float[Array, " all"]
    factor: Float[Array, "all unknowns"]
    soft: Bool[Array, " unknowns"]
    across: Float[Array, "unknowns residuals"]

    @classmethod
    def of(
        cls,
        forward: Forward,
        datasets: Datasets,
        best: Optimum,
        fit: Laplace,
        hold_noise: bool,
    ) -> "Density":
        datasets, best, fit = as_numpy((datasets, best, fit))
        coordinates, z = as_numpy(forward.coordinates), np.asarray(best.z)
        width = widths(datasets, best.noises, best.at, coordinates, best.z)
        jacobian = whiten(datasets, best.noises, best.at).system[:, 1:] * width[None]
        # This stands for the change of variables, which confines a bounded coordinate.
        confinement = np.diag(np.where(coordinates.bounded, 0.5, 1e-6))
        covariance = np.linalg.inv(jacobian.T @ jacobian + confinement)
        spread = np.sqrt(covariance.diagonal())
        sizes, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
        root = spread[:, None] * axes * np.sqrt(np.abs(sizes))
        if fit.at_bound.any() and np.isfinite(fit.posterior.spread).all():
            # The coordinate of a number on its bound is far from those of all its likely values.
            normals: PyTree = np.random.default_rng(0).normal(size=(200, len(z)))
            z = np.where(fit.at_bound, np.median(fit.posterior.draw(normals), axis=0), z)
        roots = [_noise_root(n, len(d.table)) for d, n in zip(datasets, best.noises, strict=True)]
        center = np.append(z, flattened(best.noises) if any(best.noises) else [])
        factor = scipy.linalg.block_diag(width[:, None] * root, *roots)
        factor, stiff = factor[:, : len(z) if hold_noise else None], sizes < _STIFF
        of_noise = (0, factor.shape[1] - len(z))
        across = np.pad(-(jacobian @ root * stiff).T, (of_noise, (0, 0)))
        arrays: PyTree = [a.astype(best.z.dtype) for a in (center, factor, across)]
        soft: PyTree = np.pad(~stiff, of_noise)
        return cls(forward, datasets, arrays[0], arrays[1], soft, arrays[2])

    @property
    def size(self) -> int:
        return self.factor.shape[1]

    def unknowns(self, flat: Float[Array, "*draws all"]) -> tuple[Point, Noises]:
        count, guesses = len(self.forward.coordinates.names), tuple(d.guess for d in self.datasets)
        return flat[..., :count], unflattened(guesses, flat[..., count:])

    def __call__(self, position: Position) -> tuple[Scalar, Pointwise, Array, Position]:
        """An `Evaluated` without the shear, and the Gauss-Newton step towards the ridge's crest."""
        flat = self.center + self.factor @ position
        z, noises = self.unknowns(flat)
        density, pointwise, residuals = _log_posterior(self.forward, self.datasets, z, noises)
        density += jnp.log(self.forward.coordinates.slopes(z)).sum()
        step = self.across @ residuals
        return density, pointwise, flat, jnp.where(jnp.isfinite(step).all(), step, 0)

    def compiled(
        self, count: int, allowed_bend: float = np.inf
    ) -> Callable[[Positions], Evaluated]:
        """A function of about `count` positions in all. The density is −∞ where a run fails.

        The positions follow the ridge if it bends by more than so many of its widths, in the mean
        square over the posterior. That takes three runs for each.
        """
        at_each = for_rows(self, np.zeros(self.size, self.center.dtype), count)
        soft = np.asarray(self.soft)

        def crest_of(positions: Positions) -> Positions:
            crest = positions * soft
            for _ in range(_STEPS_TO_CREST):
                crest = crest + at_each(crest)[3]
            return crest

        @functools.cache
        def is_bent() -> bool:
            if allowed_bend == np.inf or not np.any(self.across):
                return False
            some = np.random.default_rng(0).normal(size=(2 * _BLOCK, self.size))
            bends = np.linalg.norm(crest_of(some) * ~soft, axis=1)
            return bool(np.sqrt(np.mean(bends**2)) > allowed_bend)

        def at(positions: Positions) -> Evaluated:
            sheared = crest_of(positions) + positions * ~soft if is_bent() else positions
            density, *rest, _ = at_each(sheared)
            return Evaluated(np.where(np.isfinite(density), density.astype(float), -np.inf), *rest)  # type: ignore[arg-type]

        return at

    def groups(
        self,
        at: Callable[[Positions], Evaluated],
        positions: Float[np.ndarray, "chains draws unknowns"],
        derived: Mapping[str, OfPoint],
    ) -> dict[str, dict[str, np.ndarray]]:
        """The draws as ArviZ groups them: the "posterior" by path, and their "log_likelihood".

        `at` is this density as `compiled` gives it.
        """
        rows, chunks = positions.reshape(-1, self.size), []
        is_large = len(rows) * sum(data.table.size for data in self.datasets) > _MOST_ENTRIES
        for chunk in np.array_split(rows, math.ceil(len(rows) / _BLOCK / 2) if is_large else 1):
            _, tables, flat = at(chunk)
            seen = (t[:, np.ravel(d.present)] for t, d in zip(tables, self.datasets, strict=True))
            chunks.append((flat, [t.sum(axis=1, keepdims=True) if is_large else t for t in seen]))
        flat, tables = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
        likelihoods = {d.name or "observed": t for d, t in zip(self.datasets, tables, strict=True)}

        (z, noises), coordinates = self.unknowns(flat), self.forward.coordinates
        drawn: PyTree = coordinates.by_path(coordinates.values(z))
        for prefix, noise in zip(_noise_prefixes(self.datasets), noises, strict=True):
            for name, value in as_numpy(noise_values(noise)).items():
                drawn[prefix + name] = value[:, 0] if value.shape[1] == 1 else value
        drawn |= {name: for_rows(f, z[0], len(z))(np.asarray(z)) for name, f in derived.items()}
        return {
            group: {n: a.reshape(positions.shape[:2] + a.shape[1:]) for n, a in arrays.items()}
            for group, arrays in (("posterior", drawn), ("log_likelihood", likelihoods))
        }
