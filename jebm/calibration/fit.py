"""`fit_record`: the ocean memory, feedback and forcing scales that explain a temperature record."""

import dataclasses
import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jebm.calibration import report, store
from jebm.calibration.model import family_setup, preindustrial
from jebm.calibration.periods import PeriodMeans, band_bounds, rmse
from jebm.core.parameters import as_static
from jebm.data.embedded import embedded_forcing, embedded_temperature
from jebm.data.files import PathLike
from jebm.data.tables.forcing import read_forcing
from jebm.data.tables.temperature import read_temperature
from jebm.inference.coordinates import PriorLike
from jebm.inference.errors import AR1Errors, WhiteErrors
from jebm.inference.fit import Starts, fit
from jebm.inference.result import Estimate, FitResult, completed
from jebm.models.equilibrium import climate_sensitivity, transient_response
from jebm.models.zonal import ZonalEBM
from jebm.physics.forcing import Forcing

# What the readers take.
Source: TypeAlias = PathLike | xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame

_FEWEST_YEARS = 20
KERNEL_LAGS = np.geomspace(0.5, 400, 60)


def _log_responses(model: ZonalEBM) -> Float[Array, " n"]:
    """The logarithms of the ECS and the TCR, whose intervals are skewed."""
    # The start is that of `climate_sensitivity(model)`: in balance with the forcing's first value.
    model, unforced = preindustrial(model)
    base = model.equilibrium(unforced)
    responses = [f(model, equilibrium=base) for f in (climate_sensitivity, transient_response)]
    return jnp.log(jnp.stack(responses))


def _balanced(model: ZonalEBM) -> ZonalEBM:
    return preindustrial(model)[0]


def _kernel_values(model: ZonalEBM) -> Float[Array, " lags"]:
    return model.ocean_memory.kernel(KERNEL_LAGS)  # type: ignore[union-attr]


@dataclasses.dataclass(frozen=True, repr=False)
class RecordFit:
    """The zonal model fitted to a temperature record. Printing it gives a table.

    Attributes:
        kernel: The name of the kernel's family.
        result: The `FitResult`, with intervals, profiles and sampling.
        observed: The whole record, over `(time, band)`.
        fitted: The model's anomalies likewise, with the record's mean over the fitted years.
        until: The last year that the fit saw, if later ones were held out.
    """

    kernel: str
    result: FitResult
    observed: xr.DataArray
    fitted: xr.DataArray
    until: float | None

    @property
    def converged(self) -> bool:
        return bool(self.result.converged)

    @property
    def model(self) -> ZonalEBM:
        """The fitted model, with its forcing. Without that, its equilibrium is at 13.8 °C."""
        return self.result.model

    def _rmse(self, rows: np.ndarray) -> dict[str, float]:
        return rmse((self.fitted - self.observed).values[rows], band_bounds(self.observed))

    @property
    def rmse(self) -> dict[str, float]:
        """The "global" and, for banded data, "zonal" root mean square error of the fitted years."""
        return self._rmse(_fitted_rows(self.observed, self.until))

    @property
    def holdout_rmse(self) -> dict[str, float] | None:
        """The same for the years after `until`."""
        return None if self.until is None else self._rmse(~_fitted_rows(self.observed, self.until))

    @functools.cached_property
    def _responses(self) -> np.ndarray:
        value, stderr, low, high = map(np.asarray, self.result.derived(_log_responses))
        with np.errstate(over="ignore"):
            return np.array([np.exp(value), np.exp(value) * stderr, np.exp(low), np.exp(high)])

    @property
    def ecs(self) -> Estimate:
        """The equilibrium climate sensitivity in kelvin, with its 90% interval."""
        return Estimate(*self._responses[:, 0].tolist())

    @property
    def tcr(self) -> Estimate:
        """The transient climate response in kelvin, with its 90% interval."""
        return Estimate(*self._responses[:, 1].tolist())

    @functools.cached_property
    def kernel_curve(self) -> xr.Dataset | None:
        """The normalised ocean kernel over lag, with its 90% interval."""
        if self.result.model.ocean_memory is None:
            return None
        value, _, low, high = self.result.derived(_kernel_values, draws=1023)
        named = {"kernel": value, "kernel_low": low, "kernel_high": high}
        curves = {
            name: ("lag", np.asarray(v), {"long_name": f"ocean {name}", "units": "common_year-1"})
            for name, v in named.items()
        }
        lag = ("lag", KERNEL_LAGS, {"long_name": "lag", "units": "common_year"})
        return xr.Dataset(curves, {"lag": lag})

    def save(self, folder: PathLike) -> None:
        """Write fit.json, fit.nc and fit.png. `project` takes the folder."""
        store.save_fit(self, folder)

    def __repr__(self) -> str:
        return report.fit_table(self)


def _fitted_rows(observed: xr.DataArray, until: float | None) -> np.ndarray:
    return np.floor(observed.time.values) <= (np.inf if until is None else until)


def inputs(
    temperature: Source | None, forcing: Forcing | Source | None
) -> tuple[xr.DataArray, Forcing]:
    """The record and the forcing from whatever was given, or else the embedded ones."""
    observed = embedded_temperature() if temperature is None else read_temperature(temperature)
    if forcing is None:
        return observed, embedded_forcing()
    return observed, forcing if isinstance(forcing, Forcing) else read_forcing(forcing)


def _measurement_errors(observed: xr.DataArray) -> np.ndarray | None:
    if "sigma" not in observed.coords or not (observed.sigma > 0).any():
        return None
    return observed.sigma.where(observed.sigma > 0, observed.sigma.max()).values


def fit_record(
    temperature: Source | None = None,
    forcing: Forcing | Source | None = None,
    kernel: str = "exponential",
    until: float | None = None,
    *,
    errors: str = "ar1",
    priors: dict[str, PriorLike] | None = None,
    starts: Starts = 4,
    max_steps: int | None = None,
    progress: bool = True,
) -> RecordFit:
    """Fit the zonal model to temperature anomalies, as `jebm fit` does.

    Args:
        temperature: Whatever `read_temperature` takes or gives. By default the embedded record.
        forcing: Whatever `read_forcing` takes or gives. By default the embedded forcing.
        kernel: "none", "exponential", "two-exponentials", "heavy-tail", "spline", or
            "fractional" for a fractional time derivative in place of the ocean.
        until: The last year to fit. Later years test the fit.
        errors: "ar1" for errors that are correlated in time and between bands, or "white".
        priors: Priors or bounds by path, which replace the defaults or free more parameters.
        starts: As in `fit`.
        max_steps: As in `fit`.
        progress: As in `fit`.
    """
    observed, forcing = inputs(temperature, forcing)
    if errors not in ("ar1", "white"):
        raise ValueError(f"errors must be 'ar1' or 'white', but is {errors!r}.")
    if "A" in (priors or {}):
        raise ValueError("Anomalies say nothing of A, which is set from the others; leave it out.")
    time = observed.time.values
    step = (time[-1] - time[0]) / (len(time) - 1)
    edges = np.append(time - step / 2, time[-1] + step / 2)
    forcing.require_cover(edges[0], edges[-1], "The temperature record")
    until = None if until is None else as_static("until", until)
    rows = _fitted_rows(observed, until)
    if until is not None and rows.all():
        raise ValueError(f"until={until:g} holds nothing out: the record ends in {int(time[-1])}.")
    training = np.where(rows[:, None], observed.values, np.nan)
    if (years := step * np.isfinite(training).any(axis=1).sum()) < _FEWEST_YEARS:
        raise ValueError(f"A fit needs {_FEWEST_YEARS} years of data or more, but has {years:.0f}.")

    bounds = band_bounds(observed)
    model, default_priors, penalty = family_setup(kernel, forcing, banded=len(bounds) > 1)
    result = fit(
        model,
        PeriodMeans.over(model, edges, bounds),
        training,
        default_priors | (priors or {}),
        _measurement_errors(observed),
        errors=(AR1Errors if errors == "ar1" else WhiteErrors)(offset=True),
        penalty=penalty,
        starts=starts,
        max_steps=max_steps,
        progress=progress,
    )
    result = completed(result, _balanced)
    predicted = np.asarray(result.predicted)
    baseline = np.ma.masked_invalid(training - predicted).mean(axis=0).filled(np.nan)
    return RecordFit(kernel, result, observed, observed.copy(data=predicted + baseline), until)
