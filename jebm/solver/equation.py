"""The equation, which says what is solved but not in which space or by which method.

Its terms are coefficients (see coefficients.py), and methods ask it for their loads in a state. The
source may instead be a `Source`, as the sum of a climate model's processes is. That builds its own
load, may do work before the loop for the steps of a `Schedule`, and may bring prognostic fields,
which are further variables that do not diffuse.

A method sees the unknowns of a system as one long vector, so that its loop, its memory and its
derivatives are those of a single equation. Only the terms and the matrices see them apart.
"""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.core.parameters import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_function,
    as_scalar,
    as_tree,
    real,
)
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.memory.tracker import Kernels
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import (
    AtPoints,
    Coefficient,
    Fixed,
    as_coefficient,
    is_fixed,
    value,
)
from jebm.solver.state import State, Variables, Vectors, WatchedState, joined, split
from jebm.spaces.base import Space, Weight

# The key of a kernel that was not given in a dict.
_SOLE_KERNEL = ""
_TERMS = ("capacity", "diffusivity", "damping", "source")


class History(Module):
    """The state `function(x, t)` at and before the start. `t` is the time itself, not a lag."""

    function: Callable[[Array, Scalar], Weight]

    def __init__(self, function: Callable[[Array, Scalar], Weight]) -> None:
        self.function = as_function("History's function", function)


class Schedule(NamedTuple):
    """The times at which a method evaluates the source, one for each step."""

    times: Float[Array, " steps"]
    start: Scalar
    step: float
    # The weight κ with which a step takes back the one before it, as BDF2 does by a half.
    overlap: float
    # The ends of the steps, starting with those of one more step before the first.
    edges: Float[Array, " steps+2"]
    # How far past the middle of its step a second-order method takes the source, in steps.
    lead: ScalarLike
    # Whether the run has no earlier step to follow.
    is_fresh: bool | Bool[Array, ""]
    # The steps between `start` and these, if a run is taken in legs.
    taken: int | Int[Array, ""] = 0

    def from_means(
        self, before: Float[Array, " steps"], own: Float[Array, " steps"]
    ) -> Float[Array, " steps"]:
        """What each step takes of a forcing, from its means over that step and the one before.

        A mean belongs to the middle of its step, so it is extrapolated to the time at which the
        method takes the source. These changes cancel in the sum over steps, so the run receives
        the forcing's whole energy. The first step of a fresh run has no step before it.
        """
        widths = jnp.diff(self.edges)
        leads = self.lead * 2 * widths[1:] / (widths[:-1] + widths[1:])
        leads = jnp.where(self.is_fresh & (jnp.arange(len(leads)) == 0), 0.0, leads)
        return own + leads * (own - before)


class Source(Module):
    """A source that builds its own load. It may work before the loop, and have fields."""

    @abc.abstractmethod
    def load(self, space: Space, s: State) -> Vector: ...

    def prepare(self, space: Space, schedule: Schedule) -> tuple["Source", PyTree]:
        """The source to use in the loop, and arrays with a row to a step, for `s.row`."""
        return self, None

    @property
    def needs_whole_schedule(self) -> bool:
        """Whether `prepare` may give other rows for a part of the steps than it gives for all."""
        return False

    @property
    def has_fields(self) -> bool:
        return False

    def fields(self, s: State) -> dict[str, AtPoints]:
        """The initial values of its prognostic fields."""
        return {}

    def tendencies(self, s: State) -> dict[str, AtPoints]:
        """The rate of change of each field."""
        return {}

    def relaxation(self) -> dict[str, Scalar]:
        """For a stiff field, the rate at which it decays, which is taken implicitly."""
        return {}


# For a system, a term may be a dict with a coefficient for each unknown.
Term: TypeAlias = Coefficient | dict[str, Coefficient]


def _as_source(name: str, value: PyTree) -> PyTree:
    if isinstance(value, dict):
        return {key: _as_source(f"{name}[{key!r}]", part) for key, part in value.items()}
    # A user's source need not be a `Source`: any object with a `load` will do.
    return as_tree(name, value) if hasattr(value, "load") else as_coefficient(name, value)


def _of_field(name: str, term: PyTree, key: str) -> Coefficient:
    """One field's part of a term, which may be a dict, return a dict, or be shared by all."""
    if isinstance(term, dict) or is_fixed(term):
        return term[key] if isinstance(term, dict) else term

    def part(s: State) -> Weight:
        result = term(s)
        if isinstance(result, dict) and key not in result:
            raise ValueError(f"{name} returned nothing for the field {key!r}.")
        return result[key] if isinstance(result, dict) else result

    return part


class Equation(Module):
    """c ∂ₜᵅu = div(D grad u) + ∫₀ᵗ β(t−s) Δu(s) ds − B u + f, with Ju(t) = ∫ K(s) u(t−s) ds.

    Each of D, B, f and c is a number, a `Field` of position, or a function of the local `State`.
    A function may be a callable Equinox module, whose numbers can then be fitted. For a
    system, `initial` and `s.u` are dicts of fields; a term is then a dict too, a function that
    returns one, or shared by all fields. Each kernel then remembers every field.

    Args:
        diffusivity: D.
        damping: B. It is treated implicitly, so put stiff linear terms here and not in the source.
        source: f. It may also be an object whose `load(space, s)` returns its load vector.
        capacity: c.
        memory: The kernel K, or a dict of kernels. Coefficients read Ju as `s.memory`.
        flux_memory: The kernel β.
        order: α, or `None` for the ordinary derivative.
    """

    # Each is a `Term`, with its numbers as arrays.
    diffusivity: PyTree
    damping: PyTree
    source: PyTree
    capacity: PyTree
    memory: AbstractKernel | Kernels | None
    flux_memory: AbstractKernel | None
    order: Scalar | None
    # The names of a system's unknowns, in the order of the long vector. A run fills them in.
    unknowns: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        diffusivity: Term = 0,
        damping: Term = 0,
        source: Term | Source = 0,
        capacity: Term = 1,
        memory: AbstractKernel | Kernels | None = None,
        flux_memory: AbstractKernel | None = None,
        order: ScalarLike | None = None,
    ) -> None:
        self.diffusivity = as_coefficient("diffusivity", diffusivity)
        self.damping = as_coefficient("damping", damping)
        self.source = _as_source("source", source)
        self.capacity = as_coefficient("capacity", capacity)
        self.memory = dict(memory) if isinstance(memory, dict) else memory
        self.flux_memory = flux_memory
        self.order = None if order is None else as_scalar("order", order)
        self.unknowns = ()

    def __check_init__(self) -> None:
        for name, kernel in self.kernels.items():
            check_kernel(f"memory[{name!r}]" if name else "memory", kernel)
        if self.flux_memory is not None:
            check_kernel("flux_memory", self.flux_memory)

    def ranges(self) -> dict[str, Domain]:
        order = Domain(0.0, 1.0, strict=True)
        return {"diffusivity": NON_NEGATIVE, "capacity": POSITIVE, "order": order}

    @property
    def kernels(self) -> Kernels:
        if self.memory is None:
            return {}
        return self.memory if isinstance(self.memory, dict) else {_SOLE_KERNEL: self.memory}

    def like_memory(self, values: dict[str, Array]) -> PyTree:
        """One array for each of `kernels`, in the form in which `memory` was given."""
        return values if isinstance(self.memory, dict) else values.get(_SOLE_KERNEL)

    def fixed_terms(self) -> Iterator[tuple[str, Fixed, Domain]]:
        """Each term that is a fixed field, with the values that it may take."""
        for name in _TERMS:
            term = getattr(self, name)
            for field in term.values() if isinstance(term, dict) else [term]:
                if isinstance(field, Fixed):
                    yield name, field, self.domains().get(name, FINITE)

    def prepared(self, space: Space, schedule: Schedule) -> tuple["Equation", PyTree]:
        """The equation for the time loop, and the source's arrays with a row to a step."""
        if not isinstance(self.source, Source):
            return self, None
        source, rows = self.source.prepare(space, schedule)
        return self.changed(source=source), rows

    @property
    def named_unknowns(self) -> tuple[str, ...]:
        """Those of a system, if any term is a dict that shows them."""
        terms = (getattr(self, name) for name in _TERMS)
        return next((tuple(sorted(term)) for term in terms if isinstance(term, dict)), ())

    def of_unknowns(self, unknowns: tuple[str, ...]) -> "Equation":
        """The equation as a system of these unknowns, or without any as a single one."""
        for name in _TERMS:
            if isinstance(term := getattr(self, name), dict) and term.keys() != set(unknowns):
                raise ValueError(
                    f"{name} has the fields {sorted(term)}, so initial must be a dict of those."
                )
        if unknowns and isinstance(self.source, Source):
            raise ValueError("A climate model has one temperature, so initial cannot be a dict.")
        return self if unknowns == self.unknowns else self.changed(unknowns=unknowns)

    def components(self) -> dict[str, "Equation"]:
        """The equation of each unknown of a system by its name, which is "" for a single one."""
        return {
            key: self.changed(
                unknowns=(), **{n: _of_field(n, getattr(self, n), key) for n in _TERMS}
            )
            for key in self.unknowns
        } or {"": self}

    def split(self, vectors: PyTree) -> PyTree:
        """Each long vector of a system as a dict by unknown. Those of a single equation stay."""
        return split(self.unknowns, vectors)

    def source_reads_state(self, probe: State) -> bool:
        """Whether the source may depend on more than x and t, judged by what it asks of `probe`."""
        watched = WatchedState(probe)
        jax.eval_shape(lambda: self.load(watched))
        return bool(watched.reads)

    def tendency(self, s: State, u: Vector | None = None) -> Vector:
        """The load of the whole right-hand side. `u` is this equation's field, in a system."""
        damping, diffusivity = (value(n, getattr(self, n), s) for n in ("damping", "diffusivity"))
        return self.load(s) - s.space.apply(
            damping, diffusivity, s.coefficients if u is None else u
        )

    def load(self, s: State) -> Vector:
        """The source's load vector."""
        space = s.space
        if self.unknowns:
            return joined({name: part.load(s) for name, part in self.components().items()})
        if not hasattr(self.source, "load"):
            return space.load(value("source", self.source, s))
        load = jnp.asarray(real("The source's load", self.source.load(space, s)))
        if load.shape != (space.size,):
            raise ValueError(
                f"The source's load must have shape {(space.size,)}, but has {load.shape}; "
                f"space.load(values) makes one from values at the points."
            )
        return load

    @property
    def has_fields(self) -> bool:
        """Whether the source has prognostic fields."""
        return isinstance(self.source, Source) and self.source.has_fields

    @property
    def relaxation(self) -> dict[str, Scalar]:
        return self.source.relaxation() if isinstance(self.source, Source) else {}

    def field_equations(self, fields: Vectors) -> dict[str, "Equation"]:
        """The implicit part of each of these fields' equations, which is its relaxation."""
        return {name: Equation(damping=self.relaxation.get(name, 0.0)) for name in fields}

    def initial_fields(self, s: State, known: Vectors) -> Vectors:
        """The coefficients of each field: those that are `known`, and else what `s` implies."""
        given = self.source.fields(s) if isinstance(self.source, Source) else {}
        return {n: known[n] if n in known else s.space.project(v) for n, v in given.items()}

    def field_loads(self, s: State) -> Vectors:
        """The load of each field's rate of change."""
        rates = self.source.tendencies(s) if isinstance(self.source, Source) else {}
        return {name: s.space.load(rate) for name, rate in rates.items()}

    def state(self, space: Space, t: Scalar, variables: Variables, row: PyTree = None) -> State:
        u, memory = self.split(variables[:2])
        return State(space, t, u, self.like_memory(memory), row, variables.fields)
