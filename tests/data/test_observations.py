"""The readers of heat content, flux and the ice edge, and daily series in every reader."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jebm

DAYS = pd.date_range("1999-12-01", "2000-12-31")
DAILY = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)).round(3), DAYS, name="value")
MONTHLY = DAILY.resample("MS").mean()


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("date,t\n", lambda d: f"{d:%Y-%m-%d}"),
        ("date,t\n", lambda d: f"{d:%d.%m.%Y}"),
        ("date,t\n", lambda d: f"{d:%m/%d/%Y}"),
        ("date,t\n", lambda d: f"{d:%Y%m%d}"),
        ("date,t\n", lambda d: (d - pd.Timestamp("1899-12-30")).days),
        ("year,month,day,t\n", lambda d: f"{d:%Y,%m,%d}"),
        ("", lambda d: f"{d:%Y,%m,%d}"),
        ("year,doy,t\n", lambda d: f"{d:%Y,%j}"),
        ("year,t\n", lambda d: f"{d.year + (d.day_of_year - 1) / (365 + d.is_leap_year):.4f}"),
        ("year,t\n", lambda d: f"{d.year + (d.day_of_year - 0.5) / (365 + d.is_leap_year):.4f}"),
    ],
)
def test_daily_rows_are_averaged_to_months(written, header, stamp):
    rows = [f"{stamp(day)},{value}\n" for day, value in DAILY.items()]
    record = jebm.read_temperature(written(header + "".join(reversed(rows))))
    np.testing.assert_allclose(record[:, 0], MONTHLY, atol=1e-12)
    np.testing.assert_allclose(record.time, 1999 + (11.5 + np.arange(13)) / 12)


def test_every_reader_averages_daily_objects():
    for source in (DAILY, DAILY.rename_axis("time").to_xarray()):
        np.testing.assert_allclose(jebm.read_flux(source)[:, 0], MONTHLY)
        np.testing.assert_allclose(jebm.read_heat_content(source, units="ZJ")[:, 0], MONTHLY)
        np.testing.assert_allclose(jebm.read_ice_edge(source + 70)[:, 0], MONTHLY + 70)
        np.testing.assert_allclose(jebm.read_forcing(source).values, MONTHLY)


def test_days_of_a_models_calendar_are_averaged():
    time = ("time", np.arange(1440) / 2, {"units": "days since 1-1-1", "calendar": "360_day"})
    values = np.sin(np.arange(1440.0))
    record = jebm.read_flux(xr.Dataset({"rtmt": ("time", values)}, {"time": time}))
    np.testing.assert_allclose(record[:, 0], values.reshape(24, 60).mean(axis=1))


def test_a_month_with_a_long_gap_is_missing():
    sparse = DAILY["1999-12-20"::2].drop(DAYS[DAYS.month == 3][:15], errors="ignore")
    expected = sparse.resample("MS").mean()["2000"]
    expected["2000-03"] = np.nan
    np.testing.assert_allclose(jebm.read_temperature(sparse)[:, 0], expected)
    with pytest.raises(ValueError, match="2000-01-05 is duplicated"):
        jebm.read_temperature(pd.concat([DAILY, DAILY["2000-01-05":"2000-01-05"]]))


@pytest.mark.parametrize(
    ("header", "factor", "units"),
    [
        ("year,heat (ZJ),error", 1, None),
        ("year,ohc_ZJ,sigma", 1, None),
        ("year,heat [10^22 J],heat error [10^22 J]", 0.1, None),
        ("year,heat (10²² J),se", 0.1, None),
        ("# By J. Smith, in 1e22 Joules\nyear,heat (0-2000 m),heat_se", 0.1, None),
        ("year,heat (J),std", 1e21, None),
        ("year,heat,heat_err", 1e21, None),
        ("year,heat,heat_err", 0.1, "10**22 J"),
        ("year,heat,heat_err", 1, "zettajoules"),
    ],
)
def test_heat_content_is_converted_to_zettajoules(written, header, factor, units):
    heat = [80.0, 91.0, 99.9, np.nan, 120.0]
    rows = [
        f"\n{2000 + i},{np.nan_to_num(h * factor, nan=-999):g},{5 * factor:g}"
        for i, h in enumerate(heat)
    ]
    record = jebm.read_heat_content(written(header + "".join(rows)), units=units)
    np.testing.assert_allclose(record[:, 0], heat)
    np.testing.assert_allclose(record.sigma, 5)
    xr.testing.assert_equal(jebm.read_heat_content(record), record)


def test_a_flag_of_nines_is_no_heat_content(written):
    record = jebm.read_heat_content(written("year,ZJ\n2000,1\n2001,-99.9\n2002,9\n2003,20"))
    np.testing.assert_array_equal(record[:, 0], [1, np.nan, 9, 20])


@pytest.mark.parametrize(
    ("reader", "names", "value", "message"),
    [
        (jebm.read_heat_content, "heat", 3, "no clear unit.*units="),
        (jebm.read_heat_content, "heat (BTU)", 3, "'BTU'.*units="),
        (jebm.read_heat_content, "heat (J/m2)", 3e8, "'J/m2'"),
        (jebm.read_heat_content, "heat (ZJ yr-1)", 3, "'ZJ yr-1'"),
        (jebm.read_heat_content, "heat (ZJ)", 3e22, "another unit"),
        (jebm.read_heat_content, "heat (J)", 3, "another unit"),
        (lambda file: jebm.read_heat_content(file, units="cal"), "heat", 3, "not 'cal'"),
        (jebm.read_flux, "net (PW)", 1, "'PW'.*convert"),
        (jebm.read_flux, "tas", 1, "no net flux"),
        (jebm.read_flux, "rlut", 1, "all of rsdt, rsut and rlut"),
        (jebm.read_flux, "flux", 240, "no global net flux"),
        (jebm.read_ice_edge, "extent", 30, "not the extent"),
        (jebm.read_ice_edge, "edge", 1.2, "in degrees"),
    ],
)
def test_other_units_and_quantities_are_named(written, reader, names, value, message):
    with pytest.raises(ValueError, match=message):
        reader(written(f"year,{names}\n2000,{value}\n2001,{value}"))


def test_the_flux_of_a_grid_is_its_global_mean():
    latitude = np.arange(-89.5, 90)
    values = np.outer([1, 2], 3 * np.sin(np.deg2rad(latitude)) ** 2)
    field = xr.DataArray(values, {"time": [2000, 2001], "lat": latitude}, name="rtmt")
    np.testing.assert_allclose(jebm.read_flux(field)[:, 0], [1, 2], rtol=1e-3)


@pytest.mark.parametrize("rows", ["edge\n2000,-60\n2001,-61", "edge (°S)\n2000,60\n2001,61"])
def test_a_southern_ice_edge_is_negative(written, rows):
    record = jebm.read_ice_edge(written(f"year,{rows}"))
    assert record[:, 0].values.tolist() == [-60, -61]
    assert record.band.item() == "90S-EQU"
    xr.testing.assert_equal(jebm.read_ice_edge(record), record)


@pytest.mark.parametrize(
    ("units", "stamps"),
    [("month as %Y%m.%f", [185012.5, 185101.5]), ("day as %Y%m%d.%f", [18501216.5, 18510116.5])],
)
def test_absolute_time_axes_are_dates(units, stamps):
    data = xr.Dataset({"tas": ("time", [1.0, 2.0])}, {"time": ("time", stamps, {"units": units})})
    np.testing.assert_allclose(jebm.read_temperature(data).time, 1851 + np.array([-1, 1]) / 24)


def test_providers_heat_content_and_flux(real_data):
    file = real_data / "heat/earth_energy_imbalance.csv"
    frame, record = pd.read_csv(file).dropna(), jebm.read_heat_content(file)
    np.testing.assert_allclose(record[:, 0], frame.total)
    np.testing.assert_allclose(record.sigma[:, 0], frame["ocean_full-depth_error"])
    upper = jebm.read_heat_content(file, "ocean_0-700m")
    np.testing.assert_allclose(upper.sigma[:, 0], pd.read_csv(file)["ocean_0-700m_error"])
    gain = frame.iloc[-1] - frame.iloc[0]
    for column in frame.filter(regex="^(total|ocean.*[mh])$"):
        share = jebm.read_heat_content(file, column).share
        assert share == pytest.approx(gain[column] / gain.total, abs=0.005)

    file = real_data / "heat/h22-w0-2000m_merged.dat"
    columns, record = np.loadtxt(file, skiprows=1).T, jebm.read_heat_content(file)
    np.testing.assert_allclose([record[:, 0], record.sigma[:, 0]], 10 * columns[1:3])
    assert record.share == 0.84
    assert jebm.read_heat_content(file, "SH").band.item() == "90S-EQU"

    file = real_data / "heat/ceres_ebaf_ed4.2.1_annual.csv"
    np.testing.assert_allclose(jebm.read_flux(file)[:, 0], pd.read_csv(file).net_toa_Wm2)


def test_providers_ice_edge(real_data):
    file = real_data / "ice/NH_observed_ice_edge_lat_and_extent.txt"
    means = pd.read_csv(file, sep="\t", skiprows=11, header=None).groupby([0, 1])[4].mean()
    # The record starts late in a month, and the satellite failed for six weeks.
    means[1987, 12] = means[1988, 1] = np.nan
    np.testing.assert_allclose(jebm.read_ice_edge(file)[:, 0], means.iloc[1:])


def test_climate_models_runs(real_data):
    file = real_data / "cmip6/MIROC6_abrupt-4xCO2_r1i1p1f1_anomalies.csv"
    frame = pd.read_csv(file)
    np.testing.assert_allclose(jebm.read_temperature(file)[:, 0], frame.tas)
    np.testing.assert_allclose(jebm.read_flux(file)[:, 0], frame.rsdt - frame.rsut - frame.rlut)
    for model in ("CCSM3", "HadCM3L", "MPIESM12"):
        for name, reader in (("tas", jebm.read_temperature), ("rtmt", jebm.read_flux)):
            (file,) = real_data.glob(f"longrunmip/{name}_glbmean_{model}_*")
            values = xr.load_dataset(file, decode_times=False)[f"{name}_glbmean"]
            record = reader(file)
            np.testing.assert_allclose(record[:, 0], values, rtol=1e-6)
            np.testing.assert_array_equal(record.time, 1.5 + np.arange(len(values)))
