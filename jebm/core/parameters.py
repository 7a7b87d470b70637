"""How numbers and functions are stored in jebm's objects, and which values they may take.

A module declares the domain of each number once. That declaration raises on concrete bad input,
sets `ok` for traced bad input, and keeps a fitted parameter in range.
"""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]
ScalarLike = Float[ArrayLike, ""]
# A time that is a plain number, unless it was traced.
Time = float | Scalar
Built = TypeVar("Built", bound=eqx.Module)
Numeric = TypeVar("Numeric")
Number = TypeVar("Number", int, float)

# Annotations of fields that hold something other than real numbers.
_NOT_REAL = re.compile(r"\b(int|bool|list|Int|Bool)\b")
_UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)
_HOW_TO_TRACE = (
    "jebm calls your functions with placeholders for the numbers, so write them with jax.numpy "
    "(import jax.numpy as jnp): jnp.sin for np.sin or math.sin, jnp.where(condition, a, b) for an "
    "if, jnp.maximum for max, and no float()."
)


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of finite numbers. It includes `high`, and `low` unless `strict`."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False
    advice: str = ""

    def contains(self, value: PyTree) -> Bool[Array, ""]:
        above = value > self.low if self.strict else value >= self.low
        return (above & (value <= self.high) & (abs(value) < math.inf)).all()

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"in {'(' if self.strict else '['}{self.low:g}, {self.high:g}]"
        if self.low == -math.inf:
            return "finite"
        if self.low == 0:
            return "positive and finite" if self.strict else "finite and not negative"
        return f"finite and {'above' if self.strict else 'at least'} {self.low:g}"


FINITE = Domain()
POSITIVE = Domain(0.0, strict=True)
NON_NEGATIVE = Domain(0.0)
FRACTION = Domain(0.0, 1.0)

Ranges = Mapping[str, Domain | tuple[float | None, float | None]]


def as_domain(given: Domain | tuple[float | None, float | None]) -> Domain:
    if isinstance(given, Domain):
        return given
    low, high = given
    return Domain(-math.inf if low is None else low, math.inf if high is None else high)


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is hidden by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


# `staging.failures.watch` finds the checks inside a traced function by this name.
OK_MARK = "jebm ok"
# Whether a function is being watched. It is part of the key of JAX's caches, so a user's jitted
# function that was first traced without marks is traced again with them.
WATCHED = jax.make_user_context(False)


def report_ok(ok: Bool[Array, ""]) -> None:
    """Tell any enclosing `watch` whether a run or a check succeeded."""
    if WATCHED.value:
        checkpoint_name(ok, OK_MARK)


def is_number(value: object) -> bool:
    """Whether `value` is one number, of Python, NumPy or JAX."""
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _unmasked(name: str, value: object) -> np.ndarray:
    """NumPy would take the numbers that a mask hides for data."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if np.ma.isMaskedArray(part)):
        raise ValueError(f"{name} has masked entries; leave them out, or fill them in.")
    return np.asarray(value)


def real(name: str, value: Numeric) -> Numeric:
    """`value`, unless it is complex, where a cast to `float` would drop the imaginary part.

    A type is known under a trace too, so this raises there as well.
    """
    if any(map(np.iscomplexobj, jax.tree.leaves(value))):
        raise ValueError(
            f"{name} must be real, but is complex. Take its real part with .real, or solve for "
            f"the real and imaginary parts as a system of two fields."
        )
    return value


def require(name: str, value: PyTree, domain: Domain) -> None:
    """Raise if `value` is complex, or concrete and outside `domain`."""
    if is_traced(value):
        if eqx.is_array(real(name, value)) and WATCHED.value:
            report_ok(domain.contains(value))
        return
    values = _unmasked(name, value)
    if values.dtype.kind in "SUMm":
        raise ValueError(f"{name} must be in numbers, but is {value!r}.")
    if values.dtype.kind == "c" or not domain.contains(values):
        real(name, values)
        culprit = next(v for v in values.ravel() if not domain.contains(v))
        advice = f"; {domain.advice}" if domain.advice else ""
        raise ValueError(f"{name} must be {domain}, but is {culprit:g}{advice}.")


def as_array(name: str, value: object) -> Float[Array, "..."]:
    """Real numbers as an array of the active precision, concrete unless they were traced."""
    if is_traced(value):
        return jnp.asarray(real(name, value), dtype=float)
    values = _unmasked(name, value)
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a real number, but is {value!r}.")
    with jax.ensure_compile_time_eval():
        return jax.device_put(values.astype(jnp.result_type(float)))


def as_scalar(name: str, value: object) -> Scalar:
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}; use jax.vmap for a batch."
        )
    return array


def as_static(name: str, value: PyTree, domain: Domain = FINITE) -> float:
    """A number that fixes array shapes, so that it cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} fixes array shapes, so it must be a plain number, not traced.")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, but is {value!r}.")
    require(name, value, domain)
    return float(value)


def as_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    number = as_static(name, value)
    if number < least or not number.is_integer():
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, but is {value}.")
    return int(number)


class _DefaultInt(int):
    pass


class _DefaultFloat(float):
    pass


def default(number: Number) -> Number:
    """A default value that `was_given` can tell from the same number passed by the caller."""
    return cast(Number, _DefaultInt(number) if isinstance(number, int) else _DefaultFloat(number))


def was_given(value: object) -> bool:
    return not isinstance(value, _DefaultInt | _DefaultFloat)


def steps_to_cover(length: float, step: float) -> int:
    """The fewest steps that reach `length`, forgiving rounding in the quotient."""
    return math.ceil(length / step * (1 - 1e-9))


class Function(eqx.Module):
    """A plain function held as a static field, so that its owner passes through `jax.jit`."""

    function: Callable[..., PyTree] = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        with explaining_traces():
            return self.function(*args)


def as_tree(name: str, value: PyTree) -> PyTree:
    """A user's function or module as a pytree whose leaves are all arrays."""

    def convert(leaf: object) -> object:
        if isinstance(leaf, type) and issubclass(leaf, Module):
            raise ValueError(f"{name} is the class {leaf.__name__}; call it: {leaf.__name__}(...).")
        if isinstance(leaf, float):
            return as_array(name, leaf)
        return Function(leaf) if callable(leaf) else leaf

    return jax.tree.map(convert, value)


def as_function(name: str, value: object) -> Callable[..., PyTree]:
    if not callable(value):
        raise ValueError(f"{name} must be a function, but is {value!r}.")
    return as_tree(name, value)


@contextlib.contextmanager
def explaining_traces() -> Iterator[None]:
    """Adds what to write to the errors that JAX raises for code that it cannot trace."""
    try:
        yield
    except _UNTRACEABLE as error:
        if _HOW_TO_TRACE not in getattr(error, "__notes__", ()):
            error.add_note(_HOW_TO_TRACE)
        raise


@contextlib.contextmanager
def calling(name: str, usage: str) -> Iterator[None]:
    """Adds how jebm calls a user's function to the errors that a wrong signature causes."""
    try:
        with explaining_traces():
            yield
    except (TypeError, AttributeError) as error:
        error.add_note(f"jebm calls {name} as {usage}.")
        raise


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    if not eqx.is_array(key):
        raise ValueError(f"key must be like jax.random.key(0), but is {key!r}.")
    return key


class Record(eqx.Module):
    """An immutable pytree that prints its numbers, and leaves out the parts that are absent."""

    def __repr__(self) -> str:
        def show(value: PyTree) -> str:
            if isinstance(value, Function):
                return getattr(value.function, "__name__", repr(value.function))
            if eqx.is_array(value) and (is_traced(value) or value.size > 4):
                return f"{value.dtype}{list(value.shape)}"
            return repr(value.tolist() if eqx.is_array(value) else value)

        fields = ((f, getattr(self, f.name)) for f in dataclasses.fields(self) if f.repr)
        shown = ", ".join(
            f"{field.name}={show(value)}"
            for field, value in fields
            if value is not None or field.metadata.get("static")
        )
        return f"{type(self).__name__}({shown})"


class Module(Record):
    """A record whose numbers are parameters, checked against their domains."""

    def ranges(self) -> Ranges:
        """The values that each number may take, as `{name: (low, high)}`. `None` is no bound."""
        return {}

    def domains(self) -> dict[str, Domain]:
        return {name: as_domain(given) for name, given in self.ranges().items()}

    def _numbers(self) -> Iterator[tuple[str, Float[Array, "..."], Domain]]:
        ranges = self.ranges()
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            for part in value.values() if isinstance(value, dict) else [value]:
                # The quick test first, since every plain call builds a dozen modules.
                if hasattr(part, "dtype") and eqx.is_inexact_array(part):
                    if part.dtype.kind == "c":
                        # A user's part may compute with complex numbers, if its results are real.
                        if type(self).__module__.startswith("jebm."):
                            real(f"{type(self).__name__}'s {field.name}", part)
                        part = part.real
                    yield field.name, part, as_domain(ranges.get(field.name, FINITE))

    def __check_init__(self) -> None:
        for name, value, domain in self._numbers():
            require(f"{type(self).__name__}'s {name}", value, domain)

    def changed(self, **changes: PyTree) -> Self:
        """A checked copy with some fields changed, static ones included."""
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes.keys() - names:
            raise ValueError(f"A {type(self).__name__} has no {name}.")
        return assembled(
            type(self), {name: changes.get(name, getattr(self, name)) for name in names}
        )


def assembled(cls: type[Built], fields: Mapping[str, PyTree]) -> Built:
    """A module from the values of all its fields, with its checks but without its constructor."""
    module = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    for base in cls.__mro__:
        if "__check_init__" in vars(base):
            vars(base)["__check_init__"](module)
    return module


class AbstractPart(Module):
    """The base for a part of your own, such as an albedo, whose fields are its parameters.

    Numbers and lists in its fields become arrays of real numbers, unless a field is annotated as
    an `int`. `ranges` says which values they may take: others raise an error, or fail a traced
    run, and a fit keeps inside them.
    """

    def __check_init__(self) -> None:
        fields = {f.name: f for f in dataclasses.fields(self) if not f.metadata.get("static")}
        for name, field in fields.items():
            value = getattr(self, name)
            plain = isinstance(value, int | float | list | np.ndarray | np.number)
            if plain and not isinstance(value, bool) and not _NOT_REAL.search(str(field.type)):
                object.__setattr__(self, name, as_array(f"{type(self).__name__}'s {name}", value))
        if not type(self).__module__.startswith("jebm."):
            for name in self.ranges().keys() - fields.keys():
                raise ValueError(
                    f"{type(self).__name__} has a range for {name!r}, but no such field."
                )


def modules(tree: PyTree) -> Iterator[Module]:
    """Every jebm module in `tree`, at any depth."""
    if isinstance(tree, Module):
        yield tree
    for node in jax.tree.leaves(tree, is_leaf=lambda n: n is not tree and isinstance(n, Module)):
        if isinstance(node, Module):
            yield from modules(node)


def out_of_domain(tree: PyTree) -> str | None:
    """In words, the first concrete number in `tree` that is not allowed, if there is one."""
    try:
        for module in modules(tree):
            Module.__check_init__(module)
    except ValueError as error:
        return str(error)
    return None


def in_domain(tree: PyTree) -> Bool[Array, ""]:
    """Whether every number in `tree` is allowed: the traced twin of the constructors' checks."""
    valid = jnp.asarray(True)
    for module in modules(tree):
        for _, value, domain in module._numbers():
            valid &= domain.contains(value)
    return valid
