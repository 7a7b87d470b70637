"""A result's quantities as a user's code computed them when the result was made.

A result computes its diagnostics on demand, from its model. But a user's function may read a
variable, which may hold something else by then. So a result of such a model traces each of its
quantities at once, which computes nothing, and later replays those traces. The model's own numbers
are inputs of the traces. All else that they read is kept as arrays, which are leaves of the result,
and so pass through `jit`, `vmap`, stacking and serialisation with it.

JAX cannot pickle a trace, so a pickle holds a digest of its operations. The function is traced
again when it is needed, and if the digest is the same, the new trace is given the old arrays.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import is_traced
from jebm.core.tracing import Captured, capture
from jebm.core.versions import CACHES_ARE_REENTRANT
from jebm.core.watching import range_checks

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

# A function of a model and some arrays. It is a key, so it must be hashable and picklable.
Quantity = Callable[..., PyTree]
Constant = Array | np.ndarray

CHANGED = (
    "A function of this model, or a variable that it reads, has changed since this result was "
    "computed; restore it or compute the result again. A number that is a field of a "
    "jebm.AbstractProcess or jebm.AbstractPart always stays with the result."
)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a, tree
    )


def _zeros(like: jax.ShapeDtypeStruct) -> Constant:
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros(like.shape, like.dtype)


def _is_shape(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """A quantity with its arguments, whose arrays are only shapes."""

    quantity: Quantity
    model: "EnergyBalance"
    args: tuple[PyTree, ...]
    # The time at which the model's forcing is held, if it is.
    held_at: float | None

    def numbers_of(self, model: "EnergyBalance") -> list[Constant]:
        then, now = map(jax.tree.leaves, (self.model, model))
        layouts = set(map(jax.tree.structure, (self.model, model)))
        pairs = [(old, new) for old, new in zip(then, now, strict=False) if _is_shape(old)]
        if len(layouts) > 1 or any(old.shape != np.shape(new) for old, new in pairs):
            raise ValueError(
                "A part of this result's model was replaced; compute the result with the new model."
            )
        return [new if eqx.is_array(new) else np.asarray(new, old.dtype) for old, new in pairs]

    def captured(self) -> Captured[PyTree]:
        """What it computes now."""
        shapes, rest = eqx.partition(self.model, _is_shape)
        leaves, layout = jax.tree.flatten(shapes)

        def function(numbers: list[Array], *args: PyTree) -> PyTree:
            model = eqx.combine(jax.tree.unflatten(layout, numbers), rest)
            if self.held_at is not None:
                model = model.under_constant_forcing(self.held_at)
            return self.quantity(model, *args)

        with range_checks(reported=False):
            return capture(function, *jax.tree.map(_zeros, (leaves, *self.args)))


class _Trace:
    """The operations of a call, and the places of its constants among those of a `Frozen`."""

    def __init__(self, call: _Call, captured: Captured[PyTree], places: tuple[int, ...]) -> None:
        self.call, self.places = call, places
        self._constants = _shapes(captured.constants)
        self._captured: Captured[PyTree] | None = captured.with_constants([])

    def _digest_of(self, captured: Captured[PyTree]) -> bytes:
        numbers = list(filter(_is_shape, jax.tree.leaves(self.call.model)))
        program = jax.jit(lambda c, args: captured.with_constants(c)(*args), keep_unused=True)
        text = program.lower(self._constants, (numbers, *self.call.args)).as_text()
        return hashlib.sha256(text.encode()).digest()

    @functools.cached_property
    def _digest(self) -> bytes:
        return self._digest_of(self.operations())

    def present_constants(self) -> list[Constant] | None:
        """What the call reads now, or `None` if its operations are no longer the same."""
        try:
            now = self.call.captured()
        except Exception:  # It could be traced once, so whatever it raises shows a change.
            return None
        operations = now.with_constants([])
        if self._captured is None:
            if _shapes(now.constants) != self._constants or self._digest_of(now) != self._digest:
                return None
            self._captured = operations
        return now.constants if eqx.tree_equal(operations, self._captured) else None

    def operations(self) -> Captured[PyTree]:
        if self._captured is None:
            self.present_constants()
        if self._captured is None:
            raise ValueError(CHANGED)
        return self._captured

    def __hash__(self) -> int:
        return hash(self.places)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Trace) or self.places != other.places:
            return False
        if self._captured is not None and other._captured is not None:
            return bool(eqx.tree_equal(self._captured, other._captured))
        # Making a digest calls JAX, which older versions forbid while they compare keys.
        may_ask = CACHES_ARE_REENTRANT or all("_digest" in vars(one) for one in (self, other))
        return may_ask and self._digest == other._digest

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_digest": self._digest, "_captured": None}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


class _Constants(eqx.Module):
    """What several traces read. Hundreds of single numbers are one leaf, to keep the tree small."""

    arrays: list[Constant]
    scalars: Float[Constant, " count"]

    def at(self, places: tuple[int, ...]) -> list[Constant]:
        """A place counts the arrays from 0 upwards, and the scalars from −1 downwards."""
        return [self.arrays[p] if p >= 0 else self.scalars[..., -1 - p] for p in places]


def _placed(constant: Constant, arrays: list[Constant], scalars: list[Constant]) -> int:
    """Add a constant to one of the lists, and give its place."""
    if isinstance(constant, np.ndarray):
        constant = np.asarray(constant)  # JAX has a subclass for these, which pickling damages.
        if not constant.ndim and constant.dtype == jnp.result_type(float):
            scalars.append(constant)
            return -len(scalars)
        # Most traces read the tables of the space, which need be kept only once.
        for place, known in enumerate(arrays if constant.ndim > 1 else []):
            is_like = isinstance(known, np.ndarray) and known.dtype == constant.dtype
            if is_like and np.array_equal(known, constant):
                return place
    arrays.append(constant)
    return len(arrays) - 1


class _Replay(eqx.Module):
    operations: Captured[PyTree]
    constants: _Constants
    numbers: list[Constant]
    places: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.operations.with_constants(self.constants.at(self.places))(self.numbers, *args)


class Frozen(eqx.Module):
    """Some quantities of a model, as they were computed at one moment."""

    constants: _Constants
    # For each quantity its trace, or else the reason why the model did not have it.
    traces: tuple[tuple[Hashable, _Trace | str], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: "EnergyBalance",
        held_at: float | None,
        calls: Mapping[Quantity, tuple[PyTree, ...]],
    ) -> Self:
        """`calls` has the shapes of each quantity's arguments after the model."""
        arrays: list[Constant] = []
        scalars: list[Constant] = []
        traces: dict[Hashable, _Trace | str] = {}
        like = _shapes(model)
        for quantity, args in calls.items():
            call = _Call(quantity, like, args, held_at)
            try:
                captured = call.captured()
            except Exception as error:  # It is an error only once the quantity is asked for.
                traces[quantity] = str(error)
                continue
            places = tuple(_placed(constant, arrays, scalars) for constant in captured.constants)
            traces[quantity] = _Trace(call, captured, places)
        constants = _Constants(arrays, np.array(scalars, jnp.result_type(float)))
        return cls(constants, tuple(traces.items()))

    def _trace(self, quantity: Quantity) -> _Trace:
        if isinstance(trace := dict(self.traces)[quantity], str):
            raise ValueError(trace)
        return trace

    def replay(self, quantity: Quantity, model: "EnergyBalance") -> Callable[..., PyTree]:
        """The quantity as it was, as a pytree that is a function of its further arguments."""
        trace = self._trace(quantity)
        numbers = trace.call.numbers_of(model)
        return _Replay(trace.operations(), self.constants, numbers, trace.places)

    def is_current(self, quantity: Quantity) -> bool:
        """Whether the user's code is known to compute the quantity as it did, for all members."""
        trace = self._trace(quantity)
        if is_traced(self) or (now := trace.present_constants()) is None or is_traced(now):
            return False
        then = jax.tree.map(_bits, self.constants).at(trace.places)
        pairs = zip(then, map(_bits, now), strict=True)
        return all(((a == b) | ((a != a) & (b != b))).all() for a, b in pairs)


def _bits(constant: Constant) -> np.ndarray:
    """An array in NumPy, which has no type for random keys."""
    with contextlib.suppress(TypeError):
        return np.asarray(constant)
    return np.asarray(jax.random.key_data(constant))
