"""The terms of a full uncertainty, what projections make of them, and the test in other worlds."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jebm
from experiments.embedded import derive_prior
from experiments.intervals import emulators, worlds
from jebm.calibration import record, uncertainty
from jebm.calibration.emulate import UNSEEN
from jebm.calibration.setups import record_setup
from jebm.calibration.simulation import log_responses
from jebm.inference.priors import without
from jebm.physics.series import drift_modes

YEARS = np.arange(1850, 2101) + 0.5
RAMP = np.linspace(0, 5, len(YEARS))


def test_each_part_of_a_forcing_has_its_own_scale():
    parts = {"co2": 0.8 * RAMP, "aerosol": -np.sqrt(RAMP), "volcanic": np.sin(YEARS)}
    scales = {"co2_scale": 0.9, "aerosol_scale": 1.2, "volcanic_scale": 0.5, "other_scale": 2.0}
    forcing = jebm.Forcing(
        YEARS, sum(parts.values()) + 0.3, **parts, **scales, aerosol_drift=[1, 2]
    )
    drift = drift_modes(YEARS, 2) @ [1, 2]
    expected = 0.9 * parts["co2"] + (1.2 + drift) * parts["aerosol"] + 0.5 * parts["volcanic"] + 0.6
    np.testing.assert_allclose(forcing(YEARS), expected, atol=1e-12)
    model = jebm.GlobalEBM(B=1.5, forcing=forcing)
    np.testing.assert_allclose(jebm.climate_sensitivity(model), 0.9 * 3.93 / 1.5)
    np.testing.assert_allclose(jebm.climate_sensitivity(model, 3.93), 3.93 / 1.5)
    with pytest.raises(ValueError, match="aerosol_drift needs the aerosol part"):
        jebm.Forcing(YEARS, RAMP, aerosol_drift=[0.1])


def test_eight_modes_carry_a_drift_with_a_gaussian_correlation_of_thirty_years():
    modes = drift_modes(YEARS, 8)
    exact = np.exp(-(np.subtract.outer(YEARS, YEARS) ** 2) / 1800)
    assert np.abs(modes @ modes.T - exact)[10:-10, 10:-10].max() < 0.02
    assert (modes[0] > 0).all()


def test_only_a_column_of_forcing_is_the_part_of_co2():
    frame = pd.DataFrame({"total": RAMP, "CO2": RAMP / 2}, pd.Index(YEARS, name="year"))
    np.testing.assert_allclose(jebm.read_forcing(frame).co2, RAMP / 2)
    for other in (280 + 50 * RAMP, ["<0.1", *RAMP[1:]], [np.nan, *RAMP[1:]]):
        assert jebm.read_forcing(frame.assign(CO2=other)).co2 is None


def test_the_pattern_effect_follows_its_equation_and_is_in_no_sensitivity():
    plain = jebm.GlobalEBM(B=1.0, heat_capacity=8, forcing=jebm.Forcing(YEARS, RAMP))
    model = plain.changed(processes={"pattern": jebm.PatternEffect(0.4)})
    feedback = lambda t: 1 + np.interp(t, [2020, 2060], [0.4, 0])
    tendency = lambda t, T: (np.interp(t, YEARS, RAMP) - feedback(t) * T) / 8
    exact = solve_ivp(tendency, (1850, 2100), [0.0], t_eval=[2000, 2040, 2100], rtol=1e-9).y[0]
    found = model.run(250, 0.25).global_mean[np.array([600, 760, 1000])]
    np.testing.assert_allclose(found, exact, rtol=1e-4)
    for response in (jebm.climate_sensitivity, jebm.transient_response):
        np.testing.assert_allclose(response(model), response(plain), rtol=1e-12)
    with pytest.warns(UserWarning, match="reaches the calendar years"):
        model.changed(forcing=model.B).run(1800, 1)
    with pytest.raises(ValueError, match="needs the unforced global mean"):
        jebm.ZonalEBM(processes=model.processes).run(1)


def test_a_users_own_prior_takes_a_path_out_of_the_joint_one():
    ocean = jebm.OceanMemory(jebm.Exponential(150), 0.7)
    model = jebm.GlobalEBM(ocean_memory=ocean, forcing=jebm.embedded_forcing())
    whole = jebm.with_uncertainty(model, ["B", "ocean_memory"])[1][uncertainty.LEARNED_PATHS]
    # The figures of an independent fit of two layers to 53 models.
    np.testing.assert_allclose(whole.median, [0.97, 6.5, 0.7, 111, 1.03, 0.86], rtol=0.13)
    spreads = np.sqrt(np.diag(whole.covariance))
    np.testing.assert_allclose(spreads, [0.3, 0.17, 0.12, 0.37, 0.23, 0.11], atol=0.05)
    free = jebm.with_uncertainty(model, {"B": (0.5, 3)})[1]
    assert free["B"] == (0.5, 3)
    rest = free[uncertainty.LEARNED_PATHS[1:]]
    np.testing.assert_allclose(rest.covariance, whole.covariance[1:, 1:])
    free = jebm.with_uncertainty(model, {"forcing.aerosol_drift": (-1, 1)})[1]
    assert [path for path in free if "drift" in path] == ["forcing.aerosol_drift"]
    with pytest.raises(ValueError, match="the history as its forcing"):
        jebm.with_uncertainty(jebm.GlobalEBM())


def test_a_joint_prior_of_an_array_is_kept_whole_or_refused():
    given = {("w", "B"): jebm.MultivariateNormal([1, 2, 3], np.eye(3))}
    assert without(given, ["D"]).keys() == given.keys()
    with pytest.raises(ValueError, match="one path for each number"):
        without(given, ["w"])


@pytest.fixture(scope="module")
def box():
    """A fit of one box to a synthetic record, under a forcing that has only a total."""
    truth = jebm.GlobalEBM(B=1.2, heat_capacity=8, forcing=jebm.Forcing(YEARS, RAMP))
    warming = truth.run(170, 0.25).annual().global_mean
    data = pd.Series(warming + np.random.default_rng(0).normal(0, 0.1, 170), YEARS[:170])
    model, free = jebm.with_uncertainty(truth)
    history = jebm.Experiment(temperature=data, errors="known", sigma=0.1, baseline="unforced")
    return jebm.calibrate(model, history, free, progress=False)


@pytest.mark.slow(optimised=False)
def test_the_sensitivities_of_a_box_are_those_of_its_posterior_by_quadrature(box):
    B, pattern = box.model.B, box.model.processes["pattern"].strength
    np.testing.assert_allclose(box.ecs.value, 3.93 / B)
    np.testing.assert_allclose(box.effective_sensitivity.value, 3.93 / (B + pattern), rtol=1e-6)
    assert any("only a total" in note for note in box.notes)

    # The warming is linear in the forcing's scale, so that is integrated out on a fine grid.
    prior = box.problem.free["B",]
    Bs, totals = np.geomspace(0.25, 3, 300), np.linspace(0.5, 2.2, 300)
    scales, data = np.linspace(0.3, 1.9, 1600), box.observed.values[:, 0]
    plain = jebm.GlobalEBM(heat_capacity=8, forcing=jebm.Forcing(YEARS, RAMP))
    unit = lambda total: jebm.replace(plain, {"B": total}).run(170, 0.25)
    runs = np.asarray(jax.vmap(lambda total: unit(total).annual().global_mean)(totals))
    misfits = (
        (runs**2).sum(1)[:, None] * scales**2 - 2 * np.outer(runs @ data, scales) + data @ data
    )
    likelihood = np.exp(-(misfits - misfits.min()) / 0.02) @ stats.norm(1, 0.17).pdf(scales)
    density = stats.norm(0.25, 0.25).pdf(totals - Bs[:, None]) @ likelihood
    density *= stats.norm(np.log(prior.median[0]), prior.covariance[0, 0] ** 0.5).pdf(np.log(Bs))
    ends = np.interp([0.95, 0.05], (density.cumsum() - density / 2) / density.sum(), Bs)
    np.testing.assert_allclose(box.ecs[2:], 3.93 / ends, rtol=0.03)


@pytest.mark.slow(optimised=False)
def test_a_projection_reports_its_shift_and_may_do_without(box):
    level = lambda forcing: pd.Series(forcing, np.arange(2020, 2101))
    with pytest.warns(UserWarning, match=r"shifted by \+2.38 W/m2"):
        assert jebm.project(box, level(1.0)).shift == pytest.approx(2.38)
    low, high = (jebm.project(box, level(forcing), splice=False) for forcing in (1.0, 4.0))
    gap = high.to_xarray().global_warming[-1] - low.to_xarray().global_warming[-1]
    np.testing.assert_allclose(gap, 3 * box.model.forcing.other_scale / box.model.B, rtol=0.005)
    assert any("a step of -2.38" in note for note in low.notes)
    assert low.crossing(-0.001).year == -np.inf
    assert not low.crossing(10).probability
    assert repr(low.crossing(10)).startswith("Not crossed")


@pytest.mark.slow(optimised=False)
def test_a_projection_says_which_terms_it_has_and_which_factors_it_does_not_use(box):
    steady = jebm.project(box, 3.93, 2100)
    np.testing.assert_allclose(steady.to_xarray().global_warming[300:], box.ecs.value, rtol=1e-6)
    assert "pattern effect" not in steady.notes[0]
    notes = jebm.project(box, jebm.Forcing(YEARS, RAMP, other_scale=2)).notes
    assert "pattern effect" in notes[0]
    assert any("other_scale is not used" in note for note in notes)
    assert any("only a total" in note for note in notes)
    assert "pattern effect" not in jebm.project(box, jebm.Forcing(YEARS - 1849, RAMP)).notes[0]
    assumed = uncertainty.assumptions(box.model, [], 273.5, by_depth=False)
    assert "before the pattern effect" in next(assumed)


def fitted_feedback(forcing, *others, **options):
    truth = jebm.GlobalEBM(forcing=forcing)
    data = pd.Series(truth.run(170, 0.25).annual().global_mean, YEARS[:170])
    history = jebm.Experiment(temperature=data[50:], errors="known", sigma=0.1, **options)
    return jebm.calibrate(truth, [history, *others], ["B"], progress=False)


@pytest.mark.slow(optimised=False)
def test_a_projection_says_when_it_does_not_repeat_the_fitted_history():
    rising = lambda part: jebm.CO2Forcing(280 + 80 * RAMP[part], time=YEARS[part])
    fit = fitted_feedback(rising(slice(170)))
    for first in (169, 175):
        with pytest.warns(UserWarning, match="leaves out the model's own forcing since 1850"):
            jebm.project(fit, rising(slice(first, None)))
    late = fitted_feedback(forcing := jebm.Forcing(YEARS, RAMP), start=1900)
    assert any("a start or changes of its own" in n for n in jebm.project(late, forcing).notes)


@pytest.mark.slow(optimised=False)
def test_concentrations_get_the_scale_of_co2_and_any_names_can_be_stored(tmp_path):
    same = jebm.Experiment(0.0, np.zeros(30), errors="known", sigma=0.1, name="+0")
    other = jebm.Experiment(0.0, np.zeros(30), errors="known", sigma=0.1, name="-0")
    fit = fitted_feedback(jebm.Forcing(YEARS, RAMP, co2=RAMP, co2_scale=0.5), same, other)
    fit.save(tmp_path, figure=False)
    ppm = jebm.CO2Forcing(280 * np.exp(RAMP / 5.35), time=YEARS)
    ends = [jebm.project(tmp_path, s).to_xarray().global_warming for s in (ppm, fit.model.forcing)]
    np.testing.assert_allclose(*ends, atol=1e-6)


def test_a_forcing_with_more_years_and_parts_serves_where_a_plainer_one_did(tmp_path):
    whole = jebm.embedded_forcing()
    plain = jebm.Forcing(whole.time, whole.values, whole.aerosol, whole.volcanic)
    run = jebm.GlobalEBM(forcing=plain.up_to(351)).run(2, 0.5)
    jebm.save_run(run, tmp_path / "run.nc")
    assert jebm.load_run(tmp_path / "run.nc", model=jebm.GlobalEBM(forcing=whole)).ok
    scaled = jebm.GlobalEBM(forcing=jebm.replace(whole, {"co2_scale": 2}))
    with pytest.raises(ValueError, match="co2 differs"):
        jebm.load_run(tmp_path / "run.nc", model=scaled)
    models = [jebm.GlobalEBM(forcing=forcing) for forcing in (whole, plain)]
    ends = jebm.ensemble(models, lambda model: model.run(2, 0.5).global_mean[-1]).values
    np.testing.assert_allclose(ends, run.global_mean[-1])


@pytest.mark.slow(optimised=False)
def test_a_projection_gives_the_heat_and_the_year_of_a_crossing(box):
    scenario = jebm.Forcing(YEARS, RAMP)
    first_order, drawn = (jebm.project(box, scenario, draws=draws) for draws in (None, 1000))
    table = first_order.to_xarray()
    for end in ("", "_low", "_high"):
        heat = 16.1 * 8 * table[f"global_warming{end}"]
        np.testing.assert_allclose(table[f"heat_content{end}"], heat, rtol=1e-3, atol=1e-6)
    means = pd.DataFrame(drawn.samples.global_warming.T, np.floor(YEARS)).rolling(20).mean()
    crossed = (means >= 4).any()
    years = (means >= 4).idxmax().where(crossed, np.inf) - 9
    found = drawn.crossing(4)
    assert found.probability == pytest.approx(crossed.mean())
    assert (found.low, found.high) == tuple(years.quantile([0.05, 0.95], interpolation="lower"))
    assert 0.2 < found.probability < 0.9
    bands = table[["global_warming", "global_warming_high", "global_warming_low"]]
    passed = bands.swap_dims(time="year").drop_vars("time").to_dataframe().rolling(20).mean() >= 3
    np.testing.assert_allclose(first_order.crossing(3)[:3], passed.idxmax() - 9.5, atol=2)


@pytest.mark.slow(optimised=False)
def test_a_zonal_models_pattern_effect_is_measured_from_its_own_unforced_state():
    forcing = jebm.Forcing(YEARS, RAMP, aerosol=-RAMP / 4)
    model, free = jebm.with_uncertainty(jebm.ZonalEBM(modes=2, albedo=0.3, forcing=forcing))
    np.testing.assert_allclose(free["B",].median, uncertainty._joint(None)[1][0], rtol=1e-6)
    # The experiment brings a forcing of its own, which lacks the drift.
    data = pd.Series(RAMP[:170] / 1.3 + np.random.default_rng(0).normal(0, 0.1, 170), YEARS[:170])
    fit = jebm.calibrate(model, jebm.Experiment(forcing, data), free, progress=False)
    unforced = jebm.replace(fit.model, {"forcing": 0})
    start = unforced.equilibrium()
    assert abs(start.global_mean - model.processes["pattern"].reference) > 1
    np.testing.assert_allclose(unforced.run(200, 0.25, 1900, start).global_mean, start.global_mean)
    feedback = fit.model.B + fit.model.processes["pattern"].strength
    np.testing.assert_allclose(fit.effective_sensitivity.value, 3.93 / feedback, rtol=1e-6)
    notes = jebm.project(fit, pd.Series(RAMP, YEARS)).notes
    assert any("The scenario has no aerosol part" in note for note in notes)


@pytest.mark.slow
def test_the_prior_of_the_records_model_gives_the_learned_net_feedback():
    setup = record_setup("exponential", jebm.embedded_forcing(), False)
    model, free = record._with_terms(setup.model, setup.priors, None)
    paths, prior = next(iter(free.items()))
    normals = stats.qmc.MultivariateNormalQMC(np.log(prior.median), prior.covariance, rng=0)

    def net(values):
        trial = jebm.replace(model, dict(zip(paths, values, strict=True)))
        return jnp.log(3.93 * trial.forcing.co2_scale) - log_responses(trial, True)[0]

    found = np.nanquantile(jax.jit(jax.vmap(net))(np.exp(normals.random(512))), [0.05, 0.5, 0.95])
    _, median, covariance = uncertainty._joint(None)
    learned = stats.norm(np.log(median[0]), covariance[0, 0] ** 0.5).ppf([0.05, 0.5, 0.95])
    np.testing.assert_allclose(found, learned, atol=0.08)


@pytest.mark.slow
def test_the_embedded_prior_is_what_the_coupled_models_give(real_data):
    fits = list(derive_prior.emulators(real_data).values())
    learned, stored = uncertainty._joint(jebm.learn_prior(fits)), uncertainty._joint(None)
    assert learned[0] == stored[0]
    np.testing.assert_allclose(learned[1], stored[1], rtol=1e-3)
    np.testing.assert_allclose(learned[2], stored[2], atol=1e-4)
    with pytest.raises(ValueError, match="over 6 different emulators"):
        jebm.learn_prior(fits[:3] * 4)


@pytest.mark.slow
def test_the_intervals_hold_in_twenty_coupled_models(real_data):
    listed = {world.name: world for world in worlds.worlds(real_data)}
    true = pd.DataFrame({name: worlds.truths(world) for name, world in listed.items()}).T
    true = true[["TCR", "ECS", "ssp245"]]
    found = {name: worlds.intervals(w, ["ssp245"], starts=1) for name, w in listed.items()}
    ours, no_fit = (worlds.scores(ends, true) for ends in (found, worlds.range_of_others(true)))
    assert (ours.held >= 16).all()
    assert (ours.score < no_fit.score).all()


@pytest.mark.slow
def test_an_emulator_holds_the_tcr_that_it_did_not_see_and_stores_that_error(real_data, tmp_path):
    fits, true = emulators.emulators(real_data)
    errors = emulators.errors_of(fits, true, real_data)
    np.testing.assert_allclose(emulators.unseen_of(errors)[1:], UNSEEN[1:], atol=1e-3)
    found = {
        name: {
            "TCR": dataclasses.replace(fit, unseen=emulators.unseen_of(errors.drop(name))).tcr[2:]
        }
        for name, fit in fits.items()
    }
    assert worlds.scores(found, true[["TCR"]]).held.item() >= 16
    assert max(fit.tcr.high - fit.tcr.low for fit in fits.values()) < 2 * 0.35

    fit = fits["MIROC6"]
    fit.save(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["tcr_interval"] == list(fit.tcr[2:])
    for draws in (None, 4000):
        ramp = jebm.project(tmp_path, "1pctCO2", 80, draws=draws)
        assert any("did not see" in note for note in ramp.notes)
        cell = ramp.contents().periods["years 61-80"]["global"]
        ends = [float(word.strip("[],")) for word in cell.split()[1:]]
        np.testing.assert_allclose(ends, fit.tcr[2:], atol=0.02)
    assert not any("did not see" in note for note in jebm.project(fit, "abrupt-4xCO2").notes)

    amplitudes = lambda model: model.ocean_memory.kernel.amplitude
    share = fit.result.derived(lambda model: amplitudes(model)[0] / amplitudes(model).sum())
    row = next(line for line in str(fit).splitlines() if "share[0]" in line).split()
    np.testing.assert_allclose([float(row[1]), float(row[2])], share[:2], rtol=0.05)
    assert "amplitude" not in str(fit)


@pytest.mark.slow(optimised=False)
def test_shares_keep_their_places_in_whatever_order_they_are_freed():
    ocean = jebm.OceanMemory(jebm.Exponential([5.0, 100.0], [0.8, 0.2]), 0.7)
    model = jebm.GlobalEBM(forcing=3.0, ocean_memory=ocean)
    data = np.asarray(model.run(40, 0.25).annual().global_mean)
    path = "ocean_memory.kernel.amplitude"
    free = {f"{path}[1]": jebm.LogNormal(0.2, 0.1), f"{path}[0]": jebm.LogNormal(0.8, 0.1)}
    experiment = jebm.Experiment(3.0, data, errors="known", sigma=0.01)
    lines = str(jebm.calibrate(model, experiment, free, progress=False)).splitlines()
    row = next(line for line in lines if "share[0]" in line).split()
    np.testing.assert_allclose(float(row[1]), 0.8, atol=0.02)
