import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import jebm
from experiments.fits import variability
from experiments.peers.kalman import Boxes
from jebm.calibration.design import Design
from jebm.calibration.variability import _innovations
from jebm.inference.errors import Dataset

TRUTH = Boxes()
boxes, simulated, kalman = TRUTH.model, TRUTH.simulated, TRUTH.log_likelihoods


def log_likelihood(model, experiments):
    design = Design.of(model, experiments, ["B"])
    predictions = design.unpacked(jax.jit(design.predict.__call__)(design.model))
    total = 0.0
    for name, target in design.fitted.items():
        data = Dataset.of(name, target.training, None, target.errors)
        total += data.log_likelihoods({}, predictions[name].ravel())[0].sum()
    return float(total)


def test_the_likelihood_is_a_kalman_filters_with_gaps_errors_and_a_baseline():
    data = simulated(120, 0) + np.array([0.7, 0])
    data[[0, 5, 6, 70], 0] = data[:30, 1] = data[90:100] = np.nan
    options = {"sigma": {"temperature": 0.03, "net_flux": 0.1}, "baseline": "unknown"}
    experiment = jebm.Experiment(None, *data.T, errors="model", **options)
    expected = kalman(data, (0.03, 0.1), (True, False)).sum()
    assert log_likelihood(boxes(), experiment) == pytest.approx(expected, abs=1e-6)


def test_the_innovations_have_the_derivatives_of_their_differences():
    data = simulated(12, 0)
    data[3, 0] = np.nan
    experiment = jebm.Experiment(None, *data.T, errors="model", baseline="unknown")
    (part,) = Design.of(boxes(), experiment, ["B"]).variabilities
    window = jax.tree.map(lambda a: jax.numpy.asarray(a[0]), part.windows)
    covariance = 0.6 ** np.arange(12)[:, None, None] * np.array([[1, 0.3], [0.3, 2]])
    innovations = jax.jit(lambda *given: _innovations(*given, window))
    check_grads(innovations, (covariance, part.observed, np.full(24, 0.2)), 2, eps=1e-5)


@pytest.mark.slow
def test_the_likelihood_of_months_and_of_a_forced_run_with_its_control():
    months = simulated(300, 1, 1 / 12) * [1, np.nan]
    monthly = jebm.Experiment(None, months[:, 0], errors="model", time=(np.arange(300) + 0.5) / 12)
    expected = kalman(months, step=1 / 12).sum()
    assert log_likelihood(boxes(), monthly) == pytest.approx(expected, abs=1e-6)

    control, weather = simulated(150, 2), simulated(80, 3)
    outputs = ("global_mean", "net_flux")
    forced = [jebm.linear_response(boxes(), output=o)(np.full(80, 7.0)) for o in outputs]
    experiments = [
        jebm.Experiment(None, *control.T, errors="model"),
        jebm.Experiment(7.0, *(weather.T + forced), errors="model", dt=0.001),
    ]
    expected = kalman(control).sum() + kalman(weather).sum()
    # What is left is the error of the forced run's steps.
    assert log_likelihood(boxes(), experiments) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_long_record_is_close_to_exact_and_says_that_it_is_not():
    data = simulated(1500, 4)
    experiment = jebm.Experiment(None, *data.T, errors="model")
    # A change of 1 is worth one parameter.
    assert log_likelihood(boxes(), experiment) == pytest.approx(kalman(data).sum(), abs=0.3)
    (note, _) = Design.of(boxes(), experiment, ["B"]).variabilities[0].notes()
    assert "Vecchia's approximation" in note


def test_a_fit_ends_at_the_kalman_filters_maximum_and_scores_the_held_out_years():
    data = simulated(130, 5)
    start = jebm.replace(boxes(), {"B": 3.0, "noise.0.std": 0.05, "noise.1.std": 4.0})
    experiment = jebm.Experiment(None, *data.T, errors="model", until=99)
    fitted = jebm.calibrate(start, experiment, ["B", "noise.0.std", "noise.1.std"])
    best = np.array(list(fitted.result.values.values()))

    def at(values):
        return Boxes(values[0], red=values[1], white=values[2]).log_likelihoods(data)

    assert fitted.converged
    assert fitted.result.log_likelihood == pytest.approx(at(best)[:100].sum(), abs=1e-6)
    assert fitted.holdout_log_likelihood == pytest.approx(at(best)[100:].sum(), abs=1e-6)
    # One standard error along each direction costs about a half, on either side.
    stderr = np.array(list(fitted.result.stderr.values()))
    root = stderr[:, None] * np.linalg.cholesky(fitted.result.correlation)
    for step in root.T / 10:
        costs = [100 * (at(best) - at(best + side * step))[:100].sum() for side in (1, -1)]
        np.testing.assert_allclose(costs, 0.5, atol=0.15)
    np.testing.assert_array_equal(fitted.fitted, 0)


@pytest.mark.slow
def test_bands_of_the_zonal_model_have_the_covariance_of_its_runs():
    noise = jebm.WhiteNoise(0.5, lambda x: jax.numpy.stack([1 + 0 * x, 2 * x]))
    model = jebm.ZonalEBM(albedo=jebm.SmoothAlbedo(), heat_capacity=5, modes=6, noise=noise)
    state, bands = model.equilibrium(), [(0, 90), (-90, 0)]
    run = model.run(450, 0.02, initial=state, key=jax.random.key(1)).annual()
    experiment = jebm.Experiment(
        None, np.asarray(run.band_means(bands)), bands=bands, errors="model", baseline="unknown"
    )
    start = jebm.replace(model, {"noise.std": 1.0, "D": 0.3, "heat_capacity": 8.0})
    result = jebm.calibrate(start, experiment, ["noise.std", "D", "heat_capacity"]).result
    for path, truth in {"noise.std": 0.5, "D": 0.555, "heat_capacity": 5}.items():
        assert abs(result.values[path] - truth) < 3 * result.stderr[path] < 1.5 * truth


@pytest.mark.slow
def test_a_stochastic_emulator_finds_the_noise_of_a_run_and_projects_and_exports_it(tmp_path):
    truth = boxes(forcing=7.5)
    run = truth.run(150, 0.01, key=jax.random.key(0)).annual()
    flux = run.net_flux + run.noise[:, 0]
    fitted = jebm.emulate(run.global_mean, flux, kernel="exponential", errors="model")
    result = fitted.result
    for path, value in {"noise.0.std": TRUTH.red, "noise.1.std": TRUTH.white, "B": TRUTH.B}.items():
        assert abs(result.values[path] - value) < 3 * result.stderr[path] < value

    # The weather of the projection is that of long runs of the fitted model.
    still = jebm.replace(fitted.model, {"forcing": 0.0})
    long = np.asarray(still.run(60_000, 0.05, key=jax.random.key(1)).annual().global_mean)
    fitted.save(tmp_path)
    calm, windy = (
        jebm.project(tmp_path, "abrupt-4xCO2", draws=400, weather=w).samples.global_warming.values
        for w in (False, True)
    )
    unseen = (jebm.project(tmp_path, "1pctCO2", draws=400, weather=w) for w in (False, True))
    paired = np.subtract(*(p.samples.global_warming.values[:, -1] for p in unseen))
    assert paired.var() == pytest.approx(long.var(), rel=0.25)
    for lag in (0, 1, 5):
        found, expected = (
            np.mean(a[..., lag:] * a[..., : a.shape[-1] - lag]) for a in (windy - calm, long)
        )
        assert found == pytest.approx(expected, abs=0.06 * long.var())

    layers = pytest.importorskip("fair.energy_balance_model")
    peer = layers.EnergyBalanceModel(**jebm.to_fair(tmp_path), seed=0)
    peer.add_forcing(np.zeros(60_000), 1)
    # These are the steps of FaIR's own run, which would draw all of its shocks again at each.
    advance, states = peer.eb_matrix_d, [np.zeros(3)]
    for shock in peer.stochastic_d:
        states.append(advance @ states[-1] + shock)
    assert np.array(states)[:, 1].var() == pytest.approx(long.var(), rel=0.1)


def test_fair_gets_the_noise_of_a_list_at_a_rate_that_it_can_step():
    lone = jebm.replace(boxes(), {"noise": jebm.WhiteNoise(1)})
    assert "stochastic_run" not in jebm.to_fair(lone)
    assert jebm.to_fair(jebm.replace(lone, {"noise": [lone.noise]}))["stochastic_run"]
    quick = jebm.to_fair(jebm.replace(boxes(), {"noise.0.timescale": 0.02}))
    assert quick["gamma_autocorrelation"] == 20
    assert (quick["sigma_eta"] / 20) ** 2 == pytest.approx(2 * 0.02 * TRUTH.red**2)


def test_a_control_run_that_a_process_warms_is_fitted_about_that_warming():
    pull = jebm.DelayedFeedback(jebm.Exponential(1), 1, reference=2)
    model = jebm.GlobalEBM(B=1.5, noise=jebm.WhiteNoise(0.5), processes={"pull": pull})
    design = Design.of(model, jebm.Experiment(None, np.ones(60), errors="model"), ["B"])
    assert jax.jit(design.predict.__call__)(design.model)[0, -1, 0] == pytest.approx(2 / 2.5, 1e-4)


def test_bad_uses_of_the_models_errors_are_named():
    values = simulated(40, 0)[:, 0]
    own = jebm.Experiment(None, values, errors="model")
    for model, experiment, free, words in (
        (jebm.GlobalEBM(), own, "B", "it has none; give it noise="),
        (
            boxes(),
            jebm.Experiment(None, values),
            "noise.0.std",
            "give an experiment errors='model'",
        ),
        (jebm.SphereEBM(1, noise=jebm.WhiteNoise(1)), own, "B", "not a SphereEBM"),
        (
            jebm.ZonalEBM(noise=jebm.WhiteNoise(1)),
            jebm.Experiment(None, np.ones((9, 2)), bands=[(0, 90), (-90, 0)], errors="model"),
            "B",
            "stack of patterns",
        ),
        (boxes(), jebm.Experiment(None, np.zeros(50_001), errors="model"), "B", "longer periods"),
    ):
        with pytest.raises(ValueError, match=words):
            jebm.calibrate(model, experiment, [free])
    with pytest.warns(UserWarning, match="With one noise"):
        Design.of(
            jebm.GlobalEBM(noise=jebm.WhiteNoise(1)),
            jebm.Experiment(None, values, values, errors="model"),
            ["B"],
        )
    with pytest.raises(ValueError, match="for a temperature or a net flux"):
        jebm.Experiment(heat_content=values, errors="model")


@pytest.mark.slow
def test_intervals_from_variability_alone_hold_the_truth():
    held = variability.twins().mean()
    assert ((held >= 0.85) & (held <= 0.95)).all(), held


@pytest.mark.slow
def test_a_delayed_feedback_predicts_control_runs_better_than_one_box(real_data):
    table = variability.control_runs(("box", "delay"))
    assert len(table) == 16
    assert (table.delay > table.box).sum() >= 14
