"""Emulators of eight CMIP6 models, fitted to abrupt-4xCO2 and tested on their other runs."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jebm
from experiments.report import begin, data_folder, table

KERNELS = ("exponential", "two-exponentials", "three-exponentials")
# CO₂ that rises by 1% a year has quadrupled after 140 years, and some models then hold it.
YEARS = {"1pctCO2": 140, "abrupt-2xCO2": 150}


def emulators(folder: Path, kernel: str) -> dict[str, jebm.Calibration]:
    files = sorted(folder.glob("cmip6/*_abrupt-4xCO2_*"))
    fits = jebm.emulate(files, kernel=kernel, progress=False)
    return {file.name.split("_")[0]: fit for file, fit in zip(files, fits, strict=True)}


def _file(folder: Path, name: str, experiment: str) -> Path:
    return next(folder.glob(f"cmip6/**/{name}_*{experiment}*"))


def _rms(errors: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def error(folder: Path, name: str, fit: jebm.Calibration, experiment: str) -> float:
    observed = jebm.read_temperature(_file(folder, name, experiment)).values[:, 0]
    predicted = jebm.project(fit, experiment).to_xarray().global_warming.values
    return _rms(predicted[: YEARS[experiment]] - observed[: YEARS[experiment]])


def scenario_errors(folder: Path, name: str, fit: jebm.Calibration) -> list[float]:
    """Under the model's own forcing, from runs with fixed sea temperatures, as far as it goes."""
    forcing = jebm.read_forcing(_file(folder, name, "transientERF"))
    years = np.floor(forcing.time)
    run = jebm.replace(fit.model, {"forcing": forcing}).run(len(years), 0.25, start=years[0])
    predicted = pd.Series(np.asarray(run.annual().global_mean), years)
    tables = (pd.read_csv(_file(folder, name, e), index_col=0) for e in ("historical", "ssp245"))
    return [_rms((predicted - frame.tas).dropna()) for frame in tables]


def _cell(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "no forcing"


def main() -> None:
    begin()
    folder, rows, fitted = data_folder(), [], {}
    for kernel in sys.argv[1:] or KERNELS:
        fits = fitted[kernel] = emulators(folder, kernel)
        good = {name: fit for name, fit in fits.items() if fit.converged}
        errors = [
            [fit.rmse["global"], fit.rmse["net_flux"], error(folder, name, fit, "1pctCO2")]
            for name, fit in good.items()
        ]
        rows.append([kernel, *map(_cell, np.median(errors, axis=0)), f"{len(good)} of {len(fits)}"])
    table(["Kernel", "Temperature (K)", "Flux (W m⁻²)", "1pctCO2 (K)", "Converged"], rows)

    rows = []
    for name, fit in fitted.get("two-exponentials", {}).items():
        responses = ["{0:.2f} [{2:.2f}, {3:.2f}]".format(*fit.ecs), f"{fit.tcr.value:.2f}"]
        cells = [_cell(error(folder, name, fit, "1pctCO2")), "", "", ""]
        if any(folder.glob(f"cmip6/more/{name}_*")):
            more = [error(folder, name, fit, "abrupt-2xCO2"), *scenario_errors(folder, name, fit)]
            cells[1:] = map(_cell, more)
        rows.append([name, *responses, *cells])
    if rows:
        table(["Model", "ECS", "TCR", "1pctCO2", "abrupt-2xCO2", "historical", "ssp245"], rows)


if __name__ == "__main__":
    main()
