"""Each result's own figure and tables, against numbers that are found another way."""

import io
import json
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import jebm
from jebm.calibration.comparison import Comparison

HOSTILE = r"<script>$\bad{$&"
X = np.linspace(0, 1, 12)
DESIGN = np.column_stack([X, np.ones(12)])
DATA = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.1, 12)
SCALE = [1.0]


def line(model):
    return SCALE[0] * (model[HOSTILE] * X + model["b"])


def column():
    return Figure((3.4, 2.6), layout="constrained").subplots()


def band_of(ax, index=0):
    """The lower and upper edges of a filled band."""
    x, y = ax.collections[index].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy().T


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return jebm.fit({HOSTILE: 1.0, "b": 0.5}, line, DATA, [HOSTILE, "b"], sigma=0.1)


@pytest.fixture(scope="module")
def box():
    return jebm.GlobalEBM(forcing=3.0)


@pytest.fixture(scope="module")
def calibration():
    years = np.arange(1900, 1960)
    forcing = jebm.Forcing(np.arange(1900, 2001), np.linspace(0, 4, 101))
    truth = jebm.GlobalEBM(forcing=forcing).run(60, 0.25).annual().global_mean
    synthetic = truth + 5 + np.random.default_rng(0).normal(0, 0.05, 60)
    history = jebm.Experiment(
        forcing, synthetic, time=years, errors="known", sigma=0.05, until=1949
    )
    return jebm.calibrate(jebm.GlobalEBM(), history, {"B": jebm.LogNormal(1, 0.5)})


@pytest.fixture(scope="module")
def results(fit, box):
    run, toy = box.run(5, 0.5), {HOSTILE: 1.0, "b": 2.0}
    heat = jebm.Equation(diffusivity=1)
    ranges = dict.fromkeys(toy, (0, 1))
    return {
        "solution": jebm.solve(heat, jebm.Legendre(3), lambda x: x, jebm.TimeGrid(1, 4)),
        "run": run,
        "annual": run.annual(),
        "equilibrium": box.equilibrium(),
        "fit": fit,
        "profile": fit.profile("b"),
        "sensitivity": jebm.sensitivity(toy, lambda m: line(m)[-1]),
        "sensitivities": jebm.sensitivity(toy, line),
        "indices": jebm.global_sensitivity(
            toy, lambda m: line(m)[-1], ranges, jax.random.key(0), samples=16, gradients=0
        ),
        "ensemble": jebm.ensemble(toy, lambda m: {HOSTILE: line(m)}, {"b": X}),
    }


def assert_legends_are_clear(figure):
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    for ax in figure.axes:
        if (legend := ax.get_legend()) is not None:
            box = legend.get_window_extent()
            assert box.x1 <= ax.bbox.x1
            for curve in ax.lines:
                assert (
                    not curve.get_path()
                    .transformed(curve.get_transform())
                    .intersects_bbox(box, filled=False)
                )


@pytest.mark.slow
def test_every_result_draws_on_a_column_with_words_and_a_clear_legend(results):
    for result in results.values():
        assert isinstance(result.plot(), Axes)
        ax = column()
        assert result.plot(ax=ax) is ax
        assert ax.get_xlabel()
        assert_legends_are_clear(ax.figure)


class _Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_every_result_is_a_table_in_which_users_text_stays_text(results):
    for name, result in results.items():
        page = _Page(result._repr_html_())
        assert "table" in page.tags
        assert "script" not in page.tags
        assert (HOSTILE in page.text) == name.startswith(("fit", "sens", "indices", "ensemble"))
        assert len(result.to_dataframe())


def test_a_model_lists_its_parts_and_numbers_with_units():
    model = jebm.ZonalEBM(ice_memory=jebm.IceMemory(jebm.Exponential([2.0, 9.0])), albedo=line)
    table = model.to_dataframe()
    assert table.loc["B"].tolist() == [2, "W m⁻² K⁻¹"]
    assert table.value["ice_memory.kernel"] == "Exponential"
    assert table.loc["ice_memory.kernel.timescale"].tolist() == ["2, 9", "yr"]
    assert "function line" in _Page(model._repr_html_()).text


def test_a_run_shows_its_global_mean_and_two_runs_differ_in_colour(box):
    run, ax = box.run(5, 0.5), column()
    for label in ("one", HOSTILE):
        run.plot(ax=ax, label=label)
    first, second = ax.lines
    np.testing.assert_array_equal(first.get_data(), [run.time, run.global_mean])
    np.testing.assert_array_equal(run.solution.time, run.solution.t)
    assert first.get_color() != second.get_color()
    limits = ax.get_ylim()
    ax.plot(1, 1, "*")
    run.plot(ax=ax, label="one")
    assert ax.get_ylim() == pytest.approx(limits)
    assert_legends_are_clear(ax.figure)
    np.testing.assert_allclose(run.to_dataframe().net_flux, 3 - 1.2 * run.global_mean)


@pytest.mark.slow
def test_a_system_has_panels_and_columns_for_each_unknown():
    heat, space = jebm.Equation(diffusivity=1), jebm.FourierLike(10, (0, np.pi))
    initial = {"u": jnp.sin, HOSTILE: lambda x: 2 * jnp.sin(x)}
    solution = jebm.solve(heat, space, initial, jebm.TimeGrid(1, 4), jebm.SpaceTime(8))
    ax = solution.plot(ax=column(), panel=f"{HOSTILE}.profile", time=1)
    x, shown = ax.lines[0].get_data()
    np.testing.assert_allclose(shown, 2 * np.sin(x) / np.e, atol=1e-5)
    assert_legends_are_clear(solution.plot().figure)
    table = solution.to_dataframe()
    np.testing.assert_allclose(table.u_mean, 2 / np.pi * np.exp(-table.index), atol=1e-5)


def test_traced_and_batched_results_fall_back_on_text(box):
    def member(B):
        model = jebm.replace(box, {"B": B})
        run = model.run(5, 0.5)
        assert (model._repr_html_(), run._repr_html_()) == (None, None)
        with pytest.raises(ValueError, match="traced"):
            run.plot()
        return run

    runs = jax.vmap(member)(jnp.array([1.0, 2.0, 3.0]))
    assert runs._repr_html_() is None
    assert "1, 2, 3" in runs.model._repr_html_()
    np.testing.assert_allclose(runs.plot().lines[0].get_ydata(), runs.global_mean[1])
    np.testing.assert_allclose(runs.to_dataframe().global_mean[2], runs.global_mean[2])


def test_a_fit_has_the_bands_and_correlations_of_least_squares(fit):
    covariance = 0.1**2 * np.linalg.inv(DESIGN.T @ DESIGN)
    best = DESIGN @ np.linalg.lstsq(DESIGN, DATA)[0]
    reach = stats.norm.ppf(0.95) * np.sqrt(np.diag(DESIGN @ covariance @ DESIGN.T))
    ax = fit.plot(ax=column(), x=X)
    np.testing.assert_allclose(band_of(ax), [best - reach, best + reach], rtol=1e-6)
    ax = fit.plot(ax=column(), panel="residuals")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), DATA - best, atol=1e-6)
    np.testing.assert_allclose(band_of(ax)[1], stats.norm.ppf(0.95) * 0.1)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert fit.to_dataframe("correlation").loc[HOSTILE, "b"] == pytest.approx(correlation)


def test_the_drawn_prior_and_posterior_are_the_fits_own(calibration):
    (cell,) = calibration.plot(ax=column(), panel="posterior").child_axes
    x, density = cell.lines[0].get_data()
    below = (np.cumsum(density) - density / 2) / density.sum()
    ends = calibration.result.interval()["B"]
    np.testing.assert_allclose(np.interp(ends, x, below), [0.05, 0.95], atol=0.003)
    prior = stats.lognorm(0.5).pdf(x)
    np.testing.assert_allclose(band_of(cell)[1], prior / prior.max())
    assert cell.get_title().startswith("Feedback")


def test_a_calibration_gives_its_figure_and_compiles_nothing_once_printed(calibration, caplog):
    repr(calibration)
    with jax.log_compiles():
        figure = calibration.plot()
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert isinstance(figure, Figure)
    assert_legends_are_clear(figure)
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), calibration.fitted[:, 0])
    assert calibration.to_dataframe().value["ECS"] == calibration.ecs.value
    assert "RMSE held out" in _Page(calibration._repr_html_()).text


def test_a_projection_names_its_scenario_and_shows_the_record(calibration, tmp_path):
    scenario = tmp_path / f"{HOSTILE[-5:]}.csv"
    scenario.write_text("year,total\n" + "".join(f"{y},2\n" for y in range(1900, 2001)))
    calibration.save(tmp_path)
    for source in (calibration, tmp_path):
        future = jebm.project(source, scenario)
        observed = future.to_dataframe().observed.dropna()
        # It is the record, less one constant.
        assert np.ptp(observed - calibration.observed.values[:, 0]) < 1e-3
        assert abs(observed.iloc[:20].mean()) < 0.03
    assert future.scenario == scenario.name
    ax = future.plot(ax=column())
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[:60], observed)
    assert ax.get_legend().get_texts()[1].get_text() == scenario.name.replace("$", r"\$")
    assert_legends_are_clear(ax.figure)
    (tmp_path / "fit.nc").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="leaves out the observations"):
        assert jebm.project(tmp_path, scenario).to_dataframe().observed.isna().all()


@pytest.mark.slow
def test_a_calibration_at_points_is_saved_with_a_map_of_its_residuals(tmp_path):
    jax.config.update("jax_disable_most_optimizations", True)  # Nearly all its time is compiling.
    lat, lon = np.arange(-85.0, 90, 10), np.arange(5.0, 360, 10)
    synthetic = np.add.outer(28 - 45 * np.sin(np.deg2rad(lat)) ** 2, 3.0 * (lon > 180))
    field = xr.DataArray(synthetic, [("lat", lat), ("lon", lon)])
    model = jebm.SphereEBM(1, insolation=jebm.AnnualInsolation(), albedo=0.3)
    fitted = jebm.calibrate(model, jebm.Experiment(None, field, climatology=True, points=60), ["A"])
    dots = fitted.plot(ax=column(), panel="residuals").collections[0]
    west = dots.get_offsets()[:, 0] < 0
    assert dots.get_array()[west].mean() - dots.get_array()[~west].mean() == pytest.approx(3, 0.3)
    fitted.save(tmp_path)
    stored = xr.load_dataset(tmp_path / "fit.nc")
    np.testing.assert_allclose(stored.fitted, fitted.fitted)
    np.testing.assert_allclose(stored.lon, fitted.observed.lon)


def test_a_comparison_has_its_own_picture_and_keeps_that_of_pandas():
    table = Comparison({"converged": True, "delta_aic": [0, 5.0], "rmse_global": [0.1, 0.2]})
    assert [bar.get_width() for bar in table.plot().containers[0]] == [0, 5]
    assert table.plot(y="rmse_global").lines[0].get_ydata().tolist() == [0.1, 0.2]
    assert len(table.plot.bar(y="delta_aic").patches) == 2


def test_a_saved_fit_opens_with_the_same_tables(fit, tmp_path):
    fit.save(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["result.nc", "result.png"]
    stored = jebm.load_fit_result(tmp_path)
    for table in ("parameters", "correlation", "data"):
        pd.testing.assert_frame_equal(stored.to_dataframe(table), fit.to_dataframe(table))
    assert (stored.values, stored.stderr) == (fit.values, fit.stderr)
    assert repr(stored) in repr(fit)
    np.testing.assert_array_equal(band_of(stored.plot()), band_of(fit.plot()))

    dataset = xr.load_dataset(tmp_path / "result.nc")
    huge = json.dumps(json.loads(dataset.fit) | {"paths": [["a", [10**12]]]})
    for damaged, message in (
        (dataset.assign_attrs(format_version=2), "needs a newer jebm"),
        (dataset.assign_attrs(content="other"), "is not a fit's result"),
        (dataset.assign_attrs(fit=huge), "is damaged: its paths"),
        (dataset.drop_vars("error_0"), "is damaged"),
    ):
        damaged.to_netcdf(tmp_path / "other.nc")
        with pytest.raises(ValueError, match=message):
            jebm.load_fit_result(tmp_path / "other.nc")


def test_an_unpickled_fit_profiles_unless_its_function_has_changed(fit, monkeypatch):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.profile("b").interval == pytest.approx(fit.profile("b").interval)
    monkeypatch.setitem(globals(), "SCALE", [1.001])
    with pytest.raises(ValueError, match="computes other values now"):
        copy.profile("b")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot(panel="band"), "has 'data', 'residuals', 'posterior'"),
        (lambda fit: fit.plot(ax=Figure()), "one Matplotlib Axes"),
        (lambda fit: fit.plot(x=[1, 2]), "each of 12 rows"),
        (lambda fit: fit.plot(colour="red"), "no option 'colour'; it has x, xlabel"),
        (lambda fit: fit.plot(samples={}), "The samples lack"),
        (lambda fit: fit.to_dataframe("covariance"), "has 'parameters', 'correlation'"),
    ],
)
def test_careless_calls_are_told_what_there_is(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_a_table_needs_no_matplotlib_and_a_saved_figure_no_pyplot(tmp_path):
    script = (
        "import sys, jebm; jebm.GlobalEBM()._repr_html_(); assert 'xarray' not in sys.modules;"
        "fit = jebm.fit({'a': 1.0}, lambda m: m['a'][None], [2.0], ['a'], 1.0);"
        "fit._repr_html_(); assert 'matplotlib' not in sys.modules;"
        "fit.save(sys.argv[1]); assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
