"""Which memory of the observed temperature puts the Arctic ice edge where it is observed?

The edge is taken as the latitude at which the remembered zonal-mean temperature is Tf.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jebm
from experiments.report import begin, data_folder, table

Months = Float[np.ndarray, " 12"]

LATITUDES = np.arange(40, 90.1, 2.5)
# Each memory's first guess, and the numbers that are fitted besides Tf.
MEMORIES = {
    "None": (jebm.Exponential, [1], 0, []),
    "Exponential": (jebm.Exponential, [1], 1, ["ice.kernel.timescale"]),
    "Exponential, with a weight": (
        jebm.Exponential,
        [1],
        0.8,
        ["ice.kernel.timescale", "ice.weight"],
    ),
    "Gamma": (jebm.Gamma, [0.7, 2], 1, ["ice.kernel.shape", "ice.kernel.scale"]),
}


def observations(folder: Path) -> tuple[Float[np.ndarray, "12 latitudes"], Months]:
    """The monthly means of 1981-2010: the zonal-mean temperature and the ice edge."""
    field = jebm.read_field(folder / "grids/air.mon.ltm.nc")
    edge = jebm.read_ice_edge(folder / "ice/NH_observed_ice_edge_lat_and_extent.txt")
    edge = edge.sel(time=slice(1981, 2011))
    months = edge.groupby((edge.time % 1 * 12).astype(int)).mean()
    return field.mean("lon").sel(lat=LATITUDES).values, months.values.ravel()


def fitted(
    name: str, temperature: Float[np.ndarray, "12 latitudes"], edge: Months
) -> jebm.FitResult:
    def predict(model: dict) -> Float[Array, " 12"]:
        memory = model["ice"]
        past = jebm.convolve(memory.kernel, temperature, 1 / 12, periodic=True)
        felt = temperature + memory.weight * (past - temperature)
        return jax.vmap(lambda T: jnp.interp(-model["Tf"], -T, LATITUDES))(felt)

    family, numbers, weight, free = MEMORIES[name]
    model = {"Tf": -10.0, "ice": jebm.IceMemory(family(*numbers), weight)}
    return jebm.fit(model, predict, edge, ["Tf", *free], progress=False)


def rmse(result: jebm.FitResult, edge: Months) -> float:
    return float(np.sqrt(np.mean((result.predicted - edge) ** 2)))


if __name__ == "__main__":
    begin()
    temperature, edge = observations(data_folder())
    rows = []
    for name in MEMORIES:
        result = fitted(name, temperature, edge)
        numbers = [
            f"{path.rpartition('.')[2]} {value:.3g} ± {result.stderr[path]:.2g}"
            for path, value in result.values.items()
        ]
        rows.append([name, ", ".join(numbers), f"{rmse(result, edge):.2f}", result.converged])
    table(["Memory", "Fitted", "RMSE (°)", "Converged"], rows)
