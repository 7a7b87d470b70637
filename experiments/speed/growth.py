"""How the cost grows with the members of an ensemble and the length of a record."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jebm
from experiments.report import begin
from experiments.speed.rows import Rows, cost, speed
from experiments.speed.timing import Compiled, in_new_process, once, race
from experiments.speed.zonal import final_mean


def print_ensemble_times(devices: int) -> None:
    begin()
    jax.config.update("jax_num_cpu_devices", devices)
    model, single = jebm.ZonalEBM(), jax.jit(partial(final_mean, years=20))
    suns = {"S0": np.linspace(1300, 1400, 1000)}
    members = partial(jebm.ensemble, model, single, suns, progress=False)
    together, alone = race(members, partial(single, model), rounds=3)
    print(together / 1000, alone)


def ensemble() -> Rows:
    code = "from experiments.speed import growth; growth.print_ensemble_times({})"
    (one, alone), (two, _) = (map(float, in_new_process(code.format(n), n).split()) for n in (1, 2))
    yield speed("A member of 1,000, 20 years, one core", one, None, "one run alone", alone)
    yield speed("The same on two devices and cores", two, None, "one", one)


def fair() -> Rows:
    """Three layers under the forcing of 1750 to 2100, with a feedback and a coupling for each."""
    from experiments.peers import fair_layers

    forcing, rng = jebm.embedded_forcing(), np.random.default_rng(0)
    ocean = jebm.OceanMemory(jebm.Exponential([15.0, 250.0], [0.4, 0.6]), 0.7)
    model = jebm.GlobalEBM(forcing=forcing, ocean_memory=ocean)
    vary = {"B": rng.uniform(0.8, 1.8, 1000), "ocean_memory.coupling": rng.uniform(0.4, 1, 1000)}

    def yearly(model: jebm.GlobalEBM, steps: int = 1) -> jax.Array:
        return model.run(350, 1 / steps, method=jebm.Theta(), save_every=steps).global_mean

    members = [{path: values[k] for path, values in vary.items()} for k in range(1000)]
    layers = [jebm.to_fair(jebm.replace(model, changes)) for changes in members]
    # FaIR holds its forcing through each year, so it is given the value of the year's middle.
    middles = np.asarray(forcing(np.arange(1749.5, 2100)))
    peer = partial(fair_layers.warming, fair_layers.prepared(layers, middles))
    ours = partial(jebm.ensemble, model, yearly, progress=False)
    tenfold = Compiled(ours, {path: np.tile(values, 10) for path, values in vary.items()})
    plain, ours = partial(ours, vary), Compiled(ours, vary)
    exact = yearly(jebm.replace(model, members[0]), 200)
    errors = [np.abs(runs[0] - exact).max() for runs in (ours().values, peer())]
    assert errors[0] < errors[1] < 0.1
    mine, unjitted, many, theirs = race(ours, plain, tenfold, peer, rounds=3)
    case = f"1,000 members of a global emulator, 350 years, error {errors[0]:.1g} K"
    yield speed(case, mine, ours.seconds, f"FaIR, error {errors[1]:.1g} K", theirs)
    yield speed("The same without `jax.jit` around it", unjitted, None, "FaIR", theirs)
    case, other = (
        f"10,000 members, in {tenfold.megabytes:.0f} MB",
        f"1,000, in {ours.megabytes:.0f} MB",
    )
    yield cost(case, many, tenfold.seconds, other, mine)


def _peak_megabytes(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def records() -> Rows:
    """Synthetic monthly records, of the usual length and of ten times that."""
    reading, fitting = [], []
    for years in (1500, 150):
        time = (np.arange(12 * years) + 0.5) / 12
        rng = np.random.default_rng(0)
        forcing = jebm.Forcing(time, 1 + np.sin(time / 9) + rng.normal(size=len(time)))
        values = 0.5 * np.sin(time / 9 - 0.5) + 0.1 * rng.normal(size=len(time))
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "record.csv")
            np.savetxt(file, np.column_stack([time, values]), "%.4f", ",", header="time,anomaly")
            read = partial(jebm.read_temperature, file)
            record = read()
            reading.append((*race(read, rounds=3), _peak_megabytes(read)))
        fit = partial(jebm.fit_record, record, forcing, starts=1, progress=False)
        fit = partial(fit, uncertainty="parameters")
        steps = fit().result.steps
        fitting.append((once(fit) / steps, _peak_megabytes(fit)))
    for name, (long, usual) in (("Reading", reading), ("A step of a fit to", fitting)):
        case, other = f"{name} 18,000 months, in {long[1]:.0f} MB", f"1,800, in {usual[1]:.1f} MB"
        yield cost(case, long[0], None, other, usual[0])
