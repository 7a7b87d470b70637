"""A function compiled as a program of its own, which a loop in Python calls on NumPy's arrays.

A plain fit is such a loop. Its model is called some tens of times, so the best program for it is
often one that compiles quickly and runs at half speed. `jax.jit` cannot weigh that, since it takes
its options before it has seen the trace. Here the function is traced first, or its trace is loaded
from `disk`, and the options follow from the work that it holds.
"""

import functools
import os
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, PyTree

from jebm.core.arrays import as_numpy
from jebm.staging import disk
from jebm.staging.capture import call_compiled, is_captured, under_transform
from jebm.staging.compiler import is_compact, is_small_job, may_overlap, options
from jebm.staging.versions import enable_x64

Item = TypeVar("Item")
Result = TypeVar("Result")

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
    # Whether it holds no code of a user's, and so may be kept on disk.
    is_own: bool


class _Trace(NamedTuple):
    """A program, with what only its trace shows. Those facts are stored in front of it."""

    jitted: jax.stages.Wrapped
    like: list[jax.ShapeDtypeStruct]
    is_small_job: bool
    may_overlap: bool
    is_compact: bool


@functools.lru_cache(maxsize=64)
def _trace(signature: _Signature) -> _Trace:
    def program(*arrays: Array) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if other is None else other for other in signature.others]
        return jax.tree.unflatten(signature.structure, leaves)(*given)

    like = [jax.ShapeDtypeStruct(*a[:2], weak_type=a[2]) for a in signature.arrays]
    jitted = jax.jit(program)

    def facts() -> bytes:
        jaxpr = jitted.trace(*like).jaxpr.jaxpr
        return bytes([is_small_job(jaxpr, signature.calls), may_overlap(jaxpr), is_compact(jaxpr)])

    if not (signature.is_own and disk.is_in_use()):
        return _Trace(jitted, like, *map(bool, facts()))
    found = disk.load_or_make(
        signature, lambda: facts() + jax.export.export(jitted)(*like).serialize()
    )
    stored = jax.jit(jax.export.deserialize(bytearray(found[3:])).call)
    return _Trace(stored, like, *map(bool, found[:3]))


@functools.lru_cache(maxsize=64)
def _program(signature: _Signature) -> Future[jax.stages.Compiled]:
    jitted, like, is_small, *_ = _trace(signature)
    # XLA works in a thread of its own, so Python may meanwhile trace the next program.
    compiler = ThreadPoolExecutor(1)
    future = compiler.submit(jitted.lower(*like).compile, options(is_small))
    compiler.shutdown(wait=False)
    return future


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Starting threads takes as long as a small call, so they stay. A forked process has none."""
    return ThreadPoolExecutor(CORES)


def on_all_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` for calls that spend their time in XLA. Those not yet begun end with the iterator."""
    x64 = jax.config.values["jax_enable_x64"]

    def call(item: Item) -> Result:
        with enable_x64(x64):  # A thread does not inherit JAX's contexts.
            return function(item)

    return _threads(os.getpid()).map(call, items)


class Standalone:
    """`function` of some arrays, compiled as well as so many `calls` repay.

    It is a callable pytree of jebm's own classes, in which a user's code has been captured. A plain
    call gives NumPy's arrays. Under a transform it is an ordinary compiled function.
    """

    def __init__(self, function: Callable[..., PyTree], calls: int = 1) -> None:
        self._function, self._calls = function, calls
        self._steps_aside = under_transform() or jax.config.values["jax_disable_jit"]

    def _bound(self, like: Sequence[ArrayLike]) -> tuple[_Signature, list[ArrayLike]]:
        """The key of the program for such arguments, and the function's own arrays."""
        leaves, structure = jax.tree.flatten(self._function)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        # The program is for the default device, so what a user has placed elsewhere is fetched.
        arrays = [jax.device_get(a) if getattr(a, "committed", False) else a for a in arrays]
        kinds = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, [*arrays, *like]))
        x64, is_own = jax.config.values["jax_enable_x64"], not is_captured(self._function)
        return _Signature(structure, others, kinds, self._calls, x64, is_own), arrays

    def is_harmless(self, *like: ArrayLike) -> bool:
        """Whether such calls can be traced, take little memory and may overlap.

        Nothing is compiled for this.
        """
        try:
            trace = _trace(self._bound(like)[0])
        except Exception:  # An operation may refuse to be batched in any way.
            return False
        return trace.may_overlap and trace.is_compact

    def begin_compiling(self, *like: ArrayLike) -> None:
        """For arguments like these, without waiting for the program."""
        if not self._steps_aside:
            _program(self._bound(like)[0])

    def __call__(self, *arguments: ArrayLike) -> PyTree:
        if self._steps_aside:
            return as_numpy(call_compiled(self._function, *arguments))
        signature, arrays = self._bound(arguments)
        return as_numpy(_program(signature).result()(*arrays, *jax.device_get(arguments)))

    def map(self, *batches: ArrayLike) -> PyTree:
        """The results for each row of the arguments, stacked. A plain call uses all cores."""
        if self._steps_aside:
            return jax.lax.map(lambda row: self._function(*row), [*map(jnp.asarray, batches)])
        rows = list(zip(*map(np.asarray, batches), strict=True))
        signature, arrays = self._bound(rows[0])
        program = _program(signature).result()
        each = on_all_cores if _trace(signature).may_overlap else map
        results = list(each(lambda row: as_numpy(program(*arrays, *row)), rows))
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
