"""What the Earth's heat adds to the record, and what moisture and a feedback by latitude add."""

import numpy as np

import jebm
from experiments.fits.records import FORCING, ZONAL
from experiments.report import begin, data_folder, table

HEAT = "heat/earth_energy_imbalance.csv"
# The standard deviations of the logarithms in the priors of `fit_record`.
SPREADS = {"ocean_memory.coupling": 0.4, "ocean_memory.kernel.timescale": 0.8}


def narrowing(fit: jebm.RecordFit) -> list[float]:
    """The share of each prior's variance that is left, and the half-width of the ECS's interval."""
    values, stderr = fit.result.values, fit.result.stderr
    shares = [(stderr[path] / values[path] / spread) ** 2 for path, spread in SPREADS.items()]
    return [*shares, np.sqrt(fit.ecs.high / fit.ecs.low)]


def main() -> None:
    begin()
    folder = data_folder()
    options = {"forcing": folder / FORCING, "starts": 1, "uncertainty": "parameters"}
    globe, rows = jebm.read_temperature(folder / ZONAL, "Glob"), []
    for name, heat in (("None", None), ("Assessed gain", "assessed"), ("Yearly", folder / HEAT)):
        fit = jebm.fit_record(globe, heat_content=heat, **options)
        rows.append([name, *(f"{value:.2f}" for value in (*narrowing(fit), fit.ecs.value))])
    table(["Heat content", "Coupling", "Timescale", "ECS within ×", "ECS (K)"], rows)
    rows = []
    for feedback, moist in (("uniform", False), ("latitude", False), ("uniform", True)):
        fit = jebm.fit_record(folder / ZONAL, feedback=feedback, moist=moist, **options)
        arctic = (fit.observed - fit.fitted)[-10:, 0].mean()
        rows.append(
            [feedback, moist, f"{arctic:.2f}", f"{fit.rmse['zonal']:.3f}", f"{fit.result.aic:.1f}"]
        )
        print(*fit.notes, sep="\n")
    table(
        ["Feedback", "Moist", "Arctic residual, last ten years (K)", "Zonal RMSE (K)", "AIC"], rows
    )


if __name__ == "__main__":
    main()
