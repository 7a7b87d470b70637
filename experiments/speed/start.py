"""What a user waits for before the first result. Each time is that of a whole process."""

import tempfile
from functools import partial

import numpy as np

import jebm
from experiments.report import begin, data_folder
from experiments.speed.rows import Row, Rows, cost, duration
from experiments.speed.timing import in_new_process, once

UNIT, UNIT_NAME = "import jax, equinox", "importing JAX and Equinox"
LINE = """
import jax, numpy as np, jebm
jax.config.update("jax_enable_x64", True)
t = np.arange(100.0)
y = 0.02 * t + 0.1 * np.random.default_rng(0).normal(size=100)
line = lambda m: m["a"] * t + m["b"]
print(jebm.fit({"a": 0.0, "b": 0.0}, line, y, ["a", "b"], errors=jebm.AR1Errors()))
"""
SPHERE = """
import jax, jebm
jax.config.update("jax_enable_x64", True)
print(jebm.SphereEBM(4).run(1).global_mean[-1])
"""
_ROUNDS = 3


def process(code: str, **environment: str) -> float:
    return once(partial(in_new_process, code, **environment))


def unit() -> float:
    return min(process(UNIT) for _ in range(_ROUNDS))


def command(arguments: list[str], times: int = 2) -> list[float]:
    """With an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        code = f"import jebm.cli; jebm.cli.main({[*arguments, '--out', folder]})"
        return [process(code, XDG_CACHE_HOME=folder) for _ in range(times)]


def start() -> Rows:
    runs = sorted(map(str, (data_folder() / "cmip6").glob("*_abrupt-4xCO2_*.csv")))
    commands = (["fit"], ["fit", "--uncertainty", "parameters"], ["emulate", *runs])
    # The first process of a round reads JAX's files from the disk again, so it is not counted.
    rounds = [
        [
            *map(process, (UNIT, UNIT, "import jebm", LINE, SPHERE)),
            *(t for c in commands for t in command(c)),
        ]
        for _ in range(_ROUNDS)
    ]
    _, imported, *times = np.min(rounds, axis=0)
    cases = (
        "`import jebm`",
        "A first fit of a line with AR(1) errors",
        "The first year of `SphereEBM(4)`",
        "`jebm fit`, empty cache",
        "`jebm fit`, second time",
        "With `--uncertainty parameters`, empty cache",
        "With that option, second time",
        f"`jebm emulate` of {len(runs)} models, empty cache",
        "The same, second time",
    )
    for case, seconds in zip(cases, times, strict=True):
        yield cost(case, seconds, None, UNIT_NAME, imported)


def print_first_calls() -> None:
    begin()
    model = jebm.ZonalEBM()
    times = [once(lambda years=years: model.run(years).global_mean) for years in (100, 73)]
    for level in (1.0, 2.0):
        forced = jebm.ZonalEBM(forcing=lambda t, level=level: level * t / 70)
        times.append(once(lambda forced=forced: forced.run(100).global_mean))
    print(*times)


def notebook() -> Rows:
    code = "from experiments.speed import start; start.print_first_calls()"
    rounds = [list(map(float, in_new_process(code).split())) for _ in range(_ROUNDS)]
    first, shorter, first_lambda, retyped = np.min(rounds, axis=0)
    yield Row("The first run of `ZonalEBM()`", duration(first), "included")
    yield cost("A run of a new length", shorter, None, "the first", first)
    yield cost("A run with a retyped lambda", retyped, None, "the first", first_lambda)

    code = (
        "import jax, jebm; from experiments import report; report.begin()\n"
        "from experiments.speed import timing, zonal\n"
        "print(timing.once(lambda: jax.jit(jax.grad(zonal.final_mean))(jebm.ZonalEBM())))"
    )
    seconds = min(float(in_new_process(code)) for _ in range(_ROUNDS))
    yield Row("The first gradient of `ZonalEBM()`", duration(seconds), "included")
