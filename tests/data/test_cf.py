"""Bounds, origins and valid ranges, as models and providers write them."""

import numpy as np
import pytest
import xarray as xr

import jebm

GRID = {"lat": [-45, 45], "lon": [0, 120, 240]}
MONTH_ENDS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31.0])


def stamped_at_the_end(values, edges, calendar, dims=()):
    attributes = {"units": "days since 1990-01-01", "calendar": calendar, "bounds": "tb"}
    variables = {
        "tas": (("time", *dims), values),
        "tb": (("time", "nv"), np.c_[edges[:-1], edges[1:]]),
    }
    return xr.Dataset(
        variables, {"time": ("time", edges[1:], attributes)} | {d: GRID[d] for d in dims}
    )


def twelve(first=1):
    return np.roll(np.arange(1.0, 13), 1 - first)[:, None, None] * np.ones((12, 2, 3))


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize("decode", [xr.decode_cf, lambda dataset: dataset], ids=["dates", "raw"])
def test_bounds_count_before_stamps(calendar, decode):
    years = stamped_at_the_end(np.arange(5) / 10, 365.0 * np.arange(6), calendar)
    np.testing.assert_allclose(jebm.read_temperature(decode(years)).time, 1990.5 + np.arange(5))
    months = stamped_at_the_end(twelve(), MONTH_ENDS, calendar, GRID)
    np.testing.assert_array_equal(jebm.read_field(decode(months)), twelve())


def test_the_bounds_of_a_climatology_leave_its_stamps_alone():
    months = stamped_at_the_end(twelve(), MONTH_ENDS - 15, "noleap", GRID)
    months["tb"] = months.tb + np.array([[0, 29 * 365]])
    np.testing.assert_array_equal(jebm.read_field(months), twelve())


def test_months_are_counted_from_their_origin():
    time = ("time", np.arange(12) + 0.5, {"units": "months since 1990-07-01"})
    field = xr.DataArray(twelve(first=7), {"time": time, **GRID}, ("time", *GRID))
    np.testing.assert_array_equal(jebm.read_field(field), twelve())


def test_a_valid_range_masks_unless_it_is_in_other_units():
    field = xr.DataArray([[1, 2, -900.0], [1, 2, 3]], GRID, attrs={"valid_range": [-90, 60]})
    assert np.argwhere(jebm.read_field(field).isnull().values).tolist() == [[0, 2]]
    assert jebm.read_field(field.assign_attrs(valid_range=[185, 331])).notnull().all()


@pytest.mark.parametrize(
    ("scale", "stated"),
    [
        (0.01, {"valid_range": np.int16([-9000, 6000])}),
        (np.float32(0.01), {"valid_min": np.int16(-9000), "valid_max": np.int16(6000)}),
        (-0.01, {"valid_range": np.int16([-6000, 9000])}),
        (0.01, {"valid_range": [-9000, 6000]}),
        (0.01, {"valid_range": [-9000.0, 6000.0]}),
        (np.float32(0.01), {"valid_range": np.float32([-80, 70])}),
    ],
)
def test_the_valid_range_of_packed_data_is_in_the_units_of_its_type(scale, stated, tmp_path):
    values = np.array([[70, -80, -300.0], [70.01, -80.01, 3]])
    packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 10.0, "_FillValue": 32767}
    field = xr.DataArray(values, GRID, name="v", attrs=stated)
    field.to_netcdf(file := tmp_path / "packed.nc", encoding={"v": packing})
    expected = [[70, -80, np.nan], [np.nan, np.nan, 3]]
    for source in (file, xr.load_dataset(file), xr.load_dataset(file, mask_and_scale=False)):
        np.testing.assert_allclose(jebm.read_field(source), expected, atol=1e-4)


def test_a_flag_outside_the_valid_range_is_missing_even_where_it_is_most_of_a_record(tmp_path):
    values = np.where(np.arange(3) == 0, np.arange(4.0)[:, None, None], -20) * np.ones((4, 2, 3))
    coordinates = {"year": np.arange(2000, 2004), **GRID}
    record = xr.DataArray(values, coordinates, name="v", attrs={"valid_min": -10.0})
    np.testing.assert_allclose(jebm.read_temperature(record)[:, 0], np.arange(4))
    record.attrs["valid_min"] = np.int16(-1000)
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": 32767}
    record.to_netcdf(tmp_path / "packed.nc", encoding={"v": packing})
    np.testing.assert_allclose(jebm.read_temperature(tmp_path / "packed.nc")[:, 0], np.arange(4))


def on_axes(names=("y", "x"), values=(-50.0, 0, 50), **attributes):
    axes = {name: (name, list(values), attributes) for name in names}
    return xr.DataArray(np.ones((3, 3)), axes, names, name="v")


@pytest.mark.parametrize(
    "field",
    [
        on_axes(units="km"),
        on_axes(units="degrees", standard_name="grid_latitude"),
        on_axes(standard_name="projection_y_coordinate"),
        on_axes(("lat", "lon"), (-1.0, 0, 1), units="radians"),
        on_axes(values=range(3)),
        on_axes().assign_attrs(grid_mapping="crs"),
        on_axes().assign_coords(lat=(("y", "x"), np.full((3, 3), 70.0))),
    ],
)
def test_axes_that_are_not_degrees_are_refused(field):
    with pytest.raises(ValueError, match="projected, or are not in degrees"):
        jebm.read_field(field)
    with pytest.raises(ValueError, match="projected, or are not in degrees"):
        jebm.read_temperature(field.expand_dims(year=[2000, 2001]))
