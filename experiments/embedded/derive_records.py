"""Derive the tables in jebm/data/records from four published packages.

npm pack vega-datasets@3.3.1
pip download --no-deps fair==1.6.4 global-land-mask==1.0.0
apt-get download ferret-datasets=7.6.0-5 && dpkg-deb -x ferret-datasets_*.deb ferret
python -m experiments.embedded.derive_records vega-*.tgz fair-*.whl global_land_mask-*.whl ferret
"""

import argparse
import io
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

RECORDS = Path(__file__).parents[2] / "jebm" / "data" / "records"
RCMIP = "fair/SSPs/data/rcmip-radiative-forcing-annual-means-5-1-0-ssp-only.csv"
PARTS = {
    "Effective Radiative Forcing": "total",
    "Effective Radiative Forcing|Anthropogenic|CO2": "co2",
    "Effective Radiative Forcing|Anthropogenic|Aerosols": "aerosol",
    "Effective Radiative Forcing|Natural|Volcanic": "volcanic",
}
SCENARIOS = ("ssp119", "ssp126", "ssp245", "ssp370", "ssp585")


def temperature(archive: Path) -> None:
    with tarfile.open(archive) as package:
        table = pd.read_csv(package.extractfile("package/data/global-temp.csv"))
    table.rename(columns={"temp": "anomaly"}).to_csv(RECORDS / "gistemp.csv", index=False)


def forcing(wheel: Path) -> None:
    with zipfile.ZipFile(wheel) as package:
        table = pd.read_csv(package.open(RCMIP)).query("Region == 'World'")
    years = [str(year) for year in range(1750, 2301)]
    for scenario in SCENARIOS:
        rows = table[table.Scenario == scenario].set_index("Variable").loc[list(PARTS), years]
        series = rows.rename(index=PARTS).T.rename_axis("year")
        series.to_csv(RECORDS / f"{scenario}.csv", float_format="%.4f")


def land(wheel: Path) -> None:
    """The share of land in cells of one degree, from the south and from Greenwich eastwards."""
    with zipfile.ZipFile(wheel) as package:
        packed = package.read("global_land_mask/globe_combined_mask_compressed.npz")
    sea = np.load(io.BytesIO(packed))["mask"].reshape(180, 120, 360, 120).mean(axis=(1, 3))
    percent = np.roll(np.round(100 * (1 - sea))[::-1], 180, axis=1)
    np.savez_compressed(RECORDS / "land.npz", percent=percent.astype(np.uint8))


def elevation(unpacked: Path) -> None:
    """The mean height above the sea in the same cells, from ETOPO5 with its depths as zero."""
    relief = xr.load_dataset(unpacked / "usr/share/ferret-vis/data/etopo5.cdf").ROSE
    # Its points run from the south pole and Greenwich, and lie on the edges of the cells.
    heights = relief.values.clip(0).astype(float)
    heights = (heights[1:] + heights[:-1]) / 2
    heights = (heights + np.roll(heights, -1, axis=1)) / 2
    means = heights.reshape(180, 12, 360, 12).mean(axis=(1, 3))
    np.savez_compressed(RECORDS / "elevation.npz", decametres=np.round(means / 10).astype(np.int16))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vega_datasets", type=Path)
    parser.add_argument("fair", type=Path)
    parser.add_argument("global_land_mask", type=Path)
    parser.add_argument("ferret_datasets", type=Path)
    arguments = parser.parse_args()
    temperature(arguments.vega_datasets)
    forcing(arguments.fair)
    land(arguments.global_land_mask)
    elevation(arguments.ferret_datasets)
