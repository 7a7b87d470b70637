"""A linear fractional system by pycaputo's implicit trapezoid method: the peer of `Alikhanov`."""

import numpy as np
from jaxtyping import Float
from pycaputo.controller import make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

Vector = Float[np.ndarray, " n"]


class _Direct(caputo.Trapezoidal):
    """The system is diagonal, so each implicit step is a division and needs no root finder."""

    def solve(self, t: float, y0: Vector, c: Vector, r: Vector) -> Vector:
        return r / (1 - c * self.source(t, np.ones_like(r)))


def final_state(order: float, rates: Vector, steps: int) -> Vector:
    """y(1) for ∂ₜᵅy = −rates · y from y(0) = 1, on a graded grid."""
    method = _Direct(
        ds=(CaputoDerivative(order),) * len(rates),
        control=make_graded_controller(tfinal=1.0, nsteps=steps, alpha=order),
        source=lambda t, y: -rates * y,
        source_jac=None,
        y0=(np.ones_like(rates),),
    )
    events = evolve(method, dtinit=method.control.timesteps[0])
    *_, last = (event for event in events if isinstance(event, StepCompleted))
    assert abs(last.t - 1) < 1e-9
    return last.y
