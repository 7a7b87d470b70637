"""Every layout of a synthetic record, in every form in which people save it."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jebm
from jebm.data.tables.sources import open_table

RNG = np.random.default_rng(0)
YEARS = np.arange(1990, 2004)
ANNUAL, MONTHLY = RNG.normal(size=(14, 2)).round(2), RNG.normal(size=(14, 12)).round(2)
ANNUAL[5, 0] = MONTHLY[5, 3] = np.nan
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
EACH_MONTH = [(y, m + 1, MONTHLY[i, m]) for i, y in enumerate(YEARS) for m in range(12)]


def dated(template):
    rows = [[template.format(y=y, m=m, name=MONTHS[m - 1]), v] for y, m, v in EACH_MONTH]
    return ["Date", "Température"], rows, MONTHLY


LAYOUTS = {
    "plain": (["Year", "Température"], list(zip(YEARS, ANNUAL[:, 0], strict=True)), ANNUAL[:, 0]),
    "no header": (None, list(zip(YEARS, ANNUAL[:, 0], strict=True)), ANNUAL[:, 0]),
    "newest first": (
        ["anomaly", "time"],
        list(zip(ANNUAL[:, 0], YEARS + 0.5, strict=True))[::-1],
        ANNUAL[:, 0],
    ),
    "bands": (
        ["Year", "Glob", "90S-EQU", "EQU-90N"],
        [[y, 0.1, s, n] for y, (n, s) in zip(YEARS, ANNUAL, strict=True)],
        ANNUAL,
    ),
    "month columns": (
        ["Year", *MONTHS, "J-D"],
        [[y, *r, 0.1] for y, r in zip(YEARS, MONTHLY, strict=True)],
        MONTHLY,
    ),
    "bare month columns": (None, [[y, *r] for y, r in zip(YEARS, MONTHLY, strict=True)], MONTHLY),
    "month rows": (["Year", "Month", "Anomaly"], EACH_MONTH, MONTHLY),
    "bare month rows": (None, EACH_MONTH, MONTHLY),
    "decimal years": (
        ["time", "T"],
        [[round(y + (m - 1) / 12, 2), v] for y, m, v in EACH_MONTH],
        MONTHLY,
    ),
    **{
        t: dated(t)
        for t in (
            "{y}-{m:02}",
            "{y}-{m:02}-15T12:00:00",
            "{y}{m:02}",
            "01/{m:02}/{y}",
            "{m}/1/{y}",
            "15.{m:02}.{y}",
            "{name}-{y}",
        )
    },
}


def written(
    header, rows, delimiter=",", decimal=".", missing="NaN", before="", between="\n", after=""
):
    def cell(value):
        return (
            (missing if np.isnan(value) else str(value).replace(".", decimal))
            if isinstance(value, float)
            else str(value)
        )

    lines = [delimiter.join(map(cell, row)) for row in ([header] if header else []) + list(rows)]
    return before + between.join(lines) + "\n" + after


FORMS = {
    "clean": lambda *table: written(*table).encode(),
    "byte-order mark": lambda *table: written(*table, between="\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda *table: written(*table, "\t", missing="").encode("utf-16"),
    "UTF-16 unmarked": lambda *table: written(*table).encode("utf-16-be"),
    "decimal commas": lambda *table: written(*table, ";", ",", "-999,0", "sep=;\n").encode(
        "cp1252"
    ),
    "spaces and comments": lambda *table: written(
        *table, "   ", ".", "***", "# made up, 2 columns\n"
    ).encode(),
    "spaces and commas": lambda *table: written(*table, " ", ",", "-99,99").encode(),
    "titles and gaps": lambda *table: written(
        *table, before="Record 2024\n\n", between="\n,,\n", after="Source: made up in 2024\n"
    ).encode(),
    "upper case": lambda *table: written(*table, missing="-999").upper().encode(),
    "true minus": lambda *table: re.sub(r"(?<=,)-", "−", written(*table, missing="n/a")).encode(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_form_of_a_layout_gives_the_same_record(layout, tmp_path):
    header, rows, expected = LAYOUTS[layout]
    time = 1990 + (np.arange(168) + 0.5) / 12 if expected is MONTHLY else YEARS + 0.5
    for name, form in FORMS.items():
        (tmp_path / "record").write_bytes(form(header, rows))
        record = jebm.read_temperature(tmp_path / "record")
        assert record.dims == ("time", "band")
        np.testing.assert_allclose(record.time, time, rtol=1e-14, err_msg=name)
        np.testing.assert_array_equal(record, expected.reshape(len(time), -1), err_msg=name)


def test_every_form_of_a_forcing_gives_the_same_series(tmp_path):
    header = [
        "year",
        "co2",
        "aerosol-radiation_interactions",
        "aerosol-cloud_interactions",
        "volcanic",
        "total_natural",
        "total",
    ]
    values = RNG.normal(size=(14, 6)).round(3)
    for form in FORMS.values():
        (tmp_path / "forcing").write_bytes(
            form(header, [[y, *v] for y, v in zip(YEARS, values, strict=True)])
        )
        forcing = jebm.read_forcing(tmp_path / "forcing")
        assert forcing.span == (1990, 2004)
        np.testing.assert_allclose(
            [forcing.values, forcing.aerosol, forcing.volcanic],
            [values[:, 5], values[:, 1:3].sum(axis=1), values[:, 3]],
        )
    assert jebm.read_forcing(tmp_path / "forcing", "CO2").aerosol is None


def test_pandas_xarray_and_netcdf_give_the_same_record(tmp_path):
    series = pd.Series(
        MONTHLY.ravel(), pd.date_range("1990", periods=168, freq="MS", name="time"), name="tas"
    )
    expected = jebm.read_temperature(series)
    np.testing.assert_array_equal(expected[:, 0], MONTHLY.ravel())
    series.to_xarray().convert_calendar("noleap").to_netcdf(tmp_path / "series.nc")
    months = xr.DataArray(
        MONTHLY.ravel(),
        {"time": ("time", np.arange(168), {"units": "months since 1990-01-01"})},
        ["time"],
    )
    for source in (
        series.to_period(),
        series.reset_index(),
        series.to_xarray(),
        months,
        tmp_path / "series.nc",
        expected,
    ):
        xr.testing.assert_allclose(jebm.read_temperature(source), expected)


def test_a_grid_is_averaged_into_bands():
    latitudes = np.arange(89.0, -90, -2)
    field = np.sin(np.radians(latitudes))[None, :, None] * np.ones((14, 1, 3))
    record = jebm.read_temperature(
        xr.DataArray(field, {"year": YEARS, "lat": latitudes, "lon": [0, 120, 240]})
    )
    expected = np.sin(np.radians([record.south, record.north])).mean(axis=0)
    np.testing.assert_allclose(record[0], expected, atol=2e-4)


def test_fill_values_a_leftover_index_and_a_short_classic_file_are_not_misread(tmp_path):
    grid = xr.DataArray(
        np.full((14, 2, 3), 0.5), {"year": YEARS, "lat": [-45, 45], "lon": [0, 120, 240]}
    )
    grid[3, 0, :2] = [-99.9, -9.99]
    np.testing.assert_allclose(jebm.read_temperature(grid), 0.5)
    frame = pd.DataFrame({"Year": YEARS, "a": 1.0, "b": 2.0})
    np.testing.assert_allclose(jebm.read_temperature(frame[frame.Year > 1995], 3), 2)
    file = tmp_path / "classic.nc"
    grid.to_netcdf(file, format="NETCDF3_CLASSIC")
    np.testing.assert_allclose(jebm.read_temperature(file), 0.5)
    file.write_bytes(file.read_bytes()[:-16])
    with pytest.raises(ValueError, match="truncated"):
        jebm.read_temperature(file)


def test_options_settle_what_is_ambiguous(tmp_path):
    file = tmp_path / "record.csv"
    file.write_text("date,a,b\n01/02/2000,14.5,1\n01/03/2000,15.5,2\n01/02/2001,15.5,3\n")
    assert jebm.read_temperature(file, "b").dropna("time").values.ravel().tolist() == [1, 2, 3]
    absolute = jebm.read_temperature(file, 2, absolute=True).dropna("time")
    assert absolute.values.ravel().tolist() == [-0.5, 0, 0.5]
    file.write_text("date,a\n01/02/2000,1\n02/03/2000,2\n")
    for dayfirst, month in ((True, 1), (False, 0)):
        assert int(12 * (jebm.read_temperature(file, dayfirst=dayfirst).time[0] - 2000)) == month


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,a,b\n2000,1,2\n2001,1,2\n", r"several columns.*'a', 'b'.*--column"),
        ("year,t\n2000,1\n2001,2\n2001,3\n", r"line 4: 2001 is duplicated \(see line 3\)"),
        ("year,t\n2000,***\n2001,-999\n", "all of them are missing"),
        ("year,t\n2000,14.1\n2001,14.3\n", "absolute temperatures.*--absolute"),
        ("year,t\n2000,287.1\n2001,287.3\n", "absolute temperatures"),
        ("year,t\n2000,2\n2001,54\n", "hundredths"),
        ("year,t\n2000,0,1\n2001,0,3\n", "decimal commas"),
        ("year,t\n2000,0.1\n2001,oops\n2002,0.3\n", "line 3: 'oops' in column 't' is not a number"),
        ("year,t\n2000,0.1\n2001,0.2\n2002,oops\n", "line 4: 'oops'"),
        ("year,t\n2000,0.1\n2OO1,0.2\n2002,0.3\n", "line 3: '2OO1'"),
        ("year,t\n2000,0.1\n2001,0.2\n2002\n", "line 4: it has 1 fields"),
        ("date,t\n01/02/2000,1\n02/03/2000,2\n", "--dayfirst"),
        ("date,t\n2000-01-01,1\n2000-01-02,2\n2000-02-02,2\n", "2000-01 is duplicated"),
        ("year,30S-10N,EQU-30N\n2000,1,2\n2001,1,2\n", "overlapping bands"),
        ("time,t\n2000.1,1\n2000.4,1\n2001.15,1\n", "uneven times"),
        ("year,Global,64N-90N\n2000,1,2\n2001,1,2\n", "only a part of what 'Global' covers"),
        ("year,Anomaly,NH\n2000,1,2\n2001,1,2\n", "only a part of what 'Anomaly' covers"),
        ("year,t\n2000,0.1\n2001,0.2\n2002*,0.3\n", r"line 4: '2002\*'"),
        ("year,t\n2000,0.1\n2001,0.2\n2002,0.3,provisional\n", "line 4: it has 3 fields"),
        ("Units: degrees Fahrenheit\nyear,t\n2000,0.1\n2001,0.2\n", "Fahrenheit"),
        ("", "no rows"),
        ("PK\x03\x04", "spreadsheet"),
        ("CDF\x01", "truncated or damaged"),
    ],
)
def test_bad_records_are_named(text, message, tmp_path):
    (tmp_path / "record").write_text(text)
    with pytest.raises(ValueError, match=message):
        jebm.read_temperature(tmp_path / "record")


def test_a_gap_in_the_forcing_a_huge_file_and_a_missing_one_are_refused(tmp_path):
    file = tmp_path / "forcing"
    with pytest.raises(FileNotFoundError, match="no file"):
        jebm.read_forcing(file)
    file.write_text("year,total\n2000,1\n2001,NaN\n2002,3\n")
    with pytest.raises(ValueError, match="line 3: 'total' is missing in 2001"):
        jebm.read_forcing(file)
    with file.open("wb") as stream:
        stream.truncate(2**30)
    with pytest.raises(ValueError, match="over the limit of 20 MB"):
        jebm.read_forcing(file)


def test_the_providers_files_are_read_as_they_are(real_data):
    zonal, monthly = (real_data / f"temperature/{name}.Ts+dSST.csv" for name in ("ZonAnn", "GLB"))
    record = jebm.read_temperature(zonal)
    np.testing.assert_array_equal(record, pd.read_csv(zonal).iloc[:, -8:])
    assert record.north.values.tolist() == [90, 64, 44, 24, 0, -24, -44, -64]
    by_month = pd.read_csv(monthly, skiprows=1, na_values="***")[MONTHS].to_numpy().ravel()
    np.testing.assert_array_equal(
        jebm.read_temperature(monthly)[:, 0], by_month[~np.isnan(by_month)]
    )

    (hadcrut,) = real_data.glob("temperature/HadCRUT*")
    record, table = jebm.read_temperature(hadcrut), pd.read_csv(hadcrut).to_numpy()
    np.testing.assert_allclose(record[:, 0] + 1.96 * record.sigma[:, 0], table[:, 3], atol=1e-4)
    for file in real_data.glob("forcing/*.csv"):
        forcing, frame = jebm.read_forcing(file), pd.read_csv(file)
        np.testing.assert_allclose(forcing.values, frame.total)
        assert forcing.time[0] == 1750.5
        aerosol = frame.aerosol if "aerosol" in frame else frame.filter(like="aerosol").sum(axis=1)
        np.testing.assert_allclose(forcing.aerosol, aerosol, atol=1e-12)


def test_numbers_stay_numbers_and_a_zero_is_no_blank(tmp_path):
    frame = pd.DataFrame({"date": [200001, 200002, 200003], "anomaly": [0, 1 / 3, 0]})
    frame.assign(zero=0).to_excel(tmp_path / "book.xlsx", index=False)
    for source in (frame, frame.set_index("date").to_xarray(), tmp_path / "book.xlsx"):
        table, _ = open_table(source)
        assert not any(isinstance(cell, str) for row in table.rows for cell in row)
        record = jebm.read_temperature(source, "anomaly")
        np.testing.assert_allclose(record.time, 2000 + np.array([0.5, 1.5, 2.5]) / 12)
        np.testing.assert_allclose(record[:, 0], frame.anomaly, rtol=1e-15)
    assert not jebm.read_temperature(tmp_path / "book.xlsx", "zero").any()
