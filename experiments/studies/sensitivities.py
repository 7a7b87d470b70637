"""Sobol's indices, the ranking by gradients, and sensitivity maps, beside independent values."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.polynomial import legendre

import jebm
from experiments import report
from jebm.spaces.icosphere import unit_vectors

CENTRE = unit_vectors(40, 40)


def mean(field: xr.DataArray) -> float:
    return float(field.weighted(np.cos(np.deg2rad(field.lat))).mean())


def known_indices() -> None:
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    alone = 1 / (3 * (1 + a) ** 2)
    product = np.prod(1 + alone)
    cases = {
        "Ishigami": (
            lambda p: jnp.sin(p[0]) * (1 + 0.1 * p[2] ** 4) + 7 * jnp.sin(p[1]) ** 2,
            (-np.pi, np.pi),
            np.array([[x, y, 0], [x + xz, y, xz]]) / (x + y + xz),
        ),
        "g-function": (
            lambda p: jnp.prod((jnp.abs(4 * p - 2) + a) / (1 + a)),
            (0, 1),
            np.array([alone, alone * product / (1 + alone)]) / (product - 1),
        ),
    }
    rows = []
    for name, (function, bounds, exact) in cases.items():
        model = {"p": np.zeros(exact.shape[1])}
        ranges = {f"p[{i}]": bounds for i in range(exact.shape[1])}
        results = [
            jebm.global_sensitivity(
                model, lambda m, f=function: f(m["p"]), ranges, key, gradients=0, chunk_size=256
            )
            for key in jax.random.split(jax.random.key(0), 20)
        ]
        found = np.array([[list(r.first.values()), list(r.total.values())] for r in results])
        runs = np.median([result.runs for result in results])
        rows.append([name, f"{np.abs(found - exact).max():.3f}", f"{runs:.0f}"])
    report.table(["Function", "Largest error over 20 keys", "Median runs"], rows)


def ranking() -> None:
    model = jebm.ZonalEBM(
        heat_capacity=8,
        albedo=jebm.SmoothAlbedo(ai=0.5, width=10),
        ocean_memory=jebm.OceanMemory(jebm.Exponential(150), 0.7),
        modes=8,
    )
    ranges = {
        "B": (1.7, 2.3),
        "D": (0.45, 0.65),
        "albedo.ai": (0.45, 0.55),
        "heat_capacity": (5, 12),
        "ocean_memory.coupling": (0.5, 1),
        "ocean_memory.kernel.timescale": (100, 250),
    }

    def warming(model: jebm.ZonalEBM) -> jax.Array:
        start = model.equilibrium(15)
        run = jebm.replace(model, {"forcing": 3.9}).run(70, dt=0.5, initial=start)
        return run.global_mean[-1] - start.global_mean

    key = jax.random.key(0)
    print(jebm.global_sensitivity(model, warming, ranges, key, gradients=0), end="\n\n")
    print(jebm.global_sensitivity(model, warming, ranges, key, samples=0), end="\n\n")


def bell(cosine: np.ndarray) -> np.ndarray:
    return np.exp(4 * (cosine - 1))


def under_bell(model: jebm.SphereEBM) -> jax.Array:
    space, run = model.space, model.run(1, save_every=100)
    return space.mean(bell(CENTRE @ space.x) * space.values(run.solution.coefficients[-1]))


def greens_function() -> None:
    """On a uniform planet, each spherical harmonic of the bell relaxes at its own rate."""
    degrees, (nodes, weights) = np.arange(30), legendre.leggauss(60)
    harmonics = (degrees + 0.5) * ((weights * bell(nodes)) @ legendre.legvander(nodes, 29))
    rates, rows = 2 + 0.5 * degrees * (degrees + 1), []
    for refinements in (2, 3, 4, 5):
        model = jebm.SphereEBM(refinements, B=2, D=0.5, heat_capacity=1, albedo=0.3)
        found = jebm.sensitivity_map(model, under_bell)
        x = unit_vectors(found.lat.values[:, None], found.lon.values[None])
        exact = legendre.legval(np.tensordot(CENTRE, x, 1), harmonics * -np.expm1(-rates) / rates)
        rows.append([refinements, f"{np.abs(found - exact).max().item() / exact.max():.1e}"])
    report.table(["Refinements", "Largest error over the peak"], rows)


def patches() -> None:
    """A patch of 1 W m⁻² and 15° radius, given as a field, on the Earth with seasons and ice."""
    rows = []
    for refinements in (3, 4):
        found = jebm.sensitivity_map(jebm.SphereEBM(refinements), under_bell)
        x = unit_vectors(found.lat.values[:, None], found.lon.values[None])
        distance = np.degrees(np.arccos(np.tensordot(unit_vectors(55, 20), x, 1).clip(-1, 1)))
        patch = found.copy(data=np.exp(-0.5 * (distance / 15) ** 2))
        up, down = (under_bell(jebm.SphereEBM(refinements, forcing=f)) for f in (patch, -patch))
        rows.append([refinements, f"{mean(found * patch):.5e}", f"{(up - down) / 2:.5e}"])
    report.table(["Refinements", "By the map (K)", "By two runs (K)"], rows)


if __name__ == "__main__":
    report.begin()
    known_indices()
    ranking()
    greens_function()
    patches()
