"""The heat that ocean currents bring to the surface, as a fixed "q-flux"."""

import equinox as eqx
import jax.numpy as jnp

from jebm.physics.process import AbstractProcess, FixedLoad
from jebm.physics.surface import AtPlaces, Geography
from jebm.solver.coefficients import Fixed, fixed_value
from jebm.solver.equation import Schedule
from jebm.solver.state import State
from jebm.spaces.base import Places, Space, Values


class Currents(AbstractProcess):
    """A heating of the open sea, less its mean there, since currents only move heat."""

    q_flux: Fixed
    geography: Geography = eqx.field(static=True)

    def _open_sea(self, places: Places) -> AtPlaces:
        """The share of each point that is neither land nor lasting ice."""
        surface = self.geography.at(places)
        return (1 - surface.land) * (1 - surface.ice)

    def _at(self, places: Places, space: Space) -> Values:
        areas = self._open_sea(space) * space.weights
        # A planet without open sea has no currents.
        shares = areas / (float(areas.sum()) or 1.0)
        mean = jnp.sum(shares * fixed_value("q_flux", self.q_flux, space))
        return (fixed_value("q_flux", self.q_flux, places) - mean) * self._open_sea(places)

    def heating(self, s: State) -> Values:
        return self._at(s.points, s.space)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, None]:
        return FixedLoad(space.load(self._at(space, space))), None
