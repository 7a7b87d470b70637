"""Emulators of six millennial abrupt-4xCO2 runs, fitted to all their years and to the first 150."""

import sys
from pathlib import Path

import numpy as np

import jebm
from experiments.fits.cmip6 import KERNELS
from experiments.report import begin, data_folder, table

EARLY = 150
TIMESCALE = "ocean_memory.kernel.timescale"


def files(folder: Path) -> list[Path]:
    return sorted(folder.glob("longrunmip/tas_*.nc"))


def slowest(fit: jebm.Calibration) -> tuple[float, float]:
    """The longest timescale, and its standard error as a share of it."""
    values, errors = (np.ravel(part[TIMESCALE]) for part in (fit.result.values, fit.result.stderr))
    return values.max(), errors[values.argmax()] / values.max()


def later_error(early: jebm.Calibration, warming: np.ndarray) -> float:
    """The RMSE of the years that the fit has not seen."""
    model = jebm.replace(early.model, {"forcing.concentration": 4 * early.model.forcing.reference})
    predicted = model.run(len(warming), 0.25).annual().global_mean
    return float(np.sqrt(np.mean((predicted - warming)[EARLY:] ** 2)))


def main() -> None:
    begin()
    runs, kernels = files(data_folder()), sys.argv[1:] or KERNELS
    warming = [jebm.read_temperature(file).values[:, 0] for file in runs]
    flux = [jebm.read_flux(f.with_name(f.name.replace("tas", "rtmt"))).values[:, 0] for f in runs]
    beginnings = [[values[:EARLY] for values in quantity] for quantity in (warming, flux)]
    whole = {kernel: jebm.emulate(runs, kernel=kernel, progress=False) for kernel in kernels}
    best = np.min([[fit.result.aic for fit in fits] for fits in whole.values()], axis=0)
    rows = []
    for kernel, fits in whole.items():
        early = jebm.emulate(*beginnings, kernel=kernel, progress=False)
        excess = np.array([fit.result.aic for fit in fits]) - best
        rows.append(
            [
                kernel,
                f"{np.median([fit.rmse['global'] for fit in fits]):.3f}",
                f"{np.median(excess):.0f}",
                (excess == 0).sum(),
                f"{np.median(list(map(later_error, early, warming))):.2f}",
                f"{sum(fit.converged for fit in fits + early)} of {2 * len(runs)}",
            ]
        )
    header = ["Kernel", "RMSE (K)", "ΔAIC", "Best in", "After 150 years (K)"]
    table([*header, "Converged"], rows)

    rows = [
        [
            file.name.split("_")[2],
            len(fit.observed),
            f"{fit.rmse['global']:.3f}",
            "{:.0f} ± {:.1%}".format(*slowest(fit)),
        ]
        for file, fit in zip(runs, whole.get("two-exponentials", []), strict=False)
    ]
    table(["Model", "Years", "RMSE (K)", "Slow timescale (years)"], rows)


if __name__ == "__main__":
    main()
