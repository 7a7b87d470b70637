"""The run of Bermejo et al., "A finite element algorithm of a nonlinear diffusive climate energy
balance model": its January and July maps with snow lines, and the response to CO₂ near Madrid.

The paper's monthly co-albedo, ice map and initial field are not available. Its annual co-albedo,
jebm's default ice and the December field of the NCEP reanalysis stand in for them.
"""

import matplotlib.pyplot as plt
import numpy as np

import jebm
from experiments.fits.reanalysis import FILES
from experiments.report import begin, data_folder, save_figure, table

MADRID = (40.4, -3.7)


def _annual(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[1:]).reshape(-1, 25).mean(axis=1)


def main() -> None:
    begin()
    december = jebm.read_field(data_folder() / FILES[0]).sel(month=12)
    method = jebm.ImplicitEuler(tolerance=1e-3)
    models = {
        "with lasting ice": jebm.SphereEBM(),
        "land and water only": jebm.SphereEBM(ice=0 * december),
    }
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    rows = []
    for name, model in models.items():
        runs = [
            jebm.replace(model, {"co2": co2}).run(40, initial=december, method=method, save_every=4)
            for co2 in (300, 600)
        ]
        assert all(run.ok for run in runs)
        base, doubled = (_annual(run.global_mean) for run in runs)
        madrid = [np.asarray(run.temperature(*MADRID)) for run in runs]
        drift = np.abs(np.diff(base))
        settled = 2 + np.flatnonzero(drift >= 0.01).max(initial=-1) + 1
        warming = (doubled[-1] - base[-1], _annual(madrid[1] - madrid[0])[-1])
        rows.append(
            [
                name,
                f"{drift[8]:.3f}",
                settled,
                f"{drift[-1]:.4f}",
                *(f"{v:.2f}" for v in (base[-1], *warming)),
            ]
        )
        if len(rows) > 1:
            continue
        for ax, time, month in zip(axes[0], (39.04, 39.52), ("January", "July"), strict=True):
            jebm.plot.world(runs[0], time, ax=ax).set_title(f"{month}, with the −2 °C line")
        axes[1, 0].plot(np.arange(1, 41), np.transpose([base, doubled]))
        axes[1, 0].set(xlabel="Year", ylabel="Global annual mean (°C)")
        axes[1, 1].plot(
            runs[0].time[-76:], np.transpose(madrid)[-76:], label=["300 ppm", "600 ppm"]
        )
        axes[1, 1].set(xlabel="Year", ylabel="Near Madrid (°C)")
        axes[1, 1].legend()
    drifts = ["Drift in year 10 (K/yr)", "Under 0.01 from year", "Drift in year 40"]
    table(["Surface", *drifts, "Mean (°C)", "2×CO₂ (K)", "At Madrid (K)"], rows)
    save_figure(figure, "bermejo")


if __name__ == "__main__":
    main()
