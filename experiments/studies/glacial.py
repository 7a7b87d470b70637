"""800,000 years of real orbits, with ice that remembers the temperature for thousands of years."""

import time

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import jebm
from experiments.report import begin, data_folder, save_figure, table

START, STEP, SAVED = -800_000, 20, 500
MEMORY, LAST_GLACIAL = 5000.0, -21_000


def glacial_model(orbit: jebm.Orbit) -> jebm.ZonalEBM:
    """The default climate with a smooth ice line. Nothing is tuned to a record of the ice."""
    return jebm.ZonalEBM(
        insolation=jebm.AnnualMeanInsolation(orbit=orbit),
        albedo=jebm.SmoothAlbedo(),
        ice_memory=jebm.IceMemory(jebm.Gamma(2, MEMORY / 2, horizon=8 * MEMORY)),
        modes=24,
    )


def ice_through_time(model: jebm.ZonalEBM) -> tuple[np.ndarray, np.ndarray]:
    """The saved years and the share of the globe under ice."""
    run = model.run(-START, STEP, START, model.equilibrium(time=START), save_every=SAVED // STEP)
    return np.asarray(run.time[1:]), np.asarray(run.ice_fraction[1:])


def last_glacial_ice(model: jebm.ZonalEBM) -> jax.Array:
    years = LAST_GLACIAL - START
    return model.run(years, STEP, START, save_every=years // STEP).ice_fraction[-1]


def main() -> None:
    begin()
    orbit = jebm.read_orbit(data_folder() / "orbit/orbit91")
    model, begun = glacial_model(orbit), time.perf_counter()
    years, ice = ice_through_time(model)
    print(f"The run took {time.perf_counter() - begun:.1f} s, compilation included.")
    print(f"Ice covers {ice.min():.1%} to {ice.max():.1%} of the globe.\n")

    obliquity = np.asarray(orbit(years).obliquity)
    frequencies, power = signal.periodogram(ice, 1000 / SAVED, "hann", detrend="linear")
    bands = {"100 kyr": (70, 140), "41 kyr": (35, 60), "19 to 23 kyr": (18, 25)}
    shares = [power[(frequencies * b > 1) & (frequencies * a < 1)].sum() for a, b in bands.values()]
    table(list(bands), [[f"{share / power.sum():.1%}" for share in shares]])
    cross = signal.csd(-obliquity, ice, 1000 / SAVED, nperseg=len(ice), detrend="linear")[1]
    peak = np.abs(cross).argmax()
    lag = -np.angle(cross[peak]) / (2 * np.pi * frequencies[peak])
    print(f"At {1 / frequencies[peak]:.0f} kyr, the ice lags a low obliquity by {lag:.1f} kyr.")

    compiled = jax.jit(jax.grad(last_glacial_ice)).lower(model).compile()
    slope = compiled(model).ice_memory.kernel.scale
    size = compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(f"The gradient in all parameters takes {size:.0f} MB.")
    print(f"A mean lag longer by 1 kyr changes the ice of 21 kyr ago by {100 * 500 * slope:+.3f}%.")
    lags, by_lag = jebm.kernel_sensitivity(model, last_glacial_ice, "ice_memory.kernel", 41)

    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplot_mosaic("AA;BB;CD")
    axes["A"].plot(years / 1000, obliquity, "C1")
    axes["A"].set(ylabel="Obliquity (°)")
    axes["B"].plot(years / 1000, 100 * ice)
    axes["B"].set(xlabel="Thousands of years", ylabel="Ice (% of the globe)")
    axes["C"].semilogx(1 / frequencies[1:], power[1:] / power.sum())
    axes["C"].set(xlabel="Period (kyr)", ylabel="Share of variance", xlim=(10, 400))
    axes["D"].plot(lags / 1000, 100 * by_lag)
    axes["D"].set(xlabel="Lag (kyr)", ylabel="∂ ice / ∂ kernel (%)")
    save_figure(figure, "glacial")


if __name__ == "__main__":
    main()
