"""Mountains, whose surface is colder than sea level by a lapse rate.

Heat moves down the gradient of the temperature at sea level, T + Γz. The unknown stays the
surface's T, so radiation, ice and every output need not know of the mountains: they only add the
heating div(D grad Γz).
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jebm.core.messages import warn
from jebm.core.parameters import Domain, Module
from jebm.numerics.matrices import Vector
from jebm.physics.process import AbstractProcess, FixedLoad, Prepared
from jebm.physics.surface import Mask
from jebm.physics.transport import Transport
from jebm.solver.coefficients import Coefficient, fixed_value, is_fixed, value
from jebm.solver.equation import Schedule
from jebm.solver.state import State
from jebm.spaces.base import Space, Weight
from jebm.staging.capture import outside_transforms

if TYPE_CHECKING:
    import xarray

_EMBEDDED = Path(__file__).parents[1] / "data" / "records" / "elevation.npz"
_METRES = Domain(-12_000.0, 30_000.0, advice="it is in metres")


@functools.cache
def embedded_elevation() -> Mask:
    with np.load(_EMBEDDED) as file:
        return Mask.by_degree(10.0 * file["decametres"])


def as_elevation(field: "xarray.DataArray | Mask | bool | None") -> Mask | None:
    """A user's field, or `None` if there is none."""
    if isinstance(field, bool | None):
        return None
    elevation = Mask.of("elevation", field, _METRES)
    if elevation is not None and 0 < elevation.values.max() < 10:
        warn("elevation stays below 10, which looks like kilometres; it is in metres.")
    return elevation


@functools.lru_cache(maxsize=8)
def kilometres(elevation: Mask | None, space: Space) -> Float[np.ndarray, " size"]:
    """The coefficients of the height above the sea that is nearest in the mean square."""
    elevation = elevation or embedded_elevation()
    # The sea's floor is not its surface, and must not reach into the coast by interpolation.
    above = Mask(elevation.latitudes, elevation.longitudes, elevation.values.clip(0).tobytes())
    with outside_transforms():
        return np.asarray(jax.jit(space.project)(above.at(space.x) / 1000), float)


class Relief(Prepared):
    """What diffusion adds because sea level is warmer than the surface by `lapse`."""

    D: Coefficient
    lapse: Vector

    def load(self, s: State) -> Vector:
        return -s.space.apply(None, value("D", self.D, s), self.lapse)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, None]:
        if not is_fixed(self.D):
            return self, None
        return FixedLoad(-space.apply(None, fixed_value("D", self.D, space), self.lapse)), None


class AtSeaLevel(Module):
    """A function of the state that is given the temperature at sea level."""

    function: Callable[[State], Weight]
    lapse: Vector

    @property
    def dry(self) -> Coefficient:
        """The part of a diffusivity that carries no vapour."""
        return getattr(self.function, "dry", self)

    def damping(self) -> Coefficient | None:
        return Transport(self.function).damping()

    def __call__(self, s: State) -> Weight:
        return self.function(
            s.changed(
                coefficients=s.coefficients + self.lapse,
                u=s.u + s.points.values(self.lapse),
                grad=s.grad + s.points.gradients(self.lapse),
            )
        )
