import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jebm

CLEAN = xr.DataArray(
    np.random.default_rng(0).normal(10, 5, (12, 3, 4)),
    {"month": np.arange(1, 13), "lat": [-60.0, 0, 60], "lon": [0.0, 90, 180, 270]},
    name="tas",
    attrs={"units": "degC"},
)
FROM_DECEMBER = pd.date_range("1999-12", periods=12, freq="MS")

FORMS = {
    "north first": lambda f: f.isel(lat=slice(None, None, -1)),
    "from the date line": lambda f: f.assign_coords(lon=[0, 90, -180, -90]).sortby("lon"),
    "closed circle": lambda f: xr.concat([f, f.isel(lon=[0]).assign_coords(lon=[360])], "lon"),
    "kelvin": lambda f: (f + 273.15).assign_attrs(units="degK"),
    "kelvin unmarked": lambda f: (f + 273.15).drop_attrs(),
    "stray axes": lambda f: f.expand_dims(level=[2.0]).transpose("lon", "level", "month", "lat"),
    "other names": lambda f: f.rename(lat="Latitude", lon="X", month="Time"),
    "dates": lambda f: f.roll(month=1).rename(month="time").assign_coords(time=FROM_DECEMBER),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_convention_gives_the_same_field(form, tmp_path):
    given = FORMS[form](CLEAN)
    given.to_netcdf(tmp_path / "field.nc")
    for source in (given, tmp_path / "field.nc"):
        xr.testing.assert_allclose(jebm.read_field(source), CLEAN)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (xr.Dataset({"a": CLEAN, "b": CLEAN}), "choose one with variable="),
        (CLEAN.isel(month=[0, 1]), "axis 'month' of length 2"),
        (CLEAN.mean("lon"), "no variable over latitude and longitude"),
        ((CLEAN + 273.15).assign_attrs(units="Celsius"), "values are kelvin"),
    ],
)
def test_bad_fields_are_named(source, message):
    with pytest.raises(ValueError, match=message):
        jebm.read_field(source)


def test_the_providers_grids_are_read_as_they_are(real_data):
    for file in real_data.glob("grids/air*"):
        field = jebm.read_field(file)
        assert 13.5 < field.weighted(np.cos(np.radians(field.lat))).mean() < 15
        siberia = field.sel(lat=62, lon=130, method="nearest")
        assert siberia.sel(month=1) < -25 < 10 < siberia.sel(month=7)
    sea = jebm.read_field(real_data / "grids/lsmaskOneDeg.nc")
    ours = jebm.SphereEBM(3).geography.at(jebm.Icosphere(3)).land
    shifts = [{}, {"lat": 1}, {"lat": -1}, {"lon": 1}, {"lon": -1}]
    masks = (
        jebm.SphereEBM(3, land=1 - sea.roll(shift)).geography.at(jebm.Icosphere(3)).land
        for shift in shifts
    )
    assert np.argmin([np.abs(ours - mask).mean() for mask in masks]) == 0
