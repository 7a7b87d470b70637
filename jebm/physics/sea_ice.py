"""The sea ice of Wagner and Eisenman, "How climate model complexity influences sea ice stability".

One field, the enthalpy E, is the warmth of the mixed layer where it is positive and the latent
heat of ice where it is negative. The model's temperature is that of a thin skin above it, like the
paper's ghost layer. All other processes heat the skin, which passes their heat down.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jebm.core.parameters import FRACTION, POSITIVE, Domain, Scalar, ScalarLike, as_scalar
from jebm.physics.albedo import Albedo, ice_cover
from jebm.physics.insolation import p2
from jebm.physics.process import AbstractProcess
from jebm.solver.coefficients import Coefficient
from jebm.solver.state import State, Variables
from jebm.spaces.base import Values

_ENTHALPY = "enthalpy"


class SeaIce(AbstractProcess):
    """A mixed layer that freezes, with ice that conducts heat and melts at 0 °C.

    The model's own heat capacity is then that of the skin, and should be about 0.1. The ice
    thickness is local, so the zonal model should have as many `nodes` as `modes`.
    `ZonalEBM.preset("sea-ice")` sets both.

    Args:
        mixed_layer: The water's heat capacity, in W yr m⁻² K⁻¹.
        conductivity: The ice's, in W m⁻¹ K⁻¹.
        latent_heat: In W yr m⁻³.
        basal_flux: The heat that rises from the deep ocean, in W m⁻².
        contact: The conductance between the skin and water or melting ice, in W m⁻² K⁻¹. The
            paper's equations are its limit, but a step must be below 1.25 `mixed_layer / contact`.
    """

    mixed_layer: Scalar
    conductivity: Scalar
    latent_heat: Scalar
    basal_flux: Scalar
    contact: Scalar

    def __init__(
        self,
        mixed_layer: ScalarLike = 9.8,
        conductivity: ScalarLike = 2,
        latent_heat: ScalarLike = 9.5,
        basal_flux: ScalarLike = 4,
        contact: ScalarLike = 1000,
    ) -> None:
        self.mixed_layer = as_scalar("mixed_layer", mixed_layer)
        self.conductivity = as_scalar("conductivity", conductivity)
        self.latent_heat = as_scalar("latent_heat", latent_heat)
        self.basal_flux = as_scalar("basal_flux", basal_flux)
        self.contact = as_scalar("contact", contact)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("mixed_layer", "conductivity", "latent_heat", "contact"), POSITIVE)

    def longest_step(self) -> Scalar:
        return 1.25 * self.mixed_layer / self.contact

    def fields(self, s: State) -> dict[str, Values]:
        """A run starts with a metre of ice for each ten degrees of frost."""
        return {_ENTHALPY: jnp.where(s.T > 0, self.mixed_layer, self.latent_heat / 10) * s.T}

    def thickness(self, s: State) -> Values:
        return jnp.maximum(-s.fields[_ENTHALPY], 0.0) / self.latent_heat

    def _conductance(self, s: State) -> Values:
        through_ice = 1 / (1 / self.contact + self.thickness(s) / self.conductivity)
        # A melting surface stays a hair above 0 °C. Extrapolated, it would flicker across that.
        return jnp.where(s.T_before > 0, self.contact, through_ice)

    def _water(self, s: State) -> Values:
        return jnp.maximum(s.fields[_ENTHALPY], 0.0) / self.mixed_layer

    def heating(self, s: State) -> Values:
        return self._conductance(s) * (self._water(s) - s.T)

    def damping(self) -> Coefficient:
        return self._conductance

    def tendencies(self, s: State) -> dict[str, Values]:
        # The water gains exactly what the skin lost in its implicit step.
        gain = self._conductance(s) * (s.T_implicit - self._water(s))
        return {_ENTHALPY: gain + self.basal_flux}

    def stored(self, s: State) -> Values:
        return s.fields[_ENTHALPY] - self.basal_flux * s.t


class SeaIceAlbedo(Albedo):
    """`ai` on the ice of a `SeaIce`, and a0 + a2 P₂(x) on water. The defaults are the paper's.

    The change is spread over an enthalpy of `width`, in W yr m⁻², so that derivatives see the
    dates of freezing and melting move. The default is five centimetres of ice.
    """

    a0: Scalar
    a2: Scalar
    ai: Scalar
    width: Scalar

    def __init__(
        self,
        a0: ScalarLike = 1 / 3,
        a2: ScalarLike = 1 / 15,
        ai: ScalarLike = 0.6,
        width: ScalarLike = 0.5,
    ) -> None:
        self.a0, self.a2 = as_scalar("a0", a0), as_scalar("a2", a2)
        self.ai, self.width = as_scalar("ai", ai), as_scalar("width", width)

    def ranges(self) -> dict[str, Domain]:
        return {"a0": FRACTION, "ai": FRACTION, "width": POSITIVE}

    @property
    def reads_temperature(self) -> bool:
        return False

    def __call__(self, x: Array, T: Array) -> Array:
        raise ValueError("A SeaIceAlbedo follows the ice of a run; use run.albedo(latitudes).")

    def at(self, s: State, T: Values) -> Values:
        water = self.a0 + self.a2 * p2(s.sine)
        return water + ice_cover(s.fields[_ENTHALPY], self.width) * (self.ai - water)

    def ice_level(self, temperature: Array, variables: Variables) -> tuple[Array, ScalarLike]:
        return variables.fields[_ENTHALPY], 0.0
