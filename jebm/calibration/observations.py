"""Observations of one quantity, from any of the forms in which users have them.

All become a `Series`: means over evenly spaced periods and over bands of latitude. Files, tables
and labelled series go through the quantity's reader. Plain arrays and grids of temperature are
labelled here, and get their unit, sign and extent from the same `understood` as the readers'. A
gain of heat is a series of one period that counts from an earlier year. A map is sampled at
Fibonacci's lattice, which has one point in each of many bands of equal area, so it is a series like
any other, in which each band also has a longitude.
"""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, Bool, Float

from jebm.calibration.simulation import Banded, Bounds, Periods, area_weights, band_bounds
from jebm.core.parameters import FINITE, POSITIVE, as_count, as_static, require
from jebm.data.netcdf.cf import unpacked
from jebm.data.tables.flux import FLUX_LIKE, read_flux
from jebm.data.tables.heat import read_heat_content
from jebm.data.tables.ice import read_ice_edge
from jebm.data.tables.meaning import UNITS, extent_of, reading_line, understood
from jebm.data.tables.record import as_record, extent_in_latitude, is_read
from jebm.data.tables.sources import Source, attributes_of, open_table, without_fills
from jebm.data.tables.table import GLOBE, Description, Table, is_time_name, spoken
from jebm.data.tables.temperature import read_temperature
from jebm.data.tables.timeline import month_lengths, timeline_of
from jebm.physics.ocean import Depths, as_layer, depths_text
from jebm.physics.series import is_dated, mid_periods, years_of_dates
from jebm.spaces.icosphere import Gridded, unit_vectors

Observed: TypeAlias = Source | ArrayLike | Sequence[float]

# What only a reader can take.
SOURCES = str | os.PathLike | xr.Dataset | pd.DataFrame | pd.Series | Table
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


# From Forster et al., "Indicators of Global Climate Change", in the edition whose ocean reaches
# 2024. Each error joins those of the two years, and the Earth's is that of its ocean.
ASSESSED_GAIN = HeatGain(1971, 2020, 476.2, 72.5)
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

    @functools.cached_property
    def time(self) -> Float[np.ndarray, " time"]:
        return self.data.time.values

    @functools.cached_property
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

    @functools.cached_property
    def periods(self) -> Periods:
        if "start" in self.data.coords:
            return np.column_stack([self.data.start, self.data.end])
        edges = np.append(self.time - self.step / 2, self.time[-1] + self.step / 2)
        return np.column_stack([edges[:-1], edges[1:]])

    @property
    def span(self) -> tuple[float, float]:
        first, last = self.periods[0, 0], self.periods[-1, 1]
        return float(first if self.since is None else self.since), float(last)

    @functools.cached_property
    def sigma(self) -> Banded | None:
        if "sigma" not in self.data.coords:
            return None
        return self.data.sigma.broadcast_like(self.data).transpose(*self.data.dims).values

    @property
    def unused_flux(self) -> str:
        """The end of its reading, if its source has columns of flux and none is fitted."""
        unused = self.data.attrs.get("reading", "").partition("; unused: ")[2]
        has_flux = any(re.search(FLUX_LIKE, spoken(n)) for n in re.findall("'(.*?)'", unused))
        return "; no flux is fitted (give the net flux, or all of rsdt, rsut and rlut)" * has_flux

    def amended(self, part: str, words: str) -> Self:
        """With one part of its reading replaced."""
        reading = re.sub(f"(?<=; {part}: )[^;]*", words, self.data.attrs.get("reading", ""))
        return dataclasses.replace(self, data=self.data.assign_attrs(reading=reading))

    def rows_until(self, until: float | None) -> Bool[np.ndarray, " time"]:
        """The periods that are over by the end of that year."""
        return self.periods[:, 1] <= (np.inf if until is None else np.floor(until) + 1.01)

    def _grouped(self, group: np.ndarray, time: np.ndarray, step: float, whole: bool) -> Self:
        """The mean of each group of rows. With `whole`, a group needs a year of values."""
        days = np.ones((len(self.time), 1))
        if whole and round(1 / self.step) == 12:
            days = month_lengths(self.time, self.data.attrs.get("calendar", "standard"))[:, None]

        def means(table: Banded) -> Banded:
            present = np.isfinite(table)
            parts = days * table, days * present, present
            total, weight, count = (pd.DataFrame(part).groupby(group).sum() for part in parts)
            enough = count >= (round(1 / self.step) if whole else 1)
            return (total / weight).where(enough).reindex(range(len(time))).to_numpy()

        # Errors of neighbouring months are far from independent, so they do not average out.
        sigma = None if self.sigma is None else means(self.sigma)
        data = as_record(self.quantity, time, means(self.data.values), self.bounds, sigma)
        return dataclasses.replace(self, data=data.assign_attrs(self.data.attrs), step=step)

    def annual(self, since: float = 0.0) -> Self:
        """The means of whole years, with NaN for those that lack a month, counted from `since`."""
        if self.step > 0.99:
            return self
        years = np.floor(self.time - since).astype(int)
        middles = since + np.arange(years[0], years[-1] + 1) + 0.5
        return self._grouped(years - years[0], middles, 1.0, True)

    def climatology(self) -> Self:
        """The mean of each calendar month, or of all years if the series has no months."""
        count = max(round(1 / self.step), 1)
        season = np.floor(count * (self.time % 1)).astype(int)
        return self._grouped(season, (np.arange(count) + 0.5) / count, 1 / count, False)


def gain_series(gain: HeatGain) -> Series:
    first, last, value = (as_static(f"HeatGain's {n}", getattr(gain, n)) for n in gain._fields[:3])
    sigma = as_static("HeatGain's sigma", gain.sigma, POSITIVE)
    if last <= first:
        raise ValueError(f"A HeatGain must end after it starts, not go from {first:g} to {last:g}.")
    time, globe = np.array([last + 0.5]), np.array([GLOBE])
    data = as_record("heat_content", time, np.array([[value]]), globe, np.array([[sigma]]))
    depths = None if gain.depths is None else as_layer("HeatGain's depths", gain.depths)
    is_cited = gain in (ASSESSED_GAIN, *ASSESSED_LAYERS)
    parts = {
        "quantity": f"a gain of {value:g} ZJ (option)",
        "time": f"{first:g} to {last:g} (option)",
        "extent": f"{depths_text(depths)} (option)" if depths else "the whole Earth (default)",
        "errors": f"{sigma:g} ZJ (option)",
    }
    reading = reading_line("Indicators of Global Climate Change" if is_cited else "HeatGain", parts)
    return Series("heat_content", data.assign_attrs(extent_of(depths), reading=reading), 1.0, first)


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
    # In older versions of xarray, a weighted mean drops the units of the time axis.
    bounds, coordinates = None, data.coords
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
    if rows[0] == "month" or rows[0] not in coordinates:
        return None, values, bounds
    axis = coordinates[rows[0]]
    if axis.dtype.kind in "fiu" and (
        axis.attrs.keys() & {"units", "long_name"} or "year" in axis.coords
    ):
        # These numbers need not be years, and the readers know what they are.
        timeline = timeline_of(
            open_table(axis.copy(data=np.ones(len(axis))).rename("one"))[0], None
        )
        return timeline.time, np.column_stack([*map(timeline.by_period, values.T)]), bounds
    return axis.values, values, bounds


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
        return as_record(quantity, (np.arange(len(values)) + 0.5) / len(values), values, bounds)
    if cycle and stamps is None:
        raise ValueError(f"A climatology has 12 months, but {quantity} has {len(values)} rows.")
    stamps = np.arange(len(values)) if stamps is None else np.asarray(stamps)
    time, index = _evenly_spaced(quantity, stamps, len(values))
    even = np.full((len(time), values.shape[1]), np.nan)
    even[index] = values
    return as_record(quantity, time, even, bounds)


def _understood(
    quantity: str, given: Observed, data: xr.DataArray, own_time: bool, own_bands: bool
) -> xr.DataArray:
    """An array's record, in the unit, sign and extent that its name and attributes give it.

    `own_time` and `own_bands` say that those were options.
    """
    about = Description(quantity, "The array")
    if isinstance(given, xr.DataArray):
        attributes = attributes_of(given)
        unit = str(attributes.get("units", ""))
        about = Description(quantity, "The array", str(given.name or ""), unit, attributes)
    bounds = band_bounds(data).tolist()
    if own_bands or bounds != [[*GLOBE]]:
        about = about._replace(band=tuple(bounds[0]))
    # An array of no unit is in jebm's own, also where a file would have to state one.
    largest = np.nanmax(np.abs(data.values), initial=0)
    is_unstated = quantity == "heat_content" and not about.stated_unit and largest < 1e15
    units = UNITS[quantity] if is_unstated else None
    factor, extent, parts, _ = understood(about, largest, units)
    origin = "option" if own_time else "file" if has_years(given) else "default"
    parts = (
        {
            "quantity": f"{quantity.replace('_', ' ')} (option)",
            "time": f"means of even periods ({origin})",
            "extent": extent_in_latitude(bounds, "option" if own_bands else "file"),
            "errors": "sigma (file)" if "sigma" in data.coords else "none (default)",
        }
        | parts
        | ({"unit": f"{units} (default)"} if units else {})
    )
    if "sigma" in data.coords:
        data = data.assign_coords(sigma=abs(factor) * data.sigma)
    kept = {key: value for key, value in about.attributes.items() if key == "calendar"}
    reading = about.attributes.get("reading") if factor == 1 else None
    data = data.copy(data=factor * data.values)
    data.attrs = {
        **kept,
        **extent,
        "units": UNITS[quantity],
        "reading": reading or reading_line(about.source, parts),
    }
    return data


def has_years(given: object) -> bool:
    """Whether it says itself when its values were observed."""
    is_dated_array = any(is_time_name(str(name)) for name in getattr(given, "coords", ()))
    return is_dated_array or isinstance(given, SOURCES | HeatGain)


def _suits_a_reader(quantity: str, given: object) -> TypeGuard[xr.DataArray]:
    """Whether it is a labelled array of one series. One of bands or hemispheres keeps those."""
    if not isinstance(given, xr.DataArray) or not given.coords:
        return False
    has_bands = quantity == "temperature" and {"lat", "latitude", "south"} & set(given.coords)
    is_single = quantity in ("net_flux", "heat_content") or given.squeeze().ndim == 1
    return given.ndim == 1 or (has_years(given) and is_single and not has_bands)


def _in_bands(series: Series, bands: ArrayLike) -> Series:
    """One series of the globe takes the option's band. Any other bands must be the option's."""
    given, own = np.array(bands, float), series.bounds.tolist()
    if given.shape == series.bounds.shape and np.allclose(sorted(given.tolist()), sorted(own)):
        return series
    if own != [[*GLOBE]] or given.shape != (1, 2) or not -90 <= given[0, 0] < given[0, 1] <= 90:
        raise ValueError(
            f"{series.quantity} covers {extent_in_latitude(own)}, which bands= contradicts; leave "
            f"that out, or give one (south, north) pair for each column of a plain array."
        )
    labels = as_record(series.quantity, series.time, series.data.values, given).band.coords
    return dataclasses.replace(series, data=series.data.assign_coords(labels))


def series_of(
    quantity: str,
    given: Observed,
    time: ArrayLike | None,
    bands: ArrayLike | None,
    absolute: bool,
    climatology: bool,
) -> Series:
    """`time` and `bands` label what has none of its own. `absolute` values are no anomalies."""
    # `read_temperature` gives only anomalies, and no reader takes months without years.
    unread = (quantity == "temperature" and absolute) or (
        climatology and getattr(given, "shape", None) == (12,)
    )
    if unread and isinstance(given, pd.Series):
        given = xr.DataArray(given.to_numpy(), {"time": given.index}, None, given.name, given.attrs)
    if unread and isinstance(given, SOURCES):
        raise ValueError(
            "Pass absolute temperatures as an array, a pandas Series or a DataArray, such as "
            "xarray.open_dataset(path).air."
        )
    options = time is not None, bands is not None
    if isinstance(given, xr.DataArray) and is_read(given):
        data = _understood(quantity, given, given, *options)
    elif isinstance(given, SOURCES) or (
        not unread and bands is None and _suits_a_reader(quantity, given)
    ):
        if bands is not None:
            # The option settles the latitudes of a region that the source only names.
            given = dataclasses.replace(open_table(given, None, quantity)[0], band=GLOBE)
        data = _READERS[quantity](given)
    elif isinstance(given, xr.DataArray):
        field = unpacked(given.to_dataset(name="field")).field
        is_grid = field.dtype.kind in "fiu" and {"lat", "latitude"} & set(field.dims)
        stamps, values, bounds = _from_labelled(
            quantity, without_fills(field) if is_grid else field
        )
        time, own = time if stamps is None else stamps, bands if bounds is None else bounds
        data = _from_array(quantity, values, time, own, climatology)
        if "sigma" in given.coords:
            known = given.copy(data=given.sigma.broadcast_like(given).transpose(*given.dims))
            sigma = _from_array(
                quantity, _from_labelled(quantity, known)[1], time, own, climatology
            )
            data = data.assign_coords(sigma=sigma.variable)
        data = _understood(quantity, given, data, *options)
    else:
        data = _from_array(quantity, given, time, bands, climatology)
        data = _understood(quantity, given, data, *options)
    if calendar := time is not None and getattr(np.ravel(time)[0], "calendar", None):
        data.attrs["calendar"] = calendar
    if data.isnull().all():
        raise ValueError(f"{quantity} has no values: all of them are missing.")
    if quantity == "temperature" and absolute and data.min() > _KELVIN:
        data = data.copy(data=data.values - 273.15)
    stamps = data.time.values
    step = (stamps[-1] - stamps[0]) / (len(stamps) - 1) if len(stamps) > 1 else 1.0
    series = Series(quantity, data, float(step))
    if bands is not None:
        series = _in_bands(series, bands)
        series = series.amended("extent", extent_in_latitude(series.bounds.tolist(), "option"))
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
