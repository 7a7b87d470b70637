"""Emulators, against layer models that are solved exactly."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import expm

import jebm
from jebm.cli import main

# In FaIR's terms. With two layers its efficacy is jebm's.
TRUTH = {
    "ocean_heat_capacity": np.array([8.0, 100.0]),
    "ocean_heat_transfer": np.array([1.1, 0.7]),
    "deep_ocean_efficacy": 1.3,
    "forcing_4co2": 7.6,
}


def layers(parameters, years):
    """The exact annual means of warming and net flux in a chain of layers, under quadrupled CO₂."""
    capacity, transfer, efficacy, forcing = parameters.values()
    size = len(capacity)
    heating = np.zeros((size, size))
    heating[0, 0] = -transfer[0]
    for i in range(1, size):
        felt = efficacy if i == size - 1 else 1
        heating[i - 1 : i + 1, i - 1 : i + 1] += transfer[i] * np.array([[-felt, felt], [1, -1]])
    rates, final = heating / capacity[:, None], forcing / transfer[0]
    changes = np.diff([-final * expm(rates * t).sum(axis=1) for t in range(years + 1)], axis=0)
    return final + np.linalg.solve(rates, changes.T)[0], changes @ capacity


def synthetic(years, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, years))
    warming, flux = layers(TRUTH, years) + np.array([[0.01], [0.03]]) * noise
    return pd.DataFrame({"year": 1850 + np.arange(years), "tas": warming, "rtmt": flux})


def model_with(kernel, efficacy=1.0):
    ocean = jebm.OceanMemory(kernel, 1.5, efficacy=efficacy)
    forcing = jebm.CO2Forcing(1120, curvature=0.046)
    return jebm.GlobalEBM(B=1.1, heat_capacity=6, ocean_memory=ocean, forcing=forcing)


KERNELS = [
    jebm.Exponential(120),
    jebm.Exponential([200, 6], [1, 2]),
    jebm.Exponential([4, 40, 500], [0.5, 0.3, 0.2]),
    jebm.Exponential([50, 50, 7], [0.5, 0.5, 0]),
]


@pytest.mark.parametrize("efficacy", [1.0, 1.3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_fairs_layers_have_the_same_warming_and_final_heat(kernel, efficacy):
    model = model_with(kernel, efficacy)
    exported, run = jebm.to_fair(model), model.run(100, 1 / 200).annual()
    warming, flux = layers(exported, 100)
    np.testing.assert_allclose(warming, run.global_mean, atol=2e-4)
    timescales, shares = np.atleast_1d(kernel.timescale, kernel.amplitude)
    deep = 1.5 * timescales @ shares / shares.sum()
    assert exported["ocean_heat_capacity"].sum() == pytest.approx(6 + deep)
    if efficacy == 1 or len(exported["ocean_heat_capacity"]) == 2:
        np.testing.assert_allclose(flux, run.net_flux, atol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS[:3])
@pytest.mark.slow(optimised=False)
def test_fair_itself_agrees(kernel):
    fair = pytest.importorskip("fair")
    model = model_with(kernel, 1.3)
    exported = jebm.to_fair(model)
    # FaIR's forcing relaxes towards the given one at this rate.
    peer = fair.EnergyBalanceModel(**exported, gamma_autocorrelation=1e6)
    peer.add_forcing(np.full(101, exported["forcing_4co2"]), timestep=1)
    peer.run()
    expected = model.run(100, 1 / 200).global_mean[::200]
    np.testing.assert_allclose(peer.temperature[:, 0], expected, atol=2e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: model_with(jebm.HeavyTail(20, 0.5)), "no sum of whole exponentials"),
        (lambda: jebm.GlobalEBM(), "no deep ocean"),
        (lambda: jebm.ZonalEBM(modes=4), "not a GlobalEBM"),
        (lambda: model_with(jebm.Exponential([50, 60], [1, 1]), 3), "as little heat"),
    ],
)
def test_what_fair_lacks_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        jebm.to_fair(model())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda run: (run.tas.values + 287,), "subtract the control"),
        (lambda run: (run.assign(tas=run.tas + 14),), "subtract the control"),
        (lambda run: (run[:12],), "12 years"),
        (lambda run: (run, run.assign(year=run.year + 1)), "net flux in 1851"),
        (lambda run: ([run, run], [run]), "one for each"),
        (lambda run: ([],), "one temperature or more"),
        (lambda run: (run, None, "ssp245"), "jebm.calibrate takes"),
        (lambda run: (run, None, "1pctCO2", "boxes"), "kernel must be"),
        (lambda run: ("M_1pctCO2_r1.csv",), "named as a run of 1pctCO2"),
        (lambda run: ("tas_M_abrupt8x_0001.nc",), "named as a run of abrupt-8xCO2"),
    ],
)
def test_bad_runs_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jebm.emulate(*arguments(synthetic(30)))


@pytest.mark.slow
def test_the_command_recovers_two_layers_from_tables_and_pairs_of_files(tmp_path, capsys):
    first = synthetic(150)
    first.loc[0, "tas"] = np.nan
    first.to_csv(tmp_path / "one.csv", index=False)
    second = xr.Dataset(synthetic(120, seed=1).set_index("year"))
    for name in second:
        second[[name]].to_netcdf(tmp_path / f"{name}_two_abrupt4x.nc")
    files, out = sorted(map(str, tmp_path.iterdir())), tmp_path / "out"
    with pytest.raises(SystemExit, match="0"):
        main(["emulate", *files, "--kernel", "exponential", "--out", str(out)])
    assert "1-120" in capsys.readouterr().out

    exported = pd.read_csv(out / "fair.csv", index_col="config")
    assert list(exported.index) == ["one", "tas_two_abrupt4x"]
    for name, row in exported.iterrows():
        np.testing.assert_allclose(row.iloc[:-1], np.hstack(list(TRUTH.values())), rtol=0.04)
        stored = json.loads((out / name / "fit.json").read_text())
        assert stored["ecs"] == pytest.approx(7.6 / 2.092 / 1.1, rel=0.01)
        assert jebm.to_fair(out / name)["forcing_4co2"] == pytest.approx(row.forcing_4co2)
    again = jebm.project(out / "one", "abrupt-4xCO2").to_xarray().global_warming
    np.testing.assert_allclose(again, layers(TRUTH, 150)[0], atol=0.02)


@pytest.mark.slow
def test_every_run_of_a_wide_table_is_fitted_and_fair_warms_as_much_under_co2(tmp_path, capsys):
    fair = pytest.importorskip("fair")
    from fair.interface import fill, initialise
    from fair.io import read_properties

    runs = {("=a", "abrupt-4xCO2"): 0, ("../b", "abrupt-4xCO2"): 1, ("c", "1pctCO2"): 2}
    wide = pd.concat({k: synthetic(150, seed=v).set_index("year").T for k, v in runs.items()})
    wide.rename_axis(["model", "scenario", "variable"]).to_csv(tmp_path / "wide.csv")
    out = tmp_path / "out"
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "emulate",
                str(tmp_path / "wide.csv"),
                "--kernel",
                "exponential",
                "--no-figures",
                "--out",
                str(out),
            ]
        )
    assert "Read temperature from wide.csv, =a abrupt-4xCO2; quantity" in capsys.readouterr().out
    summary = pd.read_csv(out / "summary.csv", index_col="run")
    assert list(summary.index) == ["'=a abrupt-4xCO2", "_b abrupt-4xCO2"]
    np.testing.assert_allclose(summary.ecs, 7.6 / 2.092 / 1.1, rtol=0.01)
    assert not list(out.rglob("*.png"))
    assert (
        "unit: K (default)"
        in json.loads(next(out.rglob("fit.json")).read_text())["readings"]["temperature"]
    )

    model, (gases, properties) = (
        fair.FAIR(n_layers=2),
        read_properties(species=["CO2", "CH4", "N2O"]),
    )
    model.define_time(0, 150, 1)
    model.define_scenarios(["quadrupled"])
    model.define_configs(list(summary.index))
    model.define_species(gases, {g: properties[g] | {"input_mode": "concentration"} for g in gases})
    model.allocate()
    model.fill_species_configs()
    model.override_defaults(out / "fair.csv")
    for gas in gases:
        base = float(model.species_configs["baseline_concentration"].sel(specie=gas)[0])
        fill(model.concentration, base * (4 if gas == "CO2" else 1), specie=gas)
    for state in (
        model.forcing,
        model.temperature,
        model.cumulative_emissions,
        model.airborne_emissions,
    ):
        initialise(state, 0)
    model.run(progress=False)
    np.testing.assert_allclose(
        model.temperature[-1, 0, :, 0], layers(TRUTH, 150)[0][-1], rtol=0.005
    )


@pytest.mark.slow
def test_the_true_family_ranks_first_and_predicts_the_later_years():
    table = jebm.compare_kernels(synthetic(150), "abrupt-4xCO2", ["none", "exponential"], until=100)
    assert list(table.index) == ["exponential", "none"]
    assert table.holdout_global["exponential"] < 0.03
    # White noise of a known size has the AIC n (log 2πσ² + 1), give or take √(2n).
    expected = 100 * (np.log(2 * np.pi * np.array([0.01, 0.03]) ** 2) + 1).sum()
    assert table.aic["exponential"] == pytest.approx(expected, abs=60)


@pytest.mark.slow
def test_abrupt_runs_predict_the_ramps_of_eight_models(real_data):
    from experiments.fits import cmip6

    fits = cmip6.emulators(real_data, "two-exponentials")
    assert [fit.converged for fit in fits.values()] == [True] * 8
    # Errors that are free to persist would leave one model 0.5 K from its own run.
    assert max(fit.rmse["global"] for fit in fits.values()) < 0.17
    assert np.median([cmip6.error(real_data, *item, "1pctCO2") for item in fits.items()]) <= 0.19


@pytest.mark.slow
def test_millennial_runs_fix_the_slow_timescale(real_data):
    from experiments.fits import longrunmip

    fits = jebm.emulate(longrunmip.files(real_data), progress=False)
    assert [fit.converged for fit in fits] == [True] * 6
    assert np.median([fit.rmse["global"] for fit in fits]) <= 0.135
    assert np.median([longrunmip.slowest(fit)[1] for fit in fits]) <= 0.15
