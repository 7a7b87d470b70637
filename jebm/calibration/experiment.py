"""`Experiment`: a forcing, and what was observed under it.

An experiment reads and checks its data when it is made, and knows no model. What depends on the
model, such as the default baseline and the years of a plain array, is settled by a `Design`.
"""

import copy
import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, PyTree

from jebm.calibration.observations import (
    ASSESSED,
    HeatGain,
    Observed,
    Series,
    gain_series,
    has_years,
    map_series,
    series_of,
)
from jebm.calibration.simulation import CO2_EXPERIMENTS, Changes
from jebm.core.parameters import POSITIVE, Domain, as_static, is_number, require
from jebm.data.embedded import SCENARIOS, embedded_forcing
from jebm.data.tables.forcing import forcing_and_reading
from jebm.data.tables.sources import Source
from jebm.physics.forcing import as_forcing
from jebm.physics.ocean import depths_text

ForcingSource: TypeAlias = Source | float | Callable[..., ArrayLike]
Heat: TypeAlias = Observed | HeatGain | Sequence[Observed | HeatGain]
Value = TypeVar("Value")

BASELINES = ("unknown", "unforced", "absolute")
ERRORS = ("ar1", "white", "known", "model")
# Those whose errors can be the model's own noise.
NOISY = ("temperature", "net_flux")


def forcing_of(given: ForcingSource) -> tuple[PyTree, str]:
    """The name of a CO₂ experiment as it is, or a forcing as a model holds it; and any reading."""
    if isinstance(given, str) and not os.path.isfile(given):
        if given in CO2_EXPERIMENTS:
            return given, ""
        if given in SCENARIOS:
            return embedded_forcing(given), ""
        if not set(given) & set("./\\"):
            names = ", ".join([*CO2_EXPERIMENTS, *SCENARIOS])
            raise ValueError(f"There is no file {given}, and it is none of {names}.")
    if isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        return forcing_and_reading(given)
    return as_forcing(given), ""


def _by_quantity(
    name: str, value: Value | Mapping[str, Value] | None, observed: list[str], plain: list[str]
) -> dict[str, Value]:
    """An option that is given by quantity, or else once for the quantities in `plain`."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(plain, value)
    for key in value.keys() - set(observed):
        raise ValueError(f"{name} has the key {key!r}, but the data are {', '.join(observed)}.")
    return dict(value)


def _with_sigma(series: Series, sigma: ArrayLike) -> Series:
    table, shape = np.asarray(sigma, dtype=float), series.data.shape
    table = table[:, None] if table.shape == shape[:1] else table
    if table.shape not in ((), shape, shape[1:], (shape[0], 1)):
        raise ValueError(f"sigma has shape {table.shape}, but {series.quantity} has {shape}.")
    table = np.broadcast_to(table, shape)
    require("sigma", table[series.data.notnull().values & ~np.isnan(table)], POSITIVE)
    data = series.data.assign_coords(sigma=(series.data.dims, table))
    return dataclasses.replace(series, data=data).amended("errors", "sigma (option)")


def _records(heat: PyTree) -> list[PyTree]:
    """Each record of heat, where a list of numbers is one."""
    heat = ASSESSED.get(heat, heat) if isinstance(heat, str) else heat
    is_list = isinstance(heat, list | tuple) and heat and not isinstance(heat, HeatGain)
    is_table = is_list and all(is_number(row) or type(row) in (list, tuple) for row in heat)
    return [one for part in heat for one in _records(part)] if is_list and not is_table else [heat]


def _heat_names(records: list[Series]) -> list[str]:
    """A name for each. No heat may be in two of them, since it would count twice."""
    names = [
        f"heat_content {depths_text(s.depths) if s.depths else 'of the Earth'}" for s in records
    ]
    for (name, one), (_, other) in itertools.combinations(zip(names, records, strict=True), 2):
        depths = np.array([series.depths or (0, math.inf) for series in (one, other)])
        years = np.array([one.span, other.span])
        # One gain may start from the year in which the other ends.
        if depths[:, 0].max() < depths[:, 1].min() and years[:, 0].max() + 1 < years[:, 1].min():
            raise ValueError(
                f"{name} overlaps another record of heat in depth and in time, so it would count "
                f"twice; give each its own depths, or leave one out."
            )
    return [
        name if names.count(name) == 1 else f"{name} from {series.span[0]:.0f}"
        for name, series in zip(names, records, strict=True)
    ]


class Experiment:
    """A forcing, and what was observed under it, for `calibrate`.

    Each observation is a file, what its reader gives, a pandas or xarray object, or a plain array
    with a row for each period. Gaps are NaN.

    Args:
        forcing: Whatever a model or `read_forcing` takes; an embedded scenario such as "ssp245";
            or "abrupt-4xCO2", "abrupt-2xCO2" or "1pctCO2", which are made from the model's own
            `CO2Forcing` if it has one. By default the model's own forcing.
        temperature: In kelvin or °C: the global mean, bands of latitude or a grid.
        net_flux: The global mean net radiation into the climate, in W m⁻².
        heat_content: In ZJ: a series, a `HeatGain`, or a list of them for different depths.
            "assessed" is the Earth's gain of 1971 to 2020, and "assessed-layers" that of three
            layers of the ocean.
        ice_edge: In degrees, negative in the south.
        climatology: Compare the means of the calendar months with the model's periodic state.
        baseline: What the temperature is measured from, or a dict by quantity: "unknown", a
            constant that is fitted; "unforced", the state without forcing; or "absolute".
        errors: "ar1", "white" or "known", which is `sigma` alone; or a dict by quantity. With
            "model", those of the temperature and the net flux are the model's response to its
            `noise`, whose numbers can then be fitted.
        sigma: The standard errors of measurement, as a dict by quantity.
        time: The years or dates of the rows of plain arrays. By default the run's first years.
        bands: The `(south, north)` latitudes of the columns of a plain array of temperatures.
        heat_share: The share of the Earth's gain of heat that `heat_content` measures. By
            default its `depths` or its `share` say, as `read_heat_content` gives them, or else all.
        start: When the run leaves the unforced state: by default where a forcing series starts,
            or else where the data do. For a climatology, the time at which the forcing is held.
        until: The last year to fit. Later years test the fit.
        changes: How the model differs in this experiment: a dict from path to value, or a
            function from the model to another, which may use the numbers that are being fitted.
        dt: The step. By default a quarter of a year, a month for monthly data, or under seasons
            a quarter of a month.
        name: Labels the experiment in results.
        points: Compare a gridded climatology with a `SphereEBM` at so many evenly spread points,
            and not by bands. Their errors count as independent, with `sigma` or one level.
    """

    def __init__(
        self,
        forcing: ForcingSource | None = None,
        temperature: Observed | None = None,
        net_flux: Observed | None = None,
        heat_content: Heat | None = None,
        ice_edge: Observed | None = None,
        *,
        climatology: bool = False,
        baseline: str | Mapping[str, str] | None = None,
        errors: str | Mapping[str, str] = "ar1",
        sigma: Mapping[str, ArrayLike] | None = None,
        time: ArrayLike | None = None,
        bands: ArrayLike | None = None,
        heat_share: float | None = None,
        start: float | None = None,
        until: float | None = None,
        changes: Changes | None = None,
        dt: float | None = None,
        name: str | None = None,
        points: int | None = None,
    ) -> None:
        named = {
            "temperature": temperature,
            "net_flux": net_flux,
            "heat_content": heat_content,
            "ice_edge": ice_edge,
        }
        given = {quantity: data for quantity, data in named.items() if data is not None}
        if not given:
            raise ValueError(f"An experiment needs one of {', '.join(named)}.")
        if climatology and (heat_content is not None or until is not None):
            raise ValueError("A climatology has no years, so it takes no heat_content or until.")
        if not isinstance(sigma, Mapping | None) and len(given) > 1:
            raise ValueError("sigma must be a dict by quantity, such as {'temperature': 0.1}.")
        for option, value, quantity in (
            ("bands", bands, "temperature"),
            ("points", points, "temperature"),
            ("heat_share", heat_share, "heat_content"),
        ):
            if value is not None and quantity not in given:
                raise ValueError(f"{option} describes {quantity}, but none is given.")
        quantities = list(given)
        self.baselines = _by_quantity("baseline", baseline, quantities, quantities[:1])
        plain = [q for q in quantities if q in NOISY or errors != "model"] or quantities
        self.errors = _by_quantity("errors", errors, quantities, plain)
        if any(e == "model" and (q not in NOISY or climatology) for q, e in self.errors.items()):
            raise ValueError("errors='model' is for a temperature or a net flux over the years.")
        for option, chosen, allowed in (
            ("baseline", self.baselines, BASELINES),
            ("errors", self.errors, ERRORS),
        ):
            for word in (word for word in chosen.values() if word not in allowed):
                raise ValueError(f"{option} must be one of {allowed}, but is {word!r}.")

        given_forcing: tuple[PyTree, str] = (None, "") if forcing is None else forcing_of(forcing)
        self.forcing, self.forcing_reading = given_forcing
        self.climatology, self.changes, self.name = bool(climatology), changes, name
        self.start = None if start is None else as_static("start", start)
        self.dt = None if dt is None else as_static("dt", dt, POSITIVE)
        self.heat_share = None
        if heat_share is not None:
            self.heat_share = as_static("heat_share", heat_share, Domain(0.0, 1.0, strict=True))
        absolute = climatology or self.baselines.get("temperature") == "absolute"
        self.series: dict[str, Series] = {}
        # Plain arrays without `time`, whose years only the run can tell.
        self.undated: set[str] = set()
        sigmas: dict[str, PyTree] = _by_quantity("sigma", sigma, quantities, quantities)

        def read(quantity: str, data: PyTree) -> Series:
            if isinstance(data, HeatGain):
                return gain_series(data)
            if points is not None and quantity == "temperature":
                return map_series(data, points, climatology)
            own_bands = bands if quantity == "temperature" else None
            return series_of(quantity, data, time, own_bands, absolute, climatology)

        for quantity, source in given.items():
            sources = _records(source) if quantity == "heat_content" else [source]
            found = [read(quantity, data) for data in sources]
            if len(found) > 1 and (heat_share is not None or quantity in sigmas):
                raise ValueError("heat_share and sigma describe one record of heat, not a list.")
            names = _heat_names(found) if len(found) > 1 else [quantity]
            for key, series, data in zip(names, found, sources, strict=True):
                known = sigmas.get(quantity)
                self.series[key] = series if known is None else _with_sigma(series, known)
                if time is None and not has_years(data) and not climatology:
                    self.undated.add(key)
        if self.heat_share is not None:
            extent = f"{self.heat_share:g} of the Earth's gain (option)"
            self.series["heat_content"] = self.series["heat_content"].amended("extent", extent)
        self.until = None if until is None else as_static("until", until)

    def up_to(self, until: float) -> Self:
        """The experiment with the years after `until` held out."""
        if self.climatology:
            return self
        other = copy.copy(self)
        other.until = as_static("until", until)
        return other

    def __repr__(self) -> str:
        spans = (
            name if self.climatology else "{} {:g} to {:g}".format(name, *series.span)
            for name, series in self.series.items()
        )
        return f"Experiment({'climatology of ' * self.climatology}{', '.join(spans)})"
