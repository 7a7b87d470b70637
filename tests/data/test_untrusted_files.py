"""Damaged files, and small files that name huge sizes, each get one line and take little memory."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr

import jebm
from jebm.calibration.store import load_stored_fit

FORMATS = Path(__file__).parents[1] / "formats"

# Once everything is imported, the process may grow by half a gigabyte and no more.
CAPPED = """
import json, re, resource, sys
import jax, jebm, openpyxl
jax.config.update("jax_enable_x64", True)
readers = {name: getattr(jebm, name) for name in ("load_run", "read_field", "read_temperature")}
readers["project"] = lambda file, project=jebm.project: project(file, "ssp245")
jebm.load_run(sys.argv[1])
used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
for reader, file in json.load(sys.stdin):
    try:
        readers[reader](file)
        print("it was read")
    except ValueError as error:
        print(error)
"""


def changed(document, path, value):
    *parents, last = path.split(".")
    part = document
    for key in parents:
        part = part[key]
    part[last] = value
    return json.dumps(document)


def run_with(attribute, changes):
    def write(file):
        shutil.copy(FORMATS / "run-1.nc", file)
        with netCDF4.Dataset(file, "a") as dataset:
            for path, value in changes.items():
                document = json.loads(dataset.getncattr(attribute))
                dataset.setncattr(attribute, changed(document, path, value))

    return write


def run_as(change):
    return lambda file: change(xr.load_dataset(FORMATS / "run-1.nc", decode_times=False)).to_netcdf(
        file
    )


def fit_with(path, value):
    return lambda file: file.write_text(
        changed(json.loads((FORMATS / "fit-1.json").read_text()), path, value)
    )


def declaring(length, kind="f8", name="time", written=False, **options):
    def write(file):
        with netCDF4.Dataset(file, "w") as dataset:
            dataset.createDimension("time", length)
            variable = dataset.createVariable(name, kind, ("time",), **options)
            if written:
                variable[:] = np.zeros(length, kind)

    return write


def workbook_with(old, new, part="xl/worksheets/sheet1.xml"):
    def write(file):
        book = openpyxl.Workbook()
        for row in (["year", "t"], [2000, 1], [2001, 2]):
            book.active.append(row)
        book.save(file)
        with zipfile.ZipFile(file) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        assert old in parts[part]
        parts[part] = parts[part].replace(old, new(), 1)
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)

    return write


def text(make):
    return lambda file: file.write_text(make())


def aged(file):
    run_with("jebm_run", {"age": 1e12})(file)
    with netCDF4.Dataset(file, "a") as dataset:
        tail = {"type": "HeavyTail", "timescale": 1, "exponent": 1}
        dataset.jebm_model = changed(json.loads(dataset.jebm_model), "ocean_memory.kernel", tail)


LIMIT = "over the limit"
SPLINE = {"type": "SplineKernel", "coefficients": [0] * 50_000, "horizon": 400}
SHORT_FIELD = {"type": "Gridded", "values": [[1]], "latitudes": [0, 1], "longitudes": [0, 1]}
CASES = [
    ("read_field", declaring(10**8), LIMIT),
    ("read_temperature", declaring(10**12, name="tas"), LIMIT),
    ("load_run", declaring(10**9), LIMIT),
    ("read_field", declaring(10**7, str), LIMIT),
    ("read_field", declaring(10**4, str, fill_value="x" * 50_000), LIMIT),
    ("read_field", declaring(None, chunksizes=[4 * 10**8]), LIMIT),
    ("read_field", declaring(3 * 10**7, "i1", written=True, zlib=True), LIMIT),
    ("load_run", run_with("jebm_model", {"nodes": 200_000}), LIMIT),
    ("load_run", run_with("jebm_model", {"modes": 9000, "nodes": 9000}), LIMIT),
    ("load_run", run_with("jebm_model", {"ice_memory.kernel.horizon": 1e9}), LIMIT),
    ("load_run", run_with("jebm_model", {"B": ["x" * 10**5, *[1] * 10**5]}), "more than numbers"),
    ("load_run", run_with("jebm_model", {"albedo": SHORT_FIELD}), "does not match"),
    ("load_run", run_with("jebm_model", {"modes": 9}), "damaged: its model"),
    ("load_run", aged, LIMIT),
    ("load_run", run_with("jebm_run", {"grid.steps": 10**8}), "but it has 11"),
    ("load_run", run_with("jebm_run", {"grid.steps": 1e30, "save_every": 1e29}), LIMIT),
    ("load_run", run_with("jebm_run", {"grid.t1": 2}), "years are not those"),
    ("load_run", run_with("jebm_run", {"save_every": 0}), "save_every must be"),
    ("load_run", run_with("jebm_run", {"age": "old"}), "age must be"),
    ("load_run", run_as(lambda d: d.assign_attrs(jebm_model="[" * 10**5)), "damaged"),
    ("load_run", run_as(lambda d: d.assign_attrs(jebm_model="3")), "no climate model"),
    ("load_run", run_as(lambda d: d.assign_attrs(jebm_content=[1, 2])), "not a run"),
    ("load_run", run_as(lambda d: d.drop_vars("restart_average_ocean")), "ocean memory"),
    ("load_run", run_as(lambda d: d.isel(restart_step=[]).drop_encoding()), "not empty"),
    ("load_run", run_as(lambda d: d.transpose("mode", ...)), "over the axes"),
    ("load_run", run_as(lambda d: d.assign(memory_ice=d.memory_ice * np.nan)), "missing values"),
    ("project", fit_with("model.nodes", 200_000), LIMIT),
    ("project", fit_with("model.ocean_memory.kernel.horizon", 1e9), LIMIT),
    ("project", fit_with("model.forcing.time", [-1e9, *range(1751, 2101)]), LIMIT),
    ("project", fit_with("model.ice_memory", {"type": "IceMemory", "kernel": SPLINE}), LIMIT),
    ("project", fit_with("model.forcing", 1), "not a zonal one"),
    ("project", fit_with("record_end", 1e12), "record_end must be"),
    ("project", fit_with("record_end", None), "record_end must be"),
    ("project", fit_with("covariance", [[1]]), "for 7 numbers"),
    ("project", fit_with("covariance", (-np.eye(7)).tolist()), "not symmetric and positive"),
    ("project", fit_with("parameters", {"none": 1}), "damaged"),
    ("project", text(lambda: "[" * 10**5), "not JSON"),
    ("read_temperature", text(lambda: "1,1\n" * 5 * 10**6), LIMIT),
    ("read_temperature", text(lambda: "1," * 10**7), LIMIT),
    ("read_temperature", text(lambda: ("1," * 4000 + "\n") * 2000), LIMIT),
    ("read_temperature", workbook_with(b"<sheetData>", lambda: b" " * 6 * 10**7), LIMIT),
    ("read_temperature", workbook_with(b"<c ", lambda: b"<c/>" * 4 * 10**6 + b"<c "), LIMIT),
    ("read_temperature", workbook_with(b"<xf", lambda: b"<xf/>" * 10**6, "xl/styles.xml"), LIMIT),
    ("read_temperature", workbook_with(b'<row r="3"', lambda: b'<row r="9999999999"'), "more rows"),
    ("read_temperature", workbook_with(b"</sheetData>", lambda: b"<"), "damaged"),
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_each_file_is_refused_under_a_cap_on_memory(tmp_path):
    jobs = []
    for number, (reader, write, _) in enumerate(CASES):
        write(file := tmp_path / f"{number}.json")
        jobs.append((reader, str(file)))
    command = [sys.executable, "-c", CAPPED, FORMATS / "run-1.nc"]
    done = subprocess.run(
        command, input=json.dumps(jobs), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for (_, file), (*_, message), line in zip(jobs, CASES, done.stdout.splitlines(), strict=True):
        assert file in line
        assert message in line


def test_a_changed_bit_in_a_stored_number_is_noticed(tmp_path):
    run, file = jebm.load_run(FORMATS / "run-1.nc"), tmp_path / "run.nc"
    jebm.save_run(run, file)
    content = bytearray(file.read_bytes())
    content[content.index(np.asarray(run.solution.coefficients).tobytes()) + 3] ^= 1
    file.write_bytes(content)
    with pytest.raises(ValueError, match="truncated or damaged"):
        jebm.load_run(file)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_cut_off_anywhere_is_refused(kind, tmp_path):
    file = tmp_path / "field.nc"
    field = xr.DataArray(np.ones((2, 3)), {"lat": [-45.0, 45], "lon": [0.0, 120, 240]})
    field.to_netcdf(file, format=kind, engine="netcdf4")
    np.testing.assert_array_equal(jebm.read_field(file), 1)
    content = file.read_bytes()
    for length in np.linspace(40, len(content) - 8, 6, dtype=int):
        (short := tmp_path / f"{length}.nc").write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jebm.read_field(short)


@pytest.mark.parametrize("has_order", [False, True])
def test_sorting_the_keys_of_a_fit_keeps_each_parameter_with_its_variance(has_order, tmp_path):
    document = json.loads((FORMATS / "fit-1.json").read_text())
    paths = list(document["parameters"])
    if has_order:
        document |= {"covariance_paths": paths, "covariance": np.eye(7).tolist()}
    (tmp_path / "fit.JSON").write_text(json.dumps(document, sort_keys=True))
    assert load_stored_fit(tmp_path / "fit.JSON").paths == paths != sorted(paths)


def test_large_but_honest_sizes_still_open(tmp_path):
    file = tmp_path / "run.nc"
    run_with("jebm_run", {"grid.steps": 10**5, "save_every": 10**4})(file)
    np.testing.assert_allclose(jebm.load_run(file).time, np.arange(11) / 10)
    run_with("jebm_model", {"nodes": 200_000})(file)
    with pytest.raises(ValueError, match=r"200000 nodes, over the limit.*model="):
        jebm.load_run(file)
    model = jebm.load_run(FORMATS / "run-1.nc").model
    assert jebm.load_run(file, model).model is model
    axes = {"lat": np.arange(-89.875, 90, 0.25), "lon": np.arange(0, 360, 0.25)}
    mask = xr.DataArray(np.ones((720, 1440), "i1"), axes, name="mask")
    mask.to_netcdf(file, encoding={"mask": {"zlib": True}})
    assert jebm.read_field(file).sum() == mask.size
