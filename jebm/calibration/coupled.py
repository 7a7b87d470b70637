"""A coupled model's run under CO₂, from its files, with its years counted from the first."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jebm.calibration.experiment import Experiment
from jebm.calibration.observations import Observed, Series, series_of
from jebm.calibration.periods import area_mean
from jebm.data.tables.flux import has_flux
from jebm.data.tables.series import timeline
from jebm.data.tables.sources import open_table
from jebm.data.tables.temperature import AbsoluteError

ByYear = Float[np.ndarray, " years"]

# How CMIP and LongRunMIP spell an experiment in a file's name.
_EXPERIMENT = re.compile(
    r"(?<![a-z\d])(?:abrupt-?(?P<factor>[\dp.]+)x(?:co2)?|(?P<ramp>1pct)(?:co2)?"
    r"|historical|ssp\d{3}|rcp\d\d|(?:pi)?control)(?![a-z])",
    re.IGNORECASE,
)
_FLUX_NAMES = ("rtmt", "netTOA")
_FEWEST_YEARS = 20
# In kelvin. No run under CO₂ has warmed by more in its first year.
_FIRST_WARMING = 6
_ABSOLUTE = (
    "An emulator needs the warming against the control run, but {} is no such change; "
    "subtract the control run's temperature."
)


class CoupledRun(NamedTuple):
    """Global annual means against the control run, with NaN in the gaps."""

    temperature: ByYear
    net_flux: ByYear | None

    def experiment(
        self, name: str, until: float | None, years: int, sigma: dict[str, float] | None
    ) -> Experiment:
        """With missing values from the end of the run to the end of so many years."""
        temperature, net_flux = (
            None if v is None else np.pad(v, (0, years - len(v)), constant_values=np.nan)
            for v in self
        )
        until = until if until is not None and until < years else None
        errors, time = "known" if sigma else "white", 1 + np.arange(years)
        return Experiment(
            name, temperature, net_flux, errors=errors, sigma=sigma, time=time, until=until
        )


def as_file(source: object) -> Path | None:
    return Path(source).expanduser() if isinstance(source, str | os.PathLike) else None


def _require_experiment(file: Path, experiment: str) -> None:
    named = {
        f"abrupt-{m['factor']}xCO2" if m["factor"] else "1pctCO2" if m["ramp"] else m[0]
        for m in _EXPERIMENT.finditer(file.stem)
    }
    if named and experiment not in named:
        raise ValueError(
            f"{file} is named as a run of {min(named)}, but would be fitted as {experiment}; say "
            f"which it is with --experiment (experiment= in Python), or rename the file."
        )


def flux_beside(file: Path) -> Path | None:
    """The file whose name has the flux's variable in the place of "tas"."""
    names = {re.sub(r"(?<![A-Za-z])tas(?![A-Za-z])", flux, file.name) for flux in _FLUX_NAMES}
    others = (file.with_name(name) for name in sorted(names - {file.name}, reverse=True))
    return next(filter(Path.is_file, others), None)


def _is_table(source: object) -> bool:
    return isinstance(source, str | os.PathLike | pd.DataFrame | xr.Dataset)


def _annual(quantity: str, source: Observed) -> tuple[Series, int | None]:
    """The series, and the year of its first row, which may lack a value. Plain arrays have none."""
    series = series_of(quantity, source, None, None, False, False).annual()
    if np.ptp(series.bounds, axis=1).sum() < 179 or abs(series.step - 1) > 0.01:
        raise ValueError(f"An emulator needs {quantity} over the whole globe, for every year.")
    if isinstance(source, xr.DataArray) and not {"time", "year"} & set(source.coords):
        return series, None
    if isinstance(source, xr.DataArray) and source.ndim > 1:
        return series, int(np.floor(series.time[0]))
    if _is_table(source) or isinstance(source, pd.Series | xr.DataArray):
        # The readers drop the empty rows at the start.
        line = timeline(open_table(source, None, "")[0], None)
        return series, int(np.floor(line.time[0]))
    return series, None


def coupled_run(temperature: Observed, net_flux: Observed | None, experiment: str) -> CoupledRun:
    file = as_file(temperature)
    for named in filter(None, (file, as_file(net_flux))):
        _require_experiment(named, experiment)
    subject = str(file or "temperature")
    try:
        found = [_annual("temperature", temperature)]
    except AbsoluteError:
        raise ValueError(_ABSOLUTE.format(subject)) from None
    if net_flux is None and _is_table(temperature) and has_flux(temperature):
        net_flux = temperature
    elif net_flux is None and file is not None:
        net_flux = flux_beside(file)
    if net_flux is not None:
        found.append(_annual("net_flux", net_flux))

    firsts = [first for _, first in found if first is not None]
    if len(set(firsts)) > 1:
        raise ValueError(
            f"{subject} starts in the year {firsts[0]}, but its net flux in {firsts[1]}; both "
            f"must start with the first year of the run."
        )
    columns = []
    for series, first in found:
        skipped = 0 if first is None else int(np.floor(series.time[0])) - first
        means = np.asarray(area_mean(series.data.values, series.bounds))
        columns.append(pd.Series(means, skipped + np.arange(len(means))))
    frame = pd.concat(columns, axis=1)
    warming, *flux = frame.reindex(range(frame.index.max() + 1)).to_numpy().T
    known = warming[~np.isnan(warming)]
    if len(known) < _FEWEST_YEARS:
        raise ValueError(
            f"{subject} has {len(known)} years, but an emulator needs {_FEWEST_YEARS} or more."
        )
    if np.abs(known).min() > _FIRST_WARMING:
        raise ValueError(_ABSOLUTE.format(subject))
    return CoupledRun(warming, flux[0] if flux else None)
