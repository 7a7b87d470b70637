"""The time loop that all stepping methods share.

A method supplies a step: a function from a stack of vectors, that step's inputs and the history
sums to the next stack. The kernels remember the first vector. The loop supplies those sums, in the
nested blocks of `memory.blocks`, saves the steps that were asked for, and notes the first failure.

`march` is that loop, with the derivative rule of `linearized`. `march_partly` runs the same blocks
but may stop early, for the legs of a plain run. `march_graded` serves a grid whose steps differ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jebm.core.arrays import full_precision
from jebm.memory.blocks import Partition, Stack, Stacks, Step, merge, nested_blocks
from jebm.memory.convolution import Convolution, Rows, Sums
from jebm.solver.methods.linearized import States, state_changes
from jebm.solver.time_grid import saved_steps
from jebm.staging.capture import Captured, compiled, lift_closure
from jebm.staging.derivatives import DERIVATIVES, keeping_rules


class Plan(NamedTuple):
    """The static part of a march.

    `kept` is how many of the state's vectors are saved. A `light` step takes microseconds, so
    that the loop's own overhead matters and hundreds of steps fit in the cache together.
    """

    steps: int
    save_every: int
    kept: int
    light: bool


class Marched(NamedTuple):
    saved: Stacks
    last: Stack
    # The rows that a continued run needs, ending with the last.
    rows: Rows
    # The first step whose row is not finite, or a number beyond the last step.
    failed_step: Int[Array, ""]


def stack(tree: PyTree) -> Stack:
    """All vectors of a pytree, whose leaves are vectors or stacks of them, in one array."""
    return jnp.vstack(jax.tree.leaves(tree))


def unstack(state: Float[Array, "vectors ..."], like: PyTree) -> PyTree:
    """The inverse of `stack`, for a pytree shaped `like` the one that was stacked."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([len(leaf) if leaf.ndim > 1 else 1 for leaf in leaves])
    # A split transposes to one concatenation, where slices would give a sum of paddings.
    pairs = zip(leaves, jnp.split(state, ends[:-1]), strict=True)
    parts = [part if leaf.ndim > 1 else part.squeeze(0) for leaf, part in pairs]
    return jax.tree.unflatten(structure, parts)


def _saving(plan: Plan, size: int) -> tuple[np.ndarray | None, np.ndarray | slice]:
    """Which steps each block keeps, and where the saved steps are among all that are kept."""
    if plan.save_every == 1:
        return None, slice(plan.steps)
    block, row = np.divmod(saved_steps(plan.steps, plan.save_every)[1:] - 1, size)
    # A scan's results have one shape, so each block keeps as many steps as the fullest does.
    slot = np.arange(len(block)) - np.searchsorted(block, block)
    table = np.zeros((block[-1] + 1, slot.max() + 1), int)
    table[block, slot] = row
    return table, block * table.shape[1] + slot


def _remembered(convolution: Convolution, rows: Rows) -> Rows:
    """The newest rows, as far back as the kernels reach: from before the run if it was short."""
    count = convolution.lags + 1
    return jnp.concatenate([convolution.rows, rows[-count:]])[-count:]


def _first_failure(rows: Rows, first: Int[Array, ""] | int, steps: int) -> Int[Array, ""]:
    """The first of these steps whose row is not finite, or a number beyond the last step."""
    finite = jnp.isfinite(rows).all(axis=1)
    return jnp.where(finite, steps, first + jnp.arange(len(rows))).min() + 1


def _scan_blocks(
    step: Step,
    state: Stack,
    xs: PyTree,
    convolution: Convolution,
    loop: Partition,
    kept: int,
    collect: Callable[[PyTree, Array, Stack, Stacks], tuple[PyTree, PyTree]],
    collected: PyTree,
) -> tuple[Stack, PyTree, PyTree]:
    """The last state, and what `collect` carries along and returns for each outermost block.

    It gets the block's index, the state before it, and `kept` vectors or more of those in it.
    """
    # With spare steps the last state lies inside a block, so whole states must come out of it.
    block = nested_blocks(step, convolution.weights, loop, len(state) if loop.spare else kept)

    def body(carry: PyTree, item: PyTree) -> tuple[PyTree, PyTree]:
        (before, pending, _, collected), (index, xs, share) = carry, item
        # The past is its oldest row, which enters here, plus departures, which began as pending.
        sums = jnp.tensordot(share, convolution.rows[0], 0)
        (state, pending), states = block(before, pending, index, xs, sums)
        collected, result = collect(collected, index, before, states)
        last = states[-1 - loop.spare] if loop.spare else state
        return (state, pending, last, collected), result

    pending = block.begin(state.shape[1], convolution.departures(loop.steps))
    items = (jnp.arange(loop.count), *loop.split((xs, convolution.constant_share(loop.steps))))
    (*_, last, collected), results = lax.scan(body, (state, pending, state, collected), items)
    return last, collected, results


def _run(step: Step, state: Stack, xs: PyTree, convolution: Convolution, *, plan: Plan) -> Marched:
    steps, loop = plan.steps, Partition(plan.steps, convolution.lags, plan.light)
    table, positions = _saving(plan, loop.size)
    recent = min(steps, convolution.lags + 1)

    def collect(ring: Array, index: Array, _: Stack, states: Stacks) -> tuple[Array, PyTree]:
        ring = lax.dynamic_update_index_in_dim(ring, states[:, 0], index % len(ring), 0)
        kept = states if table is None else states[jnp.asarray(table)[index]]
        # As separate results, the vectors that nobody reads are never stored.
        vectors = [kept[:, k] for k in range(plan.kept)]
        return ring, (vectors, _first_failure(states[:, 0], index * loop.size, steps))

    # A ring of the last few blocks keeps the rows for a restart, whichever steps are saved.
    ring = jnp.zeros((math.ceil((recent + loop.spare) / loop.size), loop.size, state.shape[1]))
    last, ring, (kept, failed) = _scan_blocks(
        step, state, xs, convolution, loop, plan.kept, collect, ring
    )
    # Step n lies at n modulo the ring's length, so this roll puts the last step at the end.
    rows = _remembered(convolution, jnp.roll(merge(ring), -steps, axis=0)[-recent:])
    saved = jnp.stack([merge(vectors)[positions] for vectors in kept], axis=1)
    return Marched(saved, last, rows, failed.min())


_march = eqx.filter_custom_jvp(_run)


@keeping_rules
def _record(
    step: Step, first: Stack, xs: PyTree, convolution: Convolution, *, plan: Plan
) -> tuple[Stack, tuple[States, Stacks, Sums]]:
    """The last state; and for each step its result, the state before it and its history sums."""
    vectors = len(first)

    def recording(state: Stack, x: PyTree, lagged: Float[Array, "kernels size"]) -> Stack:
        # The sums ride along as further vectors of the state, which is how they leave the blocks.
        return jnp.concatenate([step(state[:vectors], x, lagged), lagged])

    def collect(_: None, index: Array, before: Stack, states: Stacks) -> tuple[None, PyTree]:
        earlier = jnp.concatenate([before[None, :vectors], states[:-1, :vectors]])
        return None, (States.of(states[:, : plan.kept]), earlier, states[:, vectors:])

    start = jnp.pad(first, ((0, len(convolution.weights)), (0, 0)))
    loop = Partition(plan.steps, convolution.lags, plan.light)
    last, _, blocks = _scan_blocks(
        recording, start, xs, convolution, loop, len(start), collect, None
    )
    return last[:vectors], loop.merge(blocks)


@_march.def_jvp
@full_precision()
def _march_jvp(primals: PyTree, tangents: PyTree, *, plan: Plan) -> tuple[Marched, Marched]:
    """Run the loop, keeping what each step read. `state_changes` then needs no second run."""
    convolution, steps = primals[3], plan.steps

    def outputs(states: States, last: Stack, convolution: Convolution, failed: PyTree) -> Marched:
        saved = States(states.rows, states.rest[:, : plan.kept - 1])
        if plan.save_every > 1:
            saved = States(*(a[saved_steps(steps, plan.save_every)[1:] - 1] for a in saved))
        return Marched(saved.joined(), last, _remembered(convolution, states.rows), failed)

    last, (states, earlier, lagged) = _record(*primals, plan=plan)
    changes = state_changes(primals, tangents, states.rows, earlier, lagged, plan.light)
    d_convolution = eqx.combine(tangents[3], jax.tree.map(jnp.zeros_like, convolution))
    return (
        outputs(states, last, convolution, _first_failure(states.rows, 0, steps)),
        outputs(changes, States(*(a[-1] for a in changes)).joined(), d_convolution, None),
    )


def march_graded(
    step: Step, state: Stack, xs: PyTree, weights: Float[Array, "steps kernels steps+1"], plan: Plan
) -> Marched:
    """The same when each step has its own weights for all rows, the first state's included."""

    def body(carry: tuple[Stack, Array], item: PyTree) -> tuple[tuple[Stack, Array], Stack]:
        (state, sums), (index, column, x) = carry, item
        state = step(state, x, sums[index])
        return (state, sums + jnp.tensordot(column, state[0], 0)), state[: plan.kept]

    sums = jnp.tensordot(weights[:, :, 0], state[0], 0)
    step = eqx.filter_checkpoint(
        lift_closure(step, state, jax.tree.map(lambda a: a[0], xs), sums[0])
    )
    items = (jnp.arange(plan.steps), jnp.moveaxis(weights[:, :, 1:], 2, 0), xs)
    (last, _), kept = lax.scan(body, (state, sums), items)
    saved = kept[saved_steps(plan.steps, plan.save_every)[1:] - 1]
    return Marched(saved, last, last[:1], _first_failure(kept[:, 0], 0, plan.steps))


@compiled
def _loop(
    step: Captured[Stack], state: Stack, xs: PyTree, convolution: Convolution, plan: Plan
) -> Marched:
    # The rule stores every state, which only reverse mode needs. And it takes forward derivatives
    # of the step, so a step that has none is differentiated as it is written.
    loop = _run if DERIVATIVES.value == "forward" or step.is_reverse_only else _march
    return loop(step, state, xs, convolution, plan=plan)


def _explicit_step(
    step: Step, state: Stack, xs: PyTree, convolution: Convolution
) -> Captured[Stack]:
    """A custom derivative sees only its arguments, so what the step closes over must be leaves."""
    lagged = jnp.zeros((len(convolution.weights), state.shape[1]))
    return lift_closure(step, state, jax.tree.map(lambda a: a[0], xs), lagged)


def march(step: Step, state: Stack, xs: PyTree, convolution: Convolution, plan: Plan) -> Marched:
    """Take `plan.steps` steps from `state`, each with its row of `xs` and its history sums.

    A run's memory follows the saved steps and the lags. A derivative also keeps every state.
    """
    return _loop(_explicit_step(step, state, xs, convolution), state, xs, convolution, plan)


class PartlyMarched(NamedTuple):
    # For each kept vector, a row to a step. Those of the steps that were not taken are zero.
    saved: list[Rows]
    last: Stack
    rows: Rows
    failed_step: Int[Array, ""]


@compiled
def _run_partly(
    step: Step,
    state: Stack,
    xs: PyTree,
    convolution: Convolution,
    plan: Plan,
    steps: Int[Array, ""],
) -> PartlyMarched:
    loop = Partition(plan.steps, convolution.lags, plan.light, open_ended=True)
    block = nested_blocks(step, convolution.weights, loop, len(state))
    items = loop.split((xs, convolution.constant_share(loop.steps)))

    def body(index: Int[Array, ""], carry: PyTree) -> PyTree:
        before, pending, _, saved, failed = carry
        xs, share = jax.tree.map(lambda a: a[index], items)
        sums = jnp.tensordot(share, convolution.rows[0], 0)
        (state, pending), states = block(before, pending, index, xs, sums)
        done = index * loop.size
        states = jnp.where((done + jnp.arange(loop.size) < steps)[:, None, None], states, 0.0)
        saved = [rows.at[index].set(states[:, k]) for k, rows in enumerate(saved)]
        failed = jnp.minimum(failed, _first_failure(states[:, 0], done, plan.steps))
        return state, pending, states[jnp.minimum(steps - done, loop.size) - 1], saved, failed

    def pending(is_constant: bool) -> PyTree:
        departures = None if is_constant else convolution.departures(loop.steps)
        return block.begin(state.shape[1], departures)

    is_constant = (convolution.rows == convolution.rows[:1]).all()
    first = lax.cond(is_constant, lambda: pending(True), lambda: pending(False))
    saved = [jnp.zeros((loop.count, loop.size, state.shape[1]))] * plan.kept
    start = (state, first, state, saved, jnp.asarray(plan.steps + 1, int))
    *_, last, saved, failed = lax.fori_loop(0, -(-steps // loop.size), body, start)
    saved = [merge(rows) for rows in saved]
    rows = jnp.concatenate([convolution.rows, saved[0]])
    return PartlyMarched(
        saved, last, lax.dynamic_slice_in_dim(rows, steps, len(convolution.rows)), failed
    )


def march_partly(
    step: Step,
    state: Stack,
    xs: PyTree,
    convolution: Convolution,
    plan: Plan,
    steps: Int[Array, ""],
) -> PartlyMarched:
    """The first `steps` of the plan's, with all kept. The past must have a row for every lag.

    That number is an input of the program. No derivative passes through it in reverse.
    """
    step = _explicit_step(step, state, xs, convolution)
    return _run_partly(step, state, xs, convolution, plan, steps)
