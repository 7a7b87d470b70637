"""A heat capacity that follows the ice."""

from jebm.core.parameters import POSITIVE, Domain, Module, Scalar, ScalarLike, as_scalar
from jebm.physics.albedo import ice_cover
from jebm.solver.state import State
from jebm.spaces.base import Values


class IceHeatCapacity(Module):
    """For `heat_capacity=`: `water` where it is warm and `ice` where it is cold.

    The blend is that of `SmoothAlbedo`. It follows the remembered temperature JT if the model has
    an `IceMemory`, and T if not.
    """

    water: Scalar
    ice: Scalar
    Tf: Scalar
    width: Scalar

    def __init__(
        self,
        water: ScalarLike = 9.7,
        ice: ScalarLike = 0.1,
        Tf: ScalarLike = -10,
        width: ScalarLike = 4,
    ) -> None:
        self.water, self.ice = as_scalar("water", water), as_scalar("ice", ice)
        self.Tf, self.width = as_scalar("Tf", Tf), as_scalar("width", width)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("water", "ice", "width"), POSITIVE)

    def __call__(self, s: State) -> Values:
        T = s.memory["ice"] if "ice" in (s.memory_coefficients or {}) else s.u
        return self.water + ice_cover(T - self.Tf, self.width) * (self.ice - self.water)
