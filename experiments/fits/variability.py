"""Kernels from unforced variability: in synthetic twins, and in coupled models' control runs.

`python -m experiments.fits.variability` prints the figures of docs/observed-kernels.md.
"""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz

import jebm
from experiments.report import begin, data_folder

KERNEL = "processes.late.kernel"
# A mixed layer of some tens of metres, the assessed feedback, and the scatter of yearly fluxes.
ONE_BOX = {
    "B": jebm.LogNormal(1.2, 0.7),
    "heat_capacity": jebm.LogNormal(5, 1),
    "noise.std": jebm.LogNormal(0.5, 1),
}
OCEAN = {
    "ocean_memory.coupling": jebm.LogNormal(1, 1),
    "ocean_memory.kernel.timescale": jebm.LogNormal(20, 1.5),
}
# The lag is four times the scale, so its prior spans a season to a decade.
DELAY = {"processes.late.strength": jebm.LogNormal(1, 1), f"{KERNEL}.scale": jebm.LogNormal(0.4, 1)}
YEARS = 250


def models() -> dict[str, tuple[jebm.GlobalEBM, dict]]:
    box = {"heat_capacity": 5, "noise": jebm.WhiteNoise(0.5)}
    ocean = box | {"ocean_memory": jebm.OceanMemory(jebm.Exponential(20), 1)}
    late = {"late": jebm.DelayedFeedback(jebm.Gamma(4, 0.4), 1)}
    return {
        "box": (jebm.GlobalEBM(**box), ONE_BOX),
        "ocean": (jebm.GlobalEBM(**ocean), ONE_BOX | OCEAN),
        "delay": (jebm.GlobalEBM(**ocean, processes=late), ONE_BOX | OCEAN | DELAY),
    }


def control_runs(names: tuple[str, ...] = ("box", "ocean", "delay")) -> pd.DataFrame:
    """For each run of 500 years: each model's score on the second half, and the fitted lag."""
    rows = {}
    for file in sorted(data_folder().glob("worlds/*/*piControl*")):
        if len(values := pd.read_csv(file).tas.to_numpy()[: 2 * YEARS]) < 2 * YEARS:
            continue
        control = jebm.Experiment(None, values, errors="model", baseline="unknown", until=YEARS - 1)
        row = rows[file.parent.name] = {}
        for name in names:
            model, free = models()[name]
            fitted = jebm.calibrate(model, control, free, progress=False)
            row[name] = fitted.holdout_log_likelihood if fitted.converged else np.nan
        row["lag"] = 4 * fitted.result.values[f"{KERNEL}.scale"]
    return pd.DataFrame(rows).T


def twins(count: int = 200) -> pd.DataFrame:
    """Whether each interval holds the truth, in 500 synthetic years with a gamma kernel.

    The records come from a spectrum that is written out here, so they share no code with the fit.
    The capacity is held, since a temperature alone cannot tell a factor on the whole equation.
    """
    truth = {"B": 1.2, "noise.std": 0.5}
    truth |= {"processes.late.strength": 3.0, f"{KERNEL}.scale": 0.4}
    f = np.arange(2**17) / 2**12
    s = 2j * np.pi * f
    power = np.abs(0.5 * np.sinc(f) / (5 * s + 1.2 + 3 * (1 + 0.4 * s) ** -4.0)) ** 2
    covariance = 64 * np.fft.irfft(power, 2**18)[::64][:500]
    root, rows = np.linalg.cholesky(toeplitz(covariance)), []
    late = {"late": jebm.DelayedFeedback(jebm.Gamma(4, 0.3), 2)}
    guess = jebm.GlobalEBM(B=2, heat_capacity=5, noise=jebm.WhiteNoise(1), processes=late)
    for seed in range(count):
        values = root @ np.random.default_rng(seed).normal(size=500)
        record = jebm.Experiment(None, values, errors="model")
        result = jebm.calibrate(guess, record, list(truth), progress=False).result
        ends = result.interval()
        rows.append({p: result.converged and ends[p][0] < v < ends[p][1] for p, v in truth.items()})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    begin()
    table = control_runs()
    gains = table[["ocean", "delay"]].sub(table.box, axis=0)
    print(gains.assign(lag=table.lag).round(2), (gains > 0).sum(), gains.median(), sep="\n")
    print("Quartiles of the lag:", table.lag.quantile([0.25, 0.5, 0.75]).round(2).tolist())
    print(twins().mean())
