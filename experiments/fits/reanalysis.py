"""Fit the sphere's coefficients to the monthly climatology of the NCEP reanalysis.

The result is the preset "reanalysis". A second reanalysis, which the fit does not see, tests it.
With the argument `score` the presets are only scored.
"""

import sys

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

import jebm
from experiments.report import begin, data_folder, table
from jebm.models.sphere import HEAT_PATCHES, MIXING_PATCHES

FILES = ("grids/air.mon.ltm.nc", "grids/air.2m.mon.ltm.1991-2020.nc")


def monthly_means(run: jebm.SphereRun, steps: int) -> Float[Array, "12 vertices"]:
    """Over the run's last year, which has `steps` steps, a multiple of twelve."""
    year = run.solution.coefficients[-steps - 1 :]
    return ((year[1:] + year[:-1]) / 2).reshape(12, steps // 12, -1).mean(axis=1)


def climatology(
    model: jebm.SphereEBM, years: int = 60, steps: int = 96
) -> Float[Array, "12 vertices"]:
    spin_up = model.run(years - 1, 1 / steps, save_every=10**9)
    return monthly_means(model.run(1, 1 / steps, initial=spin_up), steps)


def rmse(space: jebm.Icosphere, months: Float[Array, "12 vertices"], field: xr.DataArray) -> float:
    """Area-weighted over the field's own grid and over the months."""
    errors = field.copy(data=space.to_grid(months, field.lat, field.lon)) - field
    return float(np.sqrt((errors**2).weighted(np.cos(np.radians(field.lat))).mean()))


def _priors() -> dict[str, jebm.Normal | jebm.LogNormal]:
    """B and the mean co-albedo keep the paper's values, since temperatures alone would not fix the
    size of the fluxes. The bounds keep the diffusivity positive, and snow brighter than ground."""
    normal = {"A.base.water": (212.8, 15), "A.base.land": (212.8, 15), "A.base.ice": (212.8, 30)}
    normal |= {"A.changes": (0, 0.3), "D.changes": (0, 0.7)}
    normal |= {"D.base.k2": (0.3, 0.5, 0), "D.base.tilt": (0, 0.3)}
    normal |= {"albedo.a1": (-0.012, 0.02), "albedo.a2": (-0.241, 0.02), "albedo.land": (0, 0.02)}
    normal |= {"albedo.land_ice": (-0.14, 0.02, -1, 0)}
    medians = {"D.base.k0": 1.1175, "D.base.land": 1, "D.base.ice": 1, "heat_capacity.water": 7}
    priors = {path: jebm.Normal(*numbers) for path, numbers in normal.items()}
    return priors | {path: jebm.LogNormal(median, 0.8) for path, median in medians.items()}


def fitted(field: xr.DataArray, refinements: int = 4, steps: int = 24) -> jebm.FitResult:
    """Six years from the observed December, on a coarser mesh, with any drift as a misfit."""
    model = jebm.SphereEBM(
        refinements,
        A=jebm.Patched(jebm.BySurface(200, 240, 230), HEAT_PATCHES, [0.3, 0.3, 0.1, -0.1, 0, 0]),
        D=jebm.Patched(jebm.LatitudeDiffusivity(1.3, k2=0.3, ice=0.4), MIXING_PATCHES, [-0.5] * 4),
        heat_capacity=jebm.BySurface(5, 0.016, 0.1),
        albedo=jebm.CoAlbedo(land=0.06, width=3),
        insolation=jebm.DailyInsolation(),
    )
    space = model.space
    observed = jnp.stack([space.from_grid(month) for month in field])

    def predict(model: jebm.SphereEBM) -> dict[str, Array]:
        run = model.run(6, 1 / steps, initial=field.sel(month=12))
        u = run.solution.coefficients
        return {"months": monthly_means(run, steps), "drift": u[-1] - u[-steps - 1]}

    # Neighbouring points are far from independent, so each counts for little beside the priors.
    areas = space.load(space.size / space.weights.sum())
    sigma = {"months": 14 / areas**0.5, "drift": 2 / areas**0.5}
    data = {"months": observed, "drift": jnp.zeros(space.size)}
    return jebm.fit(model, predict, data, _priors(), sigma, max_steps=200)


def main() -> None:
    begin()
    fields = [jebm.read_field(data_folder() / name) for name in FILES]
    models = {name: jebm.SphereEBM.preset(name) for name in ("average-sky", "reanalysis")}
    if sys.argv[1:] != ["score"]:
        print(fitted(fields[0]), end="\n\n")
    rows = []
    for name, model in models.items():
        months = climatology(model)
        rows.append([name, *(f"{rmse(model.space, months, field):.2f}" for field in fields)])
    table(["Preset", "NCEP 1 (K)", "NCEP-DOE 2 (K)"], rows)


if __name__ == "__main__":
    main()
