"""The runs and equilibria of the model on the sphere.

Their coefficients are the temperatures at the mesh's vertices. They have the diagnostics of any
`Climate`, with points given by latitude and longitude, but no ice edge and no stability.
"""

from typing import TYPE_CHECKING, NoReturn

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import Scalar, Time, is_traced
from jebm.memory.tracker import Past
from jebm.models.climate import Degrees
from jebm.models.run import ClimateRun
from jebm.models.settled import AbstractEquilibrium
from jebm.solver.start import Initial, Start
from jebm.spaces.icosphere import unit_vectors

if TYPE_CHECKING:
    import xarray

    from jebm.models.sphere import SphereEBM


class SphereRun(ClimateRun):
    """A `SphereEBM`'s saved steps. Pass it to `run` as `initial` to continue it.

    Attributes:
        model: The model that was run.
        solution: The `Solution` of its equation. Its coefficients are the vertices' temperatures.
    """

    model: "SphereEBM"

    @property
    def global_mean(self) -> Float[Array, " saved"]:
        """The global mean temperature in °C."""
        return self.model.space.area_mean(self.coefficients)

    def temperature(
        self, latitudes: Float[ArrayLike, "*#points"], longitudes: Float[ArrayLike, "*#points"]
    ) -> Float[Array, "saved *points"]:
        """The temperature in °C at points in degrees. The two arguments broadcast together."""
        return self.model.space.evaluate(
            self.coefficients, unit_vectors(latitudes, longitudes), False
        )

    def to_xarray(
        self,
        latitudes: ArrayLike | None = None,
        longitudes: ArrayLike | None = None,
        *,
        dates: bool = False,
        diagnostics: bool = True,
    ) -> "xarray.Dataset":
        """The run as a CF dataset on a regular grid, by default at the centres of 2.5° cells.

        `dates` and `diagnostics` are as in `Run.to_xarray`.
        """
        from jebm.models.dataset import sphere_dataset

        return sphere_dataset(self, latitudes, longitudes, dates, diagnostics)


class SphereEquilibrium(AbstractEquilibrium):
    """A `SphereEBM`'s steady or yearly repeating state. Under seasons it gives annual means.

    Attributes:
        model: The model that it belongs to.
        coefficients: The temperature at the vertices.
        ok: Whether the iteration converged. Only a traced search can leave it false.
        cycle: Under seasons, the `SphereRun` of one year; else `None`.
        time: The time at which the forcing is kept.
    """

    model: "SphereEBM"
    cycle: SphereRun | None

    def as_initial(self, start: Time) -> Initial:
        if self.cycle is not None:
            return super().as_initial(start)
        # The vertices' values are passed on, since locating points on a mesh is slow.
        u = jnp.where(self.ok, self.coefficients, jnp.nan)
        return Start(Past(u[None], {}, fields=self.field_coefficients))

    @property
    def global_mean(self) -> Scalar:
        """The global mean temperature in °C."""
        return self.model.space.area_mean(self.coefficients)

    def temperature(self, latitudes: Degrees, longitudes: Degrees) -> Float[Array, "*points"]:
        """The temperature in °C at points in degrees. The two arguments broadcast together."""
        x = unit_vectors(latitudes, longitudes)
        return self.model.space.evaluate(self.coefficients, x, False)

    def roots(self, count: int = 6) -> NoReturn:
        """Not available on the sphere, and neither are `growth_rate` and `stable`."""
        raise ValueError(
            "Stability is not computed on the sphere; run the model from this state under a small "
            "forcing, and see whether it stays near."
        )

    @property
    def growth_rate(self) -> float:
        self.roots()

    @property
    def stable(self) -> bool:
        self.roots()

    def __repr__(self) -> str:
        if is_traced(self) or self.ok.ndim:
            return f"SphereEquilibrium(ok={self.ok})"
        kind = "" if self.cycle is None else "periodic, "
        return f"SphereEquilibrium({kind}global mean {self.global_mean:.3f} °C)"
