"""A process: one term of a model's heating. The built-in ones use nothing that a user's cannot.

A process need only give its `heating` at some points. The solver wants more, and the defaults
derive it: `load` integrates the heating against the basis functions, with any jump located between
the points, and leaves out the `damping` that the step takes implicitly. For speed, a process may
override `prepare`, which does before the time loop all that does not depend on the state.

`Heating` adds up a model's processes, as the `Source` of its equation.
"""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import (
    AbstractPart,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
    explaining_traces,
    real,
)
from jebm.memory.base import AbstractKernel
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import AtPoints, Coefficient, at_points, value
from jebm.solver.equation import Schedule, Source
from jebm.solver.state import State
from jebm.spaces.base import Jumps, Space, Values, Weight
from jebm.staging.capture import is_ours

Item = TypeVar("Item")


class AbstractProcess(AbstractPart):
    """A term of the heating, for a model's `processes`. Its fields are its parameters.

    A subclass defines `heating`, and any of the other methods that it needs. Most are given the
    state `s`, which has `T`, `t`, `latitude`, `longitude` (on the sphere), `sine`, `memory[name]`,
    `fields[name]` and `mean(values)`. They return one number, or one for each point of `s`.
    """

    # Whether it belongs to one history alone, so that equilibria and the TCR leave it out.
    is_passing: ClassVar[bool] = False

    @abc.abstractmethod
    def heating(self, s: State) -> Weight:
        """What the process adds to the surface, in W m⁻²."""

    def fields(self, s: State) -> Mapping[str, Weight]:
        """Further prognostic variables by name, with their values at the start of a fresh run."""
        return {}

    def tendencies(self, s: State) -> Mapping[str, Weight]:
        """The rate of change of each of those fields, per year."""
        return {}

    def kernels(self) -> Mapping[str, AbstractKernel]:
        """Memories of the temperature by name, which `s.memory` then holds."""
        return {}

    def damping(self) -> Coefficient | None:
        """About −∂heating/∂T in W m⁻² K⁻¹, if that is large beside the heat capacity over a step.

        This much of the heating is taken implicitly, which keeps the run stable and does not
        change the equation. It may be a number, a `Field` or a function of `s`.
        """
        return None

    def relaxation(self) -> Mapping[str, ScalarLike]:
        """The same for a stiff field: one number near −∂tendency/∂field, per year."""
        return {}

    def diffusivity(self) -> Coefficient | None:
        """What the process adds to D. The heating by that diffusion is not part of `heating`."""
        return None

    def jumps(self) -> Sequence[ScalarLike]:
        """The temperatures at which `heating` jumps.

        The model then locates the jumps between its points, and derivatives see them move.
        """
        return ()

    def uptake(self, s: State) -> Weight:
        """The heat in W m⁻² that the process takes from the surface and keeps on the planet.

        It counts towards `net_flux` and `heat_content`. By default a process with fields is a
        reservoir that keeps all that it takes, and one without exchanges its heat with space.
        """
        return -jnp.asarray(self.heating(s)) if self.has_fields else 0.0

    def stored(self, s: State) -> Weight | None:
        """The heat that it has taken up so far in W yr m⁻², plus any constant, if that is known.

        `heat_content` then uses this, and need not integrate `uptake` over the saved steps.
        """
        return None

    def longest_step(self) -> ScalarLike | None:
        """The longest step in years with which the process is stable, if it has one."""
        return None

    def prepare(self, space: Space, schedule: Schedule) -> tuple["AbstractProcess", PyTree]:
        """Work before the time loop: the process to use in it, and arrays with a row to a step.

        The rows belong to `schedule.times`, and a step finds its own as `s.row`. Equilibria and
        diagnostics have no steps, so they use the process as it is, with `s.row` as `None`.
        """
        return self, None

    def amend(self, processes: dict[str, "AbstractProcess"]) -> dict[str, "AbstractProcess"]:
        """All of the model's processes by name, with any that this one alters replaced."""
        return processes

    def kept_at(self, time: float) -> "AbstractProcess":
        """The process for an equilibrium, with what changes from year to year as it is then."""
        return self

    @property
    def has_fields(self) -> bool:
        methods = ("fields", "tendencies")
        return any(getattr(type(self), m) is not getattr(AbstractProcess, m) for m in methods)

    def checked_heating(self, s: State) -> AtPoints:
        return at_points(f"The heating of {type(self).__name__}", self.heating(s), s.points)

    def load(self, s: State) -> Vector:
        """The load of the part of the heating that a step takes explicitly.

        The equation subtracts damping · T itself, so that is added back here.
        """

        def undamped(s: State) -> AtPoints:
            heating, damping = self.checked_heating(s), self.damping()
            return heating if damping is None else heating + value("damping", damping, s) * s.T

        if not (thresholds := list(self.jumps())):
            return s.space.load(undamped(s))
        points = s.space.jump_points
        T = points.values(s.coefficients)
        values, jumps = split_jumps(lambda T: s.elsewhere(undamped, points, T), T, thresholds)
        return s.space.load_with_jumps(values, s.coefficients, jumps)


def split_jumps(
    function: Callable[[Values], AtPoints], T: Values, thresholds: Sequence[ScalarLike]
) -> tuple[AtPoints, Jumps]:
    """A function of T as a continuous part, and what it gains below each threshold."""
    jumps: Jumps = []
    for threshold in real("The temperature of a jump", thresholds):
        margin = 64 * jnp.finfo(T.dtype).eps * (1 + jnp.abs(jax.lax.stop_gradient(threshold)))
        below, above = (function(jnp.full_like(T, threshold + side * margin)) for side in (-1, 1))
        jumps.append((threshold, below - above))
        # A point on the threshold moves off it, since the function may count it to either side.
        T = T + jnp.where(jnp.abs(T - threshold) < margin, 2 * margin, 0.0)
    return function(T) - sum(jnp.where(jnp.less(T, at), size, 0.0) for at, size in jumps), jumps


class Prepared(AbstractProcess):
    """A process as the time loop has it: as a load, with no values at points."""

    @abc.abstractmethod
    def load(self, s: State) -> Vector: ...

    def heating(self, s: State) -> Weight:
        raise NotImplementedError("Diagnostics use the process from which this was prepared.")


class FixedLoad(Prepared):
    """A heating that is the same at every step."""

    vector: Vector

    def load(self, s: State) -> Vector:
        return self.vector


class Patterns(Prepared):
    """Fixed loads, each with an amplitude in the step's row."""

    loads: Float[Array, "patterns size"]

    def load(self, s: State) -> Vector:
        return (s.row[:, None] * self.loads).sum(axis=0)


def merged(kind: str, parts: Iterable[tuple[str, Mapping[str, Item]]]) -> dict[str, Item]:
    """What several processes declare by name, as one dict. No name may come twice."""
    items: dict[str, Item] = {}
    owners: dict[str, str] = {}
    for owner, declared in parts:
        if not isinstance(declared, Mapping):
            raise ValueError(
                f"The process {owner!r} must return each {kind} in a dict by its name."
            )
        for name, item in declared.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise ValueError(f"The name of a {kind} must be one word, but is {name!r}.")
            if name in owners:
                raise ValueError(
                    f"The processes {owners[name]!r} and {owner!r} both have a {kind} named "
                    f"{name!r}; rename one."
                )
            items[name], owners[name] = item, owner
    return items


class Heating(Source):
    """The sum of a model's processes, by name."""

    processes: dict[str, AbstractProcess]
    # The processes hold its numbers, but it is the model that knows their ranges.
    model: Module
    # Added to the load: zero, or NaN if the step is beyond a process's `longest_step`.
    nan_if_unstable: Scalar | None = None

    def _in_turn(self, s: State) -> Iterable[tuple[str, AbstractProcess, State]]:
        """Each process, with the state that has its own row."""
        for name, process in self.processes.items():
            yield name, process, s.changed(row=(s.row or {}).get(name))

    @explaining_traces()
    def load(self, space: Space, s: State) -> Vector:
        first, *others = (
            real(f"The load of {name!r}", process.load(own))
            for name, process, own in self._in_turn(s)
        )
        return sum(others, first if self.nan_if_unstable is None else first + self.nan_if_unstable)

    def prepare(self, space: Space, schedule: Schedule) -> tuple["Heating", PyTree]:
        pairs = {name: process.prepare(space, schedule) for name, process in self.processes.items()}
        nan_if_unstable = None
        if limits := [h for p in self.processes.values() if (h := p.longest_step()) is not None]:
            # A traced limit cannot raise an error, so a step beyond it fails the run.
            nan_if_unstable = jnp.where(schedule.step > jnp.array(limits).min(), jnp.nan, 0.0)
        prepared = Heating(
            {name: pair[0] for name, pair in pairs.items()}, self.model, nan_if_unstable
        )
        return prepared, {name: pair[1] for name, pair in pairs.items()}

    @property
    def needs_whole_schedule(self) -> bool:
        # jebm's own rows follow from the times. A user's may count from the first step.
        return any(not is_ours(type(process).prepare) for process in self.processes.values())

    @property
    def has_fields(self) -> bool:
        return any(process.has_fields for process in self.processes.values())

    @explaining_traces()
    def fields(self, s: State) -> dict[str, AtPoints]:
        given = merged("field", ((name, p.fields(own)) for name, p, own in self._in_turn(s)))
        return {name: at_points(f"The field {name!r}", v, s.points) for name, v in given.items()}

    @explaining_traces()
    def tendencies(self, s: State) -> dict[str, AtPoints]:
        given = merged("tendency", ((name, p.tendencies(own)) for name, p, own in self._in_turn(s)))
        for name in (given.keys() | self.relaxation().keys()) - s.field_coefficients.keys():
            raise ValueError(f"The rate of {name!r} has no field; return one from fields(s) too.")
        for name in s.field_coefficients.keys() - given.keys():
            raise ValueError(f"The field {name!r} has no tendency; return one from tendencies(s).")
        return {n: at_points(f"The tendency of {n!r}", v, s.points) for n, v in given.items()}

    def relaxation(self) -> dict[str, Scalar]:
        given = merged("relaxation", ((n, p.relaxation()) for n, p in self.processes.items()))
        return {name: as_scalar(f"The relaxation of {name!r}", r) for name, r in given.items()}
