"""What a source says of its series is obeyed or refused, and the reading says which."""

import errno

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jebm
from jebm.calibration.design import Design
from jebm.calibration.emulate import _runs, coupled_run
from jebm.data.files import replacing, write_table

YEARS, INF = [2000, 2001, 2002], np.inf


@pytest.fixture
def written(tmp_path):
    def write(header, row="{year},{value}", name="data.csv", values=(1, 2, 3)):
        rows = (row.format(year=2000 + i, next=2001 + i, value=v) for i, v in enumerate(values))
        (tmp_path / name).write_text("\n".join([header, *rows]), encoding="utf-8")
        return tmp_path / name

    return write


def first(read):
    return float(np.ravel(read.values)[0])


@pytest.mark.parametrize(
    ("reader", "header", "expected"),
    [
        (jebm.read_temperature, "Index in 0.01 degrees Celsius\nyear,t", 0.01),
        (jebm.read_temperature, "In hundredths of a degree\nyear,t", 0.01),
        (jebm.read_temperature, "year,anomaly (mK)", 0.001),
        (jebm.read_temperature, "year,anomaly (°C x 100)", 0.01),
        (jebm.read_temperature, "Rounded to 0.01 K, in 0.1 degree cells\nyear,t (1961-1990)", 1),
        (jebm.read_temperature, "year,tas_560ppm", 1),
        (jebm.read_temperature, "year,t (W m-2)", "not in K"),
        (jebm.read_temperature, "year,t (K/decade)", "not in K"),
        (jebm.read_temperature, "year,t (F)", "Fahrenheit"),
        (jebm.read_temperature, "age (yr BP),t", "ages before the present"),
        (jebm.read_temperature, "Times are years before present\nyear,t", "ages before"),
        (jebm.read_temperature, "time (days),t", "another unit"),
        (jebm.read_forcing, "year,forcing (mW/m²)", 0.001),
        (jebm.read_forcing, "year,CO2 (ppm)", "not in W m-2"),
        (jebm.read_forcing, "year,ch4_ppb", "not in W m-2"),
        (jebm.read_forcing, "Units: ppm\nyear,mean", "not in W m-2"),
        (jebm.read_forcing, "Against 280 ppm of CO2\nyear,total", 1),
        (jebm.read_flux, "year,net upward flux (W m-2)", -1),
        (jebm.read_flux, "year,net outgoing flux", -1),
        (jebm.read_flux, "year,net flux: incoming less outgoing", 1),
        (jebm.read_flux, "Fluxes are positive upward\nyear,net", -1),
        (jebm.read_flux, "year,net (upward positive)", -1),
        (jebm.read_flux, "year,net (negative downward)", -1),
        (jebm.read_flux, "Net upward flux at the top\nyear,flux", -1),
        (jebm.read_flux, "Positive up and negative down\nyear,net", -1),
        (jebm.read_flux, "year,net (absorbed solar minus outgoing longwave)", 1),
        (jebm.read_flux, "year,EEI (up to 2020)", 1),
        (jebm.read_flux, "year,net (all-sky)", 1),
        (jebm.read_flux, "year,net [W/(m^2)]", 1),
        (jebm.read_flux, "year,EEI_PW", "not in W m-2"),
        (jebm.read_flux, "year,net surface flux", "no net flux"),
        (jebm.read_forcing, "year,emissions (GtC/yr)", "not in W m-2"),
        (jebm.read_forcing, "From CO2 in ppm\nyear,forcing", 1),
        (jebm.read_temperature, "year,rndt", "no temperature"),
        (jebm.read_temperature, "year,anomaly_F", "Fahrenheit"),
        (jebm.read_temperature, "year,J-D", 1),
        (jebm.read_temperature, "year,t\n,mK", 0.001),
        (jebm.read_temperature, "year,lower troposphere", 1),
        (jebm.read_temperature, "yrBP,t", "ages before"),
        (jebm.read_temperature, "age_CE,t", 1),
        (jebm.read_heat_content, "[Year] [OHC 0-700m, 10^22 J]", 10),
        (jebm.read_heat_content, "year,OHC (x10^22 J)", 10),
        (jebm.read_heat_content, "year,OHC (J x 1e22)", 10),
        (jebm.read_temperature, "# Anomaly (0.01 °C)\nyear,t", 0.01),
        (jebm.read_temperature, "# Units: 0.01 C\nyear,t", 0.01),
        (jebm.read_temperature, "# Anomaly (K), error (mK)\nyear,t", 1),
        (jebm.read_temperature, "# Anomaly (°F)\nyear,t", "Fahrenheit"),
        (jebm.read_temperature, "# Anomaly, degrees Fahrenheit\nyear,t", "Fahrenheit"),
        (jebm.read_temperature, "year,t (100ths of a degree)", 0.01),
        (jebm.read_temperature, "year,t (K/10)", "not in K"),
        (jebm.read_temperature, "year,t (%)", "not in K"),
        (jebm.read_temperature, "# In years before 1950\nyear,t", "ages before"),
        (jebm.read_forcing, "# Methane (ppb)\nyear,mean", "not in W m-2"),
        (jebm.read_flux, "year,net (W/cm2)", "not in W m-2"),
        (jebm.read_flux, "year,net (+ up)", -1),
        (jebm.read_flux, "# Positive outward\nyear,net", -1),
        (jebm.read_flux, "# Sign: upward\nyear,net", -1),
        (jebm.read_flux, "year,net (outgoing - incoming)", -1),
        (jebm.read_flux, "year,OLR minus ASR", -1),
        (jebm.read_flux, "year,net longwave", "no net flux"),
        (jebm.read_temperature, "year,t\nBP,K", "ages before"),
        (jebm.read_temperature, "year,t\n(ka),(permil)", "ages before"),
        (jebm.read_temperature, "year,t\nCE,mK", 0.001),
        (jebm.read_temperature, "year,anomaly x100", "is scaled.*units="),
        (jebm.read_temperature, "# Divide by 100 to get degrees C\nyear,t", "is scaled"),
        (jebm.read_temperature, "# Multiply by 0.01 for changes in K\nyear,t", "is scaled"),
        (jebm.read_temperature, "# From a 10 x 10 grid\nyear,t", 1),
        (jebm.read_temperature, "year,d18O (permil)", "'permil', and not in K"),
        (jebm.read_temperature, "year,anomaly (‰)", "not in K"),
        (jebm.read_temperature, "year,growth (furlongs)", "not in K"),
        (jebm.read_temperature, "year,anomaly (Berkeley)", 1),
        (jebm.read_forcing, "year,volcanic (GISS)", 1),
        (jebm.read_temperature, "year,t\n,permil", "not in K"),
        (jebm.read_temperature, "year,anomaly since the 1850s", 1),
        (jebm.read_temperature, "year,HadCRUT5 (infilled)", 1),
        (jebm.read_temperature, "year,Arctic temperature", "of a region"),
        (jebm.read_temperature, "# Northern Hemisphere means\nyear,t", "of a region"),
        (jebm.read_temperature, "# Global means, with Arctic temperatures\nyear,t", 1),
        (jebm.read_flux, "year,tropical net flux", "of a region"),
        (jebm.read_forcing, "year,AOD", "something not in W m-2"),
        (jebm.read_forcing, "year,emissions (Mt)", "'Mt', and not in W m-2"),
        (jebm.read_forcing, "year,forcing from AOD", 1),
        (jebm.read_forcing, "# Negative values mean cooling\nyear,total", 1),
        (jebm.read_flux, "year,net heat loss", -1),
        (jebm.read_flux, "year,net (W/m2; up)", -1),
        (jebm.read_flux, "year,netUpwardFlux", -1),
        (jebm.read_flux, "# negative values mean energy gain\nyear,net", -1),
        (
            jebm.read_flux,
            "# Positive values mean that less is lost\nyear,net",
            "no clear direction",
        ),
        (jebm.read_flux, "# Positive values mean the Earth gains heat\nyear,net", 1),
        (jebm.read_flux, "# Positive values indicate a net energy loss\nyear,net", -1),
        (jebm.read_flux, "# From OLR (up) and sunlight\nyear,net", 1),
        (jebm.read_flux, "year,ASR - OLR", 1),
        (jebm.read_flux, "year,OLR-ASR", -1),
        (jebm.read_flux, "year,ASR + OLR", "no net flux"),
    ],
)
def test_a_stated_unit_direction_or_time_is_obeyed_or_refused(written, reader, header, expected):
    file = written(header, "{year} {value}" if header.startswith("[") else "{year},{value}")
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            reader(file)
    else:
        assert first(reader(file)) == pytest.approx(expected)


def test_an_option_counts_before_the_file_and_the_reading_gives_each_origin(written):
    file = written("year,net upward flux,error", "{year},{value},0.5")
    own, forced = jebm.read_flux(file), jebm.read_flux(file, 2, units="mW m-2", positive="down")
    assert (first(own), first(forced), first(forced.sigma)) == (-1, 0.001, 0.0005)
    assert "unit: W m-2 (default); sign: positive upward (file)" in own.reading
    assert (
        "flux' (option); unit: mW m-2 (option); sign: positive downward (option)" in forced.reading
    )
    # Reading it again changes neither its numbers nor its account.
    xr.testing.assert_identical(jebm.read_flux(own), own)
    assert jebm.Experiment(net_flux=own).series["net_flux"].data.reading == own.reading

    large = written("year,mean", values=(370, 372, 374))
    with pytest.raises(ValueError, match="no forcing in W m-2"):
        jebm.read_forcing(large)
    assert first(jebm.read_forcing(large, units="W m-2")) == 370
    assert first(jebm.read_forcing(written("year,tsi", values=(1361, 1362)))) == 1361


@pytest.mark.parametrize(
    ("header", "name", "depths"),
    [
        ("year,ocean below 2000 m", "a.csv", (2000, INF)),
        ("year,ohc_2000m-bottom", "a.csv", (2000, INF)),
        ("year,ocean >2000m", "a.csv", (2000, INF)),
        ("year,ocean 700m-2000m", "a.csv", (700, 2000)),
        ("year,ocean 700 to 2000 m", "a.csv", (700, 2000)),
        ('year,"ocean 0-2,000 m"', "a.csv", (0, 2000)),
        ("year,A(0-700)", "a.csv", (0, 700)),
        ("year,heat (1981-2010)", "OHC0_700m.csv", (0, 700)),
        ("year,value", "ohc_2021_0700m.csv", (0, 700)),
        ("Ocean heat, 0-2000 m, against 1955-2006\nyear,global", "a.csv", (0, 2000)),
        ("year,best full-depth", "a.csv", (0, INF)),
        ("year,heat of the upper 2000 metres", "a.csv", (0, 2000)),
        ("year,OHC 2000m+", "a.csv", (2000, INF)),
        ("year,OHC 10-700m", "a.csv", (10, 700)),
        ("year,heat", "EN4_700m.csv", (0, 700)),
        ("year,OHC 0-1000 ft", "ohc_700m.csv", "an unknown depth"),
        ("year,heat 0-1000 feet", "a.csv", "an unknown depth"),
        ("year,deep ocean 2000m", "a.csv", "an unknown depth"),
        ("year,Atlantic 0-700m", "a.csv", "a part of the ocean"),
        ("year,ground heat", "a.csv", "not the whole Earth"),
        ("year,heat", "a.csv", "the whole Earth"),
        ("year,OHC", "a.csv", "an unknown depth"),
        ("year,heat 0-2 km", "a.csv", "an unknown depth"),
        ("year,abyssal", "a.csv", "an unknown depth"),
        ("year,heat", "heat_700.csv", "an unknown depth"),
        ("year,continental heat", "a.csv", "not the whole Earth"),
        ("year,heat", "atlantic_0-700m.csv", "a part of the ocean"),
        ("year,NH 0-700m", "a.csv", "a part of the ocean"),
        ("# World ocean, Arctic included, 0-700 m\nyear,heat", "a.csv", (0, 700)),
        ("year,total", "ocean.csv", "an unknown depth"),
        ("year,deep ocean", "ohc_0-2000m.csv", "an unknown depth"),
        ("Ocean heat of 0-700 m and 0-2000 m\nyear,first", "a.csv", "an unknown depth"),
    ],
)
def test_the_depths_of_a_heat_record_come_from_its_file(written, header, name, depths):
    heat = jebm.read_heat_content(written(header, name=name), units="ZJ")
    if isinstance(depths, str):
        assert depths in heat.reading
        assert "depths" not in heat.attrs
    else:
        assert heat.depths == depths


def test_a_fit_needs_the_depths_of_an_oceans_heat_or_its_share(written):
    def share(heat, **options):
        experiment = jebm.Experiment(4.0, heat_content=heat, **options)
        return Design.of(jebm.GlobalEBM(), experiment, ["B"]).targets["heat_content"].scale.item()

    file = written("year,OHC (ZJ)")
    with pytest.raises(ValueError, match="does not say how deep"):
        share(file)
    assert share(file, heat_share=0.5) == 0.5
    assert share(jebm.read_heat_content(file, depths=(0, 700))) == 0.57
    assert share(written("depth,year,heat (ZJ)", "2000,{year},{value}")) == 0.84


def test_labelled_arrays_with_further_axes_are_understood_as_files_are():
    def read(**given):
        (series,) = jebm.Experiment(4.0, **given).series.values()
        return series.data

    axes, joules = {"time": YEARS, "depth": [700]}, {"units": "10^22 joules"}
    heat = read(heat_content=xr.DataArray([[1.0], [2], [3]], axes, name="ohc", attrs=joules))
    assert (first(heat), heat.share) == (10, 0.57)
    grid = xr.DataArray(np.ones((3, 36)), {"time": YEARS, "lat": np.arange(-87.5, 90, 5)})
    flux = read(net_flux=grid.assign_attrs(positive="up"))
    np.testing.assert_allclose(flux, -np.ones((3, 1)))
    np.testing.assert_allclose(
        read(temperature=grid.assign_attrs(units="0.01 K")), np.full((3, 18), 0.01)
    )
    with pytest.raises(ValueError, match="Fahrenheit"):
        read(temperature=grid.assign_attrs(units="degF"))
    days = ("time", [182.5, 547.5, 912.5], {"units": "days since 2000-01-01", "calendar": "noleap"})
    np.testing.assert_array_equal(
        read(temperature=grid.assign_coords(time=days)).time, np.add(YEARS, 0.5)
    )


@pytest.mark.parametrize(
    ("names", "cells", "column", "outcome"),
    [
        ("Best 0-700m,0-700m Uncertainty (1-sigma),Best 0-2000m,0-2000m (1-sigma)", "4,9,6", 2, 4),
        ("OHC_700m,OHC_700_2000m,error_OHC_700_2000,error_OHC_700", "9,6,4", 2, 4),
        ("heat,+/-(1s.e.),count", "4,50", 2, 4),
        ("heat,error (95% CI)", "7.84", None, 4),
        ("heat,2 sigma", "8", None, 4),
        ("heat,lower 5%,upper 95%", "0,13.159", None, 4),
        ("heat,sampling error,total error", "1,4", None, 4),
        ("heat,error (10^22 J)", "0.4", None, 4),
        ("heat,two-sigma error", "8", None, 4),
        ("heat,1.65 sigma", "6.6", None, 4),
        ("heat,heat_err95", "7.84", None, 4),
        ("heat,p05,p95", "0,13.159", None, 4),
        ("heat,heat_p5,heat_p95", "0,13.159", None, 4),
        ("heat,lower 5%,upper 5%", "0,13.159", None, 4),
        ("heat,lower 5-95%,upper 5-95%", "0,13.159", None, 4),
        ("heat,error (5-95%)", "6.579", None, 4),
        ("heat,SEM", "4", None, 4),
        ("heat,CI95_low,CI95_high", "0,15.68", None, 4),
        ("heat,lo,hi", "0,15.68", None, 4),
        ("heat,q025,q975", "0,15.68", None, 4),
        ("heat,lower quartile,upper quartile", "0,5.396", None, 4),
        ("heat,lower decile,upper decile", "0,9", None, "of a known level"),
        ("heat,floor,ceiling", "0,9", None, "'floor', 'ceiling' (no part"),
        ("heat,lower error,upper error", "0.2,0.2", None, "around the values"),
        ("OHC 0-700m,OHC 0-2000m error", "4", None, "not clear whose"),
        ("heat,error variance", "4", None, "states no level"),
        ("heat,uncertainty", "4", None, "states no level"),
        ("heat,error (%)", "4", None, "states no level"),
        ("heat,other,error", "9,4", 2, "not clear whose"),
    ],
)
def test_columns_of_errors_are_used_or_named(written, names, cells, column, outcome):
    heat = jebm.read_heat_content(written(f"year,{names}", "{year},{value}," + cells), column, "ZJ")
    if isinstance(outcome, str):
        assert "sigma" not in heat.coords
        assert outcome in heat.reading.partition("unused")[2]
    else:
        np.testing.assert_allclose(heat.sigma, outcome, rtol=1e-3)


def test_titles_give_the_level_of_errors_but_do_not_turn_the_parts_of_a_flux(written):
    wide = written("# Errors are 95% intervals\nyear,t,error", "{year},{value},1.96")
    np.testing.assert_allclose(jebm.read_temperature(wide).sigma, 1, rtol=1e-3)
    parts = written("# Positive downward\nyear,rsdt,rsut,rlut", "{year},340,100,239")
    assert first(jebm.read_flux(parts)) == 1


@pytest.mark.parametrize(
    ("title", "names", "cells"),
    [
        ("Errors: 2 sigma", "error", "2"),
        ("2-sigma errors", "error", "2"),
        ("Uncertainties represent the 95% interval", "unc", "1.96"),
        ("90% confidence limits", "lower,upper", "0,3.29"),
        ("Limits are 95% intervals", "standard error", "1"),
    ],
)
def test_a_title_gives_the_level_that_a_name_leaves_open(written, title, names, cells):
    file = written(f"# {title}\nyear,t,{names}", "{year},{value}," + cells)
    np.testing.assert_allclose(jebm.read_temperature(file).sigma, 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("reader", "header", "footnote", "expected"),
    [
        (jebm.read_flux, "year,net", "Note: positive upward", -1),
        (jebm.read_temperature, "year,t", "# In hundredths of a degree", 0.01),
        (jebm.read_temperature, "In 0.01 K\nyear,t", "Divide by 100 for changes in K", 0.01),
    ],
)
def test_footnotes_count_after_titles(written, reader, header, footnote, expected):
    file = written(header)
    file.write_text(f"{file.read_text()}\n{footnote}")
    assert first(reader(file)) == pytest.approx(expected)


def test_attributes_and_single_labels_are_obeyed(written):
    def labelled(name, **attributes):
        return xr.DataArray([1.0, 2, 3], {"time": YEARS}, name=name, attrs=attributes)

    def temperature(given, **options):
        return jebm.Experiment(4.0, given, **options).series["temperature"].data

    frame = labelled("net").to_dataframe()
    frame.attrs["positive"] = "up"
    commented = labelled("net").to_dataset().assign_attrs(comment="Positive upward")
    assert first(jebm.read_flux(frame)) == first(jebm.read_flux(commented)) == -1
    assert first(temperature(labelled("t", unit="0.01 K"))) == 0.01
    assert first(temperature(labelled("t", scale_factor=0.01).expand_dims(member=[1]))) == 0.01
    assert temperature(labelled("t"), bands=[(0, 90)]).south == 0
    grid = labelled("t", scale_factor=0.5).copy(data=[1, -1998, 3]).expand_dims(lat=[-45, 45])
    np.testing.assert_array_equal(temperature(grid)[:, 0], [0.5, np.nan, 1.5])
    series = labelled("t").to_series()
    series.attrs["units"] = "degF"
    with pytest.raises(ValueError, match="Fahrenheit"):
        temperature(series, baseline="absolute")

    heat = labelled("world ocean 0-700m", units="ZJ")
    assert np.isnan(jebm.read_heat_content(heat.expand_dims(basin=["Atlantic"])).share)
    layer = written("year,layer,heat (ZJ)", "{year},0-700m,{value}")
    assert jebm.read_heat_content(layer).share == 0.57
    assert jebm.read_temperature(written("year,temp_60N-90N")).south == 60


def test_a_region_is_placed_by_its_latitudes_or_by_an_option(written):
    def placed(given, bands):
        return jebm.Experiment(4.0, given, bands=bands).series["temperature"]

    frame = pd.DataFrame({"year": YEARS, "t": 1.0})
    arctic = frame.assign(region="Arctic")
    with pytest.raises(ValueError, match="of a region"):
        jebm.read_temperature(arctic)
    assert jebm.read_temperature(frame.assign(region="64N-90N")).south == 64
    for given in (frame, arctic, jebm.read_temperature(frame)):
        series = placed(given, [(66, 90)])
        assert series.bounds.tolist() == [[66, 90]]
        assert "extent: 66N-90N (option)" in series.data.reading
    for given, bands in ((frame.assign(region="SH"), [(0, 90)]), (frame, [(0, 90), (-90, 0)])):
        with pytest.raises(ValueError, match="bands= contradicts"):
            placed(given, bands)
    assert (
        first(
            jebm.read_temperature(
                written("Region,Variable,2000,2001,2002", "GLB,t,1,2,3", values=[1])
            )
        )
        == 1
    )


def test_a_datasets_vertical_extent_and_ancillary_variables_are_obeyed():
    extent = {"geospatial_vertical_min": 0.0, "geospatial_vertical_max": 700.0}
    heat = xr.DataArray([1.0, 2, 3], {"time": YEARS}, name="heat", attrs={"units": "ZJ"})
    dataset = heat.to_dataset().assign_attrs(extent)
    for given in (dataset, heat.assign_attrs(extent)):
        assert jebm.read_heat_content(given).depths == (0, 700)
    in_feet = dataset.assign_attrs(geospatial_vertical_units="ft")
    assert np.isnan(jebm.read_heat_content(in_feet).share)

    linked = heat.assign_attrs(ancillary_variables="spread").to_dataset().assign(spread=heat / 2)
    assert "unused: 'spread' (its name states no level" in jebm.read_heat_content(linked).reading
    linked.spread.attrs["standard_name"] = "heat_content standard_error"
    assert first(jebm.read_heat_content(linked).sigma) == 0.5


def test_a_part_of_a_forcing_may_have_its_own_unit_and_other_columns_are_named(written):
    file = written("year,total (W/m2),co2 (mW/m2),solar", "{year},{value},500,0.1")
    assert jebm.read_forcing(file).co2[0] == 0.5
    assert "unused: 'solar' (no part" in jebm.Experiment(file, [1.0, 2, 3]).forcing_reading


def test_a_calibrations_folder_is_told_from_that_of_a_result(tmp_path):
    (tmp_path / "fit.json").write_text("{}")
    with pytest.raises(FileNotFoundError, match=r"holds a calibration.*jebm\.project"):
        jebm.load_fit_result(tmp_path)


def test_a_column_of_co2_that_is_no_part_of_the_forcing_is_named(written):
    file = written("year,total,co2", "{year},{value},370")
    assert "unused: 'co2'" in jebm.Experiment(file, [1.0, 2, 3]).forcing_reading


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Model,Variable,2000,2001,2002,Source\nA,t,1,2,3,me", "put the years last"),
        ("Model,Variable,2002,2001,2000\nA,t,3,2,1", "rising order"),
        ("Model,Variable,2000,2001,2002\nA,t,0,5,0,6,0,7", "8 fields, and not 5"),
    ],
)
def test_the_refusal_of_a_wide_table_names_its_cause(text, cause, tmp_path):
    (file := tmp_path / "wide.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        jebm.read_temperature(file)


def test_ninety_nine_hundredths_are_a_value_and_no_mark(written):
    read = jebm.read_temperature(written("year,t (0.01 K)", values=(99, -999, -99)))
    np.testing.assert_allclose(read[:, 0], [0.99, np.nan, -0.99])


def test_a_total_beside_layers_is_not_the_whole_earths(written):
    layers = written("year,0-700m,700-2000m,total", "{year},1,1,{value}")
    assert np.isnan(jebm.read_heat_content(layers, units="ZJ").share)


def test_periods_have_the_bounds_that_the_file_gives(written):
    def periods(source):
        return jebm.Experiment(4.0, source).series["temperature"].periods[:2].tolist()

    at_ends = written("time,time_lower,time_upper,t", "{next},{year},{next},{value}")
    assert periods(at_ends) == [[2000, 2001], [2001, 2002]]
    seasons = written("start,end,t", "{year}-07-01,{next}-06-30,{value}")
    assert periods(seasons) == [[2000.5, 2001.5], [2001.5, 2002.5]]
    for row in ("{year}-07,{next}-06,{value}", "{year}-07,{next}-07,{value}"):
        assert periods(written("begin,end,t", row)) == [[2000.5, 2001.5], [2001.5, 2002.5]]
    decades = pd.DataFrame({"start year": [1990, 2000], "end year": [1999, 2009], "t": 1.0})
    assert periods(decades) == [[1990, 2000], [2000, 2010]]
    bounds = 365.0 * (np.arange(8)[:, None] + [0, 5])
    attributes = {"units": "days since 2000-01-01", "calendar": "noleap", "bounds": "bnds"}
    variables = {"t": ("time", np.ones(8)), "bnds": (("time", "two"), bounds)}
    pentads = jebm.read_temperature(
        xr.Dataset(variables, {"time": ("time", bounds[:, 1], attributes)})
    )
    assert (
        periods(pentads) == periods(jebm.read_temperature(pentads)) == [[2000, 2005], [2001, 2006]]
    )


@pytest.mark.parametrize(("calendar", "days"), [("standard", 29), ("noleap", 28), ("360_day", 30)])
def test_a_years_mean_weighs_its_months_by_their_days(calendar, days):
    months = xr.date_range("2000-01-01", periods=24, freq="MS", calendar=calendar, use_cftime=True)
    february = xr.DataArray(1.0 * (months.month == 2), {"time": months}, name="rtmt")
    year = jebm.Experiment(net_flux=february).series["net_flux"].annual().data[0].item()
    assert year == pytest.approx(days / (360 if calendar == "360_day" else 337 + days))


def test_a_runs_years_count_from_its_first_month_and_its_unused_fluxes_are_named():
    months = pd.date_range("1849-12-01", periods=12 * 25, freq="MS")
    table = pd.DataFrame({"tas": np.arange(len(months)) // 12 / 10, "rlut": 1.0}, months)
    run = coupled_run(table, None, "abrupt-4xCO2")
    np.testing.assert_allclose(run.temperature, np.arange(25) / 10)
    assert "unused: 'rlut'" in run.readings["temperature"]
    assert "no flux is fitted" in run.readings["temperature"]
    with pytest.raises(ValueError, match=r"'\(2\.5\)' in column 'rsut' is not a number"):
        coupled_run(table.assign(rsut="(2.5)", rsdt=0.0), None, "abrupt-4xCO2")


WIDE = """Model,Scenario,Region,Variable,Unit,2000,2001,2002,2003
Toy,high,World,Effective Radiative Forcing,W/m^2,2,,4,5
Toy,high,World,Effective Radiative Forcing|Natural|Volcanic,W/m^2,-1,,0,0
Toy,high,World|R5ASIA,Effective Radiative Forcing,W/m^2,9,9,9,9
Toy,low,World,Effective Radiative Forcing,W/m^2,1,1,1,1
Toy,low,World,Atmospheric Concentrations|CO2,ppm,370,371,372,373
"""


@pytest.mark.parametrize("form", ["csv", "semicolons", "frame", "xlsx"])
def test_a_table_with_a_column_for_each_year_has_a_table_for_each_run(form, tmp_path):
    source = tmp_path / "wide.csv"
    source.write_text(WIDE.replace(",", ";") if form == "semicolons" else WIDE)
    if form == "frame":
        source = pd.read_csv(source).set_index(["Model", "Scenario"])
    elif form == "xlsx":
        pd.read_csv(source).to_excel(source := tmp_path / "wide.xlsx", index=False)
    with pytest.raises(ValueError, match="several tables \\('high', 'low'\\)"):
        jebm.read_forcing(source)
    high, low = (jebm.read_forcing(source, name) for name in ("high!", "low!"))
    assert (high.time, high.values.tolist()) == ((2000.5, 2002.5, 2003.5), [2, 4, 5])
    assert (high.volcanic.tolist(), low.co2) == ([-1, 0, 0], None)
    with pytest.raises(ValueError, match="'ppm', and not in W m-2"):
        jebm.read_forcing(source, "low!CO2")


@pytest.mark.parametrize(
    ("reader", "header", "row"),
    [
        (jebm.read_heat_content, "yrs,land,Total,Units", "{year}.5,9,{value},ZJ"),
        (jebm.read_forcing, "COLUMN: 1 2\nUNITS: ppm W/m2\nYEARS CO2 TOTAL", "{year} 370 {value}"),
        (jebm.read_temperature, "# Monthly values follow.\n# plain words", "2000 {value} {value}"),
        (jebm.read_temperature, "A title\n      tas    other", " {year}  {value}  9"),
        (jebm.read_temperature, "year,t", "{year},{value}"),
    ],
)
def test_further_layouts(written, reader, header, row):
    file = written(header, row)
    if header == "year,t":
        file.write_text(file.read_text() + "\n\n1850-1900,0.5")
    assert np.ravel(reader(file).values).tolist() == [1, 2, 3]


def test_a_dataset_may_have_its_time_on_another_axis_and_its_unit_for_the_whole():
    dataset = xr.Dataset(
        {"time": ("x", YEARS), "heat": ("x", [1.0, 2, 3])}, attrs={"units": "10^24 J"}
    )
    heat = jebm.read_heat_content(dataset)
    assert (first(heat), first(heat.time)) == (1000, 2000.5)


def test_a_written_table_keeps_names_as_text_and_a_failed_write_names_its_file(tmp_path):
    file = tmp_path / "table.csv"
    write_table({"=1+1": {"a": -1.0}, "plain": {"a": 2.0}}, "run", file)
    assert file.read_text().split() == ["run,a", "'=1+1,-1.0", "plain,2.0"]
    with pytest.raises(OSError, match=r"table\.csv could not be written: Full"), replacing(file):
        raise OSError(errno.ENOSPC, "Full")
    assert file.read_text().startswith("run,a")


@pytest.mark.parametrize(
    ("header", "rows", "fluxes"),
    [
        (",model,variable,long_name", ["0,A,tas,Warming", "1,A,rndt,Imbalance"], [True]),
        ("model", ["A", "B"], [False, False]),
        ("experiment_id,variable", ["abrupt-4xCO2,tas", "esm-hist,tas", "1pctCO2,tas"], [False]),
    ],
)
def test_the_runs_of_a_wide_table_are_told_apart_by_what_describes_runs(
    header, rows, fluxes, tmp_path
):
    years, values = np.arange(1850, 1880), np.linspace(1, 4, 30)
    lines = [[header, *years], *([row, *values] for row in rows)]
    (file := tmp_path / "runs.csv").write_text("\n".join(",".join(map(str, x)) for x in lines))
    assert [run.net_flux is not None for run in _runs(file, None, "abrupt-4xCO2")] == fluxes


def test_a_wide_table_keeps_its_titles_and_the_paths_of_its_variables(tmp_path):
    (file := tmp_path / "wide.csv").write_text(
        "# Positive upward\nVariable,2000,2001,2002,Notes\nNet flux,1,1,1,ok\n"
        "Radiative Forcing,2,2,2,\nRadiative Forcing|Aerosols|Total,-1,-1,-1,"
    )
    assert (first(jebm.read_flux(file)), first(jebm.read_forcing(file))) == (-1, 2)


@pytest.mark.parametrize("kind", ["series", "frame", "array", "dataset"])
def test_heat_that_states_no_extent_is_the_earths_in_any_container(kind):
    series = pd.Series(np.arange(20.0), pd.Index(np.arange(1990, 2010), name="time"), name="heat")
    given = series.to_frame() if kind in ("frame", "dataset") else series
    given = given.to_xarray() if kind in ("array", "dataset") else given
    given.attrs["units"] = "ZJ"
    assert jebm.read_heat_content(given).attrs["share"] == 1


def test_a_total_takes_the_oceans_errors_wherever_their_columns_stand():
    ocean = {"ocean full depth": [9.0, 18, 27], "ocean full depth sigma": [1.0, 2, 3]}
    frame = pd.DataFrame(ocean | {"year": YEARS, "total": [10.0, 20, 30]})
    heat = jebm.read_heat_content(frame, units="ZJ")
    np.testing.assert_array_equal(heat.values.ravel(), [10, 20, 30])
    np.testing.assert_array_equal(heat.sigma.values.ravel(), [1, 2, 3])
