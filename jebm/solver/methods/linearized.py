"""The derivative of the time loop.

Differentiating the loop as written would accumulate every parameter's derivative at every step,
which costs many times the step itself. Here the direct effect of the parameters and the weights
is found for all steps at once from the stored states. What remains is a linear recurrence in the
state alone. Its transpose, for reverse mode, is the same kind of recurrence backwards in time, so
both run in the same nested blocks as the loop. Higher derivatives differentiate this rule.

Arrays over all steps are far larger than the cache, so states are shifted, reversed and joined a
block at a time, and never as a whole.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jebm.memory.blocks import Partition, Stack, Stacks, Step, nested_blocks
from jebm.memory.convolution import Rows, Sums, Weights, convolve
from jebm.staging.versions import transposable

Lagged = Float[Array, "kernels size"]


class States(NamedTuple):
    """A stack at every step. Most results read only its first vector, so that is kept apart."""

    rows: Rows
    rest: Stacks

    @classmethod
    def of(cls, stacks: Stacks) -> "States":
        return cls(stacks[..., 0, :], stacks[..., 1:, :])

    def joined(self) -> Stacks:
        return jnp.concatenate([self.rows[..., None, :], self.rest], axis=-2)

    def padded(self, steps: int) -> "States":
        return States(*(jnp.pad(a, [(0, steps)] + [(0, 0)] * (a.ndim - 1)) for a in self))


def _each_step(function: Callable[..., Stack], xs: PyTree, steps: int, light: bool) -> States:
    """`function` at every step. Reverse mode stores nothing.

    Light steps go in batches that fit the cache, which a heavy one fills by itself.
    """
    each = jax.vmap(function) if light else function
    stored = jax.checkpoint(lambda xs: States.of(each(*xs)), prevent_cse=False)
    if not light:
        return lax.map(stored, xs)
    loop = Partition(steps, 0, light)
    return loop.merge(lax.map(stored, loop.split(xs)))


def _propagate(
    step: Step, weights: Weights, points: PyTree, forcings: States, light: bool
) -> States:
    """Solve δₙ = forcingₙ + (∂step/∂state) δₙ₋₁ + (∂step/∂sums) Σᵢ wᵢ δₙ₋ᵢ[0]."""
    steps, vectors, size = points[0].shape
    kernels, loop = len(weights), Partition(steps, weights.shape[1] - 1, light)
    # The step's derivative is larger than the step, and XLA fuses four of them badly.
    loop.unroll = min(loop.unroll, 2)
    no_sums = jnp.zeros((loop.size, kernels, size))

    def moved(point: PyTree, change: Stack, lagged_change: Lagged) -> Stack:
        state, x, lagged = point
        return jax.jvp(lambda s, m: step(s, x, m), (state, lagged), (change, lagged_change))[1]

    # JAX's rule for a linear solve fails if the sweeps read a moving number that the operator does
    # not, as happens in a linear model. So the operator is scaled by a one that reads them all.
    numbers = filter(eqx.is_inexact_array, jax.tree.leaves((step, weights, points)))
    one = 1 + sum(0 * jnp.nan_to_num(array.ravel()[:1]).sum().real for array in numbers)

    def residual(changes: States) -> States:
        """The recurrence as a linear operator. Only higher derivatives evaluate it."""
        earlier = jnp.pad(changes.joined()[:-1], ((1, 0), (0, 0), (0, 0)))
        sums = convolve(weights, changes.rows, 0, steps)
        followed = _each_step(moved, (points, earlier, sums), steps, light)
        return jax.tree.map(lambda a, b: one * (a - b), changes, followed)

    def forward_step(change: Stack, item: PyTree, sums: Lagged) -> Stack:
        point, forcing = item
        return forcing + moved(point, change, sums)

    def backward_step(later: Stack, item: PyTree, sums: Lagged) -> Stack:
        """One step of the adjoint recurrence.

        The stack holds the cotangents of the step's sums, of its result, and of the state before
        it. Those of the sums come first, so the blocks convolve them, each with its own kernel.
        """
        (state, x, lagged), cotangent = item
        adjoint = cotangent + later[-vectors:]
        if kernels:
            adjoint = jnp.concatenate([adjoint[:1] + sums.sum(axis=0)[None], adjoint[1:]])
        to_sums, to_state = jax.vjp(lambda m, s: step(s, x, m), lagged, state)[1](adjoint)
        return jnp.concatenate([to_sums, adjoint, to_state])

    def sweep(driving: States, backwards: bool) -> States:
        if backwards:
            block = nested_blocks(backward_step, weights, loop, kernels + vectors, kernels)
        else:
            block = nested_blocks(forward_step, weights, loop, vectors)
        order = slice(None, None, -1 if backwards else 1)

        # A block's results overwrite what drove it, which spares a second array of all steps.
        def body(carry: PyTree, item: PyTree) -> tuple[PyTree, None]:
            (state, pending, table), (index, points) = carry, item
            place = loop.count - 1 - index if backwards else index
            driving = States(*(array[place] for array in table))
            xs = jax.tree.map(lambda array: array[order], (points, driving.joined()))
            (state, pending), kept = block(state, pending, index, xs, no_sums)
            write = partial(lax.dynamic_update_index_in_dim, index=place, axis=0)
            table = jax.tree.map(write, table, States.of(kept[order, -vectors:]))
            return (state, pending, table), None

        # Going backwards the spare steps come first, so nothing may drive them.
        blocks, table = loop.split((points, driving.padded(loop.spare)))
        first = jnp.zeros((kernels + 2 * vectors if backwards else vectors, size))
        start, items = (first, block.begin(size), table), (jnp.arange(loop.count)[order], blocks)
        (_, _, table), _ = lax.scan(body, start, items, reverse=backwards)
        return loop.merge(table)

    # As a linear solve, the recurrence gets the backward sweep for its transpose. JAX would
    # otherwise transpose the nested scans one operation at a time.
    return lax.custom_linear_solve(
        transposable(residual), forcings, lambda _, b: sweep(b, False), lambda _, b: sweep(b, True)
    )


def state_changes(
    primals: PyTree, tangents: PyTree, rows: Rows, earlier: Stacks, lagged: Sums, light: bool
) -> States:
    """The change along `tangents` in each state of the loop that ran from `primals`.

    Both are `(step, first state, xs, convolution)`, with `None` for what does not change. Each
    step of that loop took its row of `earlier` and of `lagged`, and made its one of `rows`.
    """
    step, first, xs, convolution = primals
    d_step, d_first, d_xs, d_convolution = tangents
    steps, points = len(rows), (earlier, xs, lagged)

    def direct_effects(changes: PyTree) -> States:
        d_step, *directions = changes

        def effect(point: PyTree, direction: PyTree) -> Stack:
            primals, tangents = (step, *point), (d_step, None, *direction)
            return eqx.filter_jvp(lambda step, *args: step(*args), primals, tangents)[1]

        return _each_step(effect, (points, directions), steps, light)

    # With the rows fixed, a change of the weights or of the past moves all sums by one FFT.
    d_lagged = None
    if lagged.size and jax.tree.leaves(d_convolution):
        d_lagged = eqx.filter_jvp(lambda c: c.all_sums(rows), (convolution,), (d_convolution,))[1]
    forcings = States.of(jnp.zeros_like(earlier))
    if jax.tree.leaves((d_step, d_xs, d_lagged)):
        forcings = transposable(direct_effects)((d_step, d_xs, d_lagged))
    if d_first is not None:
        # The recurrence starts from zero, so a change of the first state drives its first step.
        _, x, sums = jax.tree.map(lambda a: a[0], points)
        moved = jax.jvp(lambda state: step(state, x, sums), (first,), (d_first,))[1]
        forcings = jax.tree.map(jnp.add, forcings, States.of(moved[None]).padded(steps - 1))
    return _propagate(step, convolution.weights, points, forcings, light)
