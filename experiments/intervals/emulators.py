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
from experiments.intervals.worlds import (
    SCENARIOS,
    Interval,
    late_warming,
    run,
    scores,
    truths,
    worlds,
)
from experiments.report import begin, data_folder, table
from jebm.calibration.uncertainty import Unseen

# In kelvin: over three times the weather in a mean of five years.
OFFSET = 0.4


def emulators(folder: Path) -> tuple[dict[str, jebm.Calibration], pd.DataFrame]:
    """The fits, and the truths."""
    runs = {world.name: run(world, "abrupt-4xCO2").loc[:150] for world in worlds(folder)}
    warming, flux = ([frame[name].values for frame in runs.values()] for name in ("tas", "flux"))
    true = pd.DataFrame({world.name: truths(world) for world in worlds(folder)}).T
    fits = jebm.emulate(warming, flux, progress=False)
    return dict(zip(runs, fits, strict=True)), true.drop(columns="ECS")


def errors_of(fits: dict[str, jebm.Calibration], true: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """A 1pctCO2 run that starts far from its control gives no error of the TCR."""
    best = {
        name: {"TCR": fit.tcr.value} | {s: late_warming(fit, s)[0] for s in SCENARIOS}
        for name, fit in fits.items()
    }
    errors = np.log(true / pd.DataFrame(best).T)
    for world in worlds(folder):
        if abs(offset := run(world, "1pctCO2").tas.loc[:5].mean()) > OFFSET:
            print(f"{world.name}'s 1pctCO2 starts {offset:.2f} K from its control.")
            errors.loc[world.name, "TCR"] = np.nan
    return errors


def unseen_of(errors: pd.DataFrame) -> Unseen:
    """The spread is that of one more model, which counts the uncertainty of the mean too."""
    widening = np.sqrt(1 + 1 / len(errors))
    tcr, later = errors.TCR.dropna().to_numpy(), errors[list(SCENARIOS)].to_numpy()
    return Unseen("abrupt-4xCO2", *((e.mean(), widening * e.std(ddof=1)) for e in (tcr, later)))


def intervals(fit: jebm.Calibration, unseen: Unseen | None) -> dict[str, Interval]:
    fit = dataclasses.replace(fit, unseen=unseen)
    return {"TCR": fit.tcr[2:]} | {name: late_warming(fit, name)[1:] for name in SCENARIOS}


def main() -> None:
    begin()
    fits, true = emulators(data_folder())
    errors = errors_of(fits, true, data_folder())
    _, co2, scenario = unseen_of(errors)
    print("TCR: {:.3f} +- {:.3f}. Scenarios: {:.3f} +- {:.3f}.\n".format(*co2, *scenario))
    rows = []
    for label, unseen in (
        ("The run's own variability", dict.fromkeys(fits)),
        ("With the others' error", {name: unseen_of(errors.drop(name)) for name in fits}),
    ):
        found = scores({name: intervals(fit, unseen[name]) for name, fit in fits.items()}, true)
        rows.append(
            [label, *(f"{row.held:.0f}; {row.width / 2:.2f}" for row in found.itertuples())]
        )
    table([f"Held of {len(true)}; half-width (K)", *true], rows)


if __name__ == "__main__":
    main()
