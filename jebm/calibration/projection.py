"""`project`: the warming that a fit implies under a scenario."""

import dataclasses
import math
import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from jebm.calibration.fit import RecordFit
from jebm.calibration.periods import PeriodMeans
from jebm.calibration.scenario import joined
from jebm.calibration.store import load_posterior, posterior_of
from jebm.core.jacobian import value_and_jacobian
from jebm.core.parameters import Domain, as_count, require
from jebm.core.paths import parameter, replace
from jebm.core.text import table
from jebm.data.embedded import SCENARIOS, embedded_forcing
from jebm.data.files import PathLike, replacing
from jebm.data.netcdf.file import write_netcdf
from jebm.data.tables.bands import GLOBE, STANDARD_EDGES, band_name
from jebm.data.tables.forcing import read_forcing
from jebm.data.tables.sources import Source
from jebm.inference.laplace import quantile
from jebm.inference.result import require_convergence
from jebm.models.dataset import ANOMALY, LATITUDE, finished, time_coordinates
from jebm.models.zonal import ZonalEBM
from jebm.physics.forcing import Forcing

FORMAT_VERSION = 1
_EDGES = np.arange(-90.0, 91.0, 5.0)
_BANDS = np.column_stack([STANDARD_EDGES[:-1], STANDARD_EDGES[1:]])[::-1]
_BOUNDS = np.vstack([GLOBE, _BANDS, np.column_stack([_EDGES[:-1], _EDGES[1:]])])
_ZONAL = slice(1 + len(_BANDS), None)
_PERIOD = 20


@eqx.filter_jit
def _linearized(
    model: ZonalEBM, paths: tuple[str, ...], means: PeriodMeans
) -> Float[Array, "years bands 1+free"]:
    start, unravel = ravel_pytree([parameter(model, path)[0] for path in paths])

    def warming(flat: Array) -> Array:
        return means(replace(model, dict(zip(paths, unravel(flat), strict=True))))

    value, jacobian = value_and_jacobian(warming, start)
    return jax.numpy.concatenate([value[..., None], jacobian], axis=-1)


@dataclasses.dataclass(frozen=True, repr=False)
class Projection:
    """Annual mean warming with 5-95% bands. Printing it gives a table.

    The bands carry the fit's uncertainty to first order. They leave out the weather of single
    years and the uncertainty of the scenario.

    Attributes:
        baseline: The first and last year of the period that the warming is measured from.
    """

    baseline: tuple[int, int]
    _years: Float[np.ndarray, " years"]
    _linear: Float[np.ndarray, "years bands 1+free"]
    _covariance: Float[np.ndarray, "free free"]
    _forcing: Forcing
    _start: float
    _banded: bool

    def _bands(self, linear: np.ndarray) -> Float[np.ndarray, "3 ..."]:
        """The best estimate, the 5% and the 95% value."""
        value, jacobian = linear[..., 0], linear[..., 1:]
        reach = quantile(0.9) * np.sqrt(
            np.maximum((jacobian @ self._covariance * jacobian).sum(-1), 0)
        )
        return np.stack([value, value - reach, value + reach])

    def _periods(self) -> dict[str, Float[np.ndarray, "3 bands"]]:
        """The last twenty years, and up to three such periods before them in the future."""
        last = int(self._years[-1])
        stride = _PERIOD * max(1, math.ceil((last - self._start) / (4 * _PERIOD)))
        ends = list(range(last, int(self._start), -stride))[::-1] or [last]
        rows = ((end, (self._years > end - _PERIOD + 1) & (self._years < end + 1)) for end in ends)
        return {
            f"{e - _PERIOD + 1}-{e}": self._bands(self._linear[r].mean(axis=0)) for e, r in rows
        }

    def to_xarray(self, *, dates: bool = False) -> xr.Dataset:
        """The projection as a CF dataset. `dates` is as in `Run.to_xarray`."""
        variables: dict[str, tuple[object, ...]] = {}
        names = {"": "best estimate", "_low": "5% value", "_high": "95% value"}
        for (suffix, text), values in zip(names.items(), self._bands(self._linear), strict=True):
            attributes = {"long_name": f"warming, {text}", **ANOMALY}
            variables[f"global_warming{suffix}"] = ("time", values[:, 0], attributes)
            variables[f"zonal_warming{suffix}"] = (("time", "lat"), values[:, _ZONAL], attributes)
        attributes = {"long_name": "forcing, with the fitted scales", "units": "W m-2"}
        variables["forcing"] = ("time", np.asarray(self._forcing(self._years)), attributes)
        coordinates = time_coordinates(self._years) | {"lat": ("lat", _EDGES[1:] - 2.5, LATITUDE)}
        return finished(
            xr.Dataset(variables, coordinates),
            dates,
            title="Projected warming",
            format_version=FORMAT_VERSION,
            baseline="{}-{}".format(*self.baseline),
        )

    def _figure(self) -> Figure:
        figure = Figure(figsize=(10, 4), layout="constrained")
        over_time, by_latitude = figure.subplots(1, 2, width_ratios=(3, 2))
        name, zonal = self._periods().popitem()
        shown = self._years > self.baseline[0]
        curves = (
            (over_time, self._years[shown], self._bands(self._linear[shown, 0])),
            (by_latitude, _EDGES[1:] - 2.5, zonal[:, _ZONAL]),
        )
        for ax, x, (value, low, high) in curves:
            ax.fill_between(x, low, high, color="C3", alpha=0.25, linewidth=0)
            ax.plot(x, value, "C3")
            ax.set_ylabel("Warming from {}-{} (K)".format(*self.baseline))
        over_time.axvline(self._start, color="0.5", linestyle=":")
        over_time.set(xlabel="Year", title="Global mean, with 5-95% band")
        by_latitude.set(
            xlabel="Latitude (°)", title=name, xlim=(-90, 90), xticks=np.arange(-90, 91, 30)
        )
        return figure

    def save(self, folder: PathLike) -> None:
        """Write projection.nc and projection.png."""
        with replacing(Path(folder, "projection.nc"), Path(folder, "projection.png")) as drafts:
            write_netcdf(self.to_xarray(), drafts[0])
            self._figure().savefig(drafts[1], dpi=120)

    def __repr__(self) -> str:
        periods, names = self._periods(), ["global", *(band_name(*band) for band in _BANDS)]
        rows = [
            [
                name,
                *("{:.2f} [{:.2f}, {:.2f}]".format(*period[:, i]) for period in periods.values()),
            ]
            for i, name in enumerate(names)
        ]
        heading = "Warming in K from {}-{}, with 5-95% ranges.".format(*self.baseline)
        caveat = (
            ""
            if self._banded
            else "\n\nThe fit saw one series, so no data tested the pattern by latitude."
        )
        return f"{heading}\n\n{table([['', *periods], *rows])}{caveat}"


def project(
    fit: RecordFit | PathLike, scenario: Source | Forcing, until: int | None = None
) -> Projection:
    """Run a fitted model on into a scenario, as `jebm project` does.

    Args:
        fit: The result of `fit_record`, or the folder that it was saved in.
        scenario: Whatever `read_forcing` takes or gives, or an embedded one such as "ssp245".
        until: The last year. By default 2100, or the scenario's last if that is earlier.
    """
    if isinstance(fit, RecordFit):
        require_convergence(fit.result, "a projection")
    model, paths, covariance, end = (
        posterior_of(fit) if isinstance(fit, RecordFit) else load_posterior(fit)
    )
    if not np.isfinite(covariance).all():
        raise ValueError("The fit leaves a parameter undetermined, so a projection has no bands.")
    if isinstance(scenario, str) and scenario in SCENARIOS and not os.path.isfile(scenario):
        scenario = embedded_forcing(scenario)
    forcing = joined(
        model.forcing, scenario if isinstance(scenario, Forcing) else read_forcing(scenario), end
    )
    first, last = math.ceil(forcing.first_year), math.floor(forcing.span[1] + 0.01) - 1
    if until is None:
        until = min(2100, last) if end < 2100 else last
    require(
        "until", until, Domain(math.floor(end), last, advice="it must be a year of the scenario")
    )

    edges = np.arange(first, as_count("until", until) + 2.0)
    model = model.changed(forcing=forcing)
    linear = np.asarray(_linearized(model, tuple(paths), PeriodMeans.over(model, edges, _BOUNDS)))
    if not np.isfinite(linear).all():
        raise ValueError("The model blows up under this scenario; check that it is in W m-2.")
    baseline = (
        (1850, 1900)
        if first <= 1850 and end > 1900
        else (first, min(first + _PERIOD, int(end)) - 1)
    )
    years = edges[:-1] + 0.5
    linear = linear - linear[(years > baseline[0]) & (years < baseline[1] + 1)].mean(axis=0)
    return Projection(baseline, years, linear, covariance, forcing, end, "D" in paths)
