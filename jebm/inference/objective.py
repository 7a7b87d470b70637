"""What a fit minimises: whitened misfits, priors and a penalty, as one vector of residuals.

An evaluation has a costly half and a cheap one. `Forward` runs the model at some coordinates and
gives a `Linearization`: the predictions and the priors' residuals, with their derivatives. `whiten`
then compares that with the data under some noise, so a new estimate of the noise needs no new run.
`localize` reduces the outcome to the `Local` picture that the optimiser sees.

Residuals and their Jacobian travel together in one matrix, a `System`, since whitening is linear
and treats all columns alike.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import namespace
from jebm.core.parameters import Scalar, is_traced
from jebm.core.paths import replace
from jebm.inference.coordinates import Coordinates, Mask, Point
from jebm.inference.errors import Dataset, Errors, Noise
from jebm.inference.jacobian import Differentiable
from jebm.inference.linear import numpy_or_compiled
from jebm.staging.failures import watch

Datasets = tuple[Dataset, ...]
Noises = tuple[Noise, ...]
# One array, or one for each data set by its name.
Data = ArrayLike | Mapping[str, ArrayLike]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]
# Residuals in the first column, and their Jacobian, if it is known, in the others.
System = Float[Array, "residuals columns"]

# About so many Jacobians are taken from one start, which decides how well they are compiled.
_USUAL_STEPS = 25


class Linearization(NamedTuple):
    """The costly part of an evaluation, which does not depend on the noise."""

    predictions: tuple[System, ...]
    priors: System


class Whitened(NamedTuple):
    """Independent residuals of unit variance, with the sums of what `Dataset.whiten` gives."""

    data: tuple[System, ...]
    priors: System
    log_det: Scalar
    offsets_log_det: Scalar

    @property
    def system(self) -> System:
        return namespace(self).concatenate([*self.data, self.priors])

    @property
    def cost(self) -> Scalar:
        """Minus the log of likelihood times prior, up to a constant."""
        return 0.5 * (self.system[:, 0] ** 2).sum() + self.log_det


class Local(NamedTuple):
    """All that the optimiser sees of one point.

    Attributes:
        log_det: The part of the cost that is no square. Only `Conditional` errors change it.
        size: The norm of the whitened predictions, which sets that of their rounding errors.
        effective: The coordinates whose columns are more than such errors.
    """

    system: System
    cost: Scalar
    log_det: Scalar
    size: Scalar
    effective: Mask


def datasets_of(
    observed: Data,
    sigma: Data | None,
    errors: Errors | Mapping[str, Errors] | None,
) -> Datasets:
    named: dict[str, PyTree] = observed if isinstance(observed, dict) else {"": observed}

    def each(argument: str, value: PyTree) -> list[PyTree]:
        if not isinstance(value, dict):
            return [value] * len(named)
        for name in value.keys() - named.keys():
            raise ValueError(f"{argument} has the key {name!r}, which observed does not have.")
        return [value.get(name) for name in named]

    parts = zip(named, named.values(), each("sigma", sigma), each("errors", errors), strict=True)
    return tuple(Dataset.of(*part) for part in parts)


def model_at(model: PyTree, coordinates: Coordinates, z: Point) -> PyTree:
    return replace(model, coordinates.by_path(coordinates.values(z)))


def _flattened(predicted: Data, shapes: Shapes) -> list[Float[Array, " points"]]:
    named = predicted if isinstance(predicted, Mapping) else {"": predicted}
    if named.keys() != dict(shapes).keys():
        raise ValueError("predict must return a dict with the keys of observed, or both an array.")
    for name, shape in shapes:
        if (got := getattr(named[name], "shape", None)) is None:
            kind = type(named[name]).__name__
            raise ValueError(f"predict must return an array of shape {shape}, not a {kind}.")
        if got != shape:
            where = f" for {name!r}" if name else ""
            raise ValueError(f"predict returned the shape {got}{where}, but observed has {shape}.")
    return [jnp.ravel(named[name]).astype(float) for name, _ in shapes]


class _Evaluation(eqx.Module):
    model: PyTree
    predict: Callable[[PyTree], Data]
    penalty: Callable[[PyTree], ArrayLike] | None
    coordinates: Coordinates
    shapes: Shapes = eqx.field(static=True)

    def _outputs(self, z: Point) -> tuple[list[Array], Array]:
        trial = model_at(self.model, self.coordinates, z)
        penalties = jnp.zeros(0) if self.penalty is None else jnp.ravel(self.penalty(trial))
        return _flattened(self.predict(trial), self.shapes), penalties

    def __call__(self, z: Point) -> Float[Array, " residuals"]:
        """The predictions, the priors' residuals and the penalty. All are NaN if a run fails."""
        (predictions, penalties), ok = watch(self._outputs)(z)
        values = jnp.concatenate([*predictions, self.coordinates.prior_residuals(z), penalties])
        return values + jnp.where(ok, 0.0, jnp.nan)


class Forward(eqx.Module):
    """The map from coordinates to predictions, as the user's functions computed it at the start.

    It holds their traced form, so other data and other constants reuse its programs.
    """

    values: Differentiable
    coordinates: Coordinates
    shapes: Shapes = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: PyTree,
        predict: Callable[[PyTree], Data],
        penalty: Callable[[PyTree], ArrayLike] | None,
        coordinates: Coordinates,
        datasets: Datasets,
        starts: Sequence[Point],
    ) -> "Forward":
        shapes = tuple((dataset.name, dataset.predicted_shape) for dataset in datasets)
        evaluate = _Evaluation(model, predict, penalty, coordinates, shapes)
        values = Differentiable.of(evaluate, starts[0], _USUAL_STEPS * len(starts))
        return cls(values, coordinates, shapes)

    def split(self, *columns: Float[Array, "residuals ..."]) -> Linearization:
        xp, ends = namespace(columns), np.cumsum([math.prod(shape) for _, shape in self.shapes])
        *predictions, priors = xp.split(xp.column_stack(columns), ends)
        return Linearization(tuple(predictions), priors)

    def evaluate(self, z: Point) -> Linearization:
        """The values alone, for any kind of derivative."""
        return self.split(self.values.function(z))

    def is_misled(self, z: Point, at: Linearization) -> bool:
        if is_traced(at):
            return False
        system: PyTree = np.concatenate([*at.predictions, at.priors])
        rows, jacobian = sum(map(len, at.predictions)), system[:, 1:]
        if not jacobian.size:  # L-BFGS keeps none, but a random sum of its rows has the same zeros.
            weights = np.random.default_rng(0).normal(size=len(system)).astype(z.dtype)
            pull = jax.vjp(lambda z: self.values.function(z)[:rows], z)[1]
            jacobian = np.array(pull(weights[:rows]))
        return self.values.is_misled(z, system[:, 0], jacobian, rows)

    def by_differences(self) -> "Forward":
        return dataclasses.replace(self, values=self.values.by_differences())

    def linearize(self, z: Point) -> Linearization:
        return self.split(*self.values.value_and_jacobian(z))


def whiten(datasets: Datasets, noises: Noises, at: Linearization) -> Whitened:
    xp = namespace(datasets, noises, at)
    parts = [d.compare(n, p) for d, n, p in zip(datasets, noises, at.predictions, strict=True)]
    data, log_scales, offsets = zip(*parts, strict=True)
    log_det = xp.stack([table.sum() for table in log_scales]).sum()
    return Whitened(data, at.priors, log_det, xp.stack(offsets).sum())


def local_of(
    whitened: Whitened,
    datasets: Datasets,
    noises: Noises,
    at: Linearization,
    coordinates: Coordinates,
    z: Point,
) -> Local:
    xp, parts = namespace(whitened, z), zip(datasets, noises, at.predictions, strict=True)
    size = xp.linalg.norm(xp.stack([d.size_of(noise, p[:, 0]) for d, noise, p in parts]))
    # The scale of a normalised kernel, for one, cancels only up to rounding.
    effects = xp.linalg.norm(whitened.system[:, 1:], axis=0) * coordinates.extents(z)
    effective = effects > 8 * xp.finfo(z.dtype).eps * size
    return Local(whitened.system, whitened.cost, whitened.log_det, size, effective)


@numpy_or_compiled
def localize(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> Local:
    return local_of(whiten(datasets, noises, at), datasets, noises, at, coordinates, z)


def noise_penalty(datasets: Datasets, noises: Noises) -> Scalar | float:
    return sum(d.noise_penalty(n) for d, n in zip(datasets, noises, strict=True))
