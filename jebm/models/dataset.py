"""Runs as xarray datasets that follow the CF conventions.

This is what `to_xarray` returns: the temperature and the diagnostics on a grid, for other tools to
read. Only that method and other users of xarray import this module, so `import jebm` need not.
"""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float

from jebm.core.messages import warn
from jebm.physics.sea_ice import SeaIce
from jebm.staging.capture import holds_user_code

if TYPE_CHECKING:
    from jebm.models.run import ClimateRun, Run
    from jebm.models.sphere_results import SphereRun

CONVENTIONS = {"Conventions": "CF-1.11", "source": "jebm"}
CELSIUS = {"units": "degC", "units_metadata": "temperature: on_scale"}
ANOMALY = {"units": "K", "units_metadata": "temperature: difference"}
LATITUDE = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
LONGITUDE = {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
_AXES = {"lat": LATITUDE, "lon": LONGITUDE}
# Dates are 64-bit counts of microseconds, which end 292,000 years from their origin.
_LAST_DATED_YEAR = 290_000


def time_coordinates(years: Float[np.ndarray, " time"]) -> dict[str, xr.Variable]:
    """CF time, in days because "years since" does not reopen, beside plain fractional years."""
    attributes = {
        "standard_name": "time",
        "units": "days since 0000-01-01",
        "calendar": "365_day",
        "axis": "T",
    }
    if np.abs(years).max() > _LAST_DATED_YEAR:
        # No origin brings a long run within reach of dates. CF's units ignore the case of this
        # word, but xarray does not, and so leaves the days as numbers instead of failing.
        attributes["units"] = "days SINCE 0000-01-01"
    year = {"long_name": "time in fractional years", "units": "common_year"}
    return {
        "time": xr.Variable("time", 365 * years, attributes),
        "year": xr.Variable("time", years, year),
    }


def finished(dataset: xr.Dataset, dates: bool = False, **attributes: str | int) -> xr.Dataset:
    """The dataset with its global attributes, and no fill value on coordinates, as CF asks."""
    if dates:
        if "since" not in dataset.time.attrs["units"]:
            raise ValueError(
                f"Dates reach only {_LAST_DATED_YEAR} years from the year 0; leave out dates=True "
                f"and select by year."
            )
        decoded = xr.decode_cf(dataset[["time"]], decode_times=xr.coders.CFDatetimeCoder(True))
        dataset = dataset.assign_coords(time=decoded.time.variable)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    # Without a time of day in the history, the same run gives the same dataset.
    return dataset.assign_attrs(CONVENTIONS, history="Computed by jebm", **attributes)


def _run_dataset(
    run: "ClimateRun",
    temperature: Float[Array, "*member time points"],
    global_mean: Float[Array, "*member time"],
    axes: dict[str, Float[np.ndarray, " n"]],
    diagnostics: bool,
) -> xr.Dataset:
    members = ("member",) * run.ok.ndim
    variables = {
        "temperature": (
            (*members, "time", *axes),
            np.asarray(temperature),
            {"standard_name": "surface_temperature", **CELSIUS},
        ),
        "global_mean": (
            (*members, "time"),
            np.asarray(global_mean),
            {"long_name": "global mean surface temperature", **CELSIUS},
        ),
        "ok": (members, np.asarray(run.ok), {"long_name": "whether the run succeeded"}),
    }
    coordinates = {name: xr.Variable(name, values, _AXES[name]) for name, values in axes.items()}
    dataset = xr.Dataset(variables, time_coordinates(run.times) | coordinates)
    try:
        return dataset.assign(_diagnostics(run, axes)) if diagnostics else dataset
    except (ValueError, TypeError) as error:
        if not holds_user_code(run.model):
            raise
        warn(f"The diagnostics are left out, since a part of your own fails on this grid: {error}")
        return dataset


_BUDGET = (
    "The forcing is neither shortwave nor longwave here. net_flux is the global mean of asr - olr "
    "+ heating_forcing + any other heating_*, plus the heat that the ocean and any reservoir keep."
)


def _flux(standard_name: str) -> dict[str, str]:
    return {"standard_name": standard_name, "units": "W m-2", "comment": _BUDGET}


def _diagnostics(run: "ClimateRun", axes: dict[str, Float[np.ndarray, " n"]]) -> xr.Dataset:
    """The net flux and, for a model with sunlight, its radiation, transport, ice and processes."""
    series = (*("member",) * run.ok.ndim, "time")
    local, where = (*series, *axes), np.meshgrid(*axes.values(), indexing="ij")
    flux = _flux("toa_net_downward_radiative_flux") | {"long_name": "global mean net flux"}
    found = {"net_flux": (series, run.net_flux, flux)}
    if not run.model.of_anomalies:
        transport = {"standard_name": "northward_atmosphere_heat_transport", "units": "PW"}
        found |= {
            "asr": (local, run.asr(*where), _flux("toa_net_downward_shortwave_flux")),
            "olr": (local, run.olr(*where), _flux("toa_outgoing_longwave_flux")),
            "albedo": (
                local,
                run.albedo(*where),
                {"standard_name": "planetary_albedo", "units": "1"},
            ),
            "heat_transport": ((*series, "lat"), run.heat_transport(axes["lat"]), transport),
            "ice_fraction": (
                series,
                run.ice_fraction,
                {"long_name": "share of the globe under ice", "units": "1"},
            ),
        }
    for name in run.model.all_processes.keys() - {"shortwave", "longwave"}:
        attributes = {"long_name": f"heating by {name}", "units": "W m-2"}
        found[f"heating_{name}"] = (local, run.heating(name, *where), attributes)
    if any(isinstance(process, SeaIce) for process in run.model.processes.values()):
        attributes = {"standard_name": "sea_ice_thickness", "units": "m"}
        found["ice_thickness"] = (local, run.ice_thickness(*where), attributes)
    return xr.Dataset({n: (dims, np.asarray(v), a) for n, (dims, v, a) in sorted(found.items())})


def _axis(
    given: ArrayLike | None, start: float, stop: float, spacing: float
) -> Float[np.ndarray, " n"]:
    """The given coordinates, or else the centres of even cells from `start` to `stop`."""
    return (
        np.arange(start + spacing / 2, stop, spacing)
        if given is None
        else np.array(given, float, ndmin=1)
    )


def zonal_dataset(
    run: "Run", latitudes: ArrayLike | None, dates: bool, diagnostics: bool
) -> xr.Dataset:
    lat = _axis(latitudes, -90, 90, 2)
    dataset = _run_dataset(run, run.temperature(lat), run.global_mean, {"lat": lat}, diagnostics)
    if run.model.of_anomalies:
        anomalies = {
            name: dataset[name].assign_attrs(ANOMALY) for name in ("temperature", "global_mean")
        }
        anomalies["temperature"].attrs["standard_name"] = "surface_temperature_anomaly"
        title = "Global energy balance model run"
        return finished(dataset.assign(anomalies), dates, title=title, status=run.message)
    attributes = {"long_name": "latitude of the ice edge", "units": "degree"}
    edges = ((*dataset.global_mean.dims, "hemisphere"), np.asarray(run.ice_edge), attributes)
    dataset = dataset.assign(ice_edge=edges).assign_coords(
        hemisphere=("hemisphere", ["south", "north"], {"long_name": "hemisphere"})
    )
    return finished(dataset, dates, title="Zonal energy balance model run", status=run.message)


def sphere_dataset(
    run: "SphereRun",
    latitudes: ArrayLike | None,
    longitudes: ArrayLike | None,
    dates: bool,
    diagnostics: bool,
) -> xr.Dataset:
    axes = {"lat": _axis(latitudes, -90, 90, 2.5), "lon": _axis(longitudes, 0, 360, 2.5)}
    temperature = run.model.space.to_grid(run.coefficients, *axes.values())
    dataset = _run_dataset(run, temperature, run.global_mean, axes, diagnostics)
    title = "Energy balance model run on the sphere"
    return finished(dataset, dates, title=title, status=run.message)
