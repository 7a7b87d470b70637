"""What the time loop and the iterations need to know of how they will be differentiated.

A fit or a sensitivity study traces its function once, and differentiates the trace later. So it
says beforehand, in `DERIVATIVES`, which kind will be taken. A user's own `jax.grad` needs no such
notice. The rest adapts jebm's derivative rules to those of a user's functions.
"""

import itertools
from collections.abc import Sequence
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import PyTree

from jebm.staging.capture import Captured
from jebm.staging.versions import jaxprs_in_params

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# It is "forward", "reverse" or `None`. The time loop's own rule stores every step, which only
# reverse mode needs. For "forward" the loop is differentiated as it is written, and stores nothing.
# It is part of the key of JAX's caches, so that neither kind of program stands in for the other.
DERIVATIVES = jax.make_user_context(None)

_SWITCHES = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"}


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
