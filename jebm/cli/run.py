"""The command that runs a model."""

import ast
import warnings
from os.path import realpath
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer
from jaxtyping import PyTree

import jebm
from jebm.cli.common import print_readings, results_folder, watched
from jebm.core.parameters import POSITIVE, as_static, steps_to_cover
from jebm.data.files import MOST_ENTRIES, history_entries, reading, replacing, require_at_most
from jebm.data.serialize import CLASSES
from jebm.models.base import EnergyBalance
from jebm.models.run import ClimateRun
from jebm.staging.disk import keep_programs_on_disk


def _value(node: ast.expr) -> PyTree:
    """A literal, or a call of one of jebm's classes on such values. Nothing else is evaluated."""
    if isinstance(node, ast.Name) and node.id in CLASSES:
        return CLASSES[node.id]()
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in CLASSES:
        keywords = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
        return CLASSES[node.func.id](*map(_value, node.args), **keywords)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise SyntaxError from None


def _changes(settings: list[str]) -> dict[str, PyTree]:
    changes = {}
    for setting in settings:
        path, _, text = setting.partition("=")
        try:
            changes[path.strip()] = _value(ast.parse(text.strip(), mode="eval").body)
        except SyntaxError:
            raise ValueError(
                f"--set {setting!r} must be PATH=VALUE, with a number or a part such as "
                f"SmoothAlbedo(width=4) as the value."
            ) from None
        except TypeError as error:
            raise ValueError(f"--set {setting!r}: {error}.") from error
    return changes


def _write(run: jebm.Run | jebm.SphereRun, out: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    if isinstance(run, jebm.SphereRun):
        jebm.plot.world(run, ax=figure.subplots())
    else:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        jebm.plot.section(run, ax=left)
        jebm.plot.profile(run, ax=right)
    with replacing(out / "run.png", out / "run.nc") as drafts:
        figure.savefig(drafts[0], dpi=120)
        jebm.save_run(run, drafts[1])


def _require_history(model: EnergyBalance, earlier: ClimateRun, file: Path, step: float) -> None:
    """A stored run with long steps holds few rows of a past that short steps make enormous."""
    solution = earlier.solution
    with reading(file):
        require_at_most(
            f"numbers of history at --dt {step:g}",
            history_entries(model, step, solution.age),
            8 * MOST_ENTRIES + 4 * solution.restart.rows.size,
        )


def run(
    years: Annotated[float, typer.Option(help="The length of the run.")] = 100,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="PATH=VALUE", help="A change, such as albedo.ai=0.6; repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results. By default jebm-run.")
    ] = None,
    forcing: Annotated[Path | None, typer.Option(help="A file of forcing in W/m2.")] = None,
    initial: Annotated[
        Path | None, typer.Option(help="A run.nc to continue, with its model.")
    ] = None,
    dt: Annotated[float, typer.Option(help="The step in years.")] = 0.01,
    save_every: Annotated[
        int | None,
        typer.Option(help="Keep every so many steps. By default up to 2,000, or 200 maps."),
    ] = None,
    sphere: Annotated[
        int | None,
        typer.Option(
            metavar="REFINEMENTS", help="Run the model on the sphere; the paper's mesh is 5."
        ),
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(
            help="The sphere's set: average-sky, clear-sky, reanalysis, mountains or currents."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The random seed of a model with noise.")] = 0,
) -> None:
    """Run a model and save it as netCDF, with a picture."""
    out = results_folder(out, Path("jebm-run"))
    if initial is not None and realpath(initial) == realpath(out / "run.nc"):
        raise ValueError(f"The new leg would replace {initial}; choose another --out.")
    earlier = None if initial is None else jebm.load_run(initial)
    model: EnergyBalance = jebm.ZonalEBM() if earlier is None else earlier.model
    if sphere is not None or preset is not None:
        if earlier is not None:
            raise ValueError("--initial brings its own model, so leave out --sphere and --preset.")
        model = jebm.SphereEBM.preset(preset or "average-sky", 5 if sphere is None else sphere)
    most_saved = 2000 if isinstance(model, jebm.ZonalEBM) else 200
    changes = _changes(settings or [])
    if forcing is not None:
        if "forcing" in changes:
            raise ValueError("Give --forcing or --set forcing=..., not both.")
        from jebm.data.tables.forcing import forcing_and_reading

        changes["forcing"], reading = forcing_and_reading(forcing)
        print_readings({"forcing": reading})
    for part, replaced in (("radiation", "AB"), ("transport", "D")):
        if changes.get(part) is not None:
            changes = dict.fromkeys(replaced) | changes
    model = jebm.replace(model, changes)
    steps = steps_to_cover(as_static("--years", years, POSITIVE), as_static("--dt", dt, POSITIVE))
    if initial is not None and earlier is not None:
        _require_history(model, earlier, initial, years / steps)
    keep_programs_on_disk()
    warnings.filterwarnings("ignore", "The run is not ok")  # That is said below.
    result = model.run(
        years,
        dt,
        initial=earlier,
        save_every=-(-steps // most_saved) if save_every is None else save_every,
        key=None if model.noise is None else jax.random.key(seed),
        progress=watched(),
    )
    if not result.ok:
        typer.echo(f"jebm: the run {result.message}. Nothing was written.", err=True)
        raise typer.Exit(1)
    print(f"Year {result.time[-1]:g}: global mean {result.global_mean[-1]:.3f} C")
    if isinstance(result, jebm.Run):
        print("Ice edges at {:.2f} and {:.2f} degrees".format(*np.asarray(result.ice_edge[-1])))
    _write(result, out)
    print(f"Wrote run.nc and run.png in {out}")
