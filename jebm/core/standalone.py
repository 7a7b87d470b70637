"""A function compiled once and for itself, which a loop in Python then calls on NumPy's arrays."""

import functools
import os
import sys
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jebm.core.compiler import deserves_haste, may_overlap, options
from jebm.core.kept import kept, traces_are_kept
from jebm.core.tracing import is_captured
from jebm.core.versions import enable_x64

# Each thread holds a whole run in memory, so no more than eight work at once.
_ALL_CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
CORES = min(_ALL_CORES, 8)


class _Signature(NamedTuple):
    """All that decides a function's program. Its arrays' values do not."""

    structure: PyTreeDef
    # The leaves that are no arrays, with `None` for the others.
    others: tuple[Hashable, ...]
    # The shape, type and weakness of each of the function's arrays, and then of its arguments.
    arrays: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]
    calls: int
    x64: bool


class _Program(NamedTuple):
    compiled: jax.stages.Compiled
    may_overlap: bool


@functools.lru_cache(maxsize=32)
def _program(signature: _Signature, is_own: bool) -> _Program:
    def program(*arrays: Array) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if other is None else other for other in signature.others]
        return jax.tree.unflatten(signature.structure, leaves)(*given)

    like = [jax.ShapeDtypeStruct(*a[:2], weak_type=a[2]) for a in signature.arrays]
    jitted = jax.jit(program)

    def traits() -> bytes:
        jaxpr = jitted.trace(*like).jaxpr.jaxpr
        return bytes([deserves_haste(jaxpr, signature.calls), may_overlap(jaxpr)])

    if is_own and traces_are_kept():
        found = kept(signature, lambda: traits() + jax.export.export(jitted)(*like).serialize())
        jitted = jax.jit(jax.export.deserialize(bytearray(found[2:])).call)
    else:
        found = traits()
    return _Program(jitted.lower(*like).compile(options(bool(found[0]))), bool(found[1]))


class Standalone:
    """`function` for arguments `like` these, compiled as well as so many `calls` repay.

    It is a callable pytree of jebm's own classes. A user's code must have been captured.
    """

    def __init__(
        self, function: Callable[..., PyTree], like: Sequence[ArrayLike], calls: int = 1
    ) -> None:
        leaves, structure = jax.tree.flatten(function)
        self._arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        kinds = [(a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, [*self._arrays, *like])]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        x64 = jax.config.values["jax_enable_x64"]
        self._signature = _Signature(structure, others, tuple(kinds), calls, x64)
        self._program = _program(self._signature, not is_captured(function))

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        with enable_x64(self._signature.x64):  # A thread does not inherit JAX's contexts.
            return jax.tree.map(np.asarray, self._program.compiled(*self._arrays, *arguments))

    def at_each(self, arguments: Sequence[Sequence[ArrayLike]]) -> PyTree:
        """The results for each list of arguments, stacked. They are found on all cores."""
        with ThreadPoolExecutor(CORES) as threads:
            each = threads.map if self._program.may_overlap else map
            results = list(each(lambda given: self(*given), arguments))
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
