"""The commands that work on a temperature record: fit, compare and project."""

import ast
import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jebm
from jebm.calibration.setups import KERNELS
from jebm.cli.common import prepare_to_compile, results_folder, watched
from jebm.inference.coordinates import LogNormal, Normal, Prior, Uniform

# MERGED: Priors as they are typed on the command line.


_KINDS = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}
FORMS = "PATH=Normal(MEAN,STD), PATH=LogNormal(MEDIAN,LOG_STD) or PATH=(LOW,HIGH)"


def _prior(text: str) -> Prior:
    """Only the name of a prior and literal numbers are read, and nothing is run."""
    node = ast.parse(text.strip(), mode="eval").body
    if not isinstance(node, ast.Call):
        return Uniform(*ast.literal_eval(node))
    named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
    kind = _KINDS[ast.unparse(node.func).lower().removeprefix("jebm.")]
    return kind(*map(ast.literal_eval, node.args), **named)


def parse_priors(settings: list[str]) -> dict[str, Prior]:
    priors = {}
    for setting in settings:
        path, _, text = setting.partition("=")
        if path.strip() in priors:
            raise ValueError(f"--prior names {path.strip()} twice; give it one prior.")
        try:
            priors[path.strip()] = _prior(text)
        except (ValueError, TypeError, KeyError, SyntaxError, RecursionError) as error:
            # The priors' own checks are sentences, and the parser's are not.
            reason = f" {error}" if str(error).endswith(".") else ""
            raise ValueError(f"--prior must be {FORMS}, but is {setting!r}.{reason}") from None
    return priors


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
TemperatureColumn = Annotated[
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
HeatColumn = Annotated[str | None, typer.Option(help="The heat's column, by name or number.")]
HeatUnits = Annotated[
    str | None, typer.Option(help="The heat's unit, if its file has none: ZJ, '1e22 J' or J.")
]
HeatShare = Annotated[
    float | None,
    typer.Option(help="The share of the Earth's gain that the heat file measures."),
]
FluxFile = Annotated[Path | None, typer.Option("--flux", help="A file of net flux in W/m2.")]
FluxColumn = Annotated[str | None, typer.Option(help="The flux's column, by name or number.")]
Memory = Annotated[str, typer.Option(help="Which memory to fit: ocean, ice or both.")]
Moist = Annotated[
    bool, typer.Option("--moist", help="Diffuse moist static energy, for a record with bands.")
]
Feedback = Annotated[
    str, typer.Option(help="'uniform', or 'latitude' for a feedback that varies between bands.")
]
Priors = Annotated[list[str] | None, typer.Option("--prior", help=f"Repeatable: {FORMS}.")]
_HEAT = "A file of heat content, 'assessed' for the gain of 1971-2020, or 'none'."


def _read(
    temperature: Path | None,
    forcing: Path | None,
    column: str | None,
    forcing_column: str | None,
    absolute: bool,
    dayfirst: bool | None,
    until: int | None,
) -> tuple["xarray.DataArray | None", jebm.Forcing | None]:
    if temperature is None and (column is not None or absolute):
        raise ValueError("--column and --absolute describe a temperature file, but none is given.")
    if forcing is None and forcing_column is not None:
        raise ValueError("--forcing-column describes a --forcing file, but none is given.")
    record = None
    if temperature is not None:
        record = jebm.read_temperature(temperature, column, absolute=absolute, dayfirst=dayfirst)
    if record is not None and absolute and until is not None and record.time[0] < until:
        # The reader took each month's mean over all years, and the later ones must not count.
        month = (12 * (record.time % 1)).astype(int).rename("month")
        means = record.where(record.time < until + 1).groupby(month).mean()
        record = record.copy(data=record.values - means.sel(month=month).values)
    if forcing is None:
        return record, None
    return record, jebm.read_forcing(forcing, forcing_column, dayfirst=dayfirst)


def _energy(
    heat: str,
    heat_column: str | None,
    heat_units: str | None,
    heat_share: float | None,
    flux: Path | None,
    flux_column: str | None,
    dayfirst: bool | None,
) -> dict[str, Any]:
    """The arguments of `fit_record` for the heat content and the net flux."""
    found: dict[str, Any] = {"heat_share": heat_share}
    if heat not in ("assessed", "none"):
        found["heat_content"] = jebm.read_heat_content(
            heat, heat_column, heat_units, dayfirst=dayfirst
        )
    elif (heat_column, heat_units, heat_share) != (None, None, None):
        raise ValueError(
            "--heat-column, -units and -share describe a --heat file, but none is given."
        )
    elif heat == "assessed":
        found["heat_content"] = heat
    if flux is not None:
        found["net_flux"] = jebm.read_flux(flux, flux_column, dayfirst=dayfirst)
    elif flux_column is not None:
        raise ValueError("--flux-column describes a --flux file, but none is given.")
    return found


def _physics(memory: str, feedback: str, moist: bool, prior: list[str] | None) -> dict[str, Any]:
    """The arguments of `fit_record` for the model and its priors."""
    priors = parse_priors(prior or [])
    return {"memory": memory, "feedback": feedback, "moist": moist, "priors": priors}


def _default_heat(own_record: bool, forcing: jebm.Forcing | None) -> tuple[str, tuple[str, ...]]:
    """The assessed gain, or else none and a note on why."""
    from jebm.calibration.observations import ASSESSED_GAIN as GAIN

    # A file may hold a model's run or a synthetic record, whose heat is not the Earth's.
    if own_record:
        return "none", ("No heat content was fitted; for the real Earth, add --heat assessed.",)
    if (
        forcing is not None
        and not forcing.span[0] <= GAIN.first < GAIN.last < forcing.span[1] - 0.99
    ):
        return "none", (f"No heat content was fitted: the forcing lacks {GAIN.first}-{GAIN.last}.",)
    return "assessed", ()


def fit(
    temperature: Temperature = None,
    forcing: ForcingFile = None,
    kernel: Annotated[str, typer.Option(help=f"One of {', '.join(KERNELS)}.")] = "exponential",
    until: Until = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default jebm-fit.")
    ] = None,
    column: TemperatureColumn = None,
    forcing_column: ForcingColumn = None,
    absolute: Absolute = False,
    dayfirst: DayFirst = None,
    starts: StartCount = 4,
    max_steps: Annotated[int, typer.Option(help="The most steps from each start.")] = 500,
    heat: Annotated[
        str | None, typer.Option(help=f"{_HEAT} By default assessed, unless a record is named.")
    ] = None,
    heat_column: HeatColumn = None,
    heat_units: HeatUnits = None,
    heat_share: HeatShare = None,
    flux: FluxFile = None,
    flux_column: FluxColumn = None,
    memory: Memory = "ocean",
    feedback: Feedback = "uniform",
    moist: Moist = False,
    prior: Priors = None,
) -> None:
    """Fit the zonal model and its memory to the temperature record and the Earth's heat."""
    out = results_folder(out, Path("jebm-fit"))
    data = _read(temperature, forcing, column, forcing_column, absolute, dayfirst, until)
    heat, remarks = _default_heat(temperature is not None, data[1]) if heat is None else (heat, ())
    options = _energy(heat, heat_column, heat_units, heat_share, flux, flux_column, dayfirst)
    options |= _physics(memory, feedback, moist, prior)
    prepare_to_compile()
    result = jebm.fit_record(
        *data, kernel, until, starts=starts, max_steps=max_steps, progress=watched(), **options
    )
    result = dataclasses.replace(result, remarks=result.remarks + remarks)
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
    column: TemperatureColumn = None,
    forcing_column: ForcingColumn = None,
    absolute: Absolute = False,
    dayfirst: DayFirst = None,
    starts: StartCount = 4,
    heat: Annotated[str, typer.Option(help=_HEAT)] = "none",
    heat_column: HeatColumn = None,
    heat_units: HeatUnits = None,
    heat_share: HeatShare = None,
    flux: FluxFile = None,
    flux_column: FluxColumn = None,
    memory: Memory = "ocean",
    feedback: Feedback = "uniform",
    moist: Moist = False,
    prior: Priors = None,
) -> None:
    """Compare families of kernels by AIC and by their error on held-out years."""
    data = _read(temperature, forcing, column, forcing_column, absolute, dayfirst, until)
    options = _energy(heat, heat_column, heat_units, heat_share, flux, flux_column, dayfirst)
    options |= _physics(memory, feedback, moist, prior)
    options |= {"kernels": kernel} if kernel else {}
    prepare_to_compile()
    table = jebm.compare_kernels(*data, until=until, starts=starts, progress=watched(), **options)
    units = "K" + " and ZJ" * ("rmse_heat_content" in table) + " and W/m2" * (flux is not None)
    last = table.attrs["until"]
    print(f"Fitted up to {last}, and tested on the later years. Errors are in {units}.")
    print(*table.attrs["left_out"], "", sep="\n")
    print(table.to_string(float_format="{:.3f}".format))
    if not table.converged.all():
        raise typer.Exit(1)


def project(
    fit_dir: Annotated[Path, typer.Argument(help="The folder that `jebm fit` wrote.")],
    forcing: Annotated[
        str,
        typer.Option(
            help="A file; ssp119, ssp126, ssp245, ssp370 or ssp585; "
            "or abrupt-2xCO2, abrupt-4xCO2 or 1pctCO2."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default the fit's.")
    ] = None,
    until: Annotated[
        int | None, typer.Option(help="The last year. By default 2100, or 150 of an experiment.")
    ] = None,
    forcing_column: ForcingColumn = None,
    dayfirst: DayFirst = None,
    level: Annotated[float, typer.Option(help="The probability within the bands.")] = 0.9,
    draws: Annotated[
        int | None, typer.Option(help="Make the bands from so many runs, and store those too.")
    ] = None,
    weather: Annotated[
        bool, typer.Option("--weather", help="Add the variability of single years to the bands.")
    ] = False,
    baseline: Annotated[
        str | None,
        typer.Option(help="Years such as 1995-2014, or 'unforced'. By default 1850-1900."),
    ] = None,
) -> None:
    """Project the warming under a scenario from a stored fit, with its uncertainty."""
    own = fit_dir.parent if fit_dir.is_file() else fit_dir
    # The user has named the fit's folder, so that may be a link.
    out = results_folder(out or own, own)
    scenario: str | jebm.Forcing = forcing
    if forcing_column is not None or dayfirst is not None:
        scenario = jebm.read_forcing(forcing, forcing_column, dayfirst=dayfirst)
    prepare_to_compile()
    years = re.fullmatch(r"(\d+)-(\d+)", baseline or "")
    origin = (int(years[1]), int(years[2])) if years else baseline
    projection = jebm.project(
        fit_dir, scenario, until, level=level, draws=draws, weather=weather, baseline=origin
    )
    print(projection)
    projection.save(out)
    print(f"\nWrote projection.nc and projection.png in {out}")
