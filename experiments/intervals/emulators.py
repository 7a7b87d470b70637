"""The error of emulators in the experiments that they did not see, and the test of it.

Each of twenty CMIP6 models is emulated from the first 150 years of its abrupt-4xCO2 run. The error
is the logarithm of its true warming over the emulator's: in the TCR, and in three scenarios with
the embedded forcing. `emulate` adds its mean and spread. Since those come from these same models,
each is tested with the error that the other nineteen give.
"""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import jebm
from experiments.intervals.worlds import SCENARIOS, late_warming, run, scores, truths, worlds
from experiments.report import begin, data_folder, table
from jebm.calibration.uncertainty import Unseen


def emulators(folder: Path) -> tuple[dict[str, jebm.Calibration], pd.DataFrame]:
    """The fits, and the truths."""
    runs = {world.name: run(world, "abrupt-4xCO2").loc[:150] for world in worlds(folder)}
    warming, flux = ([frame[name].values for frame in runs.values()] for name in ("tas", "flux"))
    true = pd.DataFrame({world.name: truths(world) for world in worlds(folder)}).T
    fits = jebm.emulate(warming, flux, progress=False)
    return dict(zip(runs, fits, strict=True)), true.drop(columns="ECS")


def error_of(fits: dict[str, jebm.Calibration], true: pd.DataFrame) -> pd.DataFrame:
    best = {
        name: {"TCR": fit.tcr.value} | {s: late_warming(fit, s)[0] for s in SCENARIOS}
        for name, fit in fits.items()
    }
    return np.log(true / pd.DataFrame(best).T)


def unseen_of(errors: pd.DataFrame) -> Unseen:
    """The spread is that of one more model, which counts the uncertainty of the mean too."""
    widening = np.sqrt(1 + 1 / len(errors))
    tcr, later = errors.TCR.to_numpy(), errors[list(SCENARIOS)].to_numpy()
    return Unseen("abrupt-4xCO2", *((e.mean(), widening * e.std(ddof=1)) for e in (tcr, later)))


def main() -> None:
    begin()
    fits, true = emulators(data_folder())
    errors, rows = error_of(fits, true), []
    print(
        "CO2: {:.3f} +- {:.3f}. Scenarios: {:.3f} +- {:.3f}.\n".format(
            *np.ravel(unseen_of(errors)[1:])
        )
    )
    for label, is_added in (("The run's own variability", False), ("With the others' error", True)):
        found = {}
        for name, fit in fits.items():
            unseen = unseen_of(errors.drop(name)) if is_added else None
            tested = dataclasses.replace(fit, unseen=unseen)
            found[name] = {"TCR": tested.tcr[2:]} | {
                s: late_warming(tested, s)[1:] for s in SCENARIOS
            }
        cells = (f"{r.held:.0f}; {r.width / 2:.2f}" for r in scores(found, true).itertuples())
        rows.append([label, *cells])
    table([f"Held of {len(true)}; half-width (K)", *true], rows)


if __name__ == "__main__":
    main()
