"""Daily insolation and the seasonal cycle beside climlab's, which is refined until it converges."""

import time
import timeit
import warnings

import jax
import numpy as np

import jebm
from experiments.report import begin, data_folder, table

with warnings.catch_warnings(action="ignore"):
    import climlab

RESOLUTIONS = ((90, 90), (90, 360), (90, 1440), (180, 1440))


def insolation_error() -> float:
    """The largest relative difference over latitudes, days and two orbits, where the sun is up."""
    latitudes, days, errors = np.linspace(-90, 90, 181), np.arange(365.0), []
    for orbit in ((0.017236, 23.446, 281.37), (0.05, 22.1, 40.0)):
        named = dict(zip(("ecc", "obliquity", "long_peri"), orbit, strict=True))
        theirs = np.asarray(
            climlab.solar.insolation.daily_insolation(latitudes, days, named, 4.0)
        ).T
        insolation, x = jebm.DailyInsolation(*orbit), np.sin(np.radians(latitudes))
        ours = jax.vmap(insolation, (None, 0))(x, days / 365.2422)
        errors.append(np.max(np.abs(ours - theirs) / np.maximum(theirs, 1e-6)))
    return float(max(errors))


def orbit_error(orbit: jebm.Orbit) -> float:
    """The largest difference, as a share of the mean sunlight, on 200 days of 800,000 years."""
    latitudes, errors = np.linspace(-90, 90, 181), []
    ours = jax.jit(jebm.DailyInsolation(orbit=orbit).__call__)
    for t in np.random.default_rng(0).uniform(-800_000, 0, 200):
        named = dict(zip(("ecc", "obliquity", "long_peri"), map(float, orbit(t)), strict=True))
        theirs = climlab.solar.insolation.daily_insolation(latitudes, t % 1 * 365.2422, named, 4.0)
        errors.append(np.abs(ours(np.sin(np.radians(latitudes)), t) - np.ravel(theirs)).max())
    return float(max(errors))


def orbit_costs(orbit: jebm.Orbit) -> list[float]:
    """The CPU time of 10⁵ steps on the orbit over that on a fixed one, for both insolations."""
    run, ratios = jax.jit(lambda m: m.run(1000, start=-9000, save_every=1000).global_mean), []
    for kind in (jebm.DailyInsolation, jebm.AnnualMeanInsolation):
        models = [jebm.ZonalEBM(insolation=sun) for sun in (kind(orbit=orbit), kind())]
        timers = [
            timeit.Timer(lambda m=m: run(m).block_until_ready(), timer=time.process_time)
            for m in models
        ]
        moving, fixed = np.min([[timer.timeit(1) for timer in timers] for _ in range(5)], axis=0)
        ratios.append(moving / fixed)
    return ratios


def seasonal_cycle_errors() -> list[float]:
    """The largest difference in kelvin over the second year, from the same start."""
    model = jebm.ZonalEBM(insolation=jebm.DailyInsolation(), albedo=jebm.P2Albedo())
    run, errors = model.run(2, dt=1 / 900, save_every=30), []
    for bands, steps in RESOLUTIONS:
        peer = climlab.EBM_seasonal(
            num_lat=bands, timestep=climlab.constants.seconds_per_year / steps
        )
        theirs = []
        for step in range(1, 2 * steps + 1):
            peer.step_forward()
            if step % (steps // 30) == 0:
                theirs.append(np.array(peer.Ts)[:, 0])
        errors.append(float(np.abs(run.temperature(peer.lat)[-30:] - np.array(theirs[-30:])).max()))
    return errors


def main() -> None:
    begin()
    print(f"Daily insolation: largest relative difference {insolation_error():.1e}\n")
    orbit = jebm.read_orbit(data_folder() / "orbit/orbit91")
    print(f"On Berger's orbits: {orbit_error(orbit):.1e}")
    print("Their cost, daily and annual: {:.2f} and {:.2f}\n".format(*orbit_costs(orbit)))
    rows = [
        [*size, f"{e:.3f}"] for size, e in zip(RESOLUTIONS, seasonal_cycle_errors(), strict=True)
    ]
    table(["climlab's latitudes", "Its steps a year", "Largest difference (K)"], rows)


if __name__ == "__main__":
    main()
