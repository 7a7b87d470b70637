"""A key that two traced programs share only if they compute the same thing, under any transform.

The key lists a trace's operations and their wiring. A custom derivative or batching rule is Python
code that the trace does not show, so it is traced too, and so are the rules that it calls.
"""

import weakref
from collections.abc import Hashable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

# The rules inside which a trace was found, outermost first. With `None`, rules are left out.
Enclosing = tuple[Hashable, ...] | None

# It is recognised as this very object, so no name that a user chooses can be taken for it.
_OWN = "jebm's own program"
# Rules that go on calling new rules, as those of Bessel functions do, are not followed further.
_DEEPEST = 4
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def mark_as_own() -> None:
    """Begin the trace of one of jebm's own programs.

    Such a program gets a user's code only as traces with their keys, so JAX keeps one trace of it
    for each thing that it may compute. Its identity is then its key. A function with a derivative
    rule may be marked too, if that rule follows from the function alone.
    """
    checkpoint_name(0.0, _OWN)


def is_own(function: Jaxpr | ClosedJaxpr) -> bool:
    return bool(function.eqns) and function.eqns[0].params.get("name") is _OWN


def alone(eqn: JaxprEqn, within: Jaxpr) -> Jaxpr:
    """One equation as a program, whose inputs are the distinct variables that it reads."""
    inputs = list(dict.fromkeys(atom for atom in eqn.invars if isinstance(atom, Var)))
    return within.replace(
        constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn], effects=eqn.effects
    )


def _of_value(value: object, enclosing: Enclosing) -> Hashable:
    # This comes first because from JAX 0.11 the two are one class, and any trace may hold arrays.
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr, enclosing), _of_value(value.consts, enclosing)
    if isinstance(value, Jaxpr):
        return fingerprint(value, enclosing)
    if isinstance(value, tuple | list):
        return tuple(_of_value(part, enclosing) for part in value)
    if isinstance(value, Mapping):
        return _of_value(list(value.items()), enclosing)
    if isinstance(value, Hashable) and not isinstance(value, float):
        return value
    try:
        array = np.asarray(value)
    except TypeError:
        return object()  # It equals nothing, so the program is compiled afresh.
    return object() if array.dtype == object else (array.dtype, array.shape, array.tobytes())


def _applied_rule(eqn: JaxprEqn, within: Jaxpr) -> ClosedJaxpr:
    """The trace of a batch of this equation if it has a batching rule, or else of its pullback."""
    program = ClosedJaxpr(alone(eqn, within), [])

    def real_outputs(*inputs: jax.Array) -> list[jax.Array]:
        outputs = jaxpr_as_fun(program)(*inputs)
        return [a for a in outputs if jnp.issubdtype(a.dtype, jnp.inexact)]

    def applied(*inputs: jax.Array) -> object:
        if eqn.primitive.name != "custom_vmap_call":
            outputs, pull = jax.vjp(real_outputs, *inputs)
            return outputs, pull(outputs)
        # What the function closes over comes first, and JAX allows no batch of that.
        closed = eqn.params["in_tree"].children()[0].num_leaves
        fixed = {atom for atom in eqn.invars[:closed] if isinstance(atom, Var)}
        axes = tuple(None if var in fixed else 0 for var in program.jaxpr.invars)
        batch = [
            a if axis is None else jnp.stack([a, a]) for a, axis in zip(inputs, axes, strict=True)
        ]
        return jax.vmap(jaxpr_as_fun(program), axes)(*batch)

    return jax.make_jaxpr(applied)(*program.in_avals)


def _of_rule(eqn: JaxprEqn, within: Jaxpr, enclosing: tuple[Hashable, ...]) -> Hashable:
    try:
        rule = _applied_rule(eqn, within)
    except Exception:  # A rule may refuse in any way, and the function still runs.
        return object()
    # Most rules call their own function, so the search ends where it meets a rule again.
    outline = _of_value(rule, None)
    if outline in enclosing:
        return enclosing.index(outline)
    return _of_value(rule, (*enclosing, outline)) if len(enclosing) < _DEEPEST else object()


def _of_params(eqn: JaxprEqn, within: Jaxpr, enclosing: Enclosing) -> Hashable:
    if eqn.primitive.name == "jit" and is_own(eqn.params["jaxpr"]):
        return eqn.params["jaxpr"]
    if not eqn.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
        return _of_value(eqn.params, enclosing)
    function = eqn.params["call_jaxpr" if "call_jaxpr" in eqn.params else "call"]
    rule = None if enclosing is None or is_own(function) else _of_rule(eqn, within, enclosing)
    return _of_value(function, enclosing), rule


def fingerprint(jaxpr: Jaxpr, enclosing: Enclosing = ()) -> Hashable:
    """The operations and their wiring, with variables numbered in order of appearance."""
    if enclosing == () and jaxpr in _KNOWN:
        return _KNOWN[jaxpr]
    numbers: dict[Var, int] = {}

    def atoms(listed: Iterable[Var | Literal]) -> Hashable:
        return tuple(
            (atom.aval, np.asarray(atom.val).tobytes())
            if isinstance(atom, Literal)
            else numbers.setdefault(atom, len(numbers))
            for atom in listed
        )

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    key = (
        atoms(inputs),
        tuple(var.aval for var in inputs),
        tuple(
            (eqn.primitive, atoms([*eqn.invars, *eqn.outvars]), _of_params(eqn, jaxpr, enclosing))
            for eqn in jaxpr.eqns
        ),
        atoms(jaxpr.outvars),
    )
    if enclosing == ():
        _KNOWN[jaxpr] = key
    return key
