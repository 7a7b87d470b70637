"""Fixed points by Anderson's acceleration, with implicit differentiation.

The method is that of Walker and Ni, "Anderson acceleration for fixed-point iterations". On a linear
problem it is a truncated GMRES. On another it does the work of Newton-Krylov from values alone,
which cost a third as much as directional derivatives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jebm.numerics.matrices import Vector, invert
from jebm.numerics.newton import Residual, Unknowns, implicit_root
from jebm.staging.capture import compiled
from jebm.staging.derivatives import with_forward_mode

_DEPTH = 16
_MOST_STEPS = 400


class _Iterate(NamedTuple):
    """`unmixed` is where the last step would have led without mixing, and `value` its residual."""

    point: Vector
    unmixed: Vector
    value: Vector
    # The last changes of those two, scaled so that each of the second kind has unit length.
    unmixed_changes: Float[Array, "depth size"]
    values: Float[Array, "depth size"]
    gram: Float[Array, "depth depth"]
    overshot: Bool[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _iterate(
    residual: Residual, guess: Unknowns, is_small: Callable[[Vector, Vector], Array], reach: float
) -> tuple[Unknowns, Bool[Array, ""]]:
    ridge = 100 * jnp.finfo(guess.dtype).eps * jnp.eye(_DEPTH)

    def going(old: _Iterate) -> Bool[Array, ""]:
        return ~old.converged & (old.steps < _MOST_STEPS) & jnp.isfinite(old.point).all()

    def improved(old: _Iterate) -> _Iterate:
        value = residual(old.point.reshape(guess.shape)).ravel()
        unmixed, slot = old.point - value, old.steps % _DEPTH
        length = jnp.linalg.norm(value - old.value)
        scale = jnp.where((old.steps > 0) & (length > 0), 1 / length, 0.0)
        unmixed_changes = old.unmixed_changes.at[slot].set(scale * (unmixed - old.unmixed))
        values = old.values.at[slot].set(scale * (value - old.value))
        products = values @ values[slot]
        gram = old.gram.at[slot].set(products).at[:, slot].set(products)
        mixed = unmixed - (invert(gram + ridge) @ (values @ value)) @ unmixed_changes
        # Unmixed steps that swing back and forth are too long, and only mixing can shorten them.
        overshot = old.overshot | (value @ old.value < -0.6 * old.value @ old.value)
        converged = is_small(value, old.point)
        mixes = (overshot | (jnp.mean(value**2) < reach**2)) & jnp.isfinite(mixed).all()
        point = jnp.where(mixes & ~converged, mixed, unmixed)
        return _Iterate(
            point, unmixed, value, unmixed_changes, values, gram, overshot, converged, old.steps + 1
        )

    flat, no = guess.ravel(), jnp.asarray(False)
    rows = jnp.zeros((_DEPTH, flat.size), flat.dtype)
    first = _Iterate(flat, flat, 0 * flat, rows, rows, 0 * ridge, no, no, jnp.zeros((), int))
    last = jax.lax.while_loop(going, improved, first)
    return last.point.reshape(guess.shape), last.converged


def _solve_linear(linear: Residual, target: Unknowns) -> Unknowns:
    """The solution to more than half the digits, or NaN."""
    tolerance = jnp.finfo(target.dtype).eps ** 0.6

    def checked(linear: Residual, target: Unknowns) -> Unknowns:
        size = jnp.abs(target).max()
        unit = target / jnp.where(size > 0, size, 1.0)

        def is_small(value: Vector, point: Vector) -> Array:
            return jnp.abs(value).max() <= tolerance * jnp.abs(point).max()

        found, ok = _iterate(lambda v: linear(v) - unit, unit, is_small, jnp.inf)
        return jnp.where(ok, size * found, jnp.nan)

    # The iteration is not linear in the target, so it must be hidden from transposition.
    return jax.lax.custom_linear_solve(linear, target, checked, checked)


def find_fixed_point(
    residual: Residual, guess: Unknowns, reach: float = jnp.inf
) -> tuple[Unknowns, Bool[Array, ""]]:
    """A zero of `residual`, which must be about the error of its argument, and whether it is one.

    While the residual's root mean square exceeds `reach`, it is simply subtracted. Such steps
    lead away from an unstable zero, to which the accelerated ones may converge.
    """
    return _find_fixed_point(with_forward_mode(residual, guess), guess, reach)


@compiled
def _find_fixed_point(
    residual: Residual, guess: Unknowns, reach: float
) -> tuple[Unknowns, Bool[Array, ""]]:
    tolerance = jnp.finfo(guess.dtype).eps ** 0.5

    def is_small(value: Vector, point: Vector) -> Array:
        return (jnp.abs(value) < tolerance * (10 + jnp.abs(point))).all()

    search = functools.partial(_iterate, is_small=is_small, reach=reach)
    root, found = implicit_root(residual, guess, search, _solve_linear)
    return root, found & jnp.isfinite(root).all()
