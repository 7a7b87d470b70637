"""Do the intervals of `jebm fit` hold in worlds that jebm did not make?

Each of twenty CMIP6 models is taken as the world. jebm sees its temperature of 1880 to 2023 and its
gain of heat of 1971 to 2020, with the embedded forcing, as a user would. The 90% intervals are then
compared with what that model does in its other runs. The interval score of Gneiting and Raftery,
"Strictly proper scoring rules, prediction, and estimation", is the width plus 20 times any miss.
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import jebm
from experiments.embedded.derive_prior import emulators
from experiments.report import begin, data_folder, table

SCENARIOS = ("ssp245", "ssp126", "ssp585")
COLUMNS = ("TCR", "ECS", *SCENARIOS)
# A year of 1 W m⁻² over the globe in ZJ, and the standard error of the real gain.
ZJ, GAIN_ERROR = 16.1, 66

Interval = tuple[float, float]


def run(world: Path, experiment: str) -> pd.DataFrame:
    """The warming and the net flux by year, which counts from 1 in an experiment with CO₂."""
    frame = pd.read_csv(next(world.glob(f"*_{experiment}_*")), index_col="year")
    if experiment.endswith("CO2"):
        frame.index = 1 + np.arange(len(frame))
    return frame.assign(flux=frame.rsdt - frame.rsut - frame.rlut)


def worlds(folder: Path) -> list[Path]:
    return sorted(filter(Path.is_dir, (folder / "worlds").iterdir()))


def truths(world: Path) -> dict[str, float]:
    """The TCR, the ECS by Gregory's regression, and the warming of 2081-2100 from 1850-1900."""
    abrupt = run(world, "abrupt-4xCO2").loc[:150].dropna()
    slope, intercept = np.polyfit(abrupt.tas, abrupt.flux, 1)
    found = {"TCR": run(world, "1pctCO2").tas.loc[61:80].mean(), "ECS": -intercept / slope / 2}
    early = run(world, "historical").tas.loc[1850:1900].mean()
    return found | {name: run(world, name).tas.loc[2081:2100].mean() - early for name in SCENARIOS}


def late_warming(fit: jebm.Calibration, scenario: str) -> tuple[float, ...]:
    """The best estimate for 2081-2100 and its interval, as the projection prints them."""
    cell = jebm.project(fit, scenario).contents().periods["2081-2100"]["global"]
    return tuple(float(word.strip("[],")) for word in cell.split())


def intervals(
    world: Path, scenarios: Sequence[str] = SCENARIOS, **options: object
) -> dict[str, Interval]:
    history = pd.concat([run(world, "historical").loc[:2014], run(world, "ssp245").loc[2015:]])
    # From the middle of the first year to that of the last.
    gain = jebm.HeatGain(1971, 2020, ZJ * np.trapezoid(history.flux.loc[1971:2020]), GAIN_ERROR)
    fit = jebm.fit_record(history.tas.loc[1880:2023], heat_content=gain, progress=False, **options)
    found = {"TCR": fit.tcr[2:], "ECS": fit.ecs[2:]}
    return found | {name: late_warming(fit, name)[1:] for name in scenarios}


def scores(found: Mapping[str, Mapping[str, Interval]], true: pd.DataFrame) -> pd.DataFrame:
    """For each column of `true`, how many intervals hold it, and their mean score and width."""
    low, high = (
        pd.DataFrame({w: {n: ends[n][i] for n in true} for w, ends in found.items()}).T
        for i in (0, 1)
    )
    miss = (low - true).clip(lower=0) + (true - high).clip(lower=0)
    columns = (miss == 0).sum(), (high - low + 20 * miss).mean(), (high - low).mean()
    return pd.DataFrame(dict(zip(("held", "score", "width"), columns, strict=True)))


def range_of_others(true: pd.DataFrame) -> dict[str, dict[str, Interval]]:
    """No fit at all: the 5-95% range of the other models."""
    return {w: {n: tuple(true[n].drop(w).quantile([0.05, 0.95])) for n in true} for w in true.index}


def real_record() -> None:
    rows = []
    for uncertainty in ("parameters", "full"):
        fit = jebm.fit_record(heat_content="assessed", uncertainty=uncertainty, progress=False)
        estimates = [(e.value, e.low, e.high) for e in (fit.tcr, fit.ecs)]
        estimates += [late_warming(fit, name) for name in SCENARIOS]
        rows.append([uncertainty, *("{:.2f} [{:.2f}, {:.2f}]".format(*e) for e in estimates)])
    table(["The real record", *COLUMNS], rows)


def main() -> None:
    begin()
    folder = data_folder()
    listed = {world.name: world for world in worlds(folder)}
    true = pd.DataFrame({name: truths(world) for name, world in listed.items()}).T
    found = {"The other models' range": range_of_others(true)}
    for uncertainty in sys.argv[1:] or ("parameters", "full"):
        found[uncertainty] = {n: intervals(w, uncertainty=uncertainty) for n, w in listed.items()}
    if not sys.argv[1:]:
        fits = emulators(folder)
        found["full, with a prior that lacks that model"] = {
            n: intervals(w, learned=jebm.learn_prior([f for m, f in fits.items() if m != n]))
            for n, w in listed.items()
        }
    rows = [
        [name, *(f"{row.held:.0f}; {row.score:.2f}" for row in scores(ends, true).itertuples())]
        for name, ends in found.items()
    ]
    table([f"Held of {len(true)}; score (K)", *COLUMNS], rows)
    real_record()


if __name__ == "__main__":
    main()
