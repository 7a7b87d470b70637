"""The commands that work on a temperature record: fit, compare and project.

Typer makes a command's options from its function's signature. `fit` and `compare` share most of
theirs, so those are the fields of `RecordOptions`, which `_with_record_options` adds to both. The
commands read the files, and hand what they hold to the Python function of the same purpose.
"""

import ast
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jebm
from jebm.calibration.setups import KERNELS
from jebm.cli.common import print_readings, results_folder, watched
from jebm.inference.priors import LogNormal, Normal, Prior, Uniform
from jebm.staging.disk import keep_programs_on_disk

if TYPE_CHECKING:
    import xarray

_KINDS = {"normal": Normal, "lognormal": LogNormal, "uniform": Uniform}
FORMS = "PATH=Normal(MEAN,STD), PATH=LogNormal(MEDIAN,LOG_STD) or PATH=(LOW,HIGH)"
_HEAT = (
    "A file of heat content; 'assessed' for the gain of 1971-2020, or 'assessed-layers' for that "
    "of three layers; or 'none'."
)

ForcingColumn = Annotated[str | None, typer.Option(help="The forcing's column, by name or number.")]
Uncertainty = Annotated[
    str,
    typer.Option(help="'full' adds uncertain forcing and a pattern effect to 'parameters'."),
]
ForcingUnits = Annotated[str | None, typer.Option(help="The forcing's unit: 'W m-2' or 'mW m-2'.")]
DayFirst = Annotated[
    bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read a date like 01/02/2000.")
]


def _prior(text: str) -> Prior:
    """Only the name of a prior and literal numbers are read, and nothing is run."""
    node = ast.parse(text.strip(), mode="eval").body
    if not isinstance(node, ast.Call):
        return Uniform(*ast.literal_eval(node))
    named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in node.keywords}
    kind = _KINDS[ast.unparse(node.func).lower().removeprefix("jebm.")]
    return kind(*map(ast.literal_eval, node.args), **named)


def _priors(settings: list[str]) -> dict[str, Prior]:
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


def _depths(text: str | None) -> tuple[float, float | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d+)-(\d*) ?m?", text.strip())):
        raise ValueError(f"--heat-depths must be like 0-700, or 2000- for all below, not {text!r}.")
    return float(match[1]), float(match[2]) if match[2] else None


@dataclasses.dataclass
class RecordOptions:
    """The data and the model that `fit` and `compare` are given."""

    temperature: Annotated[
        Path | None,
        typer.Argument(
            help="A table, workbook or netCDF file of anomalies. By default GISTEMP, 1880-2023."
        ),
    ] = None
    heat_column: Annotated[
        str | None, typer.Option(help="The heat's column, by name or number.")
    ] = None
    heat_units: Annotated[str | None, typer.Option(help="The heat's unit: ZJ, '1e22 J' or J.")] = (
        None
    )
    heat_depths: Annotated[
        str | None,
        typer.Option(help="The metres that the heat file covers: 0-700, or 2000- for all below."),
    ] = None
    heat_share: Annotated[
        float | None,
        typer.Option(help="The share of the Earth's gain that the heat file measures."),
    ] = None
    flux: Annotated[Path | None, typer.Option(help="A file of net flux in W/m2.")] = None
    flux_column: Annotated[
        str | None, typer.Option(help="The flux's column, by name or number.")
    ] = None
    flux_units: Annotated[
        str | None, typer.Option(help="The flux's unit: 'W m-2' or 'mW m-2'.")
    ] = None
    flux_positive: Annotated[
        str | None, typer.Option(help="The direction of a positive flux: up or down.")
    ] = None
    forcing: Annotated[
        Path | None, typer.Option(help="A file of forcing in W/m2. By default RCMIP's.")
    ] = None
    forcing_column: ForcingColumn = None
    forcing_units: ForcingUnits = None
    units: Annotated[str | None, typer.Option(help="The temperature's unit: K or '0.01 K'.")] = None
    column: Annotated[
        str | None,
        typer.Option(help="The temperature's column, by name or number; or SHEET!COLUMN."),
    ] = None
    absolute: Annotated[
        bool, typer.Option("--absolute", help="The temperatures are absolute, not anomalies.")
    ] = False
    dayfirst: DayFirst = None
    until: Annotated[
        int | None, typer.Option(help="The last year to fit; later ones test the fit.")
    ] = None
    starts: Annotated[int, typer.Option(help="The number of starting points.")] = 4
    memory: Annotated[str, typer.Option(help="Which memory to fit: ocean, ice or both.")] = "ocean"
    feedback: Annotated[
        str, typer.Option(help="'uniform', or 'latitude' for a feedback that varies between bands.")
    ] = "uniform"
    moist: Annotated[
        bool, typer.Option("--moist", help="Diffuse moist static energy, for a record with bands.")
    ] = False
    prior: Annotated[list[str] | None, typer.Option(help=f"Repeatable: {FORMS}.")] = None

    def __post_init__(self) -> None:
        from jebm.data.tables.sources import DataFile

        # One file may hold several of the quantities.
        self._file = functools.cache(DataFile)
        # The reading of a forcing file, which a `Forcing` does not carry.
        self.inputs: dict[str, str] = {}

    def read_record(self) -> tuple["xarray.DataArray | None", jebm.Forcing | None]:
        """The temperature and the forcing, each `None` for the embedded one."""
        from jebm.data.tables.forcing import forcing_and_reading

        if self.temperature is None and ({self.column, self.units} != {None} or self.absolute):
            raise ValueError(
                "--column, --units and --absolute describe a temperature file, but none is given."
            )
        if self.forcing is None and {self.forcing_column, self.forcing_units} != {None}:
            raise ValueError(
                "--forcing-column and -units describe a --forcing file, but none is given."
            )
        record, forcing, dayfirst = None, None, self.dayfirst
        if self.temperature is not None:
            file = self._file(self.temperature)
            record = jebm.read_temperature(
                file, self.column, absolute=self.absolute, dayfirst=dayfirst, units=self.units
            )
            if self.absolute and self.until is not None and record.time[0] < self.until:
                # The reader took each month's mean over all years, and later ones must not count.
                month = (12 * (record.time % 1)).astype(int).rename("month")
                means = record.where(record.time < self.until + 1).groupby(month).mean()
                record = record.copy(data=record.values - means.sel(month=month).values)
        if self.forcing is not None:
            file = self._file(self.forcing)
            options = self.forcing_column, dayfirst, self.forcing_units
            forcing, self.inputs["forcing"] = forcing_and_reading(file, *options)
        return record, forcing

    def keywords(self, heat: str) -> dict[str, Any]:
        """The other arguments of `fit_record`, with the heat content and the net flux read."""
        found: dict[str, Any] = {"heat_share": self.heat_share}
        if heat not in ("assessed", "assessed-layers", "none"):
            found["heat_content"] = jebm.read_heat_content(
                self._file(Path(heat)),
                self.heat_column,
                self.heat_units,
                dayfirst=self.dayfirst,
                depths=_depths(self.heat_depths),
            )
        elif {self.heat_column, self.heat_units, self.heat_depths, self.heat_share} != {None}:
            raise ValueError(
                "--heat-column, -units, -depths and -share need a --heat file, but none is given."
            )
        elif heat != "none":
            found["heat_content"] = heat
        if self.flux is not None:
            file = self._file(self.flux)
            found["net_flux"] = jebm.read_flux(
                file,
                self.flux_column,
                dayfirst=self.dayfirst,
                units=self.flux_units,
                positive=self.flux_positive,
            )
        elif {self.flux_column, self.flux_units, self.flux_positive} != {None}:
            raise ValueError("--flux-column, -units and -positive need a --flux file.")
        self._file.cache_clear()  # A grid may take gigabytes, which the fit does not need.
        found |= {"memory": self.memory, "feedback": self.feedback, "moist": self.moist}
        found |= {"priors": _priors(self.prior or []), "until": self.until, "starts": self.starts}
        return found | {"progress": watched()}


def _with_record_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the fields of `RecordOptions` in the place of its first parameter."""
    _, *own = inspect.signature(command).parameters.values()
    shared = inspect.signature(RecordOptions).parameters
    parameters = [*own, *shared.values()]

    @functools.wraps(command)
    def expanded(**given: Any) -> None:
        options = RecordOptions(**{name: given.pop(name) for name in shared})
        command(options, **given)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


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


@_with_record_options
def fit(
    options: RecordOptions,
    kernel: Annotated[str, typer.Option(help=f"One of {', '.join(KERNELS)}.")] = "exponential",
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default jebm-fit.")
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most steps from each start.")] = 500,
    heat: Annotated[
        str | None, typer.Option(help=f"{_HEAT} By default assessed, unless a record is named.")
    ] = None,
    uncertainty: Uncertainty = "full",
) -> None:
    """Fit the zonal model and its memory to the temperature record and the Earth's heat."""
    out = results_folder(out, Path("jebm-fit"))
    record, forcing = options.read_record()
    heat, remarks = _default_heat(record is not None, forcing) if heat is None else (heat, ())
    keywords = options.keywords(heat)
    keep_programs_on_disk()
    keywords |= {"max_steps": max_steps, "uncertainty": uncertainty}
    result = jebm.fit_record(record, forcing, kernel, **keywords)
    inputs = {**result.inputs, **options.inputs}
    result = dataclasses.replace(result, remarks=result.remarks + remarks, inputs=inputs)
    print_readings(result.readings)
    print(result)
    result.save(out)
    print(f"\nWrote fit.json, fit.nc and fit.png in {out}")
    if not result.converged:
        raise typer.Exit(1)


@_with_record_options
def compare(
    options: RecordOptions,
    kernel: Annotated[
        list[str] | None,
        typer.Option(help=f"A family to include, repeatable: {', '.join(KERNELS)}."),
    ] = None,
    heat: Annotated[str, typer.Option(help=_HEAT)] = "none",
    uncertainty: Uncertainty = "parameters",
) -> None:
    """Compare families of kernels by AIC and by their error on held-out years."""
    record, forcing = options.read_record()
    keywords = options.keywords(heat)
    if kernel:
        keywords["kernels"] = kernel
    keep_programs_on_disk()
    table = jebm.compare_kernels(record, forcing, uncertainty=uncertainty, **keywords)
    units = "K" + " and ZJ" * any("heat_content" in column for column in table)
    units += " and W/m2" * (options.flux is not None)
    last = table.attrs["until"]
    print_readings(table.attrs["readings"] | options.inputs)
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
    forcing_units: ForcingUnits = None,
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
    splice: Annotated[
        bool, typer.Option(help="Shift the scenario so that it goes on from the fitted history.")
    ] = True,
) -> None:
    """Project the warming under a scenario from a stored fit, with its uncertainty."""
    from jebm.calibration.projection import scenario_name
    from jebm.data.tables.forcing import forcing_and_reading

    own = fit_dir.parent if fit_dir.is_file() else fit_dir
    # The user has named the fit's folder, so that may be a link.
    out = results_folder(out or own, own)
    scenario: str | jebm.Forcing = forcing
    if Path(forcing).is_file() or {forcing_column, dayfirst, forcing_units} != {None}:
        scenario, reading = forcing_and_reading(forcing, forcing_column, dayfirst, forcing_units)
        print_readings({"forcing": reading})
    keep_programs_on_disk()
    years = re.fullmatch(r"(\d+)-(\d+)", baseline or "")
    origin = (int(years[1]), int(years[2])) if years else baseline
    options: dict[str, Any] = {"level": level, "draws": draws, "weather": weather, "splice": splice}
    projection = jebm.project(fit_dir, scenario, until, baseline=origin, **options)
    projection = dataclasses.replace(projection, scenario=scenario_name(forcing))
    print(projection)
    projection.save(out)
    print(f"\nWrote projection.nc and projection.png in {out}")
