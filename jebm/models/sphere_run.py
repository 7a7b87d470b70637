"""The result of running the model on the sphere."""

from typing import TYPE_CHECKING

from jaxtyping import Array, ArrayLike, Float

from jebm.models.run import ClimateRun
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
