"""The forms that a term may take: a number, a fixed field, or a function of the state.

The form decides the cost of a step. With numbers and `Fixed` fields its matrix is factorised once,
and with a function of the state it is built at every step. `value` evaluates any of the three.
"""

import abc
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import Module, ScalarLike, as_function, as_scalar, as_tree, calling, real
from jebm.solver.state import Positions, State
from jebm.spaces.base import Places, Weight

# One number for the whole domain, or one at each point.
AtPoints = Float[Array, " *#points"]


class _Bare(NamedTuple):
    x: Positions


class Fixed(Module):
    """A coefficient that varies in space but not in time, so its matrix is factorised once."""

    @abc.abstractmethod
    def at(self, name: str, places: Places) -> Weight: ...

    def __call__(self, x: Positions) -> Weight:
        return self.at("The field", _Bare(x))


class Field(Fixed):
    """A coefficient `function(x)` that is fixed in time, so its matrix is factorised once.

    In the zonal model x is the sine of latitude, and on the sphere it is unit vectors.
    """

    function: Callable[[Array], Weight]

    def __init__(self, function: Callable[[Array], Weight]) -> None:
        self.function = as_function("Field's function", function)

    def at(self, name: str, places: Places) -> Weight:
        with calling(f"{name}'s Field", "f(x)"):
            return self.function(jnp.asarray(places.x))


Coefficient: TypeAlias = ScalarLike | Fixed | Callable[[State], Weight]


def as_coefficient(name: str, value: PyTree) -> PyTree:
    if isinstance(value, dict):
        return {key: as_coefficient(f"{name}[{key!r}]", part) for key, part in value.items()}
    return as_tree(name, value) if callable(value) else as_scalar(name, value)


def is_fixed(coefficient: PyTree) -> bool:
    """Whether a coefficient is the same at every step."""
    parts = coefficient.values() if isinstance(coefficient, dict) else [coefficient]
    return all(isinstance(part, Fixed) or not callable(part) for part in parts)


def at_points(name: str, values: ArrayLike | None, places: Places) -> AtPoints:
    """What a user's function returned, as one number or one for each point."""
    if values is None or isinstance(values, dict):
        given = "None" if values is None else "a dict"
        raise ValueError(f"{name} returned {given}; it must return a number or an array.")
    values, shape = jnp.asarray(real(name, values), dtype=float), places.x.shape[-1:]
    if values.shape not in ((), (1,), shape):
        raise ValueError(
            f"{name} must give one number, or one for each point (shape {shape}), "
            f"but gave shape {values.shape}."
        )
    return values.reshape(()) if values.size == 1 else values


def fixed_value(name: str, coefficient: PyTree, places: Places) -> AtPoints:
    is_field = isinstance(coefficient, Fixed)
    return at_points(name, coefficient.at(name, places) if is_field else coefficient, places)


def value(name: str, coefficient: PyTree, s: State) -> AtPoints:
    """Any kind of coefficient in the state `s`."""
    if is_fixed(coefficient):
        return fixed_value(name, coefficient, s.points)
    with calling(name, "f(s), with s.x, s.t, s.u and s.memory; for f(x), use jebm.Field(f)"):
        return at_points(name, coefficient(s), s.points)


class _FixedSum(Fixed):
    parts: list[Coefficient]

    def at(self, name: str, places: Places) -> Weight:
        return sum(fixed_value(name, part, places) for part in self.parts)


class _Sum(Module):
    parts: list[Coefficient]

    def __call__(self, s: State) -> Weight:
        return sum(value("A process's coefficient", part, s) for part in self.parts)


def total(coefficients: Iterable[Coefficient | None]) -> Coefficient:
    """The sum of those that are given. It is fixed if they all are."""
    parts = [part for part in coefficients if part is not None]
    if len(parts) < 2:
        return parts[0] if parts else 0.0
    return _FixedSum(parts) if all(map(is_fixed, parts)) else _Sum(parts)
