"""A calibration as text and as tables, and the tables of a projection.

A calibration's tables are those of its fit, with its sensitivities, a heading that says what
was fitted, and the errors of each series. Its printed text has the same parts.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jebm.calibration.calibrate import Calibration
from jebm.calibration.design import Target
from jebm.calibration.projection import Projection
from jebm.data.tables.meaning import UNITS
from jebm.inference.report import NOT_CONVERGED, ParameterTable, parameter_table, range_table
from jebm.physics.ocean import depths_text
from jebm.studies.units import in_ascii
from jebm.views.numbers import shown_numbers
from jebm.views.tables import Sheet, sheet_of
from jebm.views.tables.fits import fit_sheet, for_reading, frame_of

_BASELINES = {
    "unknown": "up to a constant",
    "unforced": "against the unforced state",
    "absolute": "absolute",
}


def _years(target: Target, held_out: bool = False) -> str:
    if target.periodic:
        return "climatology"
    first, last = np.floor(target.series.time[target.rows != held_out][[0, -1]])
    return f"{first if target.series.since is None else target.series.since:.0f}-{last:.0f}"


def _heading(fit: Calibration) -> Iterator[str]:
    subject = type(fit.model).__name__ if fit.kernel is None else f"Kernel {fit.kernel!r}"
    targets, bands = fit.problem.fitted, fit.observed.sizes["band"]
    if list(targets) == ["temperature"] and targets["temperature"].baseline == "unknown":
        data = f"{bands} latitude bands" if bands > 1 else "one series"
        yield f"{subject} fitted to {data}, {_years(targets['temperature'])}."
        return
    yield f"{subject} fitted to:"
    for name, target in targets.items():
        series, how = target.series, _BASELINES[target.baseline]
        if series.since is not None and target.sigma is not None:
            gain, sigma = series.data.item(), target.sigma.item()
            how = f"a gain of {gain:.0f} ZJ with a standard error of {sigma:.0f}"
        if series.depths and name.endswith("heat_content"):
            name += f" {depths_text(series.depths)}"
        if series.quantity == "heat_content" and target.scale[0] != 1:
            how += f", as {target.scale[0]:.0%} of the Earth's"
        if target.error_model == "model":
            how += ", with the model's own variability"
        where = f" in {len(series.bounds)} latitude bands" if len(series.bounds) > 1 else ""
        where = f" at {len(series.bounds)} points" if series.is_map else where
        yield f"  {name}{where}, {_years(target)}, {how}"


def _errors(fit: Calibration) -> Iterator[str]:
    for name, target in fit.problem.fitted.items():
        unit = UNITS[target.series.quantity]
        if target.series.since is not None:
            gain, depths = fit.series[name].fitted.item(), target.series.depths
            where = f", {depths_text(depths)}" if depths else ""
            yield f"The model's gain of heat{where}, {_years(target)}: {gain:.0f} ZJ"
            continue
        for held_out, label in ((False, "RMSE"), (True, "RMSE held out,")):
            if errors := fit.errors_of(name, held_out):
                values = ", ".join(f"{key} {value:.3f} {unit}" for key, value in errors.items())
                yield f"{label} {_years(target, held_out)}: {values}"
    for name, noise in fit.problem.unpacked(fit.result.noise).items():
        spans = {
            key.replace("_", " "): dict.fromkeys(
                f"{f(np.asarray(v)):.2f}" for f in (np.min, np.max)
            )
            for key, v in noise.items()
        }
        if spans:
            named = ", ".join(f"{key} {' to '.join(ends)}" for key, ends in spans.items())
            yield f"Unexplained variability{'' if name == fit.main else f' of {name}'}: {named}"


def _short_table(fit: Calibration) -> ParameterTable:
    rows, units = shown_numbers(fit)
    derived = fit.sensitivities
    return parameter_table({**rows, **derived}, units | dict.fromkeys(derived, "K"))


def fit_table(fit: Calibration) -> str:
    lines = list(_heading(fit))
    if not fit.converged:
        advice = "Try more --starts or --max-steps, or a simpler --kernel."
        if fit.kernel is None:
            advice = "Try more starts or max_steps, or priors that are narrower."
        return "\n".join([*lines, *dict.fromkeys([NOT_CONVERGED, *fit.result.notes]), advice])
    result = fit.result
    if not result.has_errors:
        lines += ["", range_table(result.values), ""]
        return "\n".join([*lines, *_errors(fit), "", *fit.notes])
    table = _short_table(fit)
    lines += ["", table._replace(units=list(map(in_ascii, table.units))).text(), ""]
    return "\n".join([*lines, *_errors(fit), "", *fit.notes]).rstrip()


@sheet_of.register
def calibration_sheet(fit: Calibration) -> Sheet:
    sheet, has_errors = fit_sheet(fit.result), fit.converged and fit.result.has_errors

    def parameters() -> pd.DataFrame:
        frame = sheet.dataframe()
        for name, estimate in fit.sensitivities.items() if has_errors else ():
            frame.loc[name] = (*estimate, "K")
        return frame

    def series() -> pd.DataFrame:
        frames = {n: data.to_dataframe()[["observed", "fitted"]] for n, data in fit.series.items()}
        return pd.concat(frames, names=["series"])

    title, *data = _heading(fit)
    title = f"{title} {'; '.join(line.strip() for line in data)}".rstrip(". ")
    notes = [*_errors(fit), *fit.notes] if fit.converged else [title, *sheet.notes]
    return dataclasses.replace(
        sheet,
        title=title if fit.converged else NOT_CONVERGED,
        tables={**sheet.tables, "parameters": parameters, "data": series},
        notes=notes,
        brief=lambda: for_reading(frame_of(_short_table(fit)) if has_errors else parameters()),
    )


@sheet_of.register
def projection_sheet(projection: Projection) -> Sheet:
    shown = projection.contents()
    columns = dict(zip(("warming", "low", "high"), shown.globe, strict=True))
    columns |= {"observed": shown.observed, "forcing": shown.forcing}
    under = projection.scenario and f" under {projection.scenario}"
    return Sheet(
        f"Warming in K from {shown.origin}{under}, with {shown.percentiles} ranges",
        {"series": lambda: pd.DataFrame(columns, pd.Index(shown.years, name="year"))},
        projection.notes,
        lambda: pd.DataFrame(shown.periods),
    )
