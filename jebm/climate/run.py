"""The result of running a climate model."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jebm.climate.model import Restartable
from jebm.equation import State
from jebm.parameters import Domain, Record, require
from jebm.solution import Solution
from jebm.spaces.legendre import Legendre
from jebm.spaces.panels import crossings, panels
from jebm.tracing import compiled

if TYPE_CHECKING:
    import xarray

LATITUDES = Domain(-90.0, 90.0)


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
    return (space._basis(north, -1) - space._basis(south, -1)) / (north - south)


@compiled
def ice_edges(model: Any, seen: Float[Array, "*batch size"]) -> Float[Array, "*batch 2"]:
    """The ends of the ice-free belt around the warmest latitude."""
    space, freezing = model.space, getattr(model.albedo, "Tf", -10.0)
    rule = panels(space)

    def edges(coefficients: Float[Array, " size"]) -> Float[Array, " 2"]:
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
        return jnp.where(jnp.isfinite(coefficients).all(), degrees, jnp.nan)

    flat = jax.lax.map(edges, seen.reshape(-1, space.size), batch_size=1024)
    return flat.reshape(*seen.shape[:-1], 2)


class ClimateRun(Record, Restartable):
    """What the runs of both models have."""

    model: Any
    solution: Solution

    def _initial(self, start: float) -> Solution:
        return self.solution._ending_at(start)

    @property
    def _end(self) -> float:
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
        an albedo that has none.
        """
        return _each_member(_ice_edge, self)

    def to_xarray(
        self, latitudes: ArrayLike | None = None, *, dates: bool = False
    ) -> "xarray.Dataset":
        """The run as a CF dataset, by default at the centres of 90 bands of latitude.

        `time` counts days, so select by `year`. With `dates`, it holds dates of the 365-day
        calendar instead, which strings such as "2000-06" select.
        """
        from jebm.climate.dataset import zonal_dataset

        return zonal_dataset(self, latitudes, dates)


def _each_member(function: Callable[[Any], Array], run: ClimateRun) -> Array:
    for _ in run.ok.shape:
        function = eqx.filter_vmap(function)
    return function(run)


def _ice_edge(run: Run) -> Float[Array, "saved 2"]:
    solution = run.solution
    return ice_edges(
        run.model, run.model._seen(solution.coefficients, solution.memory_coefficients)
    )


@compiled
def _net_flux(run: ClimateRun) -> Float[Array, " saved"]:
    """What heats the surface, plus what it passes on to the deep ocean."""
    model, solution, space = run.model, run.solution, run.model.space
    equation, ocean = model.equation, model.ocean_memory

    uniform = space._project(1.0)

    def flux(point: tuple[Array, Array, Any]) -> Array:
        s = State(space, *point)
        heating = uniform @ equation._tendency(s) / (uniform @ space.load(1.0))
        if ocean is None:
            return heating
        return heating + s.mean(ocean._coupling_at(model._sine(s.x)) * (s.u - s.memory["ocean"]))

    points = (solution.t, solution.coefficients, solution.memory_coefficients)
    return jax.lax.map(flux, points, batch_size=max(1, 2**14 // space.size))
