"""Calibrate the sphere with mountains to the monthly climatology of the NCEP reanalysis.

The result is the preset "mountains". A second reanalysis, which the fit does not see, tests it.
With the argument `score` the preset is only scored.
"""

import sys

import xarray as xr
from reanalysis import FILES, monthly_means, rmse
from report import begin, data_folder, table

import jebm


def _priors() -> dict[str, jebm.Normal | jebm.LogNormal]:
    """B and the mean co-albedo keep the paper's values, since they set the size of the fluxes.

    So do the sea ice's brightness and the small heat capacities, which the data take to zero.
    """
    normal = {"A.water": (212.8, 15), "A.land": (212.8, 15), "A.ice": (212.8, 30)}
    normal |= {"D.k1": (-0.957, 0.5), "D.k2": (0.3, 0.5), "D.tilt": (0, 0.3)}
    normal |= {"albedo.a1": (-0.012, 0.02), "albedo.a2": (-0.241, 0.02), "albedo.land": (0, 0.02)}
    normal |= {"albedo.land_ice": (-0.14, 0.02), "albedo.sea_Tf": (-7, 3), "lapse_rate": (6.5, 1)}
    medians = {"D.k0": 1.1175, "D.land": 1, "D.ice": 1, "heat_capacity.water": 7}
    priors = {path: jebm.Normal(*numbers) for path, numbers in normal.items()}
    return priors | {path: jebm.LogNormal(median, 0.8) for path, median in medians.items()}


def fitted(field: xr.DataArray) -> jebm.Calibration:
    # Neighbouring points are far from independent, so each counts for little beside the priors.
    months = jebm.Experiment(temperature=field, climatology=True, points=2500, sigma=14, dt=1 / 24)
    model = jebm.SphereEBM(
        4,
        A=jebm.BySurface(208, 222, 235),
        D=jebm.LatitudeDiffusivity(1.24, k2=0.25, tilt=0.08, land=0.95, ice=0.5),
        heat_capacity=jebm.BySurface(5.9, 0.016, 0.1),
        albedo=jebm.CoAlbedo(a1=0.015, a2=-0.18, land=0.05, land_ice=-0.08, sea_Tf=-12, width=3),
        insolation=jebm.DailyInsolation(),
        lapse_rate=5.8,
    )
    return jebm.calibrate(model, months, _priors())


def main() -> None:
    begin()
    fields = [jebm.read_field(data_folder() / name) for name in FILES]
    if sys.argv[1:] != ["score"]:
        found = fitted(fields[0])
        print(found.result, found.rmse, sep="\n", end="\n\n", flush=True)
    model = jebm.SphereEBM.preset("mountains")
    months = monthly_means(model.equilibrium(dt=1 / 96).cycle, 96)
    errors = [f"{rmse(model.space, months, field):.2f}" for field in fields]
    table(["Preset", "NCEP 1 (K)", "NCEP-DOE 2 (K)"], [["mountains", *errors]])


if __name__ == "__main__":
    main()
