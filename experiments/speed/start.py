"""What a user waits for before the first result."""

import tempfile
from functools import partial

from speed.rows import Row, Rows, cost, duration, speed, verdict
from speed.timing import in_new_process, once, race


def start() -> Rows:
    ours, theirs = race(
        *(partial(in_new_process, f"import {names}") for names in ("jebm", "jax, equinox")),
        rounds=3,
    )
    yield cost("`import jebm`", ours, None, "JAX and Equinox", theirs)

    setup = "import jax, jebm, report; from speed import timing, zonal; report.begin()"
    for case, call, target in (
        ("run", "model.run(100)", 2),
        ("gradient", "jax.jit(jax.grad(zonal.final_mean))(model)", 5),
    ):
        code = f"{setup}\nmodel = jebm.ZonalEBM()\nprint(timing.once(lambda: {call}))"
        seconds = min(float(in_new_process(code)) for _ in range(3))
        met = verdict(f"{target} s", seconds <= target)
        yield Row(f"The first {case} of `ZonalEBM()`", duration(seconds), "included", target=met)

    with tempfile.TemporaryDirectory() as folder:
        code = f"import jebm.cli; jebm.cli.main(['fit', '--out', {folder!r}])"
        first, second = (
            once(partial(in_new_process, code, XDG_CACHE_HOME=folder)) for _ in range(2)
        )
    yield speed("`jebm fit` for the second time", second, None, "the first", first, 3)
