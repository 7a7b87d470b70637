"""The result of running a climate model."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.parameters import Domain, Record, is_traced, require
from jebm.core.tracing import compiled
from jebm.core.warn import warn
from jebm.models.model import Restartable
from jebm.solver.equation import State
from jebm.solver.solution import Solution
from jebm.spaces.legendre import Legendre
from jebm.spaces.panels import crossings, panels

if TYPE_CHECKING:
    import xarray

LATITUDES = Domain(-90.0, 90.0)
_SPECK = 0.01


def sine_of(latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
    require("latitudes", latitudes, LATITUDES)
    return jnp.sin(jnp.deg2rad(jnp.asarray(latitudes, dtype=float)))


def band_matrix(space: Legendre, bounds: Any) -> Float[np.ndarray, "size bands"]:
    """The area mean of each basis function over each `(south, north)` band of latitude."""
    bounds = np.asarray(bounds, dtype=float)
    require("bounds", bounds, LATITUDES)
    if bounds.ndim != 2 or bounds.shape[1] != 2 or (bounds[:, 0] == bounds[:, 1]).any():
        raise ValueError("bounds must be a list of (south, north) pairs of different latitudes.")
    south, north = np.sin(np.deg2rad(bounds.T))
    return (space.basis(north, -1) - space.basis(south, -1)) / (north - south)


@compiled
def ice_cover_of(
    model: Any, seen: Float[Array, "*batch size"]
) -> tuple[Float[Array, "*batch 2"], Float[Array, " *batch"]]:
    """The ends of the ice-free belt around the warmest latitude, and the share under ice."""
    space, freezing = model.space, getattr(model.albedo, "Tf", -10.0)
    rule = panels(space)

    def edges(coefficients: Float[Array, " size"]) -> Float[Array, " 3"]:
        cubics = rule.cubics(coefficients - space.load(freezing))
        root, before, after = crossings(cubics)
        x = rule.x[0] + root * (rule.x[-1] - rule.x[0])
        at_ends = jnp.append(cubics[0], cubics[:, -1].sum())
        north_of_warmest = jnp.arange(len(x)) >= jnp.argmax(at_ends)
        south = jnp.where(before & ~after & ~north_of_warmest, x, -1.0).max()
        north = jnp.where(after & ~before & north_of_warmest, x, 1.0).min()
        sines = jnp.stack([south, north])
        polar = jnp.abs(sines) >= 1
        degrees = jnp.where(polar, 90 * sines, jnp.rad2deg(jnp.arcsin(jnp.where(polar, 0, sines))))
        degrees = jnp.where(at_ends.max() < 0, 0.0, degrees)
        fraction = (before * (x - rule.x[0]) + after * (rule.x[-1] - x)).sum() / 2
        return jnp.where(jnp.isfinite(coefficients).all(), jnp.append(degrees, fraction), jnp.nan)

    flat = jax.lax.map(edges, seen.reshape(-1, space.size), batch_size=1024)
    return flat[:, :2].reshape(*seen.shape[:-1], 2), flat[:, 2].reshape(seen.shape[:-1])


@jax.jit
def _of_caps(edges: Array, fraction: Array) -> tuple[Array, Bool[Array, ""]]:
    caps = 1 - jnp.diff(jnp.sin(jnp.deg2rad(edges)))[..., 0] / 2
    # The modes ripple, which may open a speck of water inside a cap.
    belts = caps - fraction > _SPECK
    return jnp.where(belts[..., None], jnp.nan, edges), belts.any()


def warn_of_belts(
    edges: Float[Array, "*batch 2"], fraction: Float[Array, " *batch"]
) -> Float[Array, "*batch 2"]:
    """The edges, with NaN and a warning where ice parts the open water, so that two do not do."""
    edges, has_belts = _of_caps(edges, fraction)
    if not is_traced(has_belts) and has_belts:
        warn("ice_edge is NaN where the ice is a belt and not polar caps; see ice_fraction.")
    return edges


class ClimateRun(Record, Restartable):
    """What the runs of both models have."""

    model: Any
    solution: Solution

    def as_initial(self, start: float) -> Solution:
        return self.solution.ending_at(start)

    @property
    def end(self) -> float:
        return self.solution.grid.t1

    @property
    def time(self) -> Float[Array, " saved"]:
        """The saved times in years, starting with the initial one."""
        return self.solution.t

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if the run blew up or a parameter was out of range."""
        return self.solution.ok

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        return self.solution.message

    @abc.abstractmethod
    def to_xarray(self) -> "xarray.Dataset": ...

    @property
    def net_flux(self) -> Float[Array, " saved"]:
        """The global mean net radiation into the climate, in W m⁻², without the noise."""
        return _each_member(_net_flux, self)

    def __repr__(self) -> str:
        grid = self.solution.grid
        saved = self.solution.coefficients.shape[-2]
        span = f"years {grid.t0:g} to {grid.t1:g}"
        return f"{type(self).__name__}({span}, {saved} saved steps, {self.message})"


class Run(ClimateRun):
    """A `ZonalEBM`'s saved steps. Pass it to `run` as `initial` to continue it.

    Attributes:
        model: The model that was run.
        solution: The `Solution` of its equation.
    """

    @property
    def global_mean(self) -> Float[Array, " saved"]:
        """The global mean temperature in °C."""
        return self.solution.coefficients[..., 0]

    def temperature(self, latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "saved *points"]:
        """The temperature in °C at latitudes in degrees."""
        return self.solution.evaluate(sine_of(latitudes))

    def band_means(self, bounds: Any) -> Float[Array, "saved bands"]:
        """The area mean temperature over each `(south, north)` pair of latitudes."""
        return self.solution.coefficients @ band_matrix(self.model.space, bounds)

    @property
    def ice_edge(self) -> Float[Array, "saved 2"]:
        """The southern and northern ice edge in degrees: ±90 without ice, 0 for a snowball.

        They are where the temperature that the albedo sees falls to its `Tf`, or to −10 °C for
        an albedo that has none. They are NaN where a belt of ice parts the open water.
        """
        return warn_of_belts(*_each_member(_ice_cover, self))

    @property
    def ice_fraction(self) -> Float[Array, " saved"]:
        """The share of the globe under ice, wherever that is."""
        return _each_member(_ice_cover, self)[1]

    def to_xarray(
        self, latitudes: ArrayLike | None = None, *, dates: bool = False
    ) -> "xarray.Dataset":
        """The run as a CF dataset, by default at the centres of 90 bands of latitude.

        `time` counts days, so select by `year`. With `dates`, it holds dates of the 365-day
        calendar instead, which strings such as "2000-06" select.
        """
        from jebm.models.dataset import zonal_dataset

        return zonal_dataset(self, latitudes, dates)


def _each_member(function: Callable[[Any], PyTree], run: ClimateRun) -> PyTree:
    for _ in run.ok.shape:
        function = eqx.filter_vmap(function)
    return function(run)


def _ice_cover(run: Run) -> tuple[Float[Array, "saved 2"], Float[Array, " saved"]]:
    solution = run.solution
    return ice_cover_of(
        run.model, run.model.ice_temperature(solution.coefficients, solution.memory_coefficients)
    )


@compiled
def _net_flux(run: ClimateRun) -> Float[Array, " saved"]:
    """What heats the surface, plus what it passes on to the deep ocean."""
    model, solution, space = run.model, run.solution, run.model.space
    equation, ocean = model.equation, model.ocean_memory

    uniform = space.project(1.0)

    def flux(point: tuple[Array, Array, Any]) -> Array:
        s = State(space, *point)
        heating = uniform @ equation.tendency(s) / (uniform @ space.load(1.0))
        if ocean is None:
            return heating
        return heating + s.mean(ocean.coupling_at(model.sine(s.x)) * (s.u - s.memory["ocean"]))

    points = (solution.t, solution.coefficients, solution.memory_coefficients)
    return jax.lax.map(flux, points, batch_size=max(1, 2**14 // space.size))
