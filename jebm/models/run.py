"""The result of running a climate model, and its means over whole years.

A run is a model with the `Solution` of its equation. `annual()` copies no data: it sets a flag, and
each quantity is then computed at the saved steps and averaged afterwards. So the annual mean of a
nonlinear quantity, such as the ice edge, is not that of the mean temperature.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jebm.core.arrays import as_numpy, full_precision
from jebm.core.messages import warn
from jebm.core.parameters import Time, as_array, require
from jebm.models.budget import ZETTAJOULES, layer_heat, per_area
from jebm.models.climate import LATITUDES, Climate, OfState
from jebm.models.frozen import Quantity
from jebm.models.ice import ZonalClimate
from jebm.physics.noise import keys_of, steps_before
from jebm.physics.ocean import MIXED_LAYER, LayeredOcean
from jebm.solver.solution import Solution
from jebm.solver.state import Variables
from jebm.solver.step_state import Draw
from jebm.solver.time_grid import saved_steps
from jebm.spaces.legendre import Legendre
from jebm.staging.capture import compiled, holds_user_code

if TYPE_CHECKING:
    import xarray

    from jebm.models.base import EnergyBalance
    from jebm.models.zonal import LatitudeModel

SavedTimes = Float[np.ndarray, " saved"]
# Saved steps that are further apart than this many years miss the seasons.
_SEASON = 0.25


def sine_of(latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
    require("latitudes", latitudes, LATITUDES)
    return jnp.sin(jnp.deg2rad(jnp.asarray(latitudes, dtype=float)))


def band_matrix(space: Legendre, bounds: ArrayLike) -> Float[np.ndarray, "size bands"]:
    """The area mean of each basis function over each `(south, north)` band of latitude."""
    bounds = np.asarray(bounds, dtype=float)
    require("bounds", bounds, LATITUDES)
    if bounds.ndim != 2 or bounds.shape[1] != 2 or (bounds[:, 0] == bounds[:, 1]).any():
        raise ValueError("bounds must be a list of (south, north) pairs of different latitudes.")
    south, north = np.sin(np.deg2rad(bounds.T))
    return (space.basis(north, -1) - space.basis(south, -1)) / (north - south)


def year_ends(times: SavedTimes) -> Float[np.ndarray, " years+1"]:
    """The bounds of the whole calendar years that these times cover."""
    ends = np.arange(math.ceil(times[0] - 1e-9), math.floor(times[-1] + 1e-9) + 1.0)
    if len(ends) < 2:
        raise ValueError(f"The run from {times[0]:g} to {times[-1]:g} holds no whole year.")
    return ends


def annual_means(times: SavedTimes, values: Float[Array, "saved ..."]) -> Float[Array, "years ..."]:
    """The exact mean over each whole year of the broken line through the values.

    The line is cut at the saved times and at the years' ends. Each piece's integral is its width
    times its value in the middle, and a year adds up its pieces.
    """
    ends = year_ends(times)
    cuts = np.union1d(ends, times[(times > ends[0]) & (times < ends[-1])])
    middles, widths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
    left = np.clip(np.searchsorted(times, middles) - 1, 0, len(times) - 2)
    share = (middles - times[left]) / np.diff(times)[left]
    year = np.minimum(middles - ends[0], len(ends) - 2).astype(int)
    return _weighted_sums(values, left, widths * (1 - share), widths * share, year, len(ends) - 1)


@functools.partial(jax.jit, static_argnums=5)
def _weighted_sums(
    values: Array, left: Array, before: Array, after: Array, year: Array, years: int
) -> Array:
    pieces = jax.vmap(jnp.multiply)
    parts = pieces(before, values[left]) + pieces(after, values[left + 1])
    return jax.ops.segment_sum(parts, year, years, indices_are_sorted=True)


def _pattern_means(model: "EnergyBalance") -> list[Float[Array, " patterns"]]:
    return [noise.loads(model.space) @ per_area(model.space) for noise in model.noises]


@compiled
def _heat_of_noise(run: "ClimateRun") -> Float[Array, "steps+1 noises"]:
    """The integral of each noise's global mean from the start to each step, in W yr m⁻²."""
    model, draw, grid = run.model, cast(Draw, run.draw), run.solution.grid
    keys = keys_of(model.noise, draw.typed_key)
    first, columns = steps_before(grid.start, grid.step) + 1, []
    for noise, key, means in zip(model.noises, keys, run.function(_pattern_means)(), strict=True):
        columns.append(noise.draws(key, first, grid.steps, grid.step, len(means)) @ means)
    return jnp.pad(grid.step * jnp.cumsum(jnp.column_stack(columns), axis=0), ((1, 0), (0, 0)))


class ClimateRun(Climate):
    """What the runs of all models have."""

    solution: Solution
    is_annual: bool = eqx.field(static=True, default=False)
    draw: Draw | None = eqx.field(default=None, kw_only=True)

    def drawn_with(self, key: PRNGKeyArray | None) -> Self:
        return self if key is None else dataclasses.replace(self, draw=Draw.of(key))

    def as_initial(self, start: Time) -> Solution:
        return self.solution.ending_at(start)

    @property
    def end(self) -> Time:
        return self.solution.end

    @property
    def batch(self) -> tuple[int, ...]:
        return self.ok.shape

    def states(self) -> tuple[Float[Array, " saved"], Variables]:
        return self.solution.t, self.solution.variables

    def over_time(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        if not self.is_annual:
            return values
        means = annual_means(self.solution.times, jnp.moveaxis(values, self.ok.ndim, 0))
        return jnp.moveaxis(means, 0, self.ok.ndim)

    def names_of_variables(self) -> tuple[Iterable[str], Iterable[str]]:
        return self.solution.variables[1:]

    def quantities(self, t: PyTree, variables: Variables) -> dict[Quantity, tuple[PyTree, ...]]:
        of_noise: PyTree = {_pattern_means: ()} if holds_user_code(self.model.noise) else {}
        return super().quantities(t, variables) | of_noise

    def _warn_of_sparse_steps(self, purpose: str) -> None:
        spacing = np.diff(self.solution.elapsed).max()
        if spacing > _SEASON * self.model.year_length * (1 + 1e-9) and self.model.has_seasons:
            warn(
                f"The run's saved steps are {spacing:g} years apart, so {purpose} misses its "
                f"seasons; lower save_every."
            )

    def annual(self) -> Self:
        """The run with each quantity as its mean over each whole year, placed at mid-year."""
        year_ends(self.solution.times)
        self._warn_of_sparse_steps("an annual mean")
        return dataclasses.replace(self, is_annual=True)

    @property
    def times(self) -> Float[np.ndarray, " saved"]:
        times = self.solution.times
        return year_ends(times)[:-1] + 0.5 if self.is_annual else times

    @property
    def time(self) -> Float[Array, " saved"]:
        """The saved times in years, starting with the initial one."""
        return as_array("times", self.times) if self.is_annual else self.solution.time

    @property
    def coefficients(self) -> Float[Array, "saved size"]:
        return self.over_time(self.solution.coefficients)

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if the run blew up or a parameter was out of range."""
        return self.solution.ok

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        return self.solution.message

    @property
    @abc.abstractmethod
    def global_mean(self) -> Float[Array, " saved"]: ...

    @abc.abstractmethod
    def to_xarray(self, *, diagnostics: bool = True) -> "xarray.Dataset": ...

    def _noise_heat(self) -> Float[Array, "steps+1 noises"]:
        if self.draw is None:
            raise ValueError(
                "This run drew no noise, or is from a file that does not hold its key."
            )
        return self.each_member(_heat_of_noise)

    @property
    def noise(self) -> Float[Array, "saved *noises"]:
        """The global mean of the noise that was drawn, in W m⁻², with a last axis for a list.

        Each value is the mean since the saved step before, so the first is zero. `net_flux` leaves
        the noise out, and what a satellite would see is that plus the radiative noises.
        """
        solution, heat = self.solution, jnp.moveaxis(self._noise_heat(), -2, -1)
        grid, ends = solution.grid.from_zero, np.append(-1, solution.elapsed)
        if self.is_annual:
            ends = year_ends(solution.times) - solution.grid.t0
        at_ends = jnp.vectorize(lambda row: jnp.interp(ends, grid.times, row), signature="(n)->(m)")
        means = jnp.diff(at_ends(heat))
        means = jnp.moveaxis(means / np.broadcast_to(np.diff(ends), means.shape), -1, -2)
        return means if isinstance(self.model.noise, tuple | list) else means[..., 0]

    def _given_by_noise(self, radiative: bool) -> Float[Array, " saved"] | float:
        """To the surface since the start, in W yr m⁻². The ocean loses what is not radiative."""
        chosen = np.array([noise.radiative == radiative for noise in self.model.noises], float)
        rows = saved_steps(self.solution.grid.steps, self.solution.save_every)
        return self._noise_heat()[..., rows, :] @ chosen if chosen.any() else 0.0

    def _heat(self, with_reservoirs: bool) -> Float[Array, " saved"]:
        """In ZJ since the start, at the saved steps."""
        (heatings, _, capacity, stored, unstored), solution = self.budgets(), self.solution
        if self.model.order is not None or self.model.ocean_memory or self.model.processes:
            self._warn_of_sparse_steps("the heat content")
        if not with_reservoirs:
            stored = unstored = jnp.zeros_like(stored)
        if self.model.order is not None:
            # A fractional derivative stores heat that the present temperature does not show.
            unstored, capacity = sum(heatings.values(), unstored), 0 * capacity
            if self.draw is not None:
                stored += self._given_by_noise(radiative=True) + self._given_by_noise(False)
        if with_reservoirs:
            stored -= self._given_by_noise(radiative=False)
        return _heat_gained(solution.elapsed, solution.coefficients, capacity, unstored, stored)

    @property
    def heat_content(self) -> Float[Array, " saved"]:
        """The heat that the climate has gained since the start, in ZJ.

        What an `OceanMemory` and other reservoirs take up is integrated over the saved steps.
        """
        return self.over_time(self._heat(with_reservoirs=True))

    @property
    def heat_by_layer(self) -> Float[Array, "saved layers"]:
        """The heat that each layer of a `LayeredOcean` has gained since the start, in ZJ.

        The top layer includes 0.8 of the surface's. The rest of that is in the air, land and ice.
        It also gives up whatever a noise that is not radiative brings to the surface.
        """
        if not isinstance(self.model.ocean_memory, LayeredOcean):
            raise ValueError("Only a model whose ocean_memory is a jebm.LayeredOcean has layers.")
        held = self.in_each_state(OfState(layer_heat))
        gained = ZETTAJOULES * (held - held[..., :1, :])
        top = MIXED_LAYER * self._heat(False) - ZETTAJOULES * self._given_by_noise(radiative=False)
        return self.over_time(gained.at[..., 0].add(top))

    def __repr__(self) -> str:
        kind = "annual means" if self.is_annual else "saved steps"
        span, count = self.solution.grid.span, self.time.shape[-1]
        return f"{type(self).__name__}(years {span}, {count} {kind}, {self.message})"


@jax.jit
def _heat_gained(
    times: Float[ArrayLike, " saved"],
    u: Float[Array, "*batch saved size"],
    capacity: Float[Array, "*batch saved size"],
    uptake: Float[Array, "*batch saved"],
    stored: Float[Array, "*batch saved"],
) -> Float[Array, "*batch saved"]:
    """In ZJ: ∫ C dT and ∫ uptake dt by the trapezoid rule, plus the change of what is stored."""
    surface = ((capacity[..., 1:, :] + capacity[..., :-1, :]) * jnp.diff(u, axis=-2)).sum(axis=-1)
    below = (uptake[..., 1:] + uptake[..., :-1]) * jnp.broadcast_to(jnp.diff(times), surface.shape)
    gains = jnp.concatenate([jnp.zeros_like(uptake[..., :1]), (surface + below) / 2], axis=-1)
    return ZETTAJOULES * (jnp.cumsum(gains, axis=-1) + stored - stored[..., :1])


class Run(ClimateRun, ZonalClimate):
    """A zonal or global model's saved steps. Pass it to `run` as `initial` to continue it.

    Attributes:
        model: The model that was run.
        solution: The `Solution` of its equation.
    """

    model: "LatitudeModel"

    @property
    def global_mean(self) -> Float[Array, " saved"]:
        """The global mean temperature in °C."""
        return self.over_time(jax.device_put(as_numpy(self.solution.coefficients)[..., 0]))

    def temperature(self, latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "saved *points"]:
        """The temperature in °C at latitudes in degrees."""
        return self.model.space.evaluate(self.coefficients, sine_of(latitudes), False)

    @full_precision()
    def band_means(self, bounds: ArrayLike) -> Float[Array, "saved bands"]:
        """The area mean temperature over each `(south, north)` pair of latitudes."""
        return self.coefficients @ band_matrix(self.model.space, bounds)

    def to_xarray(
        self,
        latitudes: ArrayLike | None = None,
        *,
        dates: bool = False,
        diagnostics: bool = True,
    ) -> "xarray.Dataset":
        """The run as a CF dataset, by default at the centres of 90 bands of latitude.

        `time` counts days, so select by `year`. With `dates`, it holds dates of the 365-day
        calendar instead, which strings such as "2000-06" select.
        Unless `diagnostics` is false, it has the radiation, albedo, transport and ice too.
        """
        from jebm.models.dataset import zonal_dataset

        return zonal_dataset(self, latitudes, dates, diagnostics)
