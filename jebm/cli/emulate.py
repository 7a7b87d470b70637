"""The command that fits emulators to coupled models' runs."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

import jebm
from jebm.cli.common import results_folder, watched
from jebm.staging.disk import keep_programs_on_disk


def _names(files: list[Path]) -> list[str]:
    """A folder's name for each file. Those that would clash get their number."""
    stems = [file.stem.strip(".") or "run" for file in files]
    counts = Counter(stem.casefold() for stem in stems)
    return [s if counts[s.casefold()] == 1 else f"{s}-{n}" for n, s in enumerate(stems, 1)]


def emulate(
    files: Annotated[
        list[Path],
        typer.Argument(help="Tables or netCDF files of warming against the control run."),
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
) -> None:
    """Fit a global model to each coupled model's run, and export it for FaIR."""
    from jebm.calibration.emulate import flux_beside
    from jebm.calibration.fair import write_fair_table

    out = results_folder(out, Path("jebm-emulate"))
    # A pattern such as *.nc also names the files of flux, which are no runs of their own.
    fluxes = set(map(flux_beside, files))
    files = [file for file in files if file not in fluxes]
    names = _names(files)
    folders = [out] if len(files) == 1 else [results_folder(None, out / name) for name in names]
    keep_programs_on_disk()
    fits = jebm.emulate(
        files,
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
    for file, fit, folder in zip(files, fits, folders, strict=True):
        print(f"{file}\n{fit}")
        fit.save(folder)
        print(f"\nWrote fit.json, fit.nc and fit.png in {folder}\n")
    print(*write_fair_table(dict(zip(names, fits, strict=True)), out / "fair.csv"), sep="\n")
    if not all(fit.converged for fit in fits):
        raise typer.Exit(1)
