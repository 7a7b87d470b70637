import importlib
import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import jebm
from jebm.cli import main
from jebm.data.tables import sources

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(autouse=True)
def command(monkeypatch, tmp_path, capsys):
    """Runs `jebm` in an empty folder, and gives its exit status and its two outputs."""
    monkeypatch.chdir(tmp_path)
    for module in ("emulate", "records", "run"):
        monkeypatch.setattr(f"jebm.cli.{module}.keep_programs_on_disk", lambda: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_embedded_record_is_fitted_and_projected(command, tmp_path):
    status, out, _ = command("fit")
    document = json.loads((tmp_path / "jebm-fit/fit.json").read_text())
    assert (status, document["converged"], document["format_version"]) == (0, True, 3)
    assert document["rmse"]["global"] < 0.12
    assert 1.2 < document["tcr"] < document["effective_sensitivity"] < document["ecs"] < 4
    assert document["parameters"]["B"]["stderr"] > 0
    assert all(isinstance(number["value"], float) for number in document["parameters"].values())
    assert "W/m2/K" in out
    assert "heat_content, 1971-2020, a gain of 476 ZJ" in out
    low, high = document["ecs_interval"]
    assert high - document["ecs"] > 1.3 * (document["ecs"] - low) > 1
    assert out.count("aerosol_drift") == 1
    assert "is set by its prior" in out
    assert (tmp_path / "jebm-fit/fit.png").read_bytes().startswith(b"\x89PNG")
    with xr.open_dataset(tmp_path / "jebm-fit/fit.nc") as fit:
        np.testing.assert_allclose((fit.fitted - fit.observed).std(), document["rmse"]["global"])
        assert (fit.kernel_low < fit.kernel_high).all()
        assert fit.observed_heat_content.long_name == "observed gain of heat since 1971"
        fitted = fit.fitted.values[:, 0]

    (tmp_path / "thesis").write_text("precious")
    for name in ("projection.nc", "projection.png"):
        (tmp_path / "jebm-fit" / name).symlink_to(tmp_path / "thesis")
    (tmp_path / "latest").symlink_to("jebm-fit")
    assert command("project", "latest", "--forcing", "ssp126")[0] == 0
    assert (tmp_path / "thesis").read_bytes() == b"precious"

    ends = []
    for scenario in ("ssp126", "ssp585"):
        status, out, _ = command("project", "jebm-fit", "--forcing", scenario, "--out", scenario)
        assert (status, "64N-90N" in out, "is shifted by" in out) == (0, False, True)
        with xr.open_dataset(tmp_path / scenario / "projection.nc") as future:
            warming = future.global_warming.swap_dims(time="year")
            assert np.ptp(warming.sel(year=slice(1880, 2023)).values - fitted[:-1]) < 1e-8
            assert abs(warming.sel(year=slice(1850, 1901)).mean()) < 1e-12
            ends += [float(future[f"global_warming{end}"][-1]) for end in ("_low", "", "_high")]
    assert ends == sorted(ends)


@pytest.mark.slow
def test_without_heat_the_fit_is_the_stored_one_of_format_one(command, tmp_path):
    assert command("fit", "--heat", "none", "--uncertainty", "parameters")[0] == 0
    files = (tmp_path / "jebm-fit/fit.json", FORMATS / "fit-1.json")
    found, stored = (json.loads(file.read_text()) for file in files)
    assert found["format_version"] == 1
    assert stored.keys() <= found.keys()
    assert stored["model"].keys() == found["model"].keys()
    for path, entry in stored["parameters"].items():
        assert abs(found["parameters"][path]["value"] - entry["value"]) < 0.01 * entry["stderr"]


@pytest.mark.slow
def test_both_memories_are_fitted_with_a_typed_prior_and_no_later_data(command, tmp_path):
    options = ("--memory", "both", "--prior", "B=(1.0, 1.5)", "--until", 2010, "--starts", 1)
    status, out, _ = command("fit", *options)
    parameters = json.loads((tmp_path / "jebm-fit/fit.json").read_text())["parameters"]
    assert status == 0
    assert 1 < parameters["B"]["value"] <= 1.5
    assert "ice_memory.kernel.timescale is set by its prior" in out
    assert "heat_content was left out, since it ends after 2010" in out


@pytest.mark.slow(optimised=False)
def test_a_failed_fit_never_looks_like_a_good_one(command, tmp_path):
    status, out, _ = command("fit", "--max-steps", 2, "--until", 2000)
    document = json.loads((tmp_path / "jebm-fit/fit.json").read_text())
    assert (status, document["converged"], document["ecs"]) == (1, False, None)
    assert document["parameters"]["B"]["stderr"] is None
    assert "global" in document["holdout_rmse"]
    assert "DID NOT CONVERGE" in out
    assert "ECS" not in out
    assert "did not converge" in command("project", "jebm-fit", "--forcing", "ssp245")[2]


def test_a_run_is_changed_saved_and_continued(command):
    settings = (
        "--set",
        "albedo=SmoothAlbedo(width=6)",
        "--set",
        "albedo.ai=0.55",
        "--set",
        "transport=BudykoTransport",
    )
    assert command("run", "--years", 2, *settings)[0] == 0
    assert command("run", "--years", 2, "--initial", "jebm-run/run.nc", "--out", "later")[0] == 0
    model = jebm.ZonalEBM(
        albedo=jebm.SmoothAlbedo(ai=0.55, width=6), transport=jebm.BudykoTransport()
    )
    np.testing.assert_allclose(
        jebm.load_run("later/run.nc").global_mean, model.run(4).global_mean[200:]
    )


@pytest.mark.parametrize(
    "arguments",
    [
        "fit all.csv --forcing all.csv --flux all.csv --heat all.csv --heat-column 5",
        "compare tas.nc --forcing all.csv --flux rtmt.nc",
        "emulate all.csv tas.nc",
        "emulate all.csv --flux all.csv",
    ],
)
def test_each_file_is_parsed_once(command, monkeypatch, arguments):
    ramp = np.linspace(0.1, 1, 40)
    columns = {"tas": ramp, "total": 2 * ramp, "rtmt": 1 - ramp, "heat (ZJ)": 50 * ramp}
    synthetic = xr.Dataset(
        {name: ("year", values) for name, values in columns.items()}, {"year": range(1970, 2010)}
    )
    synthetic.to_dataframe().to_csv("all.csv")
    for name in ("tas", "rtmt"):
        synthetic[[name]].to_netcdf(f"{name}.nc")

    parsed = []
    for name in ("sheets_of", "load_netcdf"):
        parse = getattr(sources, name)
        monkeypatch.setattr(sources, name, lambda f, parse=parse: parsed.append(f.name) or parse(f))

    def stop(*_, **__):
        raise ValueError("The search would start here.")

    # All reading comes before the search, which would only cost time.
    for module in ("design", "emulate"):
        monkeypatch.setattr(importlib.import_module(f"jebm.calibration.{module}"), "fit", stop)
    assert "would start here" in command(*arguments.split())[2]
    named = {word for word in arguments.split() if "." in word}
    assert sorted(parsed) == sorted(named | ({"rtmt.nc"} if "tas.nc" in named else set()))


@pytest.mark.parametrize("name", ["fit", "run"])
def test_a_link_in_the_place_of_the_default_folder_is_not_followed(command, tmp_path, name):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / f"jebm-{name}").symlink_to("elsewhere")
    status, _, error = command(name)
    assert (status, error.count("\n")) == (2, 1)
    assert "is a symbolic link" in error


def test_a_stored_run_cannot_make_its_next_leg_enormous_or_write_to_the_terminal(command):
    with netCDF4.Dataset(shutil.copy(FORMATS / "run-1.nc", "long.nc"), "a") as run:
        run["year"][:] *= 1e9
        run.jebm_run = run.jebm_run.replace('"t1": 1.0', '"t1": 1e9')
        run.jebm_model = run.jebm_model.replace('"horizon": 1.0', '"horizon": 1e9')
    with netCDF4.Dataset(shutil.copy(FORMATS / "run-1.nc", "noisy.nc"), "a") as run:
        run.jebm_model = json.dumps({"type": "custom", "name": "a\x1b[2J\nb"})
    for file, message in (("long.nc", "history at --dt 0.01, over"), ("noisy.nc", "a?[2J b")):
        status, _, error = command("run", "--initial", file)
        assert (status, error.count("\n")) == (2, 1)
        assert message in error


@pytest.mark.slow
def test_the_sphere_is_run_and_written_on_a_grid(command):
    assert (
        command("run", "--sphere", 1, "--preset", "clear-sky", "--years", 1, "--set", "co2=400")[0]
        == 0
    )
    with xr.open_dataset("jebm-run/run.nc") as run:
        assert run.temperature.shape == (101, 72, 144)
        np.testing.assert_allclose(
            run.global_mean, jebm.SphereEBM.preset("clear-sky", 1, co2=400).run(1).global_mean
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv"], "There is no file absent.csv."),
        (["fit", "--kernel", "gauss"], "kernel must be one of"),
        (["fit", "--forcing", "short.csv"], "the forcing covers only 2000 to 2002"),
        (["fit", "--out", "short.csv/fit"], "is a file"),
        (["fit", "--heat", "absent.csv"], "There is no file absent.csv."),
        (["fit", "--heat", "short.csv"], "no clear unit"),
        (["fit", "--heat-units", "ZJ"], "none is given"),
        (["fit", "--flux", "short.csv", "--flux-column", "net"], "net"),
        (["fit", "--memory", "land"], "memory must be one of ocean, ice, both"),
        (["fit", "--feedback", "latitude"], "needs a record with bands"),
        (["fit", "--prior", "B=print(1)"], "--prior must be PATH=Normal"),
        (["fit", "--prior", "B=Normal(2, -1)"], "std must be positive"),
        (["fit", "--prior", "b=(1, 3)"], "did you mean 'B'"),
        (["project", FORMATS / "fit-1.json", "--forcing", "4x", "--out", "."], "abrupt-4xCO2"),
        (["compare", "--column", "a"], "none is given"),
        (["project", ".", "--forcing", "ssp245"], "no file fit.json"),
        (["run", "--set", "heat_capacity=-1"], "heat_capacity must be positive"),
        (["run", "--set", "albedo.ia=1"], "did you mean 'albedo.ai'"),
        (["run", "--set", "B=__import__('os').getcwd()"], "must be PATH=VALUE"),
        (["run", "--set", "albedo=SmoothAlbedo(wide=1)"], "unexpected keyword"),
        (["run", "--initial", "jebm-run/run.nc"], "choose another --out"),
        (["run", "--forcing", "short.csv", "--set", "forcing=1"], "not both"),
        (["run", "--initial", "short.csv"], "not a netCDF file"),
    ],
)
def test_bad_input_gets_one_sentence(command, tmp_path, arguments, message):
    (tmp_path / "short.csv").write_text("year,total\n2000,1\n2001,2\n")
    status, out, error = command(*arguments)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error
    assert [file.name for file in tmp_path.iterdir()] == ["short.csv"]
