"""The sum of a model's processes, as the source of its equation."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax.numpy as jnp
from jaxtyping import PyTree

from jebm.core.parameters import Module, Scalar, as_scalar, explaining_traces, real
from jebm.core.tracing import is_ours
from jebm.linalg.matrices import Vector
from jebm.physics.process import AbstractProcess
from jebm.solver.coefficients import AtPoints, at_points
from jebm.solver.equation import Schedule, Source
from jebm.solver.state import State
from jebm.spaces.base import Space

Item = TypeVar("Item")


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
    processes: dict[str, AbstractProcess]
    # The processes hold its numbers, but it is the model that knows their ranges.
    model: Module
    # Zero, or NaN if the step is too long.
    spoiled: Scalar | None = None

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
        return sum(others, first if self.spoiled is None else first + self.spoiled)

    def prepare(self, space: Space, schedule: Schedule) -> tuple["Heating", PyTree]:
        pairs = {name: process.prepare(space, schedule) for name, process in self.processes.items()}
        spoiled = None
        if limits := [h for p in self.processes.values() if (h := p.longest_step()) is not None]:
            # A traced limit cannot raise an error, so a step beyond it fails the run.
            spoiled = jnp.where(schedule.step > jnp.array(limits).min(), jnp.nan, 0.0)
        prepared = Heating({name: pair[0] for name, pair in pairs.items()}, self.model, spoiled)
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
