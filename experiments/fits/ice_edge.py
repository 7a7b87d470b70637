"""A seasonal zonal model, calibrated to the northern temperatures and the ice edge together."""

import sys
from pathlib import Path

import jebm
from experiments.report import begin, data_folder, table

MEMORY = {"ice_memory.kernel.timescale": None, "ice_memory.weight": None}
# What is free besides the numbers of the model without memory.
VARIANTS = {
    "no memory": {},
    "exponential": MEMORY,
    "exponential, free albedo": MEMORY | {"albedo.a2": None},
}


def calibrated(folder: Path, variant: str) -> jebm.Calibration:
    """Only the north is compared, since the south has far less land and a high ice sheet."""
    air = jebm.read_field(folder / "grids/air.mon.ltm.nc").sel(lat=slice(0, 90))
    edge = jebm.read_ice_edge(folder / "ice/NH_observed_ice_edge_lat_and_extent.txt")
    climate = jebm.Experiment(
        temperature=air,
        ice_edge=edge.sel(time=slice(1981, 2011)),
        climatology=True,
        errors="known",
        sigma={"temperature": 4, "ice_edge": 0.5},
        dt=1 / 24,
    )
    model = jebm.ZonalEBM(
        A=205,
        heat_capacity=0.8,
        insolation=jebm.DailyInsolation(),
        albedo=jebm.SmoothAlbedo(a2=0.25),
        ice_memory=jebm.IceMemory(jebm.Exponential(1.0), 0.8) if VARIANTS[variant] else None,
        modes=12,
    )
    free = dict.fromkeys(["A", "D", "heat_capacity", "albedo.Tf"]) | VARIANTS[variant]
    return jebm.calibrate(model, climate, free, max_steps=100, progress=False)


def main() -> None:
    begin()
    rows = []
    for variant in sys.argv[1:] or VARIANTS:
        fit = calibrated(data_folder(), variant)
        print(fit, end="\n\n")
        rows.append([variant, f"{fit.rmse['ice_edge']:.2f}", f"{fit.rmse['zonal']:.2f}"])
    table(["Memory", "Ice edge (°)", "Temperature (K)"], rows)


if __name__ == "__main__":
    main()
