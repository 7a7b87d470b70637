"""The Jacobian of a function of a few numbers, by the best means that the function allows.

That is forward mode, which gives a column for about two runs of a model. A function that calls a
`custom_vjp`, as diffrax does by default, allows only reverse mode, which gives rows. One that JAX
cannot differentiate at all, such as a callback to other code, leaves central differences.

The columns or rows are found in blocks of one shape, which bounds the memory. Under a transform
the blocks are a loop in the program. A plain call gives the same blocks to threads, one to a core.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jebm.core.arrays import namespace
from jebm.inference.coordinates import Point
from jebm.staging.capture import Captured, capture, compiled, holds_user_code, under_transform
from jebm.staging.derivatives import DERIVATIVES
from jebm.staging.standalone import CORES, Standalone

Values = Float[Array, "*shape"]
Slopes = Float[Array, "*shape coordinates"]
Mode = Literal["forward", "reverse", "differences"]

# The columns of a block share the run itself, and a small model's cost of starting kernels.
_WIDEST = 16


def _step(z: Point) -> Point:
    """For central differences. It balances truncation against a long computation's rounding."""
    return float(np.finfo(z.dtype).eps) ** 0.27 * namespace(z).maximum(abs(z), 1.0)


@compiled
def _block(
    function: Callable[[Point], Values], mode: Mode, z: Point, indices: Int[Array, " block"]
) -> tuple[Values, Float[Array, "block ..."]]:
    """The value, and the columns with these indices, or in reverse mode the rows."""
    if mode == "reverse":
        value, pull = jax.vjp(functools.partial(function), z)
        seeds = jax.nn.one_hot(indices, value.size, dtype=value.dtype)
        return value, jax.vmap(pull)(seeds.reshape(-1, *value.shape))[0]
    seeds = jax.nn.one_hot(indices, len(z), dtype=z.dtype)
    if mode == "forward":
        push = functools.partial(jax.jvp, functools.partial(function), (z,))
        return jax.vmap(lambda seed: push((seed,)), out_axes=(None, 0))(seeds)

    def difference(seed: Point) -> Values:
        step = jnp.where(seed.any(), _step(z) @ seed, 1.0)
        return (function(z + step * seed) - function(z - step * seed)) / (2 * step)

    return function(z), jax.lax.map(difference, seeds)


def _blocks(count: int) -> Int[np.ndarray, "blocks width"]:
    """The indices in equal blocks, enough for all cores. The last may run past the end."""
    width = math.ceil(count / (CORES * math.ceil(count / (CORES * _WIDEST))))
    return np.arange(math.ceil(count / width) * width, dtype=np.int32).reshape(-1, width)


class Differentiable(eqx.Module):
    """A function of the coordinates, as it computed when this was made, with its Jacobian.

    Attributes:
        function: For the values, and for derivatives of any kind.
        streaming: The same with time loops that store no steps, for forward mode alone.
        uses: About how many Jacobians will be taken, which decides how well it is compiled.
    """

    function: Callable[[Point], Values]
    streaming: Callable[[Point], Values]
    mode: Mode = eqx.field(static=True)
    uses: int = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Point], Values], z: Point, uses: int = 1) -> "Differentiable":
        if not holds_user_code(function):  # jebm's own code cannot change, and has both modes.
            return cls(function, function, "forward", uses)
        with DERIVATIVES("forward"):
            streaming = capture(function, z)
        general = capture(function, z)
        forward, reverse = (cls(general, streaming, mode, uses) for mode in ("forward", "reverse"))
        # JAX refuses forward mode for a `custom_vjp` at once only if there is a batch of tangents.
        indices = np.arange(2) if streaming.is_reverse_only else forward.blocks(z)[0]
        for found, first in ((forward, indices), (reverse, reverse.blocks(z)[0])):
            with contextlib.suppress(Exception):  # An operation may refuse a mode in any way.
                jax.eval_shape(lambda found=found, first=first: found.block(z, first))
                return found
        return cls(general, streaming, "differences", uses)

    def blocks(self, z: Point) -> Int[np.ndarray, "blocks width"]:
        return _blocks(self.function.output_size if self.mode == "reverse" else len(z))  # type: ignore[attr-defined]

    def block(self, z: Point, indices: Int[Array, " block"]) -> tuple[Values, Array]:
        is_forward = self.mode == "forward"
        with DERIVATIVES("forward" if is_forward else None):
            return _block(self.streaming if is_forward else self.function, self.mode, z, indices)

    def value_and_jacobian(self, z: Point) -> tuple[Values, Slopes]:
        """A plain call gives NumPy's arrays."""
        blocks = self.blocks(z)
        block = Partial(Differentiable.block, self, z)
        values, parts = Standalone(block, self.uses * len(blocks)).map(blocks)
        value, joined = values[0, ...], parts.reshape(blocks.size, *parts.shape[2:])
        if self.mode == "reverse":
            return value, joined[: value.size].reshape(*value.shape, len(z))
        return value, namespace(joined).moveaxis(joined[: len(z)], 0, -1)

    def is_misled(self, z: Point, value: Values, jacobian: Slopes, rows: int | None = None) -> bool:
        """Whether JAX gave this Jacobian without an error, and yet it is not the function's.

        It is NaN at finite values, as for `sqrt(k * x)` at x = 0. Or a column is zero in the first
        `rows` although the values move, as after a bisection, and no rule of a user's says so.
        Under a transform the values are not known, so the answer is no.
        """
        function = self.function
        if under_transform() or self.mode == "differences" or not isinstance(function, Captured):
            return False
        if (np.isfinite(value) & ~np.isfinite(jacobian).all(axis=-1)).any():
            return True
        flat = np.flatnonzero(~jacobian.reshape(-1, len(z))[:rows].any(axis=0))
        if not len(flat) or function.calls("custom_", "stop_gradient"):
            return False
        # One step along all such columns shows whether any of them matters.
        step, values = np.zeros_like(z), Standalone(function)
        step[flat] = _step(z)[flat] * np.random.default_rng(0).uniform(0.5, 1, len(flat))
        change = np.ravel(values(z + step) - values(z - step))[:rows]
        return bool(
            np.abs(change).max()
            > np.finfo(z.dtype).eps ** 0.5 * np.abs(np.ravel(value)[:rows]).max()
        )

    def by_differences(self) -> "Differentiable":
        return dataclasses.replace(self, mode="differences")
