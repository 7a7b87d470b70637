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
