"""A feedback that varies with latitude."""

from jaxtyping import Array

from jebm.core.parameters import Scalar, ScalarLike, as_scalar
from jebm.core.registry import register
from jebm.physics.insolation import p2
from jebm.physics.process import AbstractProcess
from jebm.solver.state import State

# The pre-industrial global mean in °C, and about the weight of P₂ in the annual mean.
PREINDUSTRIAL, _CONTRAST = 13.8, -28.0


@register
class LatitudeFeedback(AbstractProcess):
    """The heating (polar · P₂(x) + northern · x) (T − T₀(x)), for clouds and the lapse rate.

    Both patterns have a global mean of zero, so B stays the mean feedback. T₀ is about the
    pre-industrial climate, which the feedback therefore hardly moves.
    """

    polar: Scalar
    northern: Scalar

    def __init__(self, polar: ScalarLike = 0, northern: ScalarLike = 0) -> None:
        self.polar, self.northern = as_scalar("polar", polar), as_scalar("northern", northern)

    def heating(self, s: State) -> Array:
        strength = self.polar * p2(s.sine) + self.northern * s.sine
        return strength * (s.T - PREINDUSTRIAL - _CONTRAST * p2(s.sine))
