"""Compiled programs that are found by what a user's function computes now.

`jax.jit` finds a program by the identity of a function, which goes stale when the function reads
a variable that has since changed. So no user's code reaches a `jit` as Python. It is traced at
every call; the trace's operations find the program, and its constants are the program's inputs.

- `capture` turns a function into a `Captured`: a pytree whose leaves are all that the function
  read, and whose static part is the trace, which equals any other with the same operations.
- `compiled` is `jit` for jebm's own functions. It captures the call if it holds a user's code.
- `lift_closure` makes leaves of what the body of a loop closes over, for a custom derivative.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import NoneType
from typing import Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, Literal, Var
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, PyTree

from jebm.core.arrays import full_precision
from jebm.core.parameters import WATCHED, Function, explaining_traces, is_traced
from jebm.staging.compiler import options
from jebm.staging.keys import fingerprint, is_own, mark_as_own
from jebm.staging.versions import CACHES_ARE_REENTRANT, get_opaque_trace_state, jaxprs_in_params

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Whether the present trace will be used to look up a program. Its real numbers then become inputs,
# so that a new value finds the same program. Elsewhere they stay in it, for XLA to fold.
_CAPTURING = contextvars.ContextVar("capturing", default=False)


@contextlib.contextmanager
def _capturing(active: bool) -> Iterator[None]:
    token = _CAPTURING.set(active)
    try:
        yield
    finally:
        _CAPTURING.reset(token)


class _Program:
    """A trace that equals any other with the same operations. Its first inputs are constants."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        if not CACHES_ARE_REENTRANT:
            hash(self)  # Finding the key may trace, so it cannot wait for the first comparison.

    @functools.cached_property
    def _key(self) -> tuple[int, Hashable]:
        key = fingerprint(self.jaxpr)
        return hash(key), key

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)

    def __deepcopy__(self, memo: dict[int, object]) -> "_Program":
        return self

    def __reduce__(self) -> tuple[type["_Program"], tuple[()]]:
        return _Unpickled, ()


class _Unpickled(_Program):
    """JAX cannot pickle a trace. What holds one keeps all its numbers, and loses only this."""

    def __init__(self) -> None:
        self._key = 0, None  # All are alike, so that results from other processes can be stacked.

    def __getattr__(self, name: str) -> Jaxpr:
        if name != "jaxpr":
            raise AttributeError(name)
        raise ValueError("Pickling drops a fit's traced functions; fit again from its `model`.")


class Captured(eqx.Module, Generic[Result]):
    """A function as it was when traced: a pytree whose leaves are the constants that it read."""

    constants: list[Array | np.ndarray]
    program: _Program = eqx.field(static=True)
    # The result's structure, and those of its leaves that are no arrays, with `None` for the rest.
    structure: PyTreeDef = eqx.field(static=True)
    others: tuple[Hashable, ...] = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> Result:
        """The arrays in `args` must have the shapes of those with which it was traced."""
        return self.assembled(_evaluate(self.program, self.constants, _arrays(args)))

    @property
    def is_whole(self) -> bool:
        return not isinstance(self.program, _Unpickled)

    @property
    def is_reverse_only(self) -> bool:
        """Whether it calls a `custom_vjp` function, which JAX does not differentiate forwards."""
        return _has_custom_vjp(self.program.jaxpr)

    def is_same(self, other: "Captured") -> bool:
        """Whether it has the same operations and the same constants, traced or not."""
        return len({jax.tree.structure(self), jax.tree.structure(other)}) == 1 and all(
            a is b or (not is_traced((a, b)) and _bytes(a) == _bytes(b))
            for a, b in zip(self.constants, other.constants, strict=True)
        )

    def calls(self, *words: str) -> bool:
        """Whether the name of any operation, outside jebm's programs, has one of these words."""
        return _calls(self.program.jaxpr, words)

    @property
    def output_size(self) -> int:
        return sum(math.prod(getattr(var.aval, "shape", ())) for var in self.program.jaxpr.outvars)

    def digest(self, *args: PyTree) -> bytes:
        """A hash of the operations that another process can compare. All arrays may be shapes."""
        program = jax.jit(lambda captured, args: captured(*args), keep_unused=True)
        return hashlib.sha256(program.lower(self, args).as_text().encode()).digest()

    def with_constants(self, constants: list[Array | np.ndarray]) -> "Captured[Result]":
        return dataclasses.replace(self, constants=constants)

    def assembled(self, outputs: Sequence[Array]) -> Result:
        arrays = iter(outputs)
        leaves = [next(arrays) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def _bytes(array: Array | np.ndarray) -> bytes | int:
    """NumPy cannot read a random key, which is then known by its identity."""
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return id(array) if is_key else np.asarray(array).tobytes()


def _calls(jaxpr: Jaxpr, words: Sequence[str]) -> bool:
    return not is_own(jaxpr) and any(
        any(word in eqn.primitive.name for word in words)
        or any(_calls(inner, words) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def _has_custom_vjp(jaxpr: Jaxpr) -> bool:
    # A `custom_jvp` hides whatever its function calls.
    return any(
        eqn.primitive.name.startswith("custom_vjp")
        or any(map(_has_custom_vjp, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
        if not eqn.primitive.name.startswith("custom_jvp")
    )


def _arrays(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _evaluate(
    program: _Program, constants: list[Array | np.ndarray], arrays: list[Array]
) -> list[Array]:
    return [jnp.asarray(a) for a in jax.core.eval_jaxpr(program.jaxpr, [], *constants, *arrays)]


def is_captured(tree: PyTree) -> bool:
    """Whether `tree` holds a captured function."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Captured))
    return any(isinstance(node, Captured) for node in nodes)


def _is_staging() -> bool:
    # Naming a number is the cheapest operation that `jit` would record.
    return isinstance(checkpoint_name(0.0, "staging"), jax.core.Tracer)


# A context in which calls are plain ones, and so give values, whatever encloses it.
outside_transforms = jax.core.eval_context


def under_transform() -> bool:
    """Whether any of `jit`, `grad`, `vmap` and the like encloses this call.

    The arguments would not tell, since a traced value may also come in through a closure.
    """
    present = get_opaque_trace_state(convention=None)
    with outside_transforms():
        return present != get_opaque_trace_state(convention=None)


def _own_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a function without a user's code. Only a plain call gets compiler options."""

    @functools.wraps(function)
    def program(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        mark_as_own()
        with _capturing(False), full_precision():
            return function(*args, **kwargs)

    nested = eqx.filter_jit(program)

    @functools.cache
    def outermost() -> Callable[Arguments, Result]:
        return eqx.filter_jit(program, compiler_options=options())  # type: ignore[call-overload]

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Such a program returns its own `ok`, which its caller reports.
        with WATCHED(False):
            return (nested if under_transform() else outermost())(*args, **kwargs)

    return call


_run = _own_jit(_evaluate)


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Array | np.ndarray]]:
    """The trace with its real numbers as further constants, so that new ones keep its key."""
    hoisted: dict[Var, Array | np.ndarray] = {}

    def variable(atom: Var | Literal) -> Var | Literal:
        dtype = getattr(atom.aval, "dtype", bool)
        if isinstance(atom, Var) or not jnp.issubdtype(dtype, jnp.floating):
            return atom
        var = Var(atom.aval)
        hoisted[var] = np.asarray(atom.val, dtype)
        return var

    eqns = [eqn.replace(invars=list(map(variable, eqn.invars))) for eqn in jaxpr.eqns]
    outvars = list(map(variable, jaxpr.outvars))
    constvars = [*jaxpr.constvars, *hoisted]
    return jaxpr.replace(constvars=constvars, eqns=eqns, outvars=outvars), list(hoisted.values())


def _trace(
    function: Callable[..., Result], args: tuple[PyTree, ...], axes: Sequence[tuple[str, int]] = ()
) -> Captured[Result]:
    """`jax.make_jaxpr` for arguments and results whose leaves need not all be arrays."""
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        filled = [next(given) if eqx.is_array(leaf) else leaf for leaf in leaves]
        outputs, layout = jax.tree.flatten(function(*jax.tree.unflatten(structure, filled)))
        outputs = [jnp.asarray(a) if isinstance(a, float) else a for a in outputs]
        results.append((layout, tuple(None if eqx.is_array(a) else a for a in outputs)))
        return _arrays(outputs)

    with explaining_traces(), full_precision():
        closed = jax.make_jaxpr(flat, axis_env=axes)(*_arrays(leaves))
    jaxpr, numbers = _without_literals(closed.jaxpr) if _CAPTURING.get() else (closed.jaxpr, [])
    # A trace wraps NumPy's arrays in a class of its own, which no file could give back.
    tables = [a if isinstance(a, jax.Array) else np.asarray(a) for a in closed.consts]
    # From JAX 0.11 a trace would otherwise keep the values of its constants, even traced ones.
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Captured([*tables, *numbers], _Program(jaxpr), *results[0])


def capture(
    function: Callable[..., Result], *args: PyTree, axes: Sequence[tuple[str, int]] = ()
) -> Captured[Result]:
    """What `function` computes now, for arguments like `args`, in a form that `jit` may be given.

    JAX's own loops and solvers hash their functions, so give them `functools.partial(captured)`.
    `axes` are the names and sizes of the device axes under which it will be called.
    A context that changes the trace, such as `DERIVATIVES`, must be set during this call.
    """
    with _capturing(True):
        captured = _trace(function, args, axes)
    # A NumPy array may later be changed in place.
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, captured)


def lift_closure(function: Callable[..., Result], *args: PyTree) -> Captured[Result]:
    """A closure with all that it closes over as leaves, for the body of a loop or a solver.

    During a capture its numbers are leaves too, since inside a loop they would be part of the key.
    """
    captured = _trace(function, args)
    # JAX would write a concrete number into the loop again, but not one that an operation made.
    return jax.tree.map(jax.device_put, captured) if _CAPTURING.get() else captured


def is_ours(thing: object) -> bool:
    """Whether a class or a function is jebm's or Python's, and so reads no variable of a user's."""
    package = str(getattr(thing, "__module__", "")).partition(".")[0]
    # A class that `exec` defined may call its module "builtins" too.
    return (package == "jebm" and thing is not Function) or thing in (tuple, list, dict, NoneType)


def holds_user_code(tree: PyTree) -> bool:
    """Whether `tree` has a function or a class that is not jebm's, which may read anything."""
    leaves, structure = jax.tree.flatten(tree)
    pending: list[PyTree] = [structure]
    while pending:
        node = pending.pop()
        if (data := node.node_data()) is not None:
            kind, contents = data
            if not is_ours(getattr(contents, "fun", contents) if kind is Partial else kind):
                return True
            pending += node.children()
    return not all(eqx.is_array_like(leaf) or isinstance(leaf, str) for leaf in leaves)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, for a function whose arguments may hold a user's code."""
    jitted = _own_jit(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not holds_user_code((args, kwargs)):
            return jitted(*args, **kwargs)
        with WATCHED(False):
            if _is_staging():  # The enclosing program is the one that is kept.
                with full_precision():
                    return function(*args, **kwargs)
            with _capturing(True):
                captured = _trace(lambda args, kwargs: function(*args, **kwargs), (args, kwargs))
        return captured.assembled(
            _run(captured.program, captured.constants, _arrays((args, kwargs)))
        )

    return call


@compiled
def call_compiled(function: Callable[..., Result], *args: PyTree) -> Result:
    """A callable pytree is an argument here, so all of the same form share one program."""
    return function(*args)
