"""Calibrations to synthetic data that come from closed forms, and not from jebm's own runs."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import expm

import jebm
from jebm.calibration.design import Design

B, CAPACITY, COUPLING, TIMESCALE, DOUBLING = 1.1, 7.0, 0.65, 120.0, 3.6
# The Earth's area times the seconds of a year, in ZJ per W yr m⁻².
ZJ = 4 * np.pi * 6.371e6**2 * 365.25 * 86400 / 1e21


def two_layers(years, step=0.0, rate=0.0):
    """Annual means of the temperature, the flux and the heat under the forcing step + rate · t."""
    system = np.zeros((9, 9))
    # The state is T, the deep T, the forcing, one, the heat, and the integrals of T, N and heat.
    system[0, :3] = np.array([-B - COUPLING, COUPLING, 1]) / CAPACITY
    system[1, :2] = np.array([1, -1]) / TIMESCALE
    system[2, 3], system[5, 0], system[7, 4] = rate, 1, 1
    system[[4, 6], 0], system[[4, 6], 2] = -B, 1
    start = np.array([0, 0, step, 1, 0, 0, 0, 0, 0])
    means = np.diff([expm(system * year) @ start for year in range(years + 1)], axis=0)
    return means[:, 5], means[:, 6], ZJ * means[:, 7]


def global_model(B=1.3, coupling=0.7, **parts):
    ocean = jebm.OceanMemory(jebm.Exponential(TIMESCALE), coupling)
    return jebm.GlobalEBM(B=B, heat_capacity=CAPACITY, ocean_memory=ocean, **parts)


def predicted(model, *experiments):
    problem = Design.of(model, experiments, ["B"])
    return {
        name: np.asarray(v) for name, v in problem.unpacked(problem.predict(problem.model)).items()
    }


@pytest.fixture(scope="module")
def emulator():
    temperature, flux, _ = two_layers(60, 2 * DOUBLING)
    noise = np.random.default_rng(0).normal(size=(2, 60)) * 0.02
    abrupt = jebm.Experiment(
        "abrupt-4xCO2", temperature + noise[0], flux + noise[1], errors="white"
    )
    free = ["B", "ocean_memory.coupling", "forcing.coefficient"]
    return jebm.calibrate(global_model(), [abrupt], free, progress=False)


@pytest.mark.slow(optimised=False)
def test_each_quantity_is_the_mean_over_its_own_years():
    temperature, flux, heat = two_layers(30, 5.0)
    years = pd.Series(heat[10:], np.arange(1910, 1930)).to_xarray().rename(index="time")
    experiments = (
        jebm.Experiment(
            5.0, temperature, flux, years.assign_attrs(units="ZJ"), start=1900, dt=0.05
        ),
        jebm.Experiment(
            5.0, heat_content=jebm.HeatGain(3, 20, 1, 1), start=0, heat_share=0.5, name="a"
        ),
    )
    found = predicted(global_model(B, COUPLING), *experiments)
    np.testing.assert_allclose(found["1.temperature"][:, 0], temperature, atol=5e-4)
    np.testing.assert_allclose(found["1.net_flux"][:, 0], flux, atol=5e-4)
    np.testing.assert_allclose(found["1.heat_content"][:, 0], heat[10:], rtol=1e-3)
    np.testing.assert_allclose(found["a.heat_content"], (heat[20] - heat[3]) / 2, rtol=1e-3)


def test_a_quadrupling_gives_the_feedback_the_forcing_and_the_responses(emulator):
    values, stderr = emulator.result.values, emulator.result.stderr
    truth = {"B": B, "ocean_memory.coupling": COUPLING, "forcing.coefficient": DOUBLING / np.log(2)}
    for path, value in truth.items():
        assert abs(values[path] - value) < 3 * stderr[path] < 0.05 * value
    ramp = two_layers(80, rate=DOUBLING * np.log2(1.01))[0]
    np.testing.assert_allclose(emulator.ecs.value, DOUBLING / B, rtol=0.01)
    np.testing.assert_allclose(emulator.tcr.value, ramp[60:].mean(), rtol=0.01)
    assert "net_flux, 0-59, against the unforced state" in repr(emulator)
    assert emulator.rmse.keys() == {"global", "net_flux"}


@pytest.mark.slow(optimised=False)
def test_an_experiment_is_projected_with_the_fitted_forcing_from_the_stored_fit(emulator, tmp_path):
    emulator.save(tmp_path)
    assert xr.load_dataset(tmp_path / "fit.nc").format_version == 2
    stored, live = (jebm.project(fit, "1pctCO2").to_xarray() for fit in (tmp_path, emulator))
    xr.testing.assert_allclose(stored, live)
    ramp = two_layers(150, rate=DOUBLING * np.log2(1.01))[0]
    np.testing.assert_allclose(stored.global_warming, ramp, rtol=0.01, atol=1e-3)
    assert "zonal_warming" not in stored


@pytest.mark.slow(optimised=False)
def test_bands_agree_between_first_order_draws_and_given_samples(emulator):
    options = {"fit": emulator, "scenario": "abrupt-2xCO2", "until": 30, "level": 0.5}
    linear, drawn = (jebm.project(**options, draws=draws) for draws in (None, 2000))
    widths = [
        (data.global_warming_high - data.global_warming_low).values
        for data in (linear.to_xarray(), drawn.to_xarray())
    ]
    np.testing.assert_allclose(*widths, rtol=0.1)
    samples = drawn.samples
    np.testing.assert_allclose(samples.B.std(), emulator.result.stderr["B"], rtol=0.06)
    again = jebm.project(**options, draws=samples).samples
    xr.testing.assert_allclose(again, samples)
    assert "25-75% ranges" in repr(drawn)
    assert "leave out the weather" in repr(drawn)

    size = emulator.rmse["global"]
    expected = np.hypot(widths[0], 2 * 0.6745 * size)
    for draws, tolerance in ((None, 1e-4), (2000, 0.1)):
        data = jebm.project(**options, draws=draws, weather=True).to_xarray()
        width = data.global_warming_high - data.global_warming_low
        np.testing.assert_allclose(width, expected, rtol=tolerance)


def test_experiments_share_the_fitted_scale_of_their_forcings():
    time = np.arange(1900, 1920) + 0.5
    forcings = [jebm.Forcing(time, np.full(20, level), np.full(20, level)) for level in (2.0, -1.0)]
    experiments = [
        jebm.Experiment(forcing, np.zeros(20), baseline="unforced") for forcing in forcings
    ]
    problem = Design.of(global_model(B, COUPLING), experiments, ["forcing.aerosol_scale"])
    found = problem.predict(jebm.replace(problem.model, {"forcing.aerosol_scale": 0.5}))
    for name, level in (("1.temperature", 1.0), ("2.temperature", -0.5)):
        np.testing.assert_allclose(found[name][:, 0], two_layers(20, level)[0], atol=2e-3)


def test_nothing_after_until_reaches_a_fit():
    def problem(late):
        years, values = np.arange(1950, 2010), np.where(np.arange(60) > 40, late, 1.0)
        sigma = {"temperature": np.append(np.nan, values[1:])}
        experiment = jebm.Experiment(
            "ssp245", values, values, "assessed", time=years, sigma=sigma, until=1990
        )
        return Design.of(global_model(), experiment, ["B"])

    one, other = problem(2.0), problem(3.0)
    assert list(one.fitted) == ["temperature", "net_flux"]
    np.testing.assert_equal(one.each("training"), other.each("training"))
    np.testing.assert_equal(*(p.each("sigma")["temperature"][:41] for p in (one, other)))
    # The predictions hold no data, so the two fits are one program.
    assert eqx.tree_equal(one.predict, other.predict)


def test_a_record_with_rows_taken_out_keeps_its_years_its_errors_and_its_share():
    frame = pd.DataFrame(
        {"year": range(2000, 2006), "full depth (ZJ)": range(6), "sigma": range(1, 7)}
    )
    record = jebm.read_heat_content(frame).isel(time=[0, 1, 4, 5])
    data = jebm.Experiment(heat_content=record).series["heat_content"].data
    np.testing.assert_array_equal(data[:, 0], [0, 1, np.nan, np.nan, 4, 5])
    np.testing.assert_array_equal(data.sigma[:, 0], [1, 2, np.nan, np.nan, 5, 6])
    assert data.share == 0.91


def test_a_grid_and_a_dated_series_become_monthly_climatologies():
    latitudes, months = np.arange(89.5, -90, -1), np.arange(12)
    values = 280 + months[:, None, None] + 10 * np.sin(np.deg2rad(latitudes))[:, None] + np.zeros(4)
    grid = xr.DataArray(values, {"month": months + 1, "lat": latitudes, "lon": [0, 90, 180, 270]})
    dates = pd.date_range("2000-04-01", periods=36, freq="MS")
    edge = pd.Series(60.0 + dates.month, dates, name="edge")
    series = jebm.Experiment(temperature=grid, ice_edge=edge, climatology=True).series
    middles = np.sin(np.deg2rad(series["temperature"].bounds)).mean(axis=1)
    expected = 6.85 + months[:, None] + 10 * middles
    np.testing.assert_allclose(series["temperature"].data, expected, atol=1e-3)
    np.testing.assert_allclose(series["ice_edge"].data[:, 0], 61 + months)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", ["zonal", "sphere"])
def test_the_periodic_state_and_the_warming_from_it_are_those_of_a_linear_model(geometry):
    # The hemispheres' mean feels Q s₁ cos(2πt) / 2, and relaxes at B + 2 D.
    def sunlight(x, t):
        return 1 + 0.5 * x * jax.numpy.cos(2 * np.pi * t)

    parts = {"A": 200, "B": 2, "D": 0.5, "heat_capacity": 3, "albedo": 0.3, "S0": 1360}
    model = jebm.ZonalEBM(modes=4, insolation=sunlight, **parts)
    if geometry == "sphere":
        model = jebm.SphereEBM(3, insolation=sunlight, **parts)
    north, monthly = [(0, 90)], (np.arange(36) + 0.5) / 12
    found = predicted(
        model,
        jebm.Experiment(temperature=np.zeros(12), bands=north, climatology=True),
        jebm.Experiment(4.0, np.zeros(36), bands=north, time=monthly),
    )
    cycle = 238 * 0.25 / (3 + 6j * np.pi) * np.exp(2j * np.pi * monthly[:12]) * np.sinc(1 / 12)
    np.testing.assert_allclose(found["1.temperature"][:, 0], 19 + cycle.real, atol=0.05)
    np.testing.assert_allclose(
        found["2.temperature"][:, 0], 2 - 2 * np.exp(-monthly / 1.5), atol=2e-3
    )


@pytest.mark.slow
def test_a_map_is_compared_with_the_sphere_point_by_point():
    # A forcing of 6 along any axis warms by 6 / (B + 2 D) along it, above 19 °C.
    parts = {"A": 200, "B": 2, "D": 0.5, "albedo": 0.3, "insolation": jebm.AnnualInsolation(0)}
    model = jebm.SphereEBM(2, forcing=lambda x, t: 6 * x[1], **parts)
    axes = {"lat": np.arange(90.0, -91, -2), "lon": np.arange(-180.0, 180, 2)}
    latitudes, longitudes = np.deg2rad(np.meshgrid(*axes.values(), indexing="ij"))
    field = xr.DataArray(292.15 + 2 * np.cos(latitudes) * np.sin(longitudes), axes)
    experiment = jebm.Experiment(temperature=field, climatology=True, points=100)
    observed = experiment.series["temperature"].data
    np.testing.assert_allclose([observed.mean(), observed.std()], [19, 2 / 3**0.5], atol=0.01)
    np.testing.assert_allclose(predicted(model, experiment)["temperature"], observed, atol=0.05)
    with pytest.raises(ValueError, match="points needs a SphereEBM"):
        predicted(jebm.ZonalEBM(), experiment)


HISTORY = {"forcing": "ssp245", "time": np.arange(1990, 2002)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ice_edge": np.full(12, 70)}, "global model has no ice edge; use a jebm.ZonalEBM"),
        ({"temperature": np.ones((12, 2)), "bands": [(0, 90), (-90, 0)]}, "no bands of latitude"),
        ({"temperature": np.ones((12, 2))}, "as many .south, north. pairs"),
        ({"temperature": np.ones(12), "climatology": True}, "needs a model with seasons"),
        ({"temperature": np.ones(10), "climatology": True}, "has 12 months"),
        ({"temperature": np.ones(12), "baseline": "absolute"}, "has only anomalies"),
        ({"temperature": np.full(12, 288.0)}, "look absolute"),
        ({"temperature": np.ones(12), "forcing": "ssp245"}, "which years it has in time="),
        ({"temperature": np.ones(12), "forcing": "abrupt4x"}, "none of abrupt-2xCO2"),
        ({"temperature": np.ones(11), **HISTORY}, "11 rows, but time has 12"),
        ({"temperature": np.ones(3), "time": [3, 2, 1]}, "must increase evenly"),
        ({"temperature": np.ones(12), "baseline": "1850"}, "baseline must be one of"),
        ({"temperature": np.ones(12), "errors": "known"}, "pass them in sigma="),
        ({"temperature": np.ones(12), "sigma": {"flux": 1}}, "has the key 'flux'"),
        ({"net_flux": np.ones(12), **HISTORY, "start": 1995}, "before the run does"),
        ({"net_flux": np.ones(12), **HISTORY, "until": 1980}, "leaves nothing to fit"),
        (
            {"heat_content": "assessed", "forcing": jebm.Forcing([1900.5, 1901.5], [0, 0])},
            "heat content record goes from 1971 to 2021, but the forcing covers only",
        ),
        ({}, "needs one of temperature"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jebm.calibrate(global_model(), jebm.Experiment(**arguments), ["B"])


def test_a_users_process_and_a_forcing_made_from_its_number_are_followed():
    class Clouds(jebm.AbstractProcess):
        strength: jax.Array

        def heating(self, s):
            return self.strength * s.T

    def changes(model):
        return jebm.replace(model, {"forcing": 10 * model.processes["clouds"].strength})

    model = global_model(B + 0.4, COUPLING, processes={"clouds": Clouds(jax.numpy.array(0.4))})
    found = predicted(model, jebm.Experiment(None, np.zeros(9), changes=changes, dt=0.05))
    np.testing.assert_allclose(found["temperature"][:, 0], two_layers(9, 4.0)[0], atol=5e-4)


@pytest.mark.slow
def test_kernels_are_compared_on_experiments_and_a_second_fit_compiles_nothing(caplog):
    temperature, flux, _ = two_layers(60, 7.0)
    noise = np.random.default_rng(0).normal(size=(3, 60)) * 0.05

    def table(experiment):
        free, kernels = ["B", "heat_capacity", "forcing"], ["none", "exponential"]
        options = {"model": jebm.GlobalEBM(), "free": free, "progress": False}
        return jebm.compare_kernels(experiment, kernels=kernels, until=49, **options)

    found = table(jebm.Experiment(6.0, temperature + noise[0], flux + noise[1]))
    assert found.delta_aic["none"] > 20
    assert found.holdout_global["exponential"] < 0.07
    with jax.log_compiles():
        table(jebm.Experiment(8.0, temperature + noise[2], flux + noise[0]))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("forcing", [4.0, "abrupt-2xCO2"])
def test_an_experiments_changes_are_checked_before_the_fit_hides_them(forcing):
    def plan(capacity):
        changes = {"heat_capacity": capacity}
        experiment = jebm.Experiment(forcing, temperature=np.ones(20), changes=changes)
        Design.of(global_model(), experiment, ["B"])

    with pytest.raises(ValueError, match="heat_capacity must be positive"):
        plan(-1.0)
    with pytest.warns(UserWarning, match="heat_capacity looks like J"):
        plan(4e8)
