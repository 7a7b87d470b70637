"""The records that come with jebm. `records/README.md` credits their providers."""

from pathlib import Path

import xarray as xr

from jebm.data.tables.forcing import read_forcing
from jebm.data.tables.temperature import read_temperature
from jebm.physics.series import Forcing

RECORDS = Path(__file__).parent / "records"
SCENARIOS = ("ssp119", "ssp126", "ssp245", "ssp370", "ssp585")


def embedded_temperature() -> xr.DataArray:
    """NASA's GISTEMP v4 global annual anomalies for 1880 to 2023, like `read_temperature`'s."""
    return read_temperature(RECORDS / "gistemp.csv")


def embedded_forcing(scenario: str = "ssp245") -> Forcing:
    """RCMIP's effective radiative forcing for 1750 to 2300, a scenario's from 2015 on."""
    if scenario not in SCENARIOS:
        raise ValueError(f"scenario must be one of {', '.join(SCENARIOS)}, but is {scenario!r}.")
    return read_forcing(RECORDS / f"{scenario}.csv")
