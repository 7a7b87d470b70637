"""The local state `s` that coefficients and processes receive.

Methods advance coefficients, but a term is written for values at points. A `State` converts the one
to the other when a value is first read, so a term costs only what it reads. It is no pytree, and
lives only while one step or diagnostic is traced.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import Scalar
from jebm.numerics.matrices import Vector
from jebm.spaces.base import Gradients, Points, Space, Values, Weight

Result = TypeVar("Result")
Positions = Float[Array, "*dimension points"]
Vectors = dict[str, Vector]


class Variables(NamedTuple):
    """What a method advances: u, each Ju and each prognostic field, in the space's basis."""

    u: Vector
    memory: Vectors
    fields: Vectors


def joined(parts: Vectors | Vector) -> Vector:
    """The unknowns of a system as one long vector, along the last axis and sorted by name."""
    if not isinstance(parts, dict):
        return parts
    return jnp.concatenate([parts[name] for name in sorted(parts)], axis=-1)


def split(unknowns: tuple[str, ...], vectors: PyTree) -> PyTree:
    """The inverse of `joined`, for each array of a pytree."""

    def parts(vector: Vector) -> Vectors:
        return dict(zip(unknowns, jnp.split(vector, len(unknowns), axis=-1), strict=True))

    return jax.tree.map(parts, vectors) if unknowns else vectors


def sine_at(x: Positions) -> Values:
    """The sine of latitude, which is x in the zonal model and its last row on the sphere."""
    return x if x.ndim == 1 else x[2]


def without_derivatives(tree: PyTree) -> PyTree:
    """`stop_gradient` for a pytree whose leaves need not all be arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


class _Fields(dict[str, Values]):
    def __missing__(self, name: str) -> Values:
        raise ValueError(f"There is no field {name!r}; a process must return it from fields(s).")


class State:
    """The local state `s`, with a value at each quadrature point.

    Attributes:
        t: The time.
        coefficients: u in the space's basis, for a source that builds its own load.
        memory_coefficients: Ju in that basis.
        row: In a process, this step's row of what its `prepare` returned.
    """

    def __init__(
        self,
        space: Space,
        t: Scalar,
        coefficients: Vector,
        memory: PyTree,
        row: PyTree = None,
        fields: Vectors | None = None,
    ) -> None:
        self.t, self.row, self.space = t, row, space
        self.points: Points = space
        self.coefficients = coefficients
        self.memory_coefficients = memory
        self.field_coefficients = fields or {}
        # In a step: u at its start, and u as it takes the implicit terms.
        self.before: Vector | None = None
        self.implicit: Vector | None = None
        self._integral: Callable[[Weight], Scalar] = space.integrate

    @property
    def variables(self) -> Variables:
        return Variables(self.coefficients, self.memory_coefficients, self.field_coefficients)

    @property
    def x(self) -> Positions:
        return jnp.asarray(self.points.x)

    @property
    def sine(self) -> Values:
        """The sine of latitude."""
        return jnp.asarray(sine_at(self.points.x))  # type: ignore[arg-type]

    @property
    def latitude(self) -> Values:
        """In degrees north."""
        return jnp.rad2deg(jnp.arcsin(jnp.clip(self.sine, -1.0, 1.0)))

    @property
    def longitude(self) -> Values:
        """In degrees east, from −180 to 180."""
        if self.x.ndim == 1:
            raise ValueError("s.longitude exists only on the sphere.")
        return jnp.rad2deg(jnp.arctan2(self.x[1], self.x[0]))

    @functools.cached_property
    def u(self) -> Values:
        return jax.tree.map(self.points.values, self.coefficients)

    @property
    def T(self) -> Values:
        """The temperature in °C, which is u."""
        return self.u

    @property
    def T_before(self) -> Values:
        """The temperature at the start of the step, where `T` is extrapolated into it."""
        return self.T if self.before is None else jax.tree.map(self.points.values, self.before)

    @property
    def T_implicit(self) -> Values:
        """In `tendencies`, the temperature with which the step took a `damping`."""
        return self.T if self.implicit is None else self.points.values(self.implicit)

    @functools.cached_property
    def grad(self) -> Gradients:
        return jax.tree.map(self.points.gradients, self.coefficients)

    @functools.cached_property
    def memory(self) -> PyTree:
        """Ju, or a dict of them when the equation has a dict of kernels."""
        if self.memory_coefficients is None:
            raise ValueError("s.memory needs a kernel; pass Equation(memory=...).")
        return jax.tree.map(self.points.values, self.memory_coefficients)

    @functools.cached_property
    def fields(self) -> dict[str, Values]:
        """The prognostic fields of the model's processes, by name."""
        return _Fields(jax.tree.map(self.points.values, self.field_coefficients))

    def integrate(self, values: Weight) -> Scalar:
        """The integral over the whole domain: both hemispheres, even when symmetric."""
        return self._integral(values)

    def mean(self, values: Weight) -> Scalar:
        """The mean over the whole domain."""
        return self.integrate(values) / self.space.weights.sum()

    def changed(self, **attributes: PyTree) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _integrals_in(self, function: Callable[["State"], PyTree]) -> Iterator[Scalar]:
        """The integrals that `function` takes, in order. It is called only if one is asked for."""
        found: list[Scalar] = []

        def recorded(values: Weight) -> Scalar:
            found.append(self.integrate(values))
            return found[-1]

        function(self.changed(_integral=recorded))
        yield from found

    def elsewhere(
        self, function: Callable[["State"], Result], points: Points, u: Values | None = None
    ) -> Result:
        """`function` of this state at other points, or with other values of u at them.

        A mean over the domain cannot be taken from those points. So if `function` asks for one, it
        is also run in the true state, and is given the integrals that it took there, in order.
        """
        integrals = self._integrals_in(function)
        other = self.changed(points=points, _integral=lambda _: next(integrals))
        for cached in ("u", "grad", "memory", "fields"):
            vars(other).pop(cached, None)
        return function(other if u is None else other.changed(u=u))

    def __repr__(self) -> str:
        return f"State(x, t, u, grad and memory at {self.points.x.shape[-1]} points)"


class WatchedState(State):
    """A state that notes whether anything but x and t was asked of it, or of a copy of it."""

    def __init__(self, probe: State) -> None:
        super().__init__(probe.space, probe.t, probe.coefficients, probe.memory_coefficients)
        self.reads: list[str] = []

    def __getattribute__(self, name: str) -> PyTree:
        if name.endswith("coefficients"):
            self.reads.append(name)
        return super().__getattribute__(name)
