"""The step of the prognostic fields that a source brings with it.

A field obeys ∂ₜv = g(s) at each point. It takes the same formula as u, with g at the same
extrapolated state, and so has the same order. A rate r that the source declares is taken
implicitly: with δ the step's change,

    rate · δ + known + θ r (δ − guess) = g(s).
"""

from collections.abc import Callable

from jebm.core.parameters import ScalarLike
from jebm.linalg.matrices import Vector
from jebm.solver.equation import Equation
from jebm.solver.state import State, Vectors
from jebm.spaces.base import Space


class FieldStep:
    def __init__(self, equation: Equation, space: Space) -> None:
        self._equation = equation
        # The mass matrix is factorised here, outside the loop, and only if there are fields.
        self._project: Callable[[Vector], Vector] = (
            space.matrix(1.0, 0.0).factorize() if equation.has_fields else lambda load: load
        )

    def changes(
        self, s: State, theta: ScalarLike, rate: ScalarLike, guess: Vectors, recalled: ScalarLike
    ) -> Vectors:
        """δ of each field, where `s` assumes that it is `guess`, and known = −recalled · guess."""
        changes, relaxation = {}, self._equation.relaxation
        for name, load in self._equation.field_loads(s).items():
            implicit = theta * relaxation.get(name, 0.0)
            changes[name] = (self._project(load) + (recalled + implicit) * guess[name]) / (
                rate + implicit
            )
        return changes
