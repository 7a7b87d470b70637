"""`Experiment`: a forcing, and what was observed under it.

An experiment reads and checks its data when it is made, and knows no model. What depends on the
model, such as the default baseline and the years of a plain array, is settled by a `Design`.
"""

import copy
import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike, PyTree

from jebm.calibration.observations import (
    ASSESSED_GAIN,
    HeatGain,
    Observed,
    Series,
    gain_series,
    map_series,
    series_of,
)
from jebm.calibration.simulation import CO2_EXPERIMENTS, Changes
from jebm.core.parameters import POSITIVE, Domain, as_static, require
from jebm.data.embedded import SCENARIOS, embedded_forcing
from jebm.data.tables.forcing import read_forcing
from jebm.data.tables.sources import Source
from jebm.physics.forcing import as_forcing

ForcingSource: TypeAlias = Source | float | Callable[..., ArrayLike]
Value = TypeVar("Value")

BASELINES = ("unknown", "unforced", "absolute")
ERRORS = ("ar1", "white", "known")


def forcing_of(given: ForcingSource) -> PyTree:
    """The name of a CO₂ experiment as it is, and anything else as a model holds it."""
    if isinstance(given, str) and not os.path.isfile(given):
        if given in CO2_EXPERIMENTS:
            return given
        if given in SCENARIOS:
            return embedded_forcing(given)
        if not set(given) & set("./\\"):
            names = ", ".join([*CO2_EXPERIMENTS, *SCENARIOS])
            raise ValueError(f"There is no file {given}, and it is none of {names}.")
    if isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        return read_forcing(given)
    return as_forcing(given)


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
    return dataclasses.replace(series, data=data)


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
        heat_content: In ZJ: a series, a `HeatGain`, or "assessed" for the gain of 1971 to 2020.
        ice_edge: In degrees, negative in the south.
        climatology: Compare the means of the calendar months with the model's periodic state.
        baseline: What the temperature is measured from, or a dict by quantity: "unknown", a
            constant that is fitted; "unforced", the state without forcing; or "absolute".
        errors: "ar1", "white" or "known", which is `sigma` alone; or a dict by quantity.
        sigma: The standard errors of measurement, as a dict by quantity.
        time: The years or dates of the rows of plain arrays. By default the run's first years.
        bands: The `(south, north)` latitudes of the columns of a plain array of temperatures.
        heat_share: The share of the Earth's gain of heat that `heat_content` measures. By
            default the `share` that `read_heat_content` gave it, or else all.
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
        heat_content: Observed | HeatGain | None = None,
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
        if isinstance(heat_content, str) and heat_content == "assessed":
            heat_content = ASSESSED_GAIN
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
        self.errors = _by_quantity("errors", errors, quantities, quantities)
        for option, chosen, allowed in (
            ("baseline", self.baselines, BASELINES),
            ("errors", self.errors, ERRORS),
        ):
            for word in (word for word in chosen.values() if word not in allowed):
                raise ValueError(f"{option} must be one of {allowed}, but is {word!r}.")

        self.forcing = None if forcing is None else forcing_of(forcing)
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
        for quantity, data in given.items():
            if isinstance(data, HeatGain):
                self.series[quantity] = gain_series(data)
                continue
            if points is not None and quantity == "temperature":
                self.series[quantity] = map_series(temperature, points, climatology)
                continue
            own_bands = bands if quantity == "temperature" else None
            self.series[quantity] = series_of(
                quantity, data, time, own_bands, absolute, climatology
            )
            has_years = isinstance(data, str | os.PathLike | pd.Series | pd.DataFrame) or any(
                name in getattr(data, "coords", ()) for name in ("time", "year")
            )
            if time is None and not has_years and not climatology:
                self.undated.add(quantity)
        sigmas: dict[str, PyTree] = _by_quantity("sigma", sigma, quantities, quantities)
        for quantity, known in sigmas.items():
            self.series[quantity] = _with_sigma(self.series[quantity], known)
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
