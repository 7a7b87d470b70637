"""Programs and files of earlier releases keep working.

`interface.txt` lists what is public. Add a line for each new name, attribute or option by hand.
`python tests/test_interface.py` renews the signatures of its lines, after an argument is added.
"""

import inspect
import json
import re
from pathlib import Path

import jax
import numpy as np
import own_processes  # noqa: F401  It registers the classes that run-2.nc names.
import pytest
import typer
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jebm
from jebm.calibration.projection import Crossing, Projection
from jebm.cli import app
from jebm.inference.profile import Profile
from jebm.inference.report import FitReport
from jebm.inference.result import Estimate
from jebm.models.stepper import ClimateState, ClimateStepper
from jebm.studies.continuation import Branch, Fold, Hopf
from jebm.studies.ensembles import Ensemble
from jebm.studies.response import LinearResponse
from jebm.studies.sensitivity import Sensitivity
from jebm.studies.variance import GlobalSensitivity

HERE = Path(__file__).parent
PINNED = (HERE / "interface.txt").read_text().splitlines()
# Functions return these, so their listed attributes are public although their names are not.
RETURNED = (
    Branch,
    ClimateState,
    ClimateStepper,
    Crossing,
    Ensemble,
    Estimate,
    FitReport,
    Fold,
    GlobalSensitivity,
    Hopf,
    LinearResponse,
    Profile,
    Projection,
    Sensitivity,
)
NAMED = {name: getattr(jebm, name) for name in jebm.__all__ if name != "plot"}
NAMED |= {f"plot.{name}": getattr(jebm.plot, name) for name in jebm.plot.__all__}
NAMED |= {result.__name__: result for result in RETURNED}


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
    )
    return name + re.sub(r"<object object at \w+>", "...", str(bare))


def options():
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield " ".join(["jebm", name, *option.opts, *option.secondary_opts])


def present_form(line):
    """How the thing that a line pins would be pinned today, or `None` if it is gone."""
    name, called, _ = line.partition("(")
    if name in NAMED:
        thing = NAMED[name].__init__ if inspect.isclass(NAMED[name]) else NAMED[name]
    else:
        owner, _, member = name.rpartition(".")
        if member not in {*dir(NAMED[owner]), *getattr(NAMED[owner], "__dataclass_fields__", ())}:
            return None
        thing = getattr(NAMED[owner], member, None)
    return signature(name, thing) if called else name


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert sorted(options()) == sorted(line for line in PINNED if line.startswith("jebm "))
    lines = [line for line in PINNED if not line.startswith("jebm ")]
    assert list(map(present_form, lines)) == lines
    assert set(NAMED) <= {line.partition("(")[0] for line in lines}


def test_a_stored_run_with_layers_and_two_noises_is_continued():
    run, key = jebm.load_run(HERE / "formats/run-3-layers.nc"), jax.random.key(5)
    assert run.model.ocean_memory.depths == (0, 700, None)
    assert [noise.radiative for noise in run.model.noise] == [True, False]
    later, whole = run.model.run(1, 0.1, initial=run, key=key), run.model.run(2, 0.1, key=key)
    np.testing.assert_allclose(later.global_mean, whole.global_mean[10:], rtol=1e-12)
    np.testing.assert_allclose(run.heat_content, whole.heat_content[:11], atol=1e-10)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_of_each_format_is_continued(version):
    file = HERE / f"formats/run-{version}.nc"
    assert xr.load_dataset(file).format_version == version
    run = jebm.load_run(file)
    later, whole = run.model.run(1, 0.1, initial=run), run.model.run(2, 0.1)
    np.testing.assert_allclose(later.global_mean, whole.global_mean[10:], rtol=1e-12)


@pytest.mark.slow(optimised=False)
def test_a_stored_fit_of_format_one_gives_the_stored_projection():
    stored = xr.load_dataset(HERE / "formats/projection-1.nc", decode_times=False)
    future = jebm.project(HERE / "formats/fit-1.json", "ssp245").to_xarray()
    assert stored.format_version == 1
    assert 1.8 < future.global_warming_low[-1] < future.global_warming_high[-1] < 3.2
    xr.testing.assert_allclose(future[list(stored)], stored, atol=1e-8)


def step_response(years, forcing, B, capacity, coupling, timescale):
    """The exact warming of two layers in the middle of each year."""
    system = np.array([[-B - coupling, coupling], [1, -1]]) / [[capacity], [timescale]]
    return forcing / B * np.array([1 - expm(system * (year + 0.5))[0].sum() for year in years])


def test_a_stored_fit_of_format_two_gives_the_response_of_its_two_layers():
    file = HERE / "formats/fit-2.json"
    model = json.loads(file.read_text())["model"]
    ocean, capacity = model["ocean_memory"], model["heat_capacity"]
    coupling, timescale = ocean["coupling"], ocean["kernel"]["timescale"]
    forcing = model["forcing"]["coefficient"] * np.log(2)
    expected = step_response(range(20, 150), forcing, model["B"], capacity, coupling, timescale)
    future = jebm.project(file, "abrupt-2xCO2").to_xarray()
    np.testing.assert_allclose(future.global_warming[20:], expected, rtol=1e-4)


def test_a_stored_fit_of_format_three_follows_its_scaled_forcing_and_its_pattern_effect():
    file = HERE / "formats/fit-3.json"
    model = json.loads(file.read_text())["model"]
    given, strength = model["forcing"], model["processes"]["items"]["pattern"]["strength"]
    years, ramp = np.array(given["time"]), np.array(given["values"])
    # Its synthetic forcing is all CO₂, less a quarter for aerosols and plus a quarter for the rest.
    gaps = np.subtract.outer(*[np.arange(1850, 2101)] * 2)
    variances, modes = (a[..., :-9:-1] for a in np.linalg.eigh(np.exp(-(gaps**2) / 1800)))
    drift = modes * np.sign(modes[0]) * np.sqrt(variances) @ given["aerosol_drift"]
    aerosol = given["aerosol_scale"] + np.interp(years, np.arange(1850, 2101), drift)
    forcing = ramp * (given["co2_scale"] + (given["other_scale"] - aerosol) / 4)
    feedback = lambda t: model["B"] + np.interp(t, [2020, 2060], [strength, 0])
    tendency = lambda t, T: (np.interp(t, years, forcing) - feedback(t) * T) / 8
    exact = solve_ivp(tendency, (1990, 2031), [0.0], t_eval=years, rtol=1e-8).y[0]
    scenario = jebm.Forcing(years, ramp, aerosol=-ramp / 4, co2=ramp)
    future = jebm.project(file, scenario, baseline="unforced").to_xarray()
    np.testing.assert_allclose(future.global_warming, exact, atol=1e-3)
    stored = xr.load_dataset(file.with_suffix(".nc"))
    assert stored.format_version == 3
    assert np.ptp(stored.fitted.values[:, 0] - exact[:30]) < 2e-3


def test_the_stored_series_of_a_fit_open_as_a_record():
    file = HERE / "formats/fit-1.nc"
    assert xr.load_dataset(file).format_version == 1
    observed, fitted = (jebm.read_temperature(file, name) for name in ("observed", "fitted"))
    xr.testing.assert_allclose(observed, jebm.embedded_temperature())
    assert 0.1 < float((fitted - observed).std()) < 0.12


def test_the_stored_series_of_a_fit_of_format_two_are_those_of_its_synthetic_layers():
    file = HERE / "formats/fit-2.nc"
    stored = xr.load_dataset(file)
    assert stored.format_version == 2
    # The data are this response, with a noise of 0.02.
    warming = step_response(range(60), 7.2, B=1.1, capacity=7, coupling=0.65, timescale=120)
    np.testing.assert_allclose(jebm.read_temperature(file, "fitted")[:, 0], warming, atol=0.02)
    np.testing.assert_allclose(stored.fitted_net_flux[0], 7.2 - 1.1 * warming, atol=0.02)


def test_a_stored_result_of_format_one_has_the_straight_line_of_least_squares():
    stored = jebm.load_fit_result(HERE / "formats/result-1.nc")
    data = stored.to_dataframe("data").loc["line"]
    line, covariance = np.polyfit(np.arange(8), data.observed, 1, cov="unscaled")
    np.testing.assert_allclose(stored.values["line"], line, rtol=1e-6)
    np.testing.assert_allclose(stored.stderr["line"], 0.5 * np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(data.fitted, np.polyval(line, np.arange(8)), rtol=1e-6)
    assert stored.converged


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    renewed = [*options(), *(present_form(p) or p for p in PINNED if not p.startswith("jebm "))]
    (HERE / "interface.txt").write_text("".join(f"{line}\n" for line in renewed))
