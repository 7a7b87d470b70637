"""The commands that work on a temperature record: fit, compare and project."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jebm
from jebm.calibration.model import KERNELS
from jebm.cli.common import keep_compiled_programs, results_folder, watched

if TYPE_CHECKING:
    import xarray

Temperature = Annotated[
    Path | None,
    typer.Argument(
        help="A table, workbook or netCDF file of anomalies. By default GISTEMP, 1880-2023."
    ),
]
ForcingFile = Annotated[
    Path | None, typer.Option("--forcing", help="A file of forcing in W/m2. By default RCMIP's.")
]
Until = Annotated[int | None, typer.Option(help="The last year to fit; later ones test the fit.")]
Column = Annotated[
    str | None, typer.Option(help="The temperature's column, by name or number; or SHEET!COLUMN.")
]
ForcingColumn = Annotated[str | None, typer.Option(help="The forcing's column, by name or number.")]
Absolute = Annotated[
    bool, typer.Option("--absolute", help="The temperatures are absolute, not anomalies.")
]
DayFirst = Annotated[
    bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read a date like 01/02/2000.")
]
StartCount = Annotated[int, typer.Option(help="The number of starting points.")]


def _read(
    temperature: Path | None,
    forcing: Path | None,
    column: str | None,
    forcing_column: str | None,
    absolute: bool,
    dayfirst: bool | None,
) -> tuple["xarray.DataArray | None", jebm.Forcing | None]:
    if temperature is None and (column is not None or absolute):
        raise ValueError("--column and --absolute describe a temperature file, but none is given.")
    if forcing is None and forcing_column is not None:
        raise ValueError("--forcing-column describes a --forcing file, but none is given.")
    return (
        None
        if temperature is None
        else jebm.read_temperature(temperature, column, absolute=absolute, dayfirst=dayfirst),
        None if forcing is None else jebm.read_forcing(forcing, forcing_column, dayfirst=dayfirst),
    )


def fit(
    temperature: Temperature = None,
    forcing: ForcingFile = None,
    kernel: Annotated[str, typer.Option(help=f"One of {', '.join(KERNELS)}.")] = "exponential",
    until: Until = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default jebm-fit.")
    ] = None,
    column: Column = None,
    forcing_column: ForcingColumn = None,
    absolute: Absolute = False,
    dayfirst: DayFirst = None,
    starts: StartCount = 4,
    max_steps: Annotated[int, typer.Option(help="The most steps from each start.")] = 500,
) -> None:
    """Fit the zonal model and its ocean memory to a temperature record."""
    out = results_folder(out, Path("jebm-fit"))
    data = _read(temperature, forcing, column, forcing_column, absolute, dayfirst)
    keep_compiled_programs()
    result = jebm.fit_record(
        *data, kernel, until, starts=starts, max_steps=max_steps, progress=watched()
    )
    print(result)
    result.save(out)
    print(f"\nWrote fit.json, fit.nc and fit.png in {out}")
    if not result.converged:
        raise typer.Exit(1)


def compare(
    temperature: Temperature = None,
    forcing: ForcingFile = None,
    kernel: Annotated[
        list[str] | None,
        typer.Option(help=f"A family to include, repeatable: {', '.join(KERNELS)}."),
    ] = None,
    until: Until = None,
    column: Column = None,
    forcing_column: ForcingColumn = None,
    absolute: Absolute = False,
    dayfirst: DayFirst = None,
    starts: StartCount = 4,
) -> None:
    """Compare families of kernels by AIC and by their error on held-out years."""
    data = _read(temperature, forcing, column, forcing_column, absolute, dayfirst)
    keep_compiled_programs()
    chosen: dict[str, Any] = {"kernels": kernel} if kernel else {}
    table = jebm.compare_kernels(*data, until=until, starts=starts, progress=watched(), **chosen)
    print(f"Fitted up to {table.attrs['until']}, and tested on the later years. Errors are in K.\n")
    print(table.to_string(float_format="{:.3f}".format))
    if not table.converged.all():
        raise typer.Exit(1)


def project(
    fit_dir: Annotated[Path, typer.Argument(help="The folder that `jebm fit` wrote.")],
    forcing: Annotated[
        str, typer.Option(help="The scenario: a file, or ssp119, ssp126, ssp245, ssp370 or ssp585.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default the fit's.")
    ] = None,
    until: Annotated[int | None, typer.Option(help="The last year. By default 2100.")] = None,
    forcing_column: ForcingColumn = None,
    dayfirst: DayFirst = None,
) -> None:
    """Project the warming under a scenario from a stored fit, with 5-95% bands."""
    own = fit_dir.parent if fit_dir.is_file() else fit_dir
    # The user has named the fit's folder, so that may be a link.
    out = results_folder(out or own, own)
    scenario: str | jebm.Forcing = forcing
    if forcing_column is not None or dayfirst is not None:
        scenario = jebm.read_forcing(forcing, forcing_column, dayfirst=dayfirst)
    keep_compiled_programs()
    projection = jebm.project(fit_dir, scenario, until)
    print(projection)
    projection.save(out)
    print(f"\nWrote projection.nc and projection.png in {out}")
