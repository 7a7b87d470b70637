"""Calibrate the sphere with mountains to the monthly climatology of the NCEP reanalysis.

The results are the presets "mountains" and "currents". A second reanalysis, which the fits do not
see, tests them. Name a preset to fit only that one, or give `score` to fit neither.
"""

import sys
from collections.abc import Mapping

import xarray as xr

import jebm
from experiments.fits.reanalysis import FILES, monthly_means, rmse
from experiments.report import begin, data_folder, table
from jebm.models.sphere import CURRENT_TERMS

# Each preset's own fitted numbers, with their priors.
EXTRAS = {
    "mountains": {"albedo.sea_Tf": jebm.Normal(-7, 3)},
    "currents": {"q_flux.values": jebm.Normal(0, 10)},
}


def _priors() -> Mapping[str, jebm.Normal | jebm.LogNormal]:
    """B and the mean co-albedo keep the paper's values, since they set the size of the fluxes.

    So do the sea ice's brightness and the small heat capacities, which the data take to zero.
    """
    normal = {"A.water": (212.8, 15), "A.land": (212.8, 15), "A.ice": (212.8, 30)}
    normal |= {"D.k1": (-0.957, 0.5), "D.k2": (0.3, 0.5), "D.tilt": (0, 0.3)}
    normal |= {"albedo.a1": (-0.012, 0.02), "albedo.a2": (-0.241, 0.02), "albedo.land": (0, 0.02)}
    normal |= {"albedo.land_ice": (-0.14, 0.02), "lapse_rate": (6.5, 1)}
    medians = {"D.k0": 1.1175, "D.land": 1, "D.ice": 1, "heat_capacity.water": 7}
    priors = {path: jebm.Normal(*numbers) for path, numbers in normal.items()}
    return priors | {path: jebm.LogNormal(median, 0.8) for path, median in medians.items()}


def _start(name: str) -> jebm.SphereEBM:
    """Rough values, which spare the search most of its steps."""
    shared = {"heat_capacity": jebm.BySurface(5.9, 0.016, 0.1), "lapse_rate": 5.8}
    if name == "mountains":
        own = {
            "A": jebm.BySurface(208, 222, 235),
            "D": jebm.LatitudeDiffusivity(1.24, k2=0.25, tilt=0.08, land=0.95, ice=0.5),
            "albedo": jebm.CoAlbedo(
                a1=0.015, a2=-0.18, land=0.05, land_ice=-0.08, sea_Tf=-12, width=3
            ),
        }
    else:
        own = {
            "A": jebm.BySurface(213, 202, 221),
            "D": jebm.LatitudeDiffusivity(1.4, -2.2, 1.5, 0.14, land=1.4, ice=0.7),
            "albedo": jebm.CoAlbedo(a1=0.015, land_ice=-0.06, width=3),
            "q_flux": jebm.Harmonics(CURRENT_TERMS, [0, 4, -6, 65, 2, 35]),
        }
    return jebm.SphereEBM(4, insolation=jebm.DailyInsolation(), **shared, **own)


def fitted(field: xr.DataArray, name: str) -> jebm.Calibration:
    # Neighbouring points are far from independent, so each counts for little beside the priors.
    months = jebm.Experiment(temperature=field, climatology=True, points=2500, sigma=14, dt=1 / 24)
    return jebm.calibrate(_start(name), months, {**_priors(), **EXTRAS[name]})


def main() -> None:
    begin()
    fields = [jebm.read_field(data_folder() / name) for name in FILES]
    if (asked := sys.argv[1:]) != ["score"] and not set(asked) <= EXTRAS.keys():
        raise SystemExit(f"Give score, or some of {', '.join(EXTRAS)}.")
    for name in [] if asked == ["score"] else asked or EXTRAS:
        found = fitted(fields[0], name)
        print(found.result, found.rmse, sep="\n", end="\n\n", flush=True)
    rows = []
    for name in EXTRAS:
        model = jebm.SphereEBM.preset(name)
        months = monthly_means(model.equilibrium(dt=1 / 96).cycle, 96)
        rows.append([name, *(f"{rmse(model.space, months, field):.2f}" for field in fields)])
    table(["Preset", "NCEP 1 (K)", "NCEP-DOE 2 (K)"], rows)


if __name__ == "__main__":
    main()
