"""A result's quantities as a user's code computed them when the result was made.

A result computes its diagnostics on demand, from its model. But a user's function may read a
variable, which may hold something else by then. So a result traces at once each quantity that
such a function enters, which computes nothing, and later replays the trace. The model's own numbers
are inputs of the trace. All else that it reads is kept as arrays, which are leaves of the result,
and so pass through `jit`, `vmap`, stacking and serialisation with it.

JAX cannot pickle a trace, so a pickle holds a digest of its operations. The function is traced
again when it is needed, and if the digest is the same, the new trace is given the old arrays.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jebm.core.parameters import WATCHED, is_traced
from jebm.staging.capture import Captured, capture
from jebm.staging.versions import CACHES_ARE_REENTRANT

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
        lambda a: (
            jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a))
            if eqx.is_array(a) or isinstance(a, float)
            else a
        ),
        tree,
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

        with WATCHED(False):
            return capture(function, *jax.tree.map(_zeros, (leaves, *self.args)))


class _Trace:
    """The operations of a call, without its constants."""

    def __init__(self, call: _Call, captured: Captured[PyTree]) -> None:
        self.call = call
        self._constants = _shapes(captured.constants)
        self._captured: Captured[PyTree] | None = captured.with_constants([])

    def _digest_of(self, captured: Captured[PyTree]) -> bytes:
        numbers = list(filter(_is_shape, jax.tree.leaves(self.call.model)))
        return captured.with_constants(self._constants).digest(numbers, *self.call.args)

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
        return hash(self.call.quantity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Trace) or self._constants != other._constants:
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


class _Replay(eqx.Module):
    captured: Captured[PyTree]
    numbers: list[Constant]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.captured(self.numbers, *args)


class Frozen(eqx.Module):
    """Some quantities of a model, as they were computed at one moment."""

    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    traces: tuple[_Trace, ...] = eqx.field(static=True)
    constants: list[list[Constant]]

    @classmethod
    def of(
        cls,
        model: "EnergyBalance",
        held_at: float | None,
        calls: Mapping[Quantity, tuple[PyTree, ...]],
    ) -> Self:
        """`calls` has the shapes of each quantity's arguments after the model."""
        found, like = {}, _shapes(model)
        for quantity, args in calls.items():
            call = _Call(quantity, like, args, held_at)
            # A quantity that the model lacks raises its error again if it is asked for.
            with contextlib.suppress(Exception):
                found[call] = call.captured()
        # A callback reads its variables whenever it runs, so a trace cannot keep them.
        found = {
            call: captured for call, captured in found.items() if not captured.calls("callback")
        }
        quantities = tuple(call.quantity for call in found)
        traces = tuple(_Trace(call, captured) for call, captured in found.items())
        return cls(quantities, traces, [captured.constants for captured in found.values()])

    def replay(self, quantity: Quantity, model: "EnergyBalance") -> Callable[..., PyTree]:
        """The quantity as it was, as a pytree that is a function of its further arguments."""
        index = self.quantities.index(quantity)
        trace, constants = self.traces[index], self.constants[index]
        return _Replay(trace.operations().with_constants(constants), trace.call.numbers_of(model))

    def is_current(self, quantity: Quantity) -> bool:
        """Whether the user's code is known to compute the quantity as it did, for all members."""
        if quantity not in self.quantities:
            return True
        index = self.quantities.index(quantity)
        now, then = self.traces[index].present_constants(), self.constants[index]
        if now is None or is_traced((now, then)):
            return False
        pairs = zip(map(_bits, then), map(_bits, now), strict=True)
        return all(((a == b) | ((a != a) & (b != b))).all() for a, b in pairs)


def _bits(constant: Constant) -> np.ndarray:
    """An array in NumPy, which has no type for random keys."""
    with contextlib.suppress(TypeError):
        return np.asarray(constant)
    return np.asarray(jax.random.key_data(constant))
