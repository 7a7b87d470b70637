"""What a fit minimises: whitened misfits, priors and a penalty, as one vector of residuals."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.errors import Dataset, Noise
from jebm.jacobian import value_and_jacobian
from jebm.parameters import Scalar
from jebm.paths import replace

Noises = tuple[Noise, ...]
# Residuals in the first column, and their Jacobian, if it is known, in the others.
System = Float[Array, "residuals columns"]


class Linearization(NamedTuple):
    """The costly part of an evaluation, which does not depend on the noise."""

    predictions: tuple[System, ...]
    priors: System


class Whitened(NamedTuple):
    data: tuple[System, ...]
    priors: System
    log_det: Scalar
    offsets_log_det: Scalar

    @property
    def system(self) -> System:
        return jnp.concatenate([*self.data, self.priors])

    @property
    def cost(self) -> Scalar:
        """Minus the log of likelihood times prior, up to a constant."""
        return 0.5 * jnp.sum(self.system[:, 0] ** 2) + self.log_det


def datasets_of(observed: Any, sigma: Any, errors: Any) -> tuple[Dataset, ...]:
    named = observed if isinstance(observed, dict) else {"": observed}

    def each(argument: str, value: Any) -> list[Any]:
        if not isinstance(value, dict):
            return [value] * len(named)
        for name in value.keys() - named.keys():
            raise ValueError(f"{argument} has the key {name!r}, which observed does not have.")
        return [value.get(name) for name in named]

    parts = zip(named, named.values(), each("sigma", sigma), each("errors", errors), strict=True)
    return tuple(Dataset.of(*part) for part in parts)


class Forward(eqx.Module):
    """The map from coordinates to predictions. Other data reuse its program."""

    model: PyTree
    predict: Callable[[Any], Any]
    penalty: Callable[[Any], Any] | None
    coordinates: Coordinates
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def model_at(self, z: Point) -> Any:
        return replace(self.model, self.coordinates.by_path(self.coordinates.values(z)))

    def penalties(self, z: Point) -> Float[Array, " n"]:
        return jnp.zeros(0) if self.penalty is None else jnp.ravel(self.penalty(self.model_at(z)))

    def _predictions(self, z: Point) -> tuple[Float[Array, " points"], ...]:
        predicted = self.predict(self.model_at(z))
        named = predicted if isinstance(predicted, Mapping) else {"": predicted}
        if named.keys() != dict(self.shapes).keys():
            raise ValueError(
                "predict must return a dict with the keys of observed, or both an array."
            )
        for name, shape in self.shapes:
            if (got := getattr(named[name], "shape", None)) is None:
                kind = type(named[name]).__name__
                raise ValueError(f"predict must return an array of shape {shape}, not a {kind}.")
            if got != shape:
                where = f" for {name!r}" if name else ""
                raise ValueError(
                    f"predict returned the shape {got}{where}, but observed has {shape}."
                )
        return tuple(jnp.ravel(named[name]).astype(float) for name, _ in self.shapes)

    def evaluate(self, z: Point) -> Linearization:
        priors = jnp.concatenate([self.coordinates.prior_residuals(z), self.penalties(z)])
        return jax.tree.map(lambda a: a[:, None], Linearization(self._predictions(z), priors))

    @eqx.filter_jit
    def linearize(self, z: Point) -> Linearization:
        value, jacobian = value_and_jacobian(self.evaluate, z)
        return jax.tree.map(lambda v, j: jnp.hstack([v, j[:, 0]]), value, jacobian)


def whiten(datasets: tuple[Dataset, ...], noises: Noises, at: Linearization) -> Whitened:
    data, log_dets, offsets = zip(
        *(
            dataset.whiten(noise, prediction.at[:, 0].subtract(dataset.table.ravel()))
            for dataset, noise, prediction in zip(datasets, noises, at.predictions, strict=True)
        ),
        strict=True,
    )
    return Whitened(data, at.priors, jnp.stack(log_dets).sum(), jnp.stack(offsets).sum())


def noise_penalty(datasets: tuple[Dataset, ...], noises: Noises) -> Scalar:
    return sum((d.noise_penalty(n) for d, n in zip(datasets, noises, strict=True)), jnp.zeros(()))
