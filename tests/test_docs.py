"""Every code block of the README and the manual runs, and so does every notebook."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jebm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
BAD_OUTPUT = re.compile(r"\b(nan|inf)\b|NOT CONVERGE")


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def script(page, language):
    return "\n".join(code for kind, code in blocks(page) if kind == language)


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def output_of(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(folder)}
    # The examples are small, so optimising their programs would take longer than running them.
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_the_tutorials_download(folder):
    """The embedded annual record in the layout of GISTEMP's table, with no other values."""
    record = jebm.embedded_temperature()[:, 0]
    header = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D,D-N,DJF,MAM,JJA,SON"
    rows = [
        ",".join([str(int(year)), *["***"] * 12, f"{value:.2f}", *["***"] * 5])
        for year, value in zip(record.time.values, record.values, strict=True)
    ]
    (folder / "GLB.Ts+dSST.csv").write_text("\n".join(["Land-Ocean: Global Means", header, *rows]))


@pytest.mark.slow
@each_page([page for page in PAGES if script(page, "python")])
def test_the_python_blocks_run_and_print_only_finite_numbers(page, tmp_path):
    write_the_tutorials_download(tmp_path)
    assert not BAD_OUTPUT.search(
        output_of([sys.executable, "-c", script(page, "python")], tmp_path)
    )


@pytest.mark.slow
@each_page([page for page in PAGES[1:] if script(page, "sh")])
def test_the_shell_blocks_run(page, tmp_path):
    """Those of the README install and test jebm, so `.ci/run` runs them."""
    for folder in ("experiments", "docs"):  # the benchmark rewrites its page
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("output"))
    assert not BAD_OUTPUT.search(output_of(["bash", "-ec", script(page, "sh")], tmp_path))


@pytest.mark.slow
@each_page(NOTEBOOKS)
def test_the_notebooks_pass_their_own_checks(page, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(page, as_version=4)
    assert any("assert " in cell.source for cell in notebook.cells)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)


@each_page(NOTEBOOKS)
def test_the_stored_notebooks_are_small_and_show_pictures_but_no_errors(page):
    text = page.read_text(encoding="utf-8")
    assert len(text) < 300_000
    assert '"image/png"' in text
    assert not re.search(r'"output_type": "error"|"name": "stderr"', text)


@each_page(PAGES + NOTEBOOKS)
def test_links_lead_somewhere_and_no_block_escapes_the_tests(page):
    for target in re.findall(r"\]\((?!http)([\w./-]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
    assert {kind for kind, _ in blocks(page)} <= {"python", "sh", "math"}


def test_a_benchmark_rewrites_its_own_rows_and_no_others():
    from experiments.benchmark import CASES, Row, with_rows

    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^\| `(\w+)` \|", page) == list(CASES)
    before, after = page[: page.index("| `fit` |")], page[page.index("| `jitcdde` |") :]
    new = "| `fit` | One | 1 s |  |  |  |\n|  | Two | 2 s |  |  |  |\n"
    assert with_rows(page, "fit", [Row("One", "1 s"), Row("Two", "2 s")]) == before + new + after


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"::: jebm\.(\S+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    )
    public = {*jebm.__all__, *(f"plot.{name}" for name in jebm.plot.__all__)} - {"plot"}
    assert public <= {name.removeprefix("solver.solve.") for name in listed}
