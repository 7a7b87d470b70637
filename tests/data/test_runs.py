import json
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

import jebm
from jebm.data.serialize import decode, differences, encode


def remembering():
    return jebm.ZonalEBM(
        insolation=jebm.SeasonalInsolation(),
        forcing=jebm.Forcing([2000.5, 2010.5], [0, 3], aerosol=[0, -1], aerosol_asymmetry=0.5),
        ice_memory=jebm.IceMemory(jebm.Gaussian(1.0, 0.3, horizon=2.0), 0.8),
        ocean_memory=jebm.OceanMemory(jebm.Exponential([5.0, 50.0]), 0.7),
        noise=jebm.RedNoise(1, 2),
        modes=8,
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("runs") / "run.nc"
    jebm.save_run(remembering().run(3, save_every=70, key=jax.random.key(1)), file)
    return file


@pytest.mark.slow
def test_a_run_continued_in_a_new_process_equals_the_unbroken_one(saved, tmp_path):
    script = """
import sys, jax, jebm
jax.config.update("jax_enable_x64", True)
run = jebm.load_run(sys.argv[1])
jebm.save_run(run.model.run(3, initial=run, key=jax.random.key(1)), sys.argv[2])
"""
    subprocess.run([sys.executable, "-c", script, saved, tmp_path / "later.nc"], check=True)
    whole = remembering().run(6, key=jax.random.key(1))
    with xr.open_dataset(tmp_path / "later.nc") as later:
        np.testing.assert_allclose(later.year, whole.time[300:])
        np.testing.assert_allclose(
            later.temperature, whole.temperature(later.lat.values)[300:], atol=1e-11
        )


@pytest.mark.parametrize(
    "parts",
    [
        {"radiation": jebm.StefanBoltzmann(), "transport": jebm.BudykoTransport(), "albedo": 0.3},
        {
            "D": jebm.StoneDiffusivity(),
            "heat_capacity": jebm.IceHeatCapacity(),
            "forcing": jebm.CO2Forcing(400),
        },
        {"D": jebm.ExponentialDiffusivity(), "forcing": jebm.CO2Forcing([280, 300], time=[0, 1])},
        {
            "insolation": jebm.DailyInsolation(),
            "albedo": jebm.RampAlbedo(),
            "noise": jebm.WhiteNoise(1),
        },
        {"insolation": jebm.AnnualMeanInsolation(), "albedo": jebm.P2Albedo(), "nodes": 99},
        {
            "ice_memory": jebm.IceMemory(jebm.Delay(1, horizon=2)),
            "ocean_memory": jebm.OceanMemory(jebm.HeavyTail(1, 1), 1, -1, 1.3),
        },
        {"ice_memory": jebm.IceMemory(jebm.SplineKernel(np.ones(5), horizon=2, resolution=1))},
    ],
)
def test_every_part_survives_being_stored(parts):
    model = jebm.ZonalEBM(**parts)
    assert eqx.tree_equal(decode(encode(model)), model)
    assert not list(differences(json.loads(json.dumps(encode(model))), model, 0))


def test_a_users_own_part_must_be_supplied_again(tmp_path):
    model = jebm.ZonalEBM(forcing=lambda t: 0.1 * t, modes=2)
    run = model.run(1)
    jebm.save_run(run, tmp_path / "run.nc")
    with pytest.raises(ValueError, match=r"part of your own \(<lambda>\).*model="):
        jebm.load_run(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="resolution"):
        jebm.load_run(tmp_path / "run.nc", jebm.ZonalEBM())
    with pytest.raises(ValueError, match="another heating by 'forcing'"):
        jebm.load_run(tmp_path / "run.nc", jebm.replace(model, {"forcing": lambda t: 0.2 * t}))
    np.testing.assert_array_equal(
        jebm.load_run(tmp_path / "run.nc", model).global_mean, run.global_mean
    )


class Network(jebm.AbstractProcess):
    mlp: eqx.nn.MLP

    def heating(self, s):
        return jax.vmap(self.mlp)(s.T)


class Unregistered(Network):
    pass


@pytest.mark.parametrize("kind", [jebm.register(Network), Unregistered])
def test_a_network_is_stored_and_another_model_is_refused(kind, tmp_path):
    def model(seed=0, B=1.2):
        mlp = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(seed))
        return jebm.GlobalEBM(B=B, forcing=4, processes={"own": kind(mlp)})

    run = model().run(1, 0.5)
    jebm.save_run(run, file := tmp_path / "run.nc")
    for given in [model(), None] if kind is Network else [model()]:
        np.testing.assert_array_equal(jebm.load_run(file, given).net_flux, run.net_flux)
    for other, path in ((model(seed=1), "processes.own"), (model(B=1.2001), "B")):
        with pytest.raises(ValueError, match=f"model.{path}.* differs"):
            jebm.load_run(file, other)


@pytest.mark.slow(optimised=False)
def test_foreign_truncated_and_newer_files_are_named(saved, tmp_path):
    file, dataset = tmp_path / "other.nc", xr.load_dataset(saved, decode_times=False)
    for write, message in (
        (lambda: file.write_bytes(saved.read_bytes()[:9000]), "truncated or damaged"),
        (lambda: file.write_text("year,t"), "not a netCDF file"),
        (lambda: xr.Dataset({"a": 1}).to_netcdf(file), "not a run that jebm wrote"),
        (lambda: dataset.assign_attrs(format_version=99).to_netcdf(file), "needs a newer jebm"),
        (lambda: dataset.drop_vars("restart_rows").to_netcdf(file), "damaged"),
        (
            lambda: dataset.assign_attrs(jebm_model='{"type": "os.system"}').to_netcdf(file),
            "unknown type",
        ),
    ):
        file.unlink(missing_ok=True)
        write()
        with pytest.raises(ValueError, match=message):
            jebm.load_run(file)


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def fail_halfway(dataset, path, **_):
        path.write_bytes(b"half")
        raise OSError("disk full")

    before, run = saved.read_bytes(), jebm.load_run(saved)
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        jebm.save_run(run, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
