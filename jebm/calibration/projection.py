"""`Projection`: projected warming as a table, a figure and a dataset."""

import dataclasses
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from jebm.core.display import Figured, views
from jebm.core.messages import table
from jebm.core.parameters import as_static
from jebm.data.files import PathLike, replacing
from jebm.data.netcdf.file import write_netcdf
from jebm.data.tables.table import GLOBE, STANDARD_EDGES, band_name
from jebm.inference.posterior import quantile
from jebm.models.dataset import ANOMALY, LATITUDE, finished, time_coordinates

FORMAT_VERSION = 1
PERIOD = 20
PATTERN_EFFECT = "the pattern effect"
_EDGES = np.arange(-90.0, 91.0, 5.0)
_BANDS = np.column_stack([STANDARD_EDGES[:-1], STANDARD_EDGES[1:]])[::-1]
# The columns of a projection: the globe, the bands of the table, those of the figure and the file,
# and last of all the heat content.
BOUNDS = np.vstack([GLOBE, _BANDS, np.column_stack([_EDGES[:-1], _EDGES[1:]])])
_ZONAL = slice(1 + len(_BANDS), -1)
# So many draws stand for a band of first order, in a question that has no closed answer.
_DRAWS = 4000

Yearly = Float[np.ndarray, "years bands"]
ChosenYears = Bool[np.ndarray, " years"]
Limits = Float[np.ndarray, "2 *years bands"]
GlobalPaths = Float[np.ndarray, "draws years"]
# The covariance of each band's weather with that of each number of years before.
Weather = Float[np.ndarray, "lags bands"]


def weather_paths(
    weather: Weather, shape: tuple[int, ...], generator: np.random.Generator
) -> Float[np.ndarray, "draws years bands"]:
    """Each year is drawn given all before it, by the recursion of Durbin and Levinson."""
    if not weather.any():
        return np.broadcast_to(0.0, shape)
    paths = generator.normal(size=shape) * np.sqrt(weather[0])
    for band in np.flatnonzero(weather[0]):
        path, correlation = paths[..., band].T.copy(), weather[:, band] / weather[0, band]
        # The weights of the earlier years, oldest first, and the share of the variance they leave.
        weights, left = np.zeros(0), 1.0
        for year in range(1, shape[1]):
            oldest = (correlation[year] - weights @ correlation[1:year]) / left
            weights = np.append(oldest, weights - oldest * weights[::-1])
            left *= 1 - oldest**2
            path[year] = weights @ path[:year] + math.sqrt(left) * path[year]
        paths[..., band] = path.T
    return paths


class FirstOrder(NamedTuple):
    """The uncertainty of the warming from its derivatives, and the weather.

    Attributes:
        unseen: The mean and the standard deviation of the logarithm of a factor on the whole run.
    """

    jacobian: Float[np.ndarray, "years bands free"]
    covariance: Float[np.ndarray, "free free"]
    weather: Weather
    unseen: tuple[float, float]

    def limits(self, best: Yearly, level: float, rows: ChosenYears | None) -> Limits:
        jacobian = self.jacobian if rows is None else self.jacobian[rows].mean(axis=0)
        variance = np.maximum((jacobian @ self.covariance * jacobian).sum(-1), 0)
        reach = quantile(level) * np.sqrt(variance + self.weather[0])
        bias, spread = self.unseen
        # The factor's own reach is longer upwards, so each side is added in quadrature by itself.
        factors = np.expm1(quantile(level) * spread * np.array([-1, 1]))
        centre = best * math.exp(bias)
        below, above = np.sort([centre * factor for factor in factors], axis=0)
        return np.stack([centre - np.hypot(reach, below), centre + np.hypot(reach, above)])

    def global_paths(self, best: Float[np.ndarray, " years"]) -> GlobalPaths:
        generator, slopes = np.random.default_rng(0), self.jacobian[:, 0].astype(float)
        sizes, axes = np.linalg.eigh(slopes @ self.covariance @ slopes.T)
        shocks = generator.normal(size=(_DRAWS, len(best))) * np.sqrt(np.abs(sizes))
        weather = weather_paths(self.weather[:, :1], (*shocks.shape, 1), generator)[..., 0]
        return best * generator.lognormal(*self.unseen, (_DRAWS, 1)) + shocks @ axes.T + weather

    def describe(self) -> str:
        return "to first order"


class Sampled(NamedTuple):
    """The warming and the weather of each draw, and its parameters by path."""

    warming: Float[np.ndarray, "draws years bands"]
    weather: Float[np.ndarray, "draws years bands"]
    parameters: dict[str, np.ndarray]

    def limits(self, best: Yearly, level: float, rows: ChosenYears | None) -> Limits:
        if rows is None:
            values = self.warming + self.weather
        else:
            values = self.warming[:, rows].mean(axis=1) + self.weather[:, np.argmax(rows)]
        return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)

    def global_paths(self, best: Float[np.ndarray, " years"]) -> GlobalPaths:
        return self.warming[..., 0] + self.weather[..., 0]

    def describe(self) -> str:
        return f"by {len(self.warming)} draws"


class Crossing(NamedTuple):
    """When the warming passes a level. A year is −∞ if it is passed from the start, and ∞ if never.

    Attributes:
        year: That of the best estimate, and `low` and `high` the ends of its interval.
        probability: That the level is passed in any period of the projection.
    """

    year: float
    low: float
    high: float
    probability: float

    def __repr__(self) -> str:
        words = {-math.inf: "from the start", math.inf: "not within the run"}
        year, low, high = (words.get(year, f"{year:.0f}") for year in self[:3])
        if self.low == math.inf == self.year:
            return f"Not crossed within the run; the probability is {self.probability:.0%}."
        return f"Crossed: {year} [{low}, {high}], with a probability of {self.probability:.0%}."


def scenario_name(given: object) -> str:
    if not isinstance(given, str | os.PathLike):
        return ""
    return re.sub(r"^ssp(\d)(\d)(\d)$", r"SSP\1-\2.\3", Path(given).name)


class Contents(NamedTuple):
    """What the figure and the tables of a projection show.

    Attributes:
        globe: The best estimate and the ends of its band, in each year.
        zonal: The same by latitude, in the last of the `periods`, unless the model is global.
        periods: The cells of the printed table, by period and then by band.
    """

    years: Float[np.ndarray, " years"]
    globe: Float[np.ndarray, "3 years"]
    observed: Float[np.ndarray, " years"]
    forcing: Float[np.ndarray, " years"]
    latitudes: Float[np.ndarray, " lat"]
    zonal: Float[np.ndarray, "3 lat"] | None
    periods: dict[str, dict[str, str]]
    origin: str
    percentiles: str
    is_counted: bool


@dataclasses.dataclass(frozen=True, repr=False)
class Projection(Figured):
    """Annual mean warming with its bands. Printing it gives a table, with the `notes`.

    Attributes:
        baseline: The first and last year of the period that the warming is measured from, or
            `None` for the unforced state.
        level: The probability between the ends of a band.
        scenario: The name of the scenario or of its file, or "" for a forcing without one.
        shift: What was added to the scenario, in W m⁻², so that it goes on from the fitted history;
            or `None` if it follows no history.
        notes: What the bands hold and leave out, and where the model misses its data.
    """

    baseline: tuple[int, int] | None
    level: float
    _years: Float[np.ndarray, " years"]
    _best: Yearly
    _spread: FirstOrder | Sampled
    _forcing: Float[np.ndarray, " years"]
    # Where the record ends, and whether the years count from the start of an experiment.
    _start: float | None
    _counted: bool
    # The names of the bands whose ranges hold the weather.
    _weather: tuple[str, ...]
    _remarks: tuple[str, ...]
    scenario: str
    _observed: Float[np.ndarray, " years"]
    shift: float | None
    # Whether the fit saw bands of latitude, whether an emulator's error was added, and the further
    # terms of uncertainty in words.
    _banded: bool
    _has_unseen: bool
    _terms: tuple[str, ...]

    @property
    def _is_zonal(self) -> bool:
        return self._best.shape[1] > 2

    @property
    def _labels(self) -> Int[np.ndarray, " years"]:
        return np.floor(self._years).astype(int) + self._counted

    @property
    def _origin(self) -> str:
        return "the unforced state" if self.baseline is None else "{}-{}".format(*self.baseline)

    @property
    def _percentiles(self) -> tuple[str, str]:
        return f"{50 - 50 * self.level:.6g}", f"{50 + 50 * self.level:.6g}"

    @property
    def notes(self) -> list[str]:
        held = (
            f"The ranges carry the uncertainty of the fitted parameters {self._spread.describe()}"
        )
        left = "the uncertainty of the forcing's course, and the errors of the model itself."
        if self._terms:
            held += f", with {', '.join(self._terms[:-1])}{' and ' * (len(self._terms) > 1)}"
            held += self._terms[-1]
        if self._has_unseen or set(self._terms) - {PATTERN_EFFECT}:
            left = "the uncertainty of the scenario itself, and any other errors of the model."
        if self._weather:
            held += f", and the weather of a single year for {', '.join(self._weather)}"
            left = f"the weather of other latitudes, {left}" if self._is_zonal else left
        else:
            left = f"the weather of single years, {left}"
        return [f"{held}.", f"They leave out {left}", *self._remarks]

    @property
    def samples(self) -> xr.Dataset:
        """The global and zonal warming and the parameters of each draw, if `draws` was given."""
        if not isinstance(spread := self._spread, Sampled):
            raise ValueError("This projection has no samples; pass draws=1000 to project.")
        values = spread.warming + spread.weather
        variables: dict[str, tuple[object, ...]] = {}
        variables["global_warming"] = (("draw", "time"), values[..., 0], ANOMALY)
        if self._is_zonal:
            variables["zonal_warming"] = (("draw", "time", "lat"), values[..., _ZONAL], ANOMALY)
        for path, drawn in spread.parameters.items():
            variables[path] = (("draw", *(f"{path}_{i}" for i in range(drawn.ndim - 1))), drawn, {})
        return xr.Dataset(variables, self._coordinates())

    def _coordinates(self) -> dict[str, xr.Variable]:
        latitudes = {"lat": xr.Variable("lat", _EDGES[1:] - 2.5, LATITUDE)}
        return time_coordinates(self._years) | (latitudes if self._is_zonal else {})

    def _bands(self, rows: ChosenYears | None = None) -> Float[np.ndarray, "3 *years bands"]:
        """The best estimate and the ends of the band: of each year, or of the mean over `rows`."""
        best = self._best if rows is None else self._best[rows].mean(axis=0)
        return np.concatenate([best[None], self._spread.limits(best, self.level, rows)])

    def _periods(self) -> dict[str, Float[np.ndarray, "3 bands"]]:
        """The last twenty years, and up to three such periods before them in the future."""
        labels, start = self._labels, self._start
        last = labels[-1]
        if start is None:
            start = max(labels[0] + PERIOD - 2, 0 if self._counted else last - 4 * PERIOD)
        stride = PERIOD * max(1, math.ceil((last - start) / (4 * PERIOD)))
        ends = list(range(last, int(start), -stride))[::-1] or [last]
        rows = ((labels > end - PERIOD) & (labels <= end) for end in ends)
        word = "years " * self._counted
        return {f"{word}{labels[r][0]}-{labels[r][-1]}": self._bands(r) for r in rows}

    def crossing(self, warming: float) -> Crossing:
        """The year in which a 20-year mean of the global warming first passes this many kelvin.

        As in the IPCC's reports it is the middle of those years, so 2031 stands for 2021 to 2040.
        The interval has the projection's `level`. A negative `warming` is passed downwards.
        """
        warming = as_static("warming", warming)
        if len(self._years) < PERIOD:
            raise ValueError(f"A crossing needs a projection of {PERIOD} years or more.")
        paths = np.vstack([self._best[:, 0], self._spread.global_paths(self._best[:, 0])])
        means = np.lib.stride_tricks.sliding_window_view(paths, PERIOD, axis=1).mean(axis=2)
        passed = means <= warming if warming < 0 else means >= warming
        years = np.where(passed.any(axis=1), self._labels[passed.argmax(axis=1)], np.inf)
        years = np.where(passed[:, 0], -np.inf, years + PERIOD // 2)
        shares = [(1 - self.level) / 2, (1 + self.level) / 2]
        low, high = np.quantile(years[1:], shares, method="inverted_cdf").tolist()
        return Crossing(float(years[0]), low, high, float(np.mean(years[1:] < np.inf)))

    def to_xarray(self, *, dates: bool = False) -> xr.Dataset:
        """The projection as a CF dataset. `dates` is as in `Run.to_xarray`."""
        variables: dict[str, tuple[object, ...]] = {}
        low, high = self._percentiles
        names = {"": "best estimate", "_low": f"{low}% value", "_high": f"{high}% value"}
        for (suffix, text), values in zip(names.items(), self._bands(), strict=True):
            attributes = {"long_name": f"warming, {text}", **ANOMALY}
            variables[f"global_warming{suffix}"] = ("time", values[:, 0], attributes)
            heat = {"long_name": f"gain of heat, {text}", "units": "ZJ"}
            variables[f"heat_content{suffix}"] = ("time", values[:, -1], heat)
            if self._is_zonal:
                variables[f"zonal_warming{suffix}"] = (
                    ("time", "lat"),
                    values[:, _ZONAL],
                    attributes,
                )
        if isinstance(self._spread, Sampled):
            attributes = {"long_name": "warming of each draw", **ANOMALY}
            drawn = self.samples.global_warming
            variables["global_warming_samples"] = (drawn.dims, drawn.values, attributes)
        attributes = {"long_name": "forcing, with the fitted scales", "units": "W m-2"}
        variables["forcing"] = ("time", self._forcing, attributes)
        return finished(
            xr.Dataset(variables, self._coordinates()),
            dates,
            title="Projected warming",
            format_version=FORMAT_VERSION,
            baseline=self._origin,
            scenario=self.scenario or "unnamed",
            comment=" ".join(self.notes),
        )

    def save(self, folder: PathLike) -> None:
        """Write projection.nc and projection.png."""
        with replacing(Path(folder, "projection.nc"), Path(folder, "projection.png")) as drafts:
            write_netcdf(self.to_xarray(), drafts[0])
            views().save_picture(self, drafts[1])

    def contents(self) -> Contents:
        periods = self._periods()
        names = ["global", *(band_name(*band) for band in _BANDS if self._banded)]
        cells = {
            period: {n: "{:.2f} [{:.2f}, {:.2f}]".format(*p[:, i]) for i, n in enumerate(names)}
            for period, p in periods.items()
        }
        return Contents(
            years=self._years,
            globe=self._bands()[..., 0],
            observed=self._observed,
            forcing=self._forcing,
            latitudes=_EDGES[1:] - 2.5,
            zonal=periods.popitem()[1][:, _ZONAL] if self._is_zonal else None,
            periods=cells,
            origin=self._origin,
            percentiles="{}-{}%".format(*self._percentiles),
            is_counted=self._counted,
        )

    def __repr__(self) -> str:
        shown = self.contents()
        columns = list(shown.periods.values())
        rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
        heading = f"Warming in K from {shown.origin}, with {shown.percentiles} ranges."
        return "\n".join([heading, "", table([["", *shown.periods], *rows]), "", *self.notes])
