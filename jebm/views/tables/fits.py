"""The tables of fits: their parameters, correlations and data.

They are made from the `FitReport`, so a stored fit has the same tables as a fresh one.
"""

import numpy as np
import pandas as pd

from jebm.inference.profile import Profile
from jebm.inference.report import (
    COLUMNS,
    NO_ERRORS,
    NOT_CONVERGED,
    FitReport,
    Match,
    ParameterTable,
    parameter_table,
)
from jebm.inference.result import FitResult, report_of
from jebm.studies.units import unit_of
from jebm.views.tables import Sheet, sheet_of

_MOST_CORRELATIONS = 12


def frame_of(table: ParameterTable) -> pd.DataFrame:
    index = pd.Index(table.names, name="parameter")
    return pd.DataFrame(table.numbers, index, COLUMNS).assign(unit=table.units)


def parameter_frame(report: FitReport) -> pd.DataFrame:
    return frame_of(parameter_table(report.marginals, report.units))


def for_reading(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of parameters with the digits and the headings of the printed one."""
    units = list(frame.unit.replace("1", ""))
    cells = ParameterTable(list(frame.index), units, frame[COLUMNS].to_numpy(float)).cells()
    shown = pd.DataFrame(cells).set_index("parameter")
    shown = shown if frame.stderr.notna().any() else shown[["value", "unit"]]
    return shown if any(units) else shown.drop(columns="unit")


def _data_table(matches: dict[str, Match]) -> pd.DataFrame:
    frames = {}
    for name, match in matches.items():
        rows = len(np.atleast_1d(match.observed))
        index = pd.MultiIndex.from_product([range(rows), range(match.observed.size // rows)])
        frames[name] = pd.DataFrame({k: np.ravel(v) for k, v in match._asdict().items()}, index)
    return pd.concat(frames, names=["data", "row", "column"])


@sheet_of.register
def fit_sheet(result: FitResult | FitReport) -> Sheet:
    report = report_of(result, unit_of) if isinstance(result, FitResult) else result

    def correlation() -> pd.DataFrame:
        if report.correlation is None:
            raise ValueError(NO_ERRORS)
        return pd.DataFrame(report.correlation, list(report.marginals), list(report.marginals))

    has_few = report.correlation is not None and 1 < len(report.marginals) <= _MOST_CORRELATIONS
    return Sheet(
        f"Fit, converged in {report.steps} steps" if report.converged else NOT_CONVERGED,
        {
            "parameters": lambda: parameter_frame(report),
            "correlation": correlation,
            "data": lambda: _data_table(report.matches),
        },
        [note for note in report.notes if note != NOT_CONVERGED],
        lambda: for_reading(parameter_frame(report)),
        {"Correlations": lambda: correlation().map("{:+.2f}".format)} if has_few else {},
    )


@sheet_of.register
def profile_sheet(profile: Profile) -> Sheet:
    frame = pd.DataFrame({"value": profile.values, "deviance": profile.deviance})
    note = "The interval is {:.4g} to {:.4g}.".format(*profile.interval)
    return Sheet("Profile likelihood", {"profile": lambda: frame}, [note])
