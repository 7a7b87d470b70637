"""Learn the default joint prior from CMIP6 models, and write it to jebm/data/records/prior.csv.

Each model's first abrupt-4xCO2 run in `cmip6/4xCO2.csv` is emulated with one deep layer.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jebm
from experiments.report import begin, data_folder, table
from jebm.data.embedded import RECORDS


def emulators(folder: Path) -> dict[str, jebm.Calibration]:
    """One for each model, so that a model with many runs counts no more than another."""
    runs = pd.read_csv(folder / "cmip6" / "4xCO2.csv").sort_values("member_id")
    runs = runs.drop_duplicates(["climate_model", "variable"]).set_index("climate_model")
    warming, flux = (
        runs[runs.variable == name].filter(regex=r"^X\d+$").sort_index() for name in ("tas", "rndt")
    )
    fits = jebm.emulate(list(warming.values), list(flux.values), kernel="exponential")
    return dict(zip(warming.index, fits, strict=True))


def main() -> None:
    begin()
    fits = emulators(data_folder())
    [(paths, prior)] = jebm.learn_prior(list(fits.values())).items()
    frame = pd.DataFrame(np.asarray(prior.covariance), pd.Index(paths, name="path"), paths)
    frame.insert(0, "median", np.asarray(prior.median))
    frame.to_csv(RECORDS / "prior.csv", float_format="%.5g")
    print(f"Learned from {len(fits)} models.")
    rows = [[p, f"{frame['median'][p]:.3g}", f"{frame[p][p] ** 0.5:.2f}"] for p in paths]
    table(["Path", "Median", "Deviation of the logarithm"], rows)


if __name__ == "__main__":
    main()
