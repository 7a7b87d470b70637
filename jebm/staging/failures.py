"""Whether every run and every range check inside a traced function succeeded.

Nothing can raise under a trace, and a function may return only a part of a failed run. So while a
function is watched, each check leaves a mark in its trace. `watch` then evaluates that trace with
the marks carried out of every loop, branch and call.
"""

from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Bool

from jebm.core.messages import warn
from jebm.core.parameters import OK_MARK, WATCHED
from jebm.staging.keys import alone
from jebm.staging.versions import jaxprs_in_params, scan_layout

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Flag = Bool[Array, ""]


def _is_mark(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "name" and eqn.params["name"] == OK_MARK


def _holds_marks(eqn: JaxprEqn) -> bool:
    inside = jaxprs_in_params(eqn.params)
    return any(_is_mark(e) or _holds_marks(e) for jaxpr in inside for e in jaxpr.eqns)


def _scan(eqn: JaxprEqn, inputs: list[Array]) -> tuple[list[Array], Flag]:
    shared, carried = scan_layout(eqn)

    def body(carry: list[Array], items: list[Array]) -> tuple[list[Array], tuple]:
        outputs, ok = _evaluate(eqn.params["jaxpr"], [*inputs[:shared], *carry, *items])
        return outputs[:carried], (outputs[carried:], ok)

    first, items = inputs[shared : shared + carried], inputs[shared + carried :]
    length, reverse = eqn.params["length"], eqn.params["reverse"]
    last, (stacked, ok) = jax.lax.scan(body, first, items, length, reverse)
    return [*last, *stacked], ok.all()


def _while(eqn: JaxprEqn, inputs: list[Array]) -> tuple[list[Array], Flag]:
    tested, shared = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

    def with_test(carry: list[Array], ok: Flag) -> tuple[Flag, list[Array], Flag]:
        (going,), passed = _evaluate(eqn.params["cond_jaxpr"], [*inputs[:tested], *carry])
        return going, carry, ok & passed

    def body(state: tuple[Flag, list[Array], Flag]) -> tuple[Flag, list[Array], Flag]:
        going, carry, ok = state
        new, passed = _evaluate(eqn.params["body_jaxpr"], [*inputs[tested:][:shared], *carry])
        # After `vmap` the test has an entry for each member, and those that are done stand still.
        for index, old in enumerate(carry if going.ndim else []):
            mask = going.reshape(going.shape + (1,) * (old.ndim - going.ndim))
            new[index] = jnp.where(mask, new[index], old)
        return with_test(new, ok & passed)

    first = with_test(inputs[tested + shared :], jnp.asarray(True))
    return jax.lax.while_loop(lambda state: state[0].any(), body, first)[1:]


def _carried_out(eqn: JaxprEqn, inputs: list[Array]) -> tuple[list[Array] | None, Flag]:
    """An operation's results, or `None` if it stays as it is; and whether its marks all hold."""
    name, params = eqn.primitive.name, eqn.params
    if name in ("scan", "while"):
        return (_scan if name == "scan" else _while)(eqn, inputs)
    if name == "cond":
        branches = [lambda xs, b=branch: _evaluate(b, xs) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, inputs[1:])
    if name == "jit":
        return _evaluate(params["jaxpr"], inputs)
    if name in ("checkpoint", "remat", "remat2"):
        return jax.checkpoint(lambda xs: _evaluate(ClosedJaxpr(params["jaxpr"], []), xs))(inputs)
    if function := params.get("call_jaxpr") or params.get("call"):
        # A custom rule must stay with its function, so a copy of the function gives the marks.
        return None, _evaluate(function, jax.lax.stop_gradient(inputs))[1]
    warn(
        f"jebm cannot tell whether the runs inside JAX's {name} succeed, so they count as failed. "
        f"Make them outside it, or inside a scan, a while_loop or a cond."
    )
    return None, jnp.asarray(False)


def _evaluate(program: ClosedJaxpr, inputs: Sequence[Array]) -> tuple[list[Array], Flag]:
    jaxpr: Jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    ok = jnp.asarray(True)
    for eqn in jaxpr.eqns:
        outputs: list[Array] | None = None
        if _is_mark(eqn):
            outputs = read(eqn.invars)
            ok &= jnp.all(outputs[0])
        elif _holds_marks(eqn):
            outputs, passed = _carried_out(eqn, read(eqn.invars))
            ok &= passed
        if outputs is None:
            one = alone(eqn, jaxpr)
            outputs = jax.core.eval_jaxpr(one, [], *read(one.invars))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars), ok


def watch(function: Callable[Arguments, Result]) -> Callable[Arguments, tuple[Result, Flag]]:
    """`function`, returning also whether all its runs were `ok` and all its numbers in range."""

    def watched(*args: Arguments.args, **kwargs: Arguments.kwargs) -> tuple[Result, Flag]:
        with WATCHED(True):
            program, shapes, rest = eqx.filter_make_jaxpr(lambda: function(*args, **kwargs))()
        outputs, ok = _evaluate(program, [])
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), outputs), rest), ok

    return watched
