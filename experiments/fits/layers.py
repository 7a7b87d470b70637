"""What the assessed gains of three layers say of the ocean's timescales, and what they predict."""

from pathlib import Path

import numpy as np

import jebm
from experiments.fits.heat import HEAT
from experiments.report import begin, data_folder, table
from jebm.calibration.observations import ASSESSED_GAIN

COLUMNS = ("ocean_0-700m", "ocean_700-2000m", "ocean_2000-6000m")
TIMESCALES, PRIOR_SPREAD = "ocean_memory.timescales", 1.5


def fitted(heat: object = "assessed", efficiency: float | None = None) -> jebm.RecordFit:
    held = (
        {} if efficiency is None else {"ocean_memory.efficiency": jebm.LogNormal(efficiency, 1e-3)}
    )
    return jebm.fit_record(
        kernel="layers", heat_content=heat, priors=held, starts=1, progress=False
    )


def variance_left(fit: jebm.RecordFit) -> np.ndarray:
    return (
        np.asarray(fit.result.stderr[TIMESCALES] / fit.result.values[TIMESCALES] / PRIOR_SPREAD)
        ** 2
    )


def yearly_errors(fit: jebm.RecordFit, folder: Path) -> list[float]:
    """Each layer's RMSE in ZJ from 1971 to 2020, where both series count from 1971."""
    model = fit.model
    unforced = jebm.replace(model, {"forcing": 0.0}).equilibrium()
    run = model.run(2021 - model.forcing.first_year, 0.25, model.forcing.first_year, unforced)
    heat = np.asarray(run.annual().heat_by_layer)[-50:]
    seen = [jebm.read_heat_content(folder / HEAT, name).values[:50, 0] for name in COLUMNS]
    return np.sqrt(np.mean((heat - heat[0] - np.transpose(seen)) ** 2, axis=0)).tolist()


def main() -> None:
    begin()
    folder, rows = data_folder(), []
    series = [jebm.read_heat_content(folder / HEAT, name) for name in COLUMNS]
    for name, options in {
        "The total gain": {"heat": ASSESSED_GAIN},
        "The three gains": {},
        "The same, with an efficiency of 0.6": {"efficiency": 0.6},
        "The same, with an efficiency of 1": {"efficiency": 1.0},
        "The three yearly series": {"heat": series},
    }.items():
        fit = fitted(**options)
        cells = zip(
            (fit.result.values[TIMESCALES], variance_left(fit), yearly_errors(fit, folder)),
            (".0f", ".2f", ".0f"),
            strict=True,
        )
        rows.append([name, *(", ".join(format(v, form) for v in row) for row, form in cells)])
    table(["Temperature and", "Timescales (years)", "Variance left", "RMSE by year (ZJ)"], rows)


if __name__ == "__main__":
    main()
