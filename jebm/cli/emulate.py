"""The command that fits emulators to coupled models' runs."""

import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jebm
from jebm.cli.common import print_readings, results_folder, watched
from jebm.staging.disk import keep_programs_on_disk

if TYPE_CHECKING:
    from jebm.calibration.calibrate import Calibration


def _names(given: list[str]) -> list[str]:
    """A folder's name for each run. Those that would clash get their number."""
    stems = [
        re.sub(r"[\x00-\x1f/\\:*?<>|\"]", "_", name).strip(". ")[:120] or "run" for name in given
    ]
    counts = Counter(stem.casefold() for stem in [*stems, "fair.csv", "summary.csv"])
    return [s if counts[s.casefold()] == 1 else f"{s}-{n}" for n, s in enumerate(stems, 1)]


def _summary(fit: "Calibration") -> dict[str, object]:
    """A row with its sensitivities, errors and fitted numbers."""
    from jebm.views.numbers import shown_numbers

    row: dict[str, object] = {"converged": fit.converged}
    if fit.converged:
        for name, (value, _, low, high) in {"ecs": fit.ecs, "tcr": fit.tcr}.items():
            row |= {name: value, f"{name}_low": low, f"{name}_high": high}
        row |= {f"rmse_{name}": value for name, value in fit.rmse.items()}
        row |= {name: number.value for name, number in shown_numbers(fit)[0].items()}
    return row


def emulate(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Tables or netCDF files of warming against the control run. "
            "One with a column for each year may hold many runs."
        ),
    ],
    flux: Annotated[
        list[Path] | None,
        typer.Option(help="The net flux, once for each file, if it is not in or beside that file."),
    ] = None,
    experiment: Annotated[
        str, typer.Option(help="abrupt-4xCO2, abrupt-2xCO2 or 1pctCO2.")
    ] = "abrupt-4xCO2",
    kernel: Annotated[str, typer.Option(help="A family, as in `jebm fit`.")] = "two-exponentials",
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default jebm-emulate.")
    ] = None,
    until: Annotated[
        int | None, typer.Option(help="The number of years to fit; later ones test the fit.")
    ] = None,
    starts: Annotated[int, typer.Option(help="The number of starting points.")] = 1,
    max_steps: Annotated[int, typer.Option(help="The most steps from each start.")] = 500,
    errors: Annotated[
        str, typer.Option(help="'ar1', or 'model' for an emulator with its own variability.")
    ] = "ar1",
    figures: Annotated[bool, typer.Option(help="Draw each fit.")] = True,
) -> None:
    """Fit a global model to each coupled model's run, and export it for FaIR."""
    from jebm.calibration.emulate import flux_beside, runs_of_experiment
    from jebm.calibration.fair import write_fair_table
    from jebm.data.files import write_table
    from jebm.data.tables.sources import DataFile

    out = results_folder(out, Path("jebm-emulate"))
    # A pattern such as *.nc also names the files of flux, which are no runs of their own.
    fluxes = set(map(flux_beside, files))
    sources = [DataFile(file) for file in files if file not in fluxes]
    runs = [(file.path.stem, [*runs_of_experiment(file, experiment)]) for file in sources]
    names = _names([name if len(own) > 1 else stem for stem, own in runs for name in own])
    folders = [out] if len(names) == 1 else [results_folder(None, out / name) for name in names]
    keep_programs_on_disk()
    fits = jebm.emulate(
        sources,
        flux or None,
        experiment,
        kernel,
        until=until,
        starts=starts,
        max_steps=max_steps,
        progress=watched(),
        errors=errors,
    )
    assert isinstance(fits, list)
    for fit, folder in zip(fits, folders, strict=True):
        print_readings(fit.readings)
        print(fit)
        fit.save(folder, figure=figures)
        print(
            f"\nWrote fit.json{', fit.nc and fit.png' if figures else ' and fit.nc'} in {folder}\n"
        )
    if len(fits) > 1:
        write_table(dict(zip(names, map(_summary, fits), strict=True)), "run", out / "summary.csv")
        print(f"Wrote a row for each run in {out / 'summary.csv'}")
    print(*write_fair_table(dict(zip(names, fits, strict=True)), out / "fair.csv"), sep="\n")
    if not all(fit.converged for fit in fits):
        raise typer.Exit(1)
