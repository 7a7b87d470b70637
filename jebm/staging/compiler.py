"""What XLA is told when it compiles one of jebm's programs by itself.

Only an outermost `jit` takes options, so a user's own `jit` keeps JAX's defaults.
"""

import functools
import math
from typing import Any

import jax
from jax.extend.core import Jaxpr, Primitive

from jebm.staging.versions import jaxprs_in_params

Options = dict[str, Any]

# jebm's programs are hundreds of small kernels, which XLA's older emitters compile much sooner.
_ALWAYS: Options = {"xla_cpu_use_fusion_emitters": False}
# Without LLVM's optimiser a program compiles in under half the time, and runs at half the speed.
_UNOPTIMISED: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# Handling so many numbers unoptimised loses about as much time as the optimiser would take.
_LITTLE_WORK = 2e9
# An operation counts as its numbers and so many more, and a while loop as so many iterations.
_OVERHEAD, _ITERATIONS = 10, 10
_LARGE = 2**24
_LAPACK = {thing for thing in vars(jax.lax.linalg).values() if isinstance(thing, Primitive)}


@functools.cache
def _is_known(name: str, value: bool | int) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(unoptimised: bool = False) -> Options:
    if jax.default_backend() != "cpu":
        return {}
    wanted = _ALWAYS | (_UNOPTIMISED if unoptimised else {})
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _work(jaxpr: Jaxpr) -> float:
    """About how many numbers one call computes."""
    total = 0.0
    for eqn in jaxpr.eqns:
        repeats = _ITERATIONS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        if inner := list(jaxprs_in_params(eqn.params)):
            total += repeats * sum(map(_work, inner))
        else:
            total += _OVERHEAD + sum(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)
    return total


def is_small_job(jaxpr: Jaxpr, calls: int) -> bool:
    """Whether so many calls would not repay the optimiser.

    No clock decides that, since the two kinds of program differ in their rounding.
    """
    return calls * _work(jaxpr) < _LITTLE_WORK


def is_compact(jaxpr: Jaxpr) -> bool:
    """Whether none of a program's arrays is large."""
    return all(
        all(math.prod(getattr(v.aval, "shape", ())) <= _LARGE for v in eqn.outvars)
        and all(map(is_compact, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def may_overlap(jaxpr: Jaxpr) -> bool:
    """Whether several calls of a program may run at once.

    A batched call of LAPACK waits for XLA's other threads, so on two cores two of them wait for
    ever. And a user's callback need not expect threads.
    """
    for eqn in jaxpr.eqns:
        name, shapes = eqn.primitive.name, [getattr(v.aval, "shape", ()) for v in eqn.invars]
        is_batched = eqn.primitive in _LAPACK and len(shapes[0]) > 2
        if is_batched or "callback" in name or name == "ffi_call":
            return False
        inner = list(jaxprs_in_params(eqn.params))
        if platforms := eqn.params.get("branches_platforms"):
            # Only the branch of this platform is compiled, or else the last, which is the default.
            own = [jax.default_backend() in (names or ()) for names in platforms]
            inner = [inner[own.index(True) if any(own) else -1]]
        if not all(map(may_overlap, inner)):
            return False
    return True
