"""`sensitivity_map`: where a local change matters."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import FINITE, is_traced, require
from jebm.core.tracing import compiled
from jebm.models.base import EnergyBalance
from jebm.models.dataset import LATITUDE, LONGITUDE
from jebm.spaces.base import Space
from jebm.studies.perturbation import KINDS, Perturbation
from jebm.studies.sensitivity import checked_derivatives


@compiled
def _densities(space: Space, derivatives: Float[Array, "n size"]) -> Float[Array, "n size"]:
    """The coefficients of the functions whose global means against the basis are `derivatives`."""
    area = space.uniform @ space.load(1.0)
    return area * jax.lax.map(space.matrix(1.0, 0.0).solve, derivatives)


def _axis(name: str, given: ArrayLike | Sequence[float]) -> Float[np.ndarray, " n"]:
    require(name, given, FINITE)
    values = np.atleast_1d(np.asarray(given, float))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a list of numbers, but has the shape {values.shape}.")
    return values


def _years(given: Sequence[int]) -> Float[np.ndarray, " years"]:
    years = _axis("years", given) if np.ndim(given) else None
    if years is None or (years % 1).any() or (np.diff(years) < 1).any():
        raise ValueError("years must be increasing whole years, such as range(2000, 2050).")
    return years


def _require_kind(model: EnergyBalance, kind: str) -> None:
    if not hasattr(model, "all_processes"):
        raise ValueError(f"model must be a climate model, but is a {type(model).__name__}.")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, but is {kind!r}.")
    if KINDS[kind].process not in model.all_processes:
        needed = "sunlight" if kind == "albedo" else "an ocean_memory, whose coupling may be 0"
        raise ValueError(f"This model has no {kind} to change; that takes a model with {needed}.")


def sensitivity_map(
    model: EnergyBalance,
    output: Callable[[PyTree], ArrayLike],
    kind: str = "forcing",
    *,
    years: Sequence[int] | None = None,
    latitudes: ArrayLike | None = None,
    longitudes: ArrayLike | None = None,
) -> xr.DataArray:
    """The derivative of `output(model)` with respect to a local change, per unit of global mean.

    A small change δ(x) changes the output by the area-weighted mean of map × δ. One backward pass
    gives the whole map, over `lat` and on the sphere `lon`. `jebm.plot.sensitivity_map` draws it.

    Args:
        model: A zonal, spherical or global model.
        output: Maps a model to a number, or to an array, whose axes come first in the result.
        kind: What changes: "forcing", "albedo", "feedback" (B) or "ocean coupling" (γ).
        years: Gives a map for a change during each of these years alone, along `year`. By default
            the change holds at all times. An equilibrium feels the change of its own year.
        latitudes: Where to give the map, in degrees. By default at every degree.
        longitudes: Likewise, on the sphere.
    """
    _require_kind(model, kind)
    space = model.space
    lat = np.arange(-90.0, 91) if latitudes is None else _axis("latitudes", latitudes)
    axes: dict[str, tuple] = {"lat": ("lat", lat, LATITUDE)}
    if space.x.ndim == 1:
        x, shape = model.positions(lat, longitudes)
    else:
        lon = np.arange(360.0) if longitudes is None else _axis("longitudes", longitudes)
        axes["lon"] = ("lon", lon, LONGITUDE)
        x, shape = model.positions(lat[:, None], lon[None])
    periods = None if years is None else tuple(_years(years).tolist())
    if periods is not None:
        axes = {"year": ("year", np.array(periods, int))} | axes
    zero = jnp.zeros((space.size,) if periods is None else (len(periods), space.size))

    # The name is longer than any of the model's own, so it takes the place of none.
    name = "_".join(["perturbation", *model.processes])
    probed = model.changed(processes=model.processes | {name: Perturbation(zero, kind, periods)})
    path = f"processes.{name}.change"
    derivatives, result = checked_derivatives(probed, output, {path: zero})
    if is_traced(result):
        raise ValueError(
            "A labelled map needs concrete values; call it outside jit, vmap and grad."
        )
    if not np.isfinite(derivatives[path]).all():
        raise ValueError(f"The derivative of output in the {kind} is not finite for this model.")
    densities = _densities(space, derivatives[path].reshape(-1, space.size))
    values = np.asarray(space.evaluate(densities, x, False))
    own = ["output"] if result.ndim == 1 else [f"output_{i}" for i in range(result.ndim)]
    return xr.DataArray(
        values.reshape(derivatives[path].shape[:-1] + shape),
        axes,
        [*own, *axes],
        "sensitivity",
        {"long_name": f"Response per {KINDS[kind].unit}", "kind": kind},
    )
