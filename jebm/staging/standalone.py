"""A function compiled as a program of its own, which a loop in Python calls on NumPy's arrays.

A plain fit is such a loop. Its model is called some tens of times, so the best program for it is
often one that compiles quickly and runs at half speed. `jax.jit` cannot weigh that, since it takes
its options before it has seen the trace. Here the function is traced first, or its trace is loaded
from `disk`, and the options follow from the work that it holds.
"""

import functools
import os
import sys
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jebm.core.arrays import as_numpy
from jebm.staging import disk
from jebm.staging.capture import compiled, is_captured, under_transform
from jebm.staging.compiler import is_small_job, may_overlap, options
from jebm.staging.versions import enable_x64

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
    compiled: Future[jax.stages.Compiled]
    may_overlap: bool


@functools.lru_cache(maxsize=64)
def _program(signature: _Signature, is_own: bool) -> _Program:
    def program(*arrays: Array) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if other is None else other for other in signature.others]
        return jax.tree.unflatten(signature.structure, leaves)(*given)

    like = [jax.ShapeDtypeStruct(*a[:2], weak_type=a[2]) for a in signature.arrays]
    jitted = jax.jit(program)

    def traits() -> bytes:
        """The two facts that only the trace shows, as bytes that are stored in front of it."""
        jaxpr = jitted.trace(*like).jaxpr.jaxpr
        return bytes([is_small_job(jaxpr, signature.calls), may_overlap(jaxpr)])

    if is_own and disk.is_in_use():
        found = disk.load_or_make(
            signature, lambda: traits() + jax.export.export(jitted)(*like).serialize()
        )
        jitted = jax.jit(jax.export.deserialize(bytearray(found[2:])).call)
    else:
        found = traits()
    # XLA works in a thread of its own, so Python may meanwhile trace the next program.
    compiler = ThreadPoolExecutor(1)
    future = compiler.submit(jitted.lower(*like).compile, options(bool(found[0])))
    compiler.shutdown(wait=False)
    return _Program(future, bool(found[1]))


@compiled
def _call(function: Callable[..., PyTree], *arguments: ArrayLike) -> PyTree:
    return function(*arguments)


class Standalone:
    """`function` of some arrays, compiled as well as so many `calls` repay.

    It is a callable pytree of jebm's own classes, in which a user's code has been captured. A plain
    call gives NumPy's arrays. Under a transform it is an ordinary compiled function.
    """

    def __init__(self, function: Callable[..., PyTree], calls: int = 1) -> None:
        self._function, self._calls = function, calls
        self._steps_aside = under_transform() or jax.config.values["jax_disable_jit"]

    def _compiled(self, like: Sequence[ArrayLike]) -> tuple[Callable[..., PyTree], bool]:
        leaves, structure = jax.tree.flatten(self._function)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        # The program is for the default device, so what a user has placed elsewhere is fetched.
        arrays = [jax.device_get(a) if getattr(a, "committed", False) else a for a in arrays]
        kinds = [(a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, [*arrays, *like])]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        x64 = jax.config.values["jax_enable_x64"]
        signature = _Signature(structure, others, tuple(kinds), self._calls, x64)
        program = _program(signature, not is_captured(self._function))

        def call(arguments: Sequence[ArrayLike]) -> PyTree:
            with enable_x64(x64):  # A thread does not inherit JAX's contexts.
                return jax.tree.map(
                    np.asarray, program.compiled.result()(*arrays, *jax.device_get(arguments))
                )

        return call, program.may_overlap

    def begin_compiling(self, *like: ArrayLike) -> None:
        """For arguments like these, without waiting for the program."""
        if not self._steps_aside:
            self._compiled(like)

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        if self._steps_aside:
            return as_numpy(_call(self._function, *arguments))
        return self._compiled(arguments)[0](arguments)

    def map(self, batch: ArrayLike) -> PyTree:
        """The results for each row of `batch`, stacked. A plain call finds them on all cores."""
        if self._steps_aside:
            return jax.lax.map(lambda row: self._function(row), jnp.asarray(batch))
        rows = [(row,) for row in np.asarray(batch)]
        call, may_overlap = self._compiled(rows[0])
        with ThreadPoolExecutor(CORES) as threads:
            results = list((threads.map if may_overlap else map)(call, rows))
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
