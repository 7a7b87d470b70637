"""Observations of one quantity, from any of the forms in which users have them.

All become a `Series`: means over evenly spaced periods and over bands of latitude. Files and tables
go through the quantity's reader, and plain arrays and grids are labelled here. A gain of heat is a
series of one period that counts from an earlier year. A map is sampled at Fibonacci's lattice,
which has one point in each of many bands of equal area, so it is a series like any other, in which
each band also has a longitude.
"""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, Bool, Float

from jebm.calibration.simulation import Banded, Bounds, Periods, area_weights, band_bounds
from jebm.core.parameters import FINITE, POSITIVE, as_count, as_static, require
from jebm.data.tables.flux import read_flux
from jebm.data.tables.heat import extent_of, read_heat_content
from jebm.data.tables.ice import read_ice_edge
from jebm.data.tables.sources import Source
from jebm.data.tables.table import GLOBE, band_name
from jebm.data.tables.temperature import read_temperature
from jebm.physics.ocean import Depths, as_layer
from jebm.physics.series import is_dated, mid_periods, years_of_dates
from jebm.spaces.icosphere import Gridded, unit_vectors

Observed: TypeAlias = Source | ArrayLike | Sequence[float]

UNITS = {"temperature": "K", "net_flux": "W m-2", "heat_content": "ZJ", "ice_edge": "degree"}
_READERS: dict[str, Callable[[Source], xr.DataArray]] = {
    "temperature": read_temperature,
    "net_flux": read_flux,
    "heat_content": read_heat_content,
    "ice_edge": read_ice_edge,
}
# Absolute temperatures above this are in kelvin.
_KELVIN = 150
_GOLDEN_ANGLE = 180 * (3 - 5**0.5)
# A grid is averaged into bands of ten degrees, since finer ones add unknown errors and no news.
_GRID_EDGES = np.arange(90.0, -91.0, -10.0)


class _Gain(NamedTuple):
    first: int
    last: int
    value: float
    sigma: float


class HeatGain(_Gain):
    """The heat that the Earth, or a part of its ocean, gained from one year's mean to another's.

    It is a named tuple of its first four arguments, which programs may unpack.

    Args:
        first: The earlier year.
        last: The later year.
        value: The gain in ZJ.
        sigma: Its standard error.
        depths: The top and the bottom of that part in metres, with `None` for the sea floor.
    """

    depths: tuple[float, float | None] | None = None

    def __new__(
        cls,
        first: int,
        last: int,
        value: float,
        sigma: float,
        depths: tuple[float, float | None] | None = None,
    ) -> Self:
        gain = super().__new__(cls, first, last, value, sigma)
        gain.depths = depths
        return gain

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | ({} if self.depths is None else {"depths": self.depths})

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, tuple)
            and [*self] == [*other]
            and self.depths == getattr(other, "depths", None)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return f"HeatGain({', '.join(f'{key}={v!r}' for key, v in self._asdict().items())})"


# From Forster et al., "Indicators of Global Climate Change". They give ±108.5 ZJ as a 90% range.
ASSESSED_GAIN = HeatGain(1971, 2020, 465.3, 108.5 / 1.645)
ASSESSED_LAYERS = (
    HeatGain(1971, 2020, 270, 48, (0, 700)),
    HeatGain(1971, 2020, 132, 21, (700, 2000)),
    HeatGain(1971, 2020, 33, 10, (2000, None)),
)
ASSESSED = {"assessed": ASSESSED_GAIN, "assessed-layers": ASSESSED_LAYERS}


@dataclasses.dataclass(frozen=True)
class Series:
    """Means of one quantity over evenly spaced periods, and over bands of latitude.

    Attributes:
        data: Over `(time, band)`, labelled as `read_temperature` does it.
        step: The length of a period in years.
        since: For a gain, the year whose mean it is counted from.
    """

    quantity: str
    data: xr.DataArray
    step: float
    since: float | None = None

    @property
    def time(self) -> Float[np.ndarray, " time"]:
        return self.data.time.values

    @property
    def bounds(self) -> Bounds:
        return band_bounds(self.data)

    @property
    def depths(self) -> Depths | None:
        """For the heat of a part of the ocean."""
        given = self.data.attrs.get("depths")
        return None if given is None else as_layer("depths", given)

    @property
    def is_map(self) -> bool:
        """Whether each band is one point, at the coordinates `lat` and `lon`."""
        return {"lat", "lon"} <= set(self.data.coords) and self.data.lon.dims == ("band",)

    @property
    def periods(self) -> Periods:
        edges = np.append(self.time - self.step / 2, self.time[-1] + self.step / 2)
        return np.column_stack([edges[:-1], edges[1:]])

    @property
    def span(self) -> tuple[float, float]:
        first, last = self.periods[0, 0], self.periods[-1, 1]
        return float(first if self.since is None else self.since), float(last)

    @property
    def sigma(self) -> Banded | None:
        if "sigma" not in self.data.coords:
            return None
        return self.data.sigma.broadcast_like(self.data).transpose(*self.data.dims).values

    def rows_until(self, until: float | None) -> Bool[np.ndarray, " time"]:
        """The periods that are over by the end of that year."""
        return self.periods[:, 1] <= (np.inf if until is None else np.floor(until) + 1.01)

    def _grouped(self, group: np.ndarray, time: np.ndarray, step: float, whole: bool) -> Self:
        """The mean of each group of rows. With `whole`, a group needs a year of values."""

        def means(table: Banded) -> Banded:
            frame = pd.DataFrame(table).groupby(group)
            enough = frame.count() >= (round(1 / self.step) if whole else 1)
            return frame.mean().where(enough).reindex(range(len(time))).to_numpy()

        # Errors of neighbouring months are far from independent, so they do not average out.
        sigma = None if self.sigma is None else means(self.sigma)
        data = _as_record(self.quantity, time, means(self.data.values), self.bounds, sigma)
        return dataclasses.replace(self, data=data.assign_attrs(self.data.attrs), step=step)

    def annual(self) -> Self:
        """The means of the calendar years, with NaN for those that lack a month."""
        if self.step > 0.99:
            return self
        years = np.floor(self.time).astype(int)
        return self._grouped(years - years[0], np.arange(years[0], years[-1] + 1) + 0.5, 1.0, True)

    def climatology(self) -> Self:
        """The mean of each calendar month, or of all years if the series has no months."""
        count = max(round(1 / self.step), 1)
        season = np.floor(count * (self.time % 1)).astype(int)
        return self._grouped(season, (np.arange(count) + 0.5) / count, 1 / count, False)


def _as_record(
    quantity: str, time: np.ndarray, values: Banded, bounds: Bounds, sigma: Banded | None = None
) -> xr.DataArray:
    coordinates = {
        "time": time,
        "band": [band_name(*band) for band in bounds],
        "south": ("band", bounds[:, 0]),
        "north": ("band", bounds[:, 1]),
    }
    if sigma is not None:
        coordinates["sigma"] = (("time", "band"), sigma)
    return xr.DataArray(values, coordinates, ("time", "band"), quantity, {"units": UNITS[quantity]})


def gain_series(gain: HeatGain) -> Series:
    first, last, value = (as_static(f"HeatGain's {n}", getattr(gain, n)) for n in gain._fields[:3])
    sigma = as_static("HeatGain's sigma", gain.sigma, POSITIVE)
    if last <= first:
        raise ValueError(f"A HeatGain must end after it starts, not go from {first:g} to {last:g}.")
    time, globe = np.array([last + 0.5]), np.array([GLOBE])
    data = _as_record("heat_content", time, np.array([[value]]), globe, np.array([[sigma]]))
    depths = None if gain.depths is None else as_layer("HeatGain's depths", gain.depths)
    return Series("heat_content", data.assign_attrs(extent_of(depths)), 1.0, first)


def _zonal_means(field: xr.DataArray, name: str) -> tuple[xr.DataArray, Bounds]:
    """The rows of a grid as bands: each row's own, or wider ones that they cover by area."""
    field = field.mean([d for d in field.dims if d in ("lon", "longitude")]).sortby(name)
    centres = field[name].values.astype(float)
    if len(centres) < 2:
        raise ValueError("One latitude makes no band; pass an array with bands=[(south, north)].")
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.clip([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]], -90, 90)
    cells = np.column_stack([edges[:-1], edges[1:]])
    bounds = cells[::-1]
    if len(cells) >= len(_GRID_EDGES):
        wide = np.clip(np.column_stack([_GRID_EDGES[1:], _GRID_EDGES[:-1]]), edges[0], edges[-1])
        bounds = wide[wide[:, 0] < wide[:, 1]]
    shares = np.array([area_weights(np.clip(cells, *band)) for band in bounds])
    return field.weighted(xr.DataArray(shares, dims=("band", name))).mean(name), bounds


def _from_labelled(
    quantity: str, data: xr.DataArray
) -> tuple[np.ndarray | None, np.ndarray, Bounds | None]:
    """The times if it has any, the values, and the bands if it has any."""
    bounds = None
    if latitude := next((str(d) for d in data.dims if d in ("lat", "latitude")), None):
        data, bounds = _zonal_means(data, latitude)
    elif {"south", "north"} <= set(data.coords):
        bounds = band_bounds(data)
    rows = [d for d in data.dims if d != "band" and data.sizes[d] > 1]
    if len(rows) > 1 and bounds is not None:
        raise ValueError(f"{quantity} has the dimensions {data.dims}; keep time and latitude only.")
    if not rows:
        return None, data.values.reshape(1, -1), bounds
    rows.sort(key=lambda dimension: dimension not in ("time", "year", "month"))
    values = data.transpose(*rows, ...).values.reshape(data.sizes[rows[0]], -1)
    if rows[0] == "month" or rows[0] not in data.coords:
        return None, values, bounds
    return data[rows[0]].values, values, bounds


def _evenly_spaced(quantity: str, stamps: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles of all periods from the first to the last, and the place of each row."""
    if len(stamps) != rows:
        raise ValueError(f"{quantity} has {rows} rows, but time has {len(stamps)} entries.")
    time = years_of_dates(stamps) if is_dated(stamps) else mid_periods(np.asarray(stamps, float))
    require("time", time, FINITE)
    step = np.diff(time).min() if rows > 1 else 1.0
    position = (time - time[0]) / step if step > 0 else np.full(rows, 0.5)
    index = np.round(position).astype(int)
    if np.abs(position - index).max() > 0.05 or index[-1] > 1000 * rows:
        raise ValueError(f"The times of {quantity} must increase evenly, in months or years.")
    return np.linspace(time[0], time[-1], index[-1] + 1), index


def _from_array(
    quantity: str, given: Observed, stamps: ArrayLike | None, bands: ArrayLike | None, cycle: bool
) -> xr.DataArray:
    """Plain numbers, checked and labelled. With `cycle` they may be the months of no one year."""
    try:
        values: Banded = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"{quantity} must be numbers, a file, or a pandas or xarray object."
        ) from None
    if values.ndim > 2 or not values.size or np.isinf(values).any():
        raise ValueError(f"{quantity} must be finite or NaN, over time or over (time, band).")
    values = values.reshape(len(np.atleast_1d(values)), -1)
    bounds = np.array([GLOBE] if bands is None else bands, dtype=float)
    if quantity == "ice_edge" and bands is None:
        south = np.ma.masked_invalid(values).mean(axis=0).filled(0) < 0
        bounds = np.where(south[:, None], [-90.0, 0.0], [0.0, 90.0])
    if bounds.shape != (values.shape[1], 2) or (bounds[:, 0] >= bounds[:, 1]).any():
        raise ValueError(
            f"{quantity} has {values.shape[1]} columns, so it needs as many (south, north) pairs "
            f"in bands=; only temperature may have bands."
        )
    if cycle and len(values) in (1, 12) and (stamps is None or not is_dated(stamps)):
        return _as_record(quantity, (np.arange(len(values)) + 0.5) / len(values), values, bounds)
    if cycle and stamps is None:
        raise ValueError(f"A climatology has 12 months, but {quantity} has {len(values)} rows.")
    stamps = np.arange(len(values)) if stamps is None else np.asarray(stamps)
    time, index = _evenly_spaced(quantity, stamps, len(values))
    even = np.full((len(time), values.shape[1]), np.nan)
    even[index] = values
    return _as_record(quantity, time, even, bounds)


def _is_read(data: object) -> bool:
    """Whether it is shaped and labelled as the readers give it."""
    return (
        isinstance(data, xr.DataArray)
        and data.dims == ("time", "band")
        and {"time", "south", "north"} <= set(data.coords)
        and data.time.dtype.kind == "f"
        and (len(data) < 3 or np.ptp(np.diff(data.time)) < 0.25 * np.diff(data.time).min())
    )


def series_of(
    quantity: str,
    given: Observed,
    time: ArrayLike | None,
    bands: ArrayLike | None,
    absolute: bool,
    climatology: bool,
) -> Series:
    """`time` and `bands` label a plain array. `absolute` temperatures are no anomalies."""
    # `read_temperature` gives only anomalies, and no reader takes months without years.
    unread = (quantity == "temperature" and absolute) or (
        climatology and getattr(given, "shape", None) == (12,)
    )
    if unread and isinstance(given, pd.Series):
        given = xr.DataArray(given.to_numpy(), {"time": given.index})
    is_source = isinstance(given, str | os.PathLike | xr.Dataset | pd.DataFrame | pd.Series)
    if unread and is_source:
        raise ValueError(
            "Pass absolute temperatures as an array, a pandas Series or a DataArray, such as "
            "xarray.open_dataset(path).air."
        )
    if isinstance(given, xr.DataArray) and _is_read(given):
        data = given
    elif isinstance(given, xr.DataArray) and (unread or given.ndim > 1 or not given.coords):
        stamps, values, bounds = _from_labelled(quantity, given)
        time, bands = time if stamps is None else stamps, bands if bounds is None else bounds
        data = _from_array(quantity, values, time, bands, climatology)
        if "sigma" in given.coords:
            known = given.copy(data=given.sigma.broadcast_like(given).transpose(*given.dims))
            sigma = _from_array(
                quantity, _from_labelled(quantity, known)[1], time, bands, climatology
            )
            data = data.assign_coords(sigma=sigma.variable)
        data.attrs |= {
            key: value for key, value in given.attrs.items() if key in ("share", "depths")
        }
    elif is_source or isinstance(given, xr.DataArray):
        data = _READERS[quantity](given)
    else:
        data = _from_array(quantity, given, time, bands, climatology)
    if data.isnull().all():
        raise ValueError(f"{quantity} has no values: all of them are missing.")
    if quantity == "temperature" and absolute and data.min() > _KELVIN:
        data = data.copy(data=data.values - 273.15)
    stamps = data.time.values
    step = (stamps[-1] - stamps[0]) / (len(stamps) - 1) if len(stamps) > 1 else 1.0
    series = Series(quantity, data, float(step))
    return series.climatology() if climatology else series


def map_series(field: Observed | None, points: int, climatology: bool) -> Series:
    """A gridded climatology of temperature at so many evenly spread points."""
    count = as_count("points", points, 12, 100_000)
    if not climatology or not isinstance(field, xr.DataArray):
        raise ValueError("points needs climatology=True, and a temperature from jebm.read_field.")
    if set(field.dims) - {"lat", "lon", "month"} or field.sizes.get("month", 12) != 12:
        raise ValueError("With points, temperature must be over lat, lon and 12 months or none.")
    edges = np.degrees(np.arcsin(np.linspace(1, -1, 2 * count + 1)))
    latitudes, longitudes = edges[1::2], _GOLDEN_ANGLE * np.arange(count) % 360
    maps = field.sortby("month").transpose("month", ...) if "month" in field.dims else [field]
    x = unit_vectors(latitudes, longitudes)
    values = np.array([Gridded.of("temperature", one)(x) for one in maps])
    bounds = np.column_stack([edges[2::2], edges[:-1:2]])
    series = series_of("temperature", values, None, bounds, True, True)
    places = {"lat": ("band", latitudes), "lon": ("band", longitudes)}
    return Series(series.quantity, series.data.assign_coords(places), series.step)
