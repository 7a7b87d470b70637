"""What the time loop and the iterations need to know of how they will be differentiated.

A fit or a sensitivity study traces its function once, and differentiates the trace later. So it
says beforehand, in `DERIVATIVES`, which kind will be taken. A user's own `jax.grad` needs no such
notice. The rest adapts jebm's derivative rules to those of a user's functions.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var
from jaxtyping import PyTree

from jebm.core.arrays import full_precision
from jebm.staging.capture import Captured, lift_closure
from jebm.staging.versions import jaxprs_in_params

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# It is "forward", "reverse" or `None`. The time loop's own rule stores every step, which only
# reverse mode needs. For "forward" the loop is differentiated as it is written, and stores nothing.
# It is part of the key of JAX's caches, so that neither kind of program stands in for the other.
DERIVATIVES = jax.make_user_context(None)

_SWITCHES = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"}


def with_forward_mode(function: Callable[[PyTree], Result], like: PyTree) -> Captured[Result]:
    """`lift_closure(function, like)`, with forward derivatives even if it calls a `custom_vjp`.

    Newton's method needs them. The pullback of a function is linear in its cotangent, so the
    pullback of that pullback is the forward derivative.
    """
    captured = lift_closure(function, like)
    if not captured.is_reverse_only:
        return captured

    def call(inputs: tuple[Captured[Result], PyTree]) -> Result:
        return inputs[0](inputs[1])

    two_way = jax.custom_jvp(call)

    @two_way.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
        result, pull = jax.vjp(call, *primals)
        return result, jax.vjp(pull, jax.tree.map(jnp.zeros_like, result))[1](tangents)[0]

    return lift_closure(lambda x: two_way((captured, x)), like)


def keeping_rules(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that a derivative rule calls, and that may run a user's code in a loop.

    In reverse mode JAX moves constants out of loops, and on the way drops the user's own rules,
    which a second derivative still needs. It leaves alone a call that has a rule itself.
    """
    ruled = eqx.filter_custom_jvp(function)
    ruled.def_jvp(full_precision()(functools.partial(eqx.filter_jvp, function)))
    return ruled


def _switches(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name.startswith("custom_"):
        return False  # Its author has said what the derivative is.
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    return eqn.primitive.name in _SWITCHES or any(map(_switches, inner))


def may_jump(function: Captured[PyTree], moving: Sequence[bool]) -> bool:
    """Whether a comparison or a rounding depends on an argument, or on a `moving` constant.

    That may still be a mere kink, which only the function's values can show.
    """
    jaxpr = function.program.jaxpr
    # The inputs of the trace are the constants, and then the arguments.
    flags = itertools.chain(moving, itertools.repeat(True))
    moved = {var for var, flag in zip(jaxpr.invars, flags, strict=False) if flag}
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in moved for atom in eqn.invars):
            if _switches(eqn):
                return True
            moved.update(eqn.outvars)
    return False
