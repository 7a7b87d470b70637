"""Synthetic values in the layouts of providers' text files and of workbooks."""

import datetime

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

import jebm

YEARS = np.arange(1898, 1904)
ANNUAL = np.linspace(-0.3, 0.2, 6).round(2)
MONTHS = [datetime.date(year, month, 1) for year in YEARS for month in range(1, 13)]
MONTHLY = np.random.default_rng(0).normal(size=72).round(2)
MIDDLES = 1898 + (np.arange(72) + 0.5) / 12


def annual(form):
    return "".join(form.format(*row) + "\n" for row in zip(YEARS, ANNUAL, strict=True))


def monthly(form, shift=0):
    rows = zip(MONTHS, MONTHLY + shift, strict=True)
    return "".join(form.format(date.year, date.month, value) + "\n" for date, value in rows)


GROUPED = (
    "% Some time series of made-up values, 2 of them\n%\n"
    "%                Monthly          Annual          Five-year\n"
    "% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.,   Anomaly, Unc.\n \n"
)
GROUPED_ROW = "  {}  {}  {:.2f}  0.3   0.7  0.1   0.8  0.1"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "% A time series\n% Year, Annual Anomaly, Annual Unc., Five-year Anomaly, Five-year "
            "Unc.\n" + annual(" {} {} 0.04 0.7 0.02"),
            ANNUAL,
        ),
        ("# Columns: year, count, anomaly\n# More words\n" + annual("{}\t7\t{}"), ANNUAL),
        ("# Year   Station count   Mean anomaly\n" + annual("{} 7 {}"), ANNUAL),
        ("# year count anomaly\n" + annual("{},7,{}"), ANNUAL),
        ("Year No_Smoothing Lowess(5)\n-------\n" + annual("{} {} 0.7"), ANNUAL),
        (GROUPED + monthly(GROUPED_ROW), MONTHLY),
        (annual("{} {} -999.000000 -999.000000"), ANNUAL),
        (annual("{} -99.99 {} 1e20 NaN"), ANNUAL),
        (monthly("{} {} {} -999.000000 -999.000000 -999.000000"), MONTHLY),
        ("year,land anomaly,anomaly,sigma\n" + annual("{},-999,{},-999"), ANNUAL),
        ("year,Glob,NHem,SHem\n" + annual("{},{},-999,-999"), ANNUAL),
        ("year,month,anomaly\n" + annual("{},-99,{}"), ANNUAL),
    ],
    ids=lambda value: "",
)
def test_headers_in_comments_and_columns_without_values(text, expected, tmp_path):
    (tmp_path / "record").write_text(text)
    record = jebm.read_temperature(tmp_path / "record")
    np.testing.assert_array_equal(record, expected[:, None])
    np.testing.assert_allclose(record.time, YEARS + 0.5 if expected is ANNUAL else MIDDLES)
    assert "sigma" not in record.coords


def test_a_forcing_has_no_part_that_is_always_missing_but_needs_its_total(tmp_path):
    file = tmp_path / "forcing"
    file.write_text("% year, total, aerosol\n" + annual("{} {} -999"))
    forcing = jebm.read_forcing(file)
    np.testing.assert_array_equal(forcing.values, ANNUAL)
    assert forcing.aerosol is None
    file.write_text("year,co2,total\n" + annual("{},{},-999"))
    with pytest.raises(ValueError, match="missing"):
        jebm.read_forcing(file)


def test_two_versions_of_a_record_in_one_file_need_a_choice(tmp_path):
    file = tmp_path / "record"
    file.write_text(GROUPED + monthly(GROUPED_ROW) + GROUPED + monthly(GROUPED_ROW, 1))
    with pytest.raises(ValueError, match=r"several tables.*'1!'"):
        jebm.read_temperature(file)
    np.testing.assert_allclose(jebm.read_temperature(file, "2!")[:, 0], MONTHLY + 1)
    np.testing.assert_allclose(jebm.read_temperature(file, "1!Annual Anomaly"), 0.7)
    file.write_text("% Year, Anomaly, Anomaly\n" + annual("{} {} 0.7"))
    with pytest.raises(ValueError, match="2 'Anomaly', 3 'Anomaly'"):
        jebm.read_temperature(file)


def workbook(file, epoch=WINDOWS_EPOCH, **sheets):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


DATES = {
    "dates": lambda date: date,
    "times of day": lambda date: datetime.datetime(date.year, date.month, 15, 12),
    "text before 1900": lambda date: date if date.year >= 1900 else f"{date:%m/%Y}",
    "text and serials": lambda date: to_excel(date) if date.year >= 1900 else f"{date}",
    "serials": lambda date: (date - datetime.date(1899, 12, 30)).days,
}


@pytest.mark.parametrize("form", DATES)
def test_a_workbook_gives_the_record_whatever_its_dates(form, tmp_path):
    rows = [[None, DATES[form](date), value] for date, value in zip(MONTHS, MONTHLY, strict=True)]
    data = [["Made up"], [], [None, "Date", "Anomaly"], *rows, [], [None, "Mean", "=AVERAGE(C:C)"]]
    file = workbook(tmp_path / "book.xlsx", Notes=[["Version", 2], ["Synthetic"]], Data=data)
    record = jebm.read_temperature(file)
    np.testing.assert_array_equal(record[:, 0], MONTHLY)
    np.testing.assert_allclose(record.time, MIDDLES)


def test_the_epoch_of_1904_is_heeded_and_never_guessed(tmp_path):
    dates = [datetime.date(year, 1, 1) for year in range(2000, 2006)]
    rows = [["date", "total"], *zip(dates, ANNUAL, strict=True)]
    file = workbook(tmp_path / "book.xlsx", MAC_EPOCH, Data=rows)
    assert jebm.read_forcing(file).span == (2000, 2006)
    file = tmp_path / "serials.csv"
    file.write_text("".join(f"{to_excel(date):.0f},1\n" for date in dates))
    assert jebm.read_forcing(file).span == (2000, 2006)
    file.write_text("".join(f"{to_excel(date, MAC_EPOCH):.0f},1\n" for date in dates))
    with pytest.raises(ValueError, match="counted from 1904"):
        jebm.read_forcing(file)
    file.write_text("10000,1\n10030,1\n10060,1\n10090,1\n10120,1\n")
    with pytest.raises(ValueError, match="does not hold years or dates"):
        jebm.read_forcing(file)


def test_sheets_are_chosen_and_cells_without_numbers_are_named(tmp_path):
    def rows(*values):
        return [["Year", "Anomaly"], *zip(range(2000, 2003), values, strict=True)]

    file = workbook(
        tmp_path / "book.xlsx",
        Land=rows(1, "#N/A", 3),
        Sea=rows(1, "=B2", 3),
        Ice=rows(1, "#DIV/0!", 3),
        Pasted=[["Year;Anomaly"], ["2000;0,5"], ["2001;1,5"]],
    )
    np.testing.assert_array_equal(jebm.read_temperature(file, "land!")[:, 0], [1, np.nan, 3])
    np.testing.assert_array_equal(jebm.read_temperature(file, "Pasted!2")[:, 0], [0.5, 1.5])
    for column, message in (
        (None, "several tables .'Land', 'Sea'"),
        ("Sea!", "line 3: '=formula without a stored result'"),
        ("Ice!Anomaly", "table 'Ice', line 3: '#DIV/0!'"),
    ):
        with pytest.raises(ValueError, match=message):
            jebm.read_temperature(file, column)
