"""The equation, its coefficients, and the local state that they may depend on."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_function,
    as_scalar,
    as_tree,
    calling,
)
from jebm.linalg.matrices import Vector
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.memory.tracker import Kernels
from jebm.spaces.base import Gradients, Space, Values, Weight

# The key of a kernel that was not given in a dict.
_SOLE_KERNEL = ""
_TERMS = ("capacity", "diffusivity", "damping", "source")


class State:
    """The local state `s` that a coefficient receives, at the quadrature points.

    Attributes:
        t: The time.
        coefficients: u in the space's basis, for a source that builds its own load.
        memory_coefficients: Ju in that basis.
    """

    def __init__(
        self, space: Space, t: Scalar, coefficients: Vector, memory: PyTree, row: PyTree = None
    ) -> None:
        self.t = t
        self.coefficients = coefficients
        self.memory_coefficients = memory
        self.space = space
        self.row = row

    @property
    def x(self) -> Float[Array, "*dimension points"]:
        return jnp.asarray(self.space.x)

    @functools.cached_property
    def u(self) -> Values:
        return jax.tree.map(self.space.values, self.coefficients)

    @functools.cached_property
    def grad(self) -> Gradients:
        return jax.tree.map(self.space.gradients, self.coefficients)

    @functools.cached_property
    def memory(self) -> Any:
        """Ju, or a dict of them when the equation has a dict of kernels."""
        memory = self.memory_coefficients
        if memory is None:
            raise ValueError("s.memory needs a kernel; pass Equation(memory=...).")
        if isinstance(memory, dict):
            return {name: self.space.values(vector) for name, vector in memory.items()}
        return self.space.values(memory)

    def integrate(self, values: Weight) -> Scalar:
        """The integral over the whole domain: both hemispheres, even when symmetric."""
        return self.space.integrate(values)

    def mean(self, values: Weight) -> Scalar:
        """The mean over the whole domain."""
        return self.space.mean(values)

    def __repr__(self) -> str:
        return f"State(x, t, u, grad and memory at {len(self.space.weights)} points)"


class _Watched(State):
    """A state that notes whether anything but x and t was asked of it."""

    was_read = False

    def __getattribute__(self, name: str) -> Any:
        if name in ("coefficients", "memory_coefficients"):
            self.was_read = True
        return super().__getattribute__(name)


class Field(Module):
    """A coefficient `function(x)` that is fixed in time, so its matrix is factorised once."""

    function: Callable[[Array], Weight]

    def __init__(self, function: Callable[[Array], Weight]) -> None:
        self.function = as_function("Field's function", function)

    def __call__(self, x: Float[Array, "*dimension points"]) -> Weight:
        return self.function(x)


class History(Module):
    """The state `function(x, t)` at and before the start. `t` is the time itself, not a lag."""

    function: Callable[[Array, Scalar], Weight]

    def __init__(self, function: Callable[[Array, Scalar], Weight]) -> None:
        self.function = as_function("History's function", function)


class Schedule(NamedTuple):
    """The times at which a method evaluates the source, one for each step."""

    times: Float[Array, " steps"]
    start: Scalar
    step: float
    # The weight κ with which a step takes back the one before it, as BDF2 does by a half.
    overlap: float
    # The ends of the steps, starting with those of one more step before the first.
    edges: Float[Array, " steps+2"]
    # How far past the middle of its step a second-order method takes the source, in steps.
    lead: ScalarLike
    # Whether the run has no earlier step to follow.
    is_fresh: bool


class PreparedSource(Module):
    """A source that does before the time loop what does not depend on the state."""

    @abc.abstractmethod
    def prepare(self, space: Space, schedule: Schedule) -> tuple[Any, PyTree]:
        """The source to use, and arrays with a row to a step. Its `load` finds `s.row`."""


Coefficient = ScalarLike | Field | Callable[[State], Weight]


def as_coefficient(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: as_coefficient(f"{name}[{key!r}]", part) for key, part in value.items()}
    return as_tree(name, value) if callable(value) else as_scalar(name, value)


def _as_source(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_source(f"{name}[{key!r}]", part) for key, part in value.items()}
    return as_tree(name, value) if hasattr(value, "load") else as_coefficient(name, value)


def is_fixed(coefficient: Any) -> bool:
    """Whether a coefficient is the same at every step."""
    parts = coefficient.values() if isinstance(coefficient, dict) else [coefficient]
    return all(isinstance(part, Field) or not callable(part) for part in parts)


def at_points(name: str, values: Any, space: Space) -> Float[Array, " *#points"]:
    """What a user's function returned, as one number or one for each quadrature point."""
    if values is None:
        raise ValueError(f"{name} returned None; it must return a number or an array.")
    values = jnp.asarray(values, dtype=float)
    if values.shape not in ((), (1,), space.weights.shape):
        raise ValueError(
            f"{name} must give one number, or one for each point (shape {space.weights.shape}), "
            f"but gave shape {values.shape}."
        )
    return values.reshape(()) if values.size == 1 else values


def fixed_value(name: str, coefficient: Any, space: Space) -> Float[Array, " *#points"]:
    if isinstance(coefficient, Field):
        with calling(f"{name}'s Field", "f(x)"):
            return at_points(name, coefficient(jnp.asarray(space.x)), space)
    return coefficient


def value(name: str, coefficient: Any, s: State) -> Float[Array, " *#points"]:
    """Any kind of coefficient in the state `s`."""
    if is_fixed(coefficient):
        return fixed_value(name, coefficient, s.space)
    with calling(name, "f(s), with s.x, s.t, s.u and s.memory; for f(x), use jebm.Field(f)"):
        return at_points(name, coefficient(s), s.space)


def _of_field(name: str, term: Any, key: str) -> Any:
    """One field's part of a term, which may be a dict, return a dict, or be shared by all."""
    if isinstance(term, dict) or is_fixed(term):
        return term[key] if isinstance(term, dict) else term

    def part(s: State) -> Any:
        result = term(s)
        if isinstance(result, dict) and key not in result:
            raise ValueError(f"{name} returned nothing for the field {key!r}.")
        return result[key] if isinstance(result, dict) else result

    return part


class Equation(Module):
    """c ∂ₜᵅu = div(D grad u) + ∫₀ᵗ β(t−s) Δu(s) ds − B u + f, with Ju(t) = ∫ K(s) u(t−s) ds.

    Each of D, B, f and c is a number, a `Field` of position, or a function of the local `State`.
    A function may be a callable Equinox module, whose numbers can then be fitted. For a
    system, `initial` and `s.u` are dicts of fields; a term is then a dict too, a function that
    returns one, or shared by all fields.

    Args:
        diffusivity: D.
        damping: B. It is treated implicitly, so put stiff linear terms here and not in the source.
        source: f. It may also be an object whose `load(space, s)` returns its load vector.
        capacity: c.
        memory: The kernel K, or a dict of kernels. Coefficients read Ju as `s.memory`.
        flux_memory: The kernel β.
        order: α, or `None` for the ordinary derivative.
    """

    diffusivity: Any
    damping: Any
    source: Any
    capacity: Any
    memory: AbstractKernel | Kernels | None
    flux_memory: AbstractKernel | None
    order: Scalar | None

    def __init__(
        self,
        diffusivity: Coefficient = 0,
        damping: Coefficient = 0,
        source: Any = 0,
        capacity: Coefficient = 1,
        memory: AbstractKernel | Kernels | None = None,
        flux_memory: AbstractKernel | None = None,
        order: ScalarLike | None = None,
    ) -> None:
        self.diffusivity = as_coefficient("diffusivity", diffusivity)
        self.damping = as_coefficient("damping", damping)
        self.source = _as_source("source", source)
        self.capacity = as_coefficient("capacity", capacity)
        self.memory = dict(memory) if isinstance(memory, dict) else memory
        self.flux_memory = flux_memory
        self.order = None if order is None else as_scalar("order", order)

    def __check_init__(self) -> None:
        for name, kernel in self.kernels.items():
            check_kernel(f"memory[{name!r}]" if name else "memory", kernel)
        if self.flux_memory is not None:
            check_kernel("flux_memory", self.flux_memory)

    def ranges(self) -> dict[str, Domain]:
        order = Domain(0.0, 1.0, strict=True)
        return {"diffusivity": NON_NEGATIVE, "capacity": POSITIVE, "order": order}

    @property
    def kernels(self) -> Kernels:
        if self.memory is None:
            return {}
        return self.memory if isinstance(self.memory, dict) else {_SOLE_KERNEL: self.memory}

    def like_memory(self, values: dict[str, Array]) -> PyTree:
        """One array for each of `kernels`, in the form in which `memory` was given."""
        return values if isinstance(self.memory, dict) else values.get(_SOLE_KERNEL)

    def prepared(self, space: Space, schedule: Schedule) -> tuple["Equation", PyTree]:
        if not isinstance(self.source, PreparedSource):
            return self, None
        source, rows = self.source.prepare(space, schedule)
        return self.changed(source=source), rows

    def fields_of(self, u: PyTree) -> dict[str, "Equation"]:
        """The equation of each field of `u` under its key, which is "" if there is only one."""
        keys = u.keys() if isinstance(u, dict) else None
        for name in _TERMS:
            if isinstance(term := getattr(self, name), dict) and term.keys() != keys:
                raise ValueError(
                    f"{name} has the fields {sorted(term)}, so initial must be a dict of those."
                )
        if keys is None:
            return {"": self}
        return {
            key: self.changed(**{n: _of_field(n, getattr(self, n), key) for n in _TERMS})
            for key in keys
        }

    def source_reads_state(self, probe: State) -> bool:
        """Whether the source may depend on more than x and t, judged by what it asks of `probe`."""
        watched = _Watched(probe.space, probe.t, probe.coefficients, probe.memory_coefficients)
        fields = self.fields_of(probe.coefficients).values()
        jax.eval_shape(lambda: [field.load(watched) for field in fields])
        return watched.was_read

    def tendency(self, s: State, u: Vector | None = None) -> Vector:
        """The load of the whole right-hand side. `u` is this equation's field, in a system."""
        damping, diffusivity = (value(n, getattr(self, n), s) for n in ("damping", "diffusivity"))
        return self.load(s) - s.space.apply(
            damping, diffusivity, s.coefficients if u is None else u
        )

    def load(self, s: State) -> Vector:
        """The source's load vector."""
        space = s.space
        if not hasattr(self.source, "load"):
            return space.load(value("source", self.source, s))
        load = jnp.asarray(self.source.load(space, s))
        if load.shape != (space.size,):
            raise ValueError(
                f"The source's load must have shape {(space.size,)}, but has {load.shape}; "
                f"space.load(values) makes one from values at the points."
            )
        return load
