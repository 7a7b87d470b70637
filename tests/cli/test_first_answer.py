"""What the time to a command's answer rests on, and no clock is needed for."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jebm.staging import disk
from jebm.staging.versions import enable_x64

COUNTED = """
import sys, jax, jebm.cli
from jebm.solver.methods import two_step
programs, loops, march = [], [], two_step.march
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: programs.append(name))
two_step.march = lambda *arguments: loops.append(0) or march(*arguments)
try:
    jebm.cli.main(sys.argv[1:])
finally:
    print(programs.count("/jax/core/compile/backend_compile_duration"), len(loops))
"""


@pytest.mark.slow
def test_a_fit_builds_few_programs_and_no_cache_changes_its_result(tmp_path):
    users = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}

    def fit():
        command = [sys.executable, "-c", COUNTED, "fit", "--out", tmp_path / "fit"]
        environment = users | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, check=True, text=True)
        assert not done.stderr
        programs, loops = map(int, done.stdout.split()[-2:])
        return programs, loops, json.loads((tmp_path / "fit" / "fit.json").read_text())

    programs, loops, first = fit()
    assert programs <= 10
    assert loops > 0
    assert fit()[1:] == (0, first)
    for file in (tmp_path / "jebm").iterdir():
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content)
    damaged = {file: file.read_bytes() for file in (tmp_path / "jebm").iterdir()}
    assert fit()[1:] == (loops, first)
    assert not [file for file, old in damaged.items() if file.exists() and file.read_bytes() == old]


def test_a_kept_trace_serves_only_its_own_key_code_and_settings(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_folder", tmp_path)
    made = iter(np.arange(10, dtype=np.uint8))

    def trace(key):
        return disk.load_or_make(key, lambda: next(made).tobytes())[0]

    assert [trace("a"), trace("b"), trace("a")] == [0, 1, 0]
    first, second = tmp_path.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0][:-1])
    assert [trace("a"), trace("b"), trace("a")] == [2, 3, 2]
    with enable_x64(False):
        assert trace("a") == 4
    monkeypatch.setattr(disk, "_code", lambda: b"another version")
    assert trace("a") == 5
    monkeypatch.setattr(disk, "_folder", tmp_path / "absent")
    assert [trace("a"), trace("a")] == [6, 7]
