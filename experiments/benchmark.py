"""Speed beside peers. It needs the `bench` extra, Linux, a C compiler and the CMIP6 runs.

    python -m experiments.benchmark [case ...]

Each case runs in a process of its own, and then replaces its own rows in docs/benchmarks.md. With
no name, all cases run. The figure needs the curves of both `jitcdde` and `diffrax`, so those are
kept in experiments/output.
"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.report import OUTPUT, begin, markdown, table
from experiments.speed import growth, precision, science, spaces, start, zonal
from experiments.speed.rows import Curve, Row
from experiments.speed.timing import in_new_process

DOCS = Path(__file__).parents[1] / "docs"
CASES = {
    case.__name__: case
    for case in (
        *(start.start, start.notebook),
        *(zonal.climlab, zonal.memory, zonal.stepper, zonal.diffusivity, zonal.fit),
        *(precision.jitcdde, precision.diffrax),
        *(spaces.sphere, spaces.fractional, spaces.adi),
        *(science.posterior, science.batch, science.kalman),
        *(growth.fair, growth.ensemble, growth.records),
    )
}
HEADER = ["Name", "Case", "jebm", "Compiling", "Beside", "Ratio"]
CURVES = {name: OUTPUT / f"curves-{name}.json" for name in ("jitcdde", "diffrax")}


def print_results(name: str) -> None:
    begin()
    print(json.dumps([[isinstance(result, Row), result] for result in CASES[name]()]))


def work_precision(curves: list[Curve]) -> Figure:
    panels, solvers = (list(dict.fromkeys(curve[k] for curve in curves)) for k in (0, 1))
    figure, lines = Figure(figsize=(9, 6.5), layout="constrained"), {}
    axes = dict(zip(panels, figure.subplots(2, 2, sharex=True, sharey=True).flat, strict=True))
    for panel, solver, errors, seconds in curves:
        style = f"C{solvers.index(solver)}" + ("o-" if "jebm" in solver else ".--")
        (lines[solver],) = axes[panel].loglog(errors, 1e3 * np.array(seconds), style)
    for panel, ax in axes.items():
        ax.set(title=panel, xlabel="Error (K)", ylabel="Time (ms)", xlim=(1e-2, 1e-8))
        ax.grid(alpha=0.3)
        ax.label_outer()
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def with_rows(page: str, name: str, rows: list[Row]) -> str:
    """The page with new rows for one case. In its table, a case's first row holds its name."""
    start = page.index(f"| {' | '.join(HEADER)} |")
    old = page[start:].partition("\n\n")[0].rstrip()
    by_case: dict[str, list[list[str]]] = {}
    for line in old.splitlines()[2:]:
        label, *cells = (cell.strip() for cell in line.split("|")[1:-1])
        if label:
            case = by_case[label.strip("`")] = []
        case.append(cells)
    by_case[name] = [list(row) for row in rows]
    labelled = [
        ["" if index else f"`{case}`", *cells]
        for case in CASES
        for index, cells in enumerate(by_case.get(case, []))
    ]
    return page.replace(old, markdown(HEADER, labelled))


def redraw() -> None:
    if missing := [name for name, file in CURVES.items() if not file.exists()]:
        print(f"The figure stays as it is until {missing[0]} has run too.", file=sys.stderr)
        return
    curves = [Curve(*curve) for file in CURVES.values() for curve in json.loads(file.read_bytes())]
    work_precision(curves).savefig(DOCS / "figures" / "work-precision.png", dpi=90)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(CASES):
        raise SystemExit(f"There is no case {unknown.pop()!r}; they are {', '.join(CASES)}.")
    page = DOCS / "benchmarks.md"
    for name in names or CASES:
        print(f"Running {name}", file=sys.stderr)
        code = f"from experiments import benchmark; benchmark.print_results({name!r})"
        results = json.loads(in_new_process(code))
        rows = [Row(*result) for is_row, result in results if is_row]
        table(HEADER[1:], rows)
        page.write_text(with_rows(page.read_text("utf-8"), name, rows), "utf-8")
        if name in CURVES:
            OUTPUT.mkdir(exist_ok=True)
            CURVES[name].write_text(json.dumps([curve for is_row, curve in results if not is_row]))
            redraw()


if __name__ == "__main__":
    main(sys.argv[1:])
