"""The exact posterior density, which the samplers explore and `log_density` gives to others.

It is the likelihood of the data times the priors of the parameters and of the noise, with unknown
offsets integrated out. The samplers see it as a function of positions: the coordinates and the
noise, shifted to the best fit and scaled by Laplace's approximation, so that the posterior is about
a standard normal distribution. That shortens the warm-up of `nuts`, and is the start of `smc`.
"""

import math
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.parameters import Scalar, as_array
from jebm.inference.coordinates import Point
from jebm.inference.errors import noise_values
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

# So many draws run side by side in one call, and about so many calls repay a program's compiling.
_BLOCK, _CALLS = 32, 50
# A table of log likelihoods with more entries than this is summed over each data set.
_MOST_ENTRIES = 5e7


def _log_posterior(
    forward: Forward, datasets: Datasets, z: Point, noises: Noises
) -> tuple[Scalar, Pointwise]:
    """A density in the parameters' values and the noise's coordinates, up to a constant."""
    at = forward.evaluate(z)
    parts = zip(datasets, noises, at.predictions, strict=True)
    pointwise = [data.log_likelihoods(noise, predicted[:, 0]) for data, noise, predicted in parts]
    # The rows after the priors' own are the penalty.
    penalty = jnp.sum(at.priors[len(z) :] ** 2) / 2 + noise_penalty(datasets, noises)
    density = sum(map(jnp.sum, pointwise), forward.coordinates.log_prior(z) - penalty)
    return jnp.where(jnp.isnan(density), -jnp.inf, density), pointwise


def _noise_prefixes(datasets: Datasets) -> list[str]:
    return [f"noise.{data.name}." if data.name else "noise." for data in datasets]


def log_density(
    forward: Forward, datasets: Datasets, best: Optimum, values: Mapping[str, ArrayLike]
) -> Scalar:
    """At values by path, with the fitted ones for those that are left out."""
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


def _side_by_side(function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    return jax.vmap(lambda row: function(row))(rows)


def at_each(function: Callable[[Array], PyTree], rows: np.ndarray) -> PyTree:
    """A callable pytree at each row, in blocks of one shape that all cores share."""
    if holds_user_code(function):
        function = capture(function, rows[0])
    filled = np.resize(rows, (math.ceil(len(rows) / _BLOCK), _BLOCK, rows.shape[1]))
    blocks = Standalone(Partial(_side_by_side, function), _CALLS).map(filled)
    return jax.tree.map(lambda a: np.reshape(a, (-1, *a.shape[2:]))[: len(rows)], blocks)


class Density(eqx.Module):
    """The log posterior as a function of positions, with each point's log likelihood.

    Attributes:
        center: The coordinates and then the noise, at the position zero.
        factor: Their change with the position. Its rows are zero for a noise that is held.
    """

    forward: Forward
    datasets: Datasets
    center: Float[Array, " all"]
    factor: Float[Array, "all unknowns"]

    @classmethod
    def of(
        cls, forward: Forward, datasets: Datasets, best: Optimum, fit: Laplace, hold_noise: bool
    ) -> "Density":
        datasets, best, fit = as_numpy((datasets, best, fit))
        coordinates, z = as_numpy(forward.coordinates), np.asarray(best.z)
        width = widths(datasets, best.noises, best.at, coordinates, best.z)
        jacobian = whiten(datasets, best.noises, best.at).system[:, 1:] * width[None]
        # The ridge stands for the change of variables, which confines a bounded coordinate.
        ridge = np.where(coordinates.bounded, 0.5, 1e-6)
        root = np.linalg.cholesky(np.linalg.inv(jacobian.T @ jacobian + np.diag(ridge)))
        if fit.at_bound.any() and np.isfinite(fit.posterior.spread).all():
            # The coordinate of a number on its bound is far from those of all its likely values.
            normals: PyTree = np.random.default_rng(0).normal(size=(200, len(z)))
            z = np.where(fit.at_bound, np.median(fit.posterior.draw(normals), axis=0), z)
        # The noise's coordinates are known to about one over the root of the number of rows.
        spreads = [
            len(data.table) ** -0.5
            for data in datasets
            for leaf in jax.tree.leaves(data.guess)
            for _ in leaf
        ]
        center = np.append(z, flattened(best.noises) if spreads else [])
        factor = np.diag(np.append(np.zeros(len(z)), spreads))
        factor[: len(z), : len(z)] = width[:, None] * root
        arrays = center, factor[:, : len(z) if hold_noise else None]
        return cls(forward, datasets, *(a.astype(best.z.dtype) for a in arrays))  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return self.factor.shape[1]

    def unknowns(self, positions: Float[Array, "*draws unknowns"]) -> tuple[Point, Noises]:
        flat, count = self.center + positions @ self.factor.T, len(self.forward.coordinates.names)
        guesses = tuple(data.guess for data in self.datasets)
        return flat[..., :count], unflattened(guesses, flat[..., count:])

    def __call__(self, position: Position) -> tuple[Scalar, Pointwise]:
        z, noises = self.unknowns(position)
        density, pointwise = _log_posterior(self.forward, self.datasets, z, noises)
        return density + jnp.log(self.forward.coordinates.slopes(z)).sum(), pointwise

    def at(self, positions: Positions) -> Float[np.ndarray, " draws"]:
        """The log density at each, which is −∞ where a run fails."""
        found = at_each(self, positions.astype(self.center.dtype))[0].astype(float)
        return np.where(np.isfinite(found), found, -np.inf)

    def groups(
        self, positions: Float[np.ndarray, "chains draws unknowns"], derived: Mapping[str, OfPoint]
    ) -> dict[str, dict[str, np.ndarray]]:
        """The draws as ArviZ groups them: the "posterior" by path, and their "log_likelihood"."""
        rows: PyTree = positions.reshape(-1, self.size).astype(self.center.dtype)
        (z, noises), coordinates = as_numpy(self.unknowns(rows)), self.forward.coordinates
        drawn: PyTree = coordinates.by_path(coordinates.values(z))
        for prefix, noise in zip(_noise_prefixes(self.datasets), noises, strict=True):
            for name, value in as_numpy(noise_values(noise)).items():
                drawn[prefix + name] = value[:, 0] if value.shape[1] == 1 else value
        drawn |= {name: at_each(function, np.asarray(z)) for name, function in derived.items()}

        is_large = len(rows) * sum(data.table.size for data in self.datasets) > _MOST_ENTRIES
        chunks = []
        for chunk in np.array_split(rows, math.ceil(len(rows) / _BLOCK / 2) if is_large else 1):
            tables = zip(at_each(self, chunk)[1], self.datasets, strict=True)
            seen = [table[:, np.ravel(data.present)] for table, data in tables]
            chunks.append(
                [table.sum(axis=1, keepdims=True) for table in seen] if is_large else seen
            )
        likelihoods = {
            data.name or "observed": np.concatenate(tables)
            for data, *tables in zip(self.datasets, *chunks, strict=True)
        }
        return {
            group: {n: a.reshape(positions.shape[:2] + a.shape[1:]) for n, a in arrays.items()}
            for group, arrays in (("posterior", drawn), ("log_likelihood", likelihoods))
        }
