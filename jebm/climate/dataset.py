"""Runs as xarray datasets that follow the CF conventions."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

CONVENTIONS = {"Conventions": "CF-1.11", "source": "jebm"}
CELSIUS = {"units": "degC", "units_metadata": "temperature: on_scale"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
_AXES = {
    "lat": LATITUDE,
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
}


def time_coordinates(years: Float[np.ndarray, " time"]) -> dict[str, Any]:
    """CF time, in days because "years since" does not reopen, beside plain fractional years."""
    attributes = {
        "standard_name": "time",
        "units": "days since 0000-01-01",
        "calendar": "365_day",
        "axis": "T",
    }
    return {
        "time": ("time", 365 * years, attributes),
        "year": ("time", years, {"long_name": "time in fractional years", "units": "common_year"}),
    }


def finished(dataset: xr.Dataset, **attributes: Any) -> xr.Dataset:
    """The dataset with its global attributes, and no fill value on coordinates, as CF asks."""
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    return dataset.assign_attrs(CONVENTIONS, **attributes)


def _run_dataset(run: Any, title: str, temperature: Any, axes: dict[str, Any]) -> xr.Dataset:
    members = ("member",) * run.ok.ndim
    variables = {
        "temperature": (
            (*members, "time", *axes),
            np.asarray(temperature),
            {"standard_name": "surface_temperature", **CELSIUS},
        ),
        "global_mean": (
            (*members, "time"),
            np.asarray(run.global_mean),
            {"long_name": "global mean surface temperature", **CELSIUS},
        ),
        "ok": (members, np.asarray(run.ok), {"long_name": "whether the run succeeded"}),
    }
    coordinates = {name: (name, values, _AXES[name]) for name, values in axes.items()}
    dataset = xr.Dataset(variables, time_coordinates(run.solution._times) | coordinates)
    return finished(dataset, title=title, status=run.message)


def _axis(given: Any, start: float, stop: float, spacing: float) -> Float[np.ndarray, " n"]:
    return (
        np.arange(start + spacing / 2, stop, spacing)
        if given is None
        else np.array(given, float, ndmin=1)
    )


def zonal_dataset(run: Any, latitudes: Any) -> xr.Dataset:
    latitudes = _axis(latitudes, -90, 90, 2)
    dataset = _run_dataset(
        run, "Zonal energy balance model run", run.temperature(latitudes), {"lat": latitudes}
    )
    attributes = {"long_name": "latitude of the ice edge", "units": "degree"}
    edges = ((*dataset.global_mean.dims, "hemisphere"), np.asarray(run.ice_edge), attributes)
    return dataset.assign(ice_edge=edges).assign_coords(
        hemisphere=("hemisphere", ["south", "north"], {"long_name": "hemisphere"})
    )


def sphere_dataset(run: Any, latitudes: Any, longitudes: Any) -> xr.Dataset:
    axes = {"lat": _axis(latitudes, -90, 90, 2.5), "lon": _axis(longitudes, 0, 360, 2.5)}
    temperature = run.model.space.to_grid(run.solution.coefficients, *axes.values())
    return _run_dataset(run, "Energy balance model run on the sphere", temperature, axes)
