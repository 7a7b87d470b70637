"""Fit whole fields on the sphere by L-BFGS.

`twin` recovers a synthetic field of A. `reanalysis` fits A and the heat capacity to the first
reanalysis, and scores them on the second too.
"""

import resource
import sys

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jebm
from experiments.fits.reanalysis import FILES, monthly_means, rmse
from experiments.report import begin, data_folder, table


def twin(refinements: int = 4) -> tuple[jebm.FitResult, Float[np.ndarray, " vertices"]]:
    """The fit to a steady state with noise of 0.05 K at each vertex, and the true field."""
    x, y, z = jebm.Icosphere(refinements).vertices.T
    truth = 210 + 15 * x * y + 8 * np.sin(3 * z + x)
    # A soft ice line leaves one equilibrium. Where states jump, no local search is safe.
    parts = {"insolation": jebm.AnnualInsolation(), "albedo": jebm.CoAlbedo(width=20)}

    def planet(values: np.ndarray) -> jebm.SphereEBM:
        return jebm.SphereEBM(refinements, A=jebm.MeshField(values), D=0.3, **parts)

    def predict(model: jebm.SphereEBM) -> Array:
        return model.equilibrium().coefficients

    observed = predict(planet(truth)) + np.random.default_rng(0).normal(0, 0.05, len(truth))
    first = planet(np.full(len(truth), 210.0))
    options = {"penalty": lambda model: model.A.roughness(), "optimizer": "lbfgs"}
    return jebm.fit(first, predict, observed, ["A.values"], 0.05, **options), truth


def fields() -> None:
    first, second = (jebm.read_field(data_folder() / name) for name in FILES)
    model = jebm.SphereEBM.preset("mountains", 4)
    zero, steps = np.zeros(model.space.size), 24
    model = model.changed(
        A=jebm.MeshField(zero, model.A), heat_capacity=jebm.MeshField(zero, model.heat_capacity)
    )

    def months(model: jebm.SphereEBM) -> Array:
        return monthly_means(model.equilibrium(dt=1 / steps).cycle, steps)

    def predict(model: jebm.SphereEBM) -> Array:
        return model.space.to_grid(months(model), first.lat, first.lon)

    def penalty(model: jebm.SphereEBM) -> Array:
        return jnp.concatenate([10 * model.A.roughness(), model.heat_capacity.roughness()])

    # The squared misfits add up to 1,000 times the area-weighted mean square.
    areas = np.cos(np.radians(first.lat.values)).clip(1e-3)[:, None] * np.ones(first.shape)
    sigma = (1000 * areas / areas.sum()) ** -0.5
    free = ["A.values", "heat_capacity.values"]
    found = jebm.fit(model, predict, first.values, free, sigma, penalty=penalty, max_steps=60)
    print(found, end="\n\n")
    errors = [f"{rmse(model.space, months(found.model), field):.2f}" for field in (first, second)]
    table(["NCEP 1 (K)", "NCEP-DOE 2 (K)"], [errors])


def main() -> None:
    begin()
    if sys.argv[1:] == ["reanalysis"]:
        fields()
    else:
        found, truth = twin()
        error = np.std(truth), np.sqrt(np.mean((found.model.A.values - truth) ** 2))
        print(
            found, "The field varies by {:.2f} W/m2; the RMSE is {:.2f}.".format(*error), sep="\n"
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
