"""`ensemble`: one function over many models or keys, vectorised, in chunks, on all devices.

The function is traced once, for a single member. The members are then cut into chunks of equal
size, so that one compiled program serves all, and each chunk is a `vmap` that is shared among the
devices. A member that fails has its own `ok`, and its NaNs reach no other member's derivative.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jebm.core.arrays import namespace
from jebm.core.display import Displayed
from jebm.core.messages import progress_bar
from jebm.core.parameters import as_array, as_count, as_function, as_tree, in_domain, is_traced
from jebm.core.paths import replace
from jebm.memory.base import Numbers
from jebm.models.climate import Climate
from jebm.physics.series import Forcing
from jebm.staging.capture import Captured, capture
from jebm.staging.failures import watch


class _Members(NamedTuple):
    values: PyTree
    ok: Bool[Array, " members"]


class Ensemble(_Members, Displayed):
    """What each member returned, along a first axis, and whether it succeeded."""

    __slots__ = ()


def outputs_of(ensemble: Ensemble) -> dict[str, np.ndarray]:
    """The members' arrays by path. A run or an equilibrium stands for its global mean."""

    def is_climate(part: PyTree) -> bool:
        return isinstance(part, Climate)

    found = {}
    for keys, part in jax.tree.leaves_with_path(ensemble.values, is_leaf=is_climate):
        names = [jax.tree_util.keystr((key,), simple=True) for key in keys]
        name = ".".join(names + ["global_mean"] * is_climate(part)) or "output"
        found[name] = np.asarray(part.global_mean if is_climate(part) else part)
    return found


def _succeeded(result: PyTree) -> Bool[Array, ""]:
    """Whether all numbers are finite. A part with an `ok`, even a user's, speaks for itself."""

    def check(part: PyTree) -> Bool[Array, ""] | bool:
        if hasattr(part, "ok"):
            return jnp.all(part.ok)
        return jnp.isfinite(part).all() if eqx.is_inexact_array(part) else True

    parts = jax.tree.leaves(result, is_leaf=lambda part: hasattr(part, "ok"))
    return jnp.array([check(part) for part in parts], bool).all()


def _member(
    model: PyTree, output: Callable[..., PyTree], generator: Hashable, member: PyTree
) -> Ensemble:
    own, changes, key = member
    model = replace(model if own is None else own, changes)
    keys = () if key is None else (jax.random.wrap_key_data(key, impl=generator),)
    result, ok = watch(output)(model, *keys)
    return Ensemble(result, ok & _succeeded(result) & in_domain(model))


@eqx.filter_custom_jvp
def _isolated(evaluate: Callable[[PyTree], Ensemble], member: PyTree) -> Ensemble:
    """One member, whose derivative is zero if it fails. A NaN would spread to shared parameters."""
    return evaluate(member)


def _of_varied(moving: PyTree, inputs: PyTree) -> tuple[Callable[[PyTree], PyTree], PyTree]:
    """A member's real results and its others, as a function of the `moving` inputs; and those."""
    varied, rest = eqx.partition(inputs, moving)

    def function(varied: PyTree) -> tuple[PyTree, PyTree]:
        evaluate, member = eqx.combine(varied, rest)
        return eqx.partition(evaluate(member), eqx.is_inexact_array)

    return function, varied


def _masked(ok: Bool[Array, ""], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.where(ok, a, 0), tree)


@_isolated.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Ensemble, Ensemble]:
    moving = jax.tree.map(lambda _, t: t is not None, primals, tangents)
    numbers, linear, others = jax.linearize(*_of_varied(moving, primals), has_aux=True)
    # Forward mode needs the outer mask, and its transpose the inner one, as 0 · NaN is NaN.
    change = _masked(others.ok, linear(_masked(others.ok, tangents)))
    return eqx.combine(numbers, others), change


@eqx.filter_custom_vjp
def _isolated_in_reverse(inputs: PyTree) -> Ensemble:
    """The same for a member that calls a `custom_vjp`, whose tangents JAX cannot batch."""
    evaluate, member = inputs
    return evaluate(member)


@_isolated_in_reverse.def_fwd
def _(perturbed: PyTree, inputs: PyTree) -> tuple[Ensemble, PyTree]:
    function, varied = _of_varied(perturbed, inputs)
    numbers, pull, others = jax.vjp(function, varied, has_aux=True)
    return eqx.combine(numbers, others), (pull, numbers, others.ok)


@_isolated_in_reverse.def_bwd
def _(kept: PyTree, cotangents: Ensemble, perturbed: PyTree, inputs: PyTree) -> PyTree:
    pull, numbers, ok = kept
    given = eqx.combine(cotangents, jax.tree.map(jnp.zeros_like, numbers))
    return _masked(ok, pull(given)[0])


@eqx.filter_jit
def _chunk(evaluate: Captured[Ensemble], members: PyTree, mesh: Mesh) -> Ensemble:
    def on_device(evaluate: Captured[Ensemble], members: PyTree) -> Ensemble:
        if evaluate.is_reverse_only:
            return jax.vmap(lambda member: _isolated_in_reverse((evaluate, member)))(members)
        return jax.vmap(lambda member: _isolated(evaluate, member))(members)

    if mesh.size == 1:
        return on_device(evaluate, members)

    arrays, rest = eqx.partition(evaluate, eqx.is_array)

    def gathered(arrays: PyTree, members: PyTree) -> Ensemble:
        own = on_device(eqx.combine(arrays, rest), members)
        return jax.lax.all_gather(own, "members", tiled=True)

    whole, divided = PartitionSpec(), PartitionSpec("members")
    mapped = jax.shard_map(
        gathered, mesh=mesh, in_specs=(whole, divided), out_specs=whole, check_vma=False
    )
    return mapped(arrays, members)


def _in_turn(evaluate: Captured[Ensemble], chunks: PyTree, mesh: Mesh) -> Ensemble:
    """All chunks under a transform. Reverse mode computes each again, and so keeps only one."""
    one = jax.checkpoint(lambda chunk: _chunk(evaluate, chunk, mesh))
    if len(jax.tree.leaves(chunks)[0]) == 1:
        return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], chunks)))
    return jax.lax.map(one, chunks)


# In reverse mode JAX drops a user's rules from the values of a loop, and a second derivative
# needs them. So this rule takes the values from a call that is not differentiated.
_all_chunks = eqx.filter_custom_jvp(_in_turn)


@_all_chunks.def_jvp
def _(primals: PyTree, tangents: PyTree, *, mesh: Mesh) -> tuple[Ensemble, Ensemble]:
    change = eqx.filter_jvp(_in_turn, primals, tangents, mesh=mesh)[1]
    return _all_chunks(*primals, mesh=mesh), change


def _without_unscaled_co2(model: PyTree) -> PyTree:
    def plain(part: PyTree) -> PyTree:
        return part.without_unscaled_co2() if isinstance(part, Forcing) else part

    return jax.tree.map(plain, model, is_leaf=lambda part: isinstance(part, Forcing))


def _stacked(models: Sequence[PyTree]) -> PyTree:
    if len({jax.tree.structure(model) for model in models}) > 1:
        # A forcing that was read has a part for CO₂, which one that is made from it may lack.
        models = list(map(_without_unscaled_co2, models))
    if len({jax.tree.structure(model) for model in models}) != 1:
        raise ValueError(
            "The models must be one or more, alike but for their numbers: with the same parts, "
            "modes, horizons and functions."
        )
    stack = namespace(models).stack
    return jax.tree.map(lambda *leaves: stack(leaves), *models)


def _members(
    models: PyTree, vary: Mapping[str, Numbers], keys: PRNGKeyArray | None
) -> tuple[PyTree, int]:
    """Each member's model, changes and key, stacked along a first axis, and their number."""
    if keys is not None and not (eqx.is_array(keys) and keys.dtype == jnp.uint32):
        if not jnp.issubdtype(getattr(keys, "dtype", int), jax.dtypes.prng_key):
            raise ValueError("keys must be like jax.random.split(jax.random.key(0), members).")
        keys = jax.random.key_data(keys)
    if keys is not None and keys.ndim != 2:
        raise ValueError(
            "keys must have a key for each member; use jax.random.split(key, members)."
        )
    members = (models, {path: as_array(path, values) for path, values in vary.items()}, keys)
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(members)}
    if len(lengths) != 1 or 0 in lengths:
        found = f", but they have {sorted(lengths)}" if lengths else ""
        raise ValueError(
            f"Give a list of models, vary or keys, each with one entry a member{found}."
        )
    return members, lengths.pop()


def ensemble(
    model: PyTree | list[PyTree],
    output: Callable[..., PyTree],
    vary: Mapping[str, Numbers] | None = None,
    keys: PRNGKeyArray | None = None,
    *,
    chunk_size: int = 64,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> Ensemble:
    """Evaluate `output(model)`, or `output(model, key)`, for every member of an ensemble.

    A member fails if a parameter is out of range, a run that it makes is not `ok`, or a number
    that it returns is not finite. That spoils no other member, and its derivative is zero.

    Args:
        model: One model, or a list of models that differ only in their numbers.
        output: Returns any pytree of arrays, such as a run. Return little to save memory.
        vary: From path to the value that it has in each member.
        keys: A random key for each member, from `jax.random.split`.
        chunk_size: The most members that a device works on at once, which bounds memory.
        devices: By default all, in all processes that `jax.distributed` has joined. Every process
            must make the same call, and each gets the whole result.
        progress: Show a progress bar on long work.
    """
    listed = isinstance(model, list)
    members, count = _members(_stacked(model) if listed else None, vary or {}, keys)
    output = as_function("output", output)
    generator = None if keys is None else jax.random.key_impl(keys)
    shared = None if listed else as_tree("model", model)
    devices = jax.devices() if devices is None else devices
    # What `output` closes over becomes a leaf, so a failed member spoils no derivative in it.
    evaluate = capture(
        functools.partial(_member, shared, output, generator),
        jax.tree.map(lambda a: a[0], members),
        axes=[("members", len(devices))],
    )
    mesh = Mesh(np.array(devices), ("members",))
    chunks = math.ceil(count / (mesh.size * as_count("chunk_size", chunk_size)))
    size = mesh.size * math.ceil(count / (chunks * mesh.size))
    # The last member fills the last chunk, so that all chunks share one compiled program.
    order = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)

    if is_traced((evaluate, members)):
        in_turn = _in_turn if evaluate.is_reverse_only else _all_chunks
        results = in_turn(evaluate, jax.tree.map(lambda a: a[order], members), mesh=mesh)
        return jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], results)

    parts, members = [], jax.tree.map(np.asarray, members)
    with progress_bar(progress and jax.process_index() == 0, "ensemble", count, "member") as bar:
        for rows in order:
            part = _chunk(evaluate, jax.tree.map(lambda a, rows=rows: a[rows], members), mesh)
            parts.append(part if is_traced(part) else jax.tree.map(np.asarray, part))
            bar.update(len(set(rows)))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[:count], *parts)
