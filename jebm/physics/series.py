"""Dated series: records of radiative forcing in W m⁻², and the times of any record.

Times are fractional years. A monthly or yearly value is a mean, so its stamp is moved to the middle
of its period. The times are static and the values are parameters, so a fit can change the values.

A series is linear between its times. A step that merely sampled it could miss a short peak, such as
a volcano's, so `over_steps` gives each step the series' exact mean over that step.
"""

import abc
import datetime
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import ArrayLike as Numbers

from jebm.core.messages import warn
from jebm.core.parameters import (
    FINITE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    Time,
    as_array,
    as_scalar,
    default,
    is_traced,
    real,
    require,
    was_given,
)
from jebm.solver.coefficients import as_coefficient
from jebm.solver.equation import Schedule

Years = Float[np.ndarray, " time"]
AtTimes = Float[Array, " time"]
# Stamps whose spacing in years lies between these are monthly.
_MONTHLY = (0.06, 0.11)
# The parts of a `Forcing`, each of which has a scale such as `co2_scale`.
AGENTS = ("co2", "aerosol", "volcanic")
# The years over which the aerosols' scale may drift, and those over which a drift persists.
_DRIFT_YEARS, _DRIFT_MEMORY = np.linspace(1850, 2100, 251), 30


def mid_periods(stamps: Years) -> Years:
    """The middle of the month or the year that each stamp falls in. Other stamps are kept."""
    gaps = np.diff(np.unique(stamps))
    step = gaps.min() if len(gaps) else 1.0
    if _MONTHLY[0] < step < _MONTHLY[1]:
        # Stamps stand at the start or in the middle of their months, and may be rounded down.
        return (np.floor(12 * stamps + 0.25) + 0.5) / 12
    if abs(step - 1) < 0.01 or (stamps == np.round(stamps)).all():
        return np.floor(stamps + 0.01) + 0.5
    return stamps


def fractional_year(date: datetime.datetime) -> float:
    """A date in years. It may be of `cftime`, whose years have their own calendar's length."""
    first = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return date.year + (date - first) / (first.replace(year=date.year + 1) - first)


def _as_datetime(date: object) -> datetime.datetime:
    if hasattr(date, "start_time"):  # A pandas Period.
        date = date.start_time
    if type(date) is datetime.date:
        date = datetime.datetime(date.year, date.month, date.day)
    if not (hasattr(date, "microsecond") and date == date):
        raise ValueError(f"time must be years or dates, with none missing, but has {date!r}.")
    return date  # type: ignore[return-value]


def is_dated(time: Numbers) -> bool:
    stamps = np.asarray(time)
    return stamps.dtype.kind == "M" or (stamps.size > 0 and hasattr(stamps.flat[0], "year"))


def years_of_dates(time: Numbers) -> Years:
    """Monthly and yearly dates stand for the middle of their periods, and others for themselves."""
    stamps = np.asarray(time)
    stamps = stamps.astype("datetime64[us]") if stamps.dtype.kind == "M" else stamps
    dates = [_as_datetime(date) for date in stamps.ravel().tolist()]
    years = np.array([fractional_year(date) for date in dates])
    step = np.abs(np.diff(years)).min(initial=np.inf)
    if _MONTHLY[0] < step < _MONTHLY[1] and len({(d.year, d.month) for d in dates}) == len(dates):
        return np.array([date.year + (date.month - 0.5) / 12 for date in dates])
    return np.floor(years) + 0.5 if abs(step - 1) < 0.01 else years


def _whole_energy(
    schedule: Schedule, knots: np.ndarray, at_knots: AtTimes, at_edges: Array, sampled: Array
) -> Float[Array, " steps"]:
    """What the steps take in place of the `sampled` series, so that they receive all its energy.

    `knots` are the series' own times. Its values are given at those and at the steps' edges.
    """
    edges = schedule.edges
    # A step's mean is that of its ends, less a triangle for each bend of the series inside it.
    bends = jnp.diff(jnp.diff(at_knots) / np.diff(knots), prepend=0.0, append=0.0)
    step = jnp.clip(jnp.searchsorted(edges, knots) - 1, 0, len(edges) - 2)
    width = jnp.diff(edges)[step]
    share = jnp.clip((knots - edges[step]) / width, 0.0, 1.0)
    triangles = bends * width * share * (1 - share) / 2
    means = ((at_edges[:-1] + at_edges[1:]) / 2).at[step].add(-triangles)
    # Where the series bends only between steps, its samples hold the same energy and are exact.
    position = (knots - schedule.start) / schedule.step
    between = (jnp.abs(position - jnp.round(position)) < 1e-6).all()
    even = jnp.abs(jnp.diff(edges) / schedule.step - 1).max() < 1e-6
    # A fresh start counts its first sample again in place of the one at the start. That is
    # harmless unless the series bends just there, as a spike does.
    first = (sampled[0] + schedule.overlap * at_edges[1]) / (1 + schedule.overlap)
    bends_there = schedule.is_fresh & (jnp.abs(position - 1) < 1e-6).any()
    sampled = jnp.where(bends_there & (jnp.arange(len(sampled)) == 0), first, sampled)
    return jnp.where(between & even, sampled, schedule.from_means(means[:-1], means[1:]))


class Dated(Module):
    """Values at static times: linear between them, and level for half a spacing past each end."""

    time: eqx.AbstractVar[tuple[float, ...]]
    kind: ClassVar[str] = "forcing"

    @staticmethod
    def as_times(time: Numbers) -> tuple[float, ...]:
        if is_traced(time):
            raise ValueError("time must be plain numbers, not traced; use a NumPy array.")
        time = years_of_dates(time) if is_dated(time) else time
        require("time", time, FINITE)
        times = np.asarray(time, dtype=float)
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError("time must be a list of two or more increasing years.")
        return tuple(times.tolist())

    def as_series(self, name: str, values: object) -> AtTimes:
        series = as_array(name, values)
        if series.shape != (len(self.time),):
            raise ValueError(
                f"{name} must have a value for each of the {len(self.time)} times, "
                f"but has shape {series.shape}."
            )
        return series

    @property
    def span(self) -> tuple[float, float]:
        """The first and last time that the series covers."""
        t = self.time
        if not t:
            return -math.inf, math.inf
        return t[0] - (t[1] - t[0]) / 2, t[-1] + (t[-1] - t[-2]) / 2

    @property
    def first_year(self) -> float:
        """Where a run starts by default: on 1 January, if the series covers that."""
        year = math.floor(self.time[0]) if self.time else 0
        return year if year >= self.span[0] - 0.01 else self.span[0]

    def require_cover(
        self, first: Time, last: Time, subject: str = "The run"
    ) -> Bool[Array, ""] | bool:
        """Raise unless the series covers these times, or for traced ones say whether it does."""
        # Months are not equally long, so their ends miss the year's by a few days.
        covers = (first >= self.span[0] - 0.01) & (last <= self.span[1] + 0.01)
        if is_traced(covers):
            return covers
        if not covers:
            raise ValueError(
                f"{subject} goes from {first:g} to {last:g}, but the {self.kind} covers only "
                f"{self.span[0]:g} to {self.span[1]:g}; change start or years."
            )
        return True

    def interpolate(self, t: Float[ArrayLike, "*t"], series: AtTimes) -> Float[Array, "*t"]:
        t, knots = jnp.asarray(real("t", t), dtype=float), np.array(self.time)
        even, spacing = np.linspace(knots[0], knots[-1], len(knots), retstep=True)
        if np.abs(knots - even).max() > 1e-10 * spacing:
            return jnp.interp(t, knots, series)
        # Evenly spaced times need no search, which is a loop of its own to compile.
        position = (t - self.time[0]) / float(spacing)
        # Unlike a clip, this leaves the ends their whole slope.
        last = len(knots) - 1
        position = jnp.where(position < 0, 0.0, jnp.where(position > last, last, position))
        index = jnp.minimum(position.astype(jnp.uint32), last - 1)
        return series[index] + (position - index) * jnp.diff(series)[index]

    def __repr__(self) -> str:
        years = " over {:g} to {:g}".format(*self.span) if self.time else ""
        return super().__repr__() + years


class TimeSeries(Dated):
    """A series of forcing."""

    @abc.abstractmethod
    def mean_and_tilt(self, t: Float[ArrayLike, "*t"]) -> tuple[Array, Array | None]:
        """The forcing is mean + tilt · x."""

    def over_steps(self, schedule: Schedule) -> tuple[Array, Array | None]:
        """The mean and the tilt that each step must be given to receive the whole energy."""
        if not self.time:
            return self.mean_and_tilt(schedule.times)
        knots = np.array(self.time)
        values = [
            self.mean_and_tilt(t) for t in (jnp.asarray(knots), schedule.edges, schedule.times)
        ]
        return jax.tree.map(lambda *at: _whole_energy(schedule, knots, *at), *values)

    def __call__(self, t: Float[ArrayLike, "*t"]) -> Float[Array, "*t"]:
        """The global mean forcing at the times `t`."""
        return self.mean_and_tilt(t)[0]


@functools.cache
def _drift_modes() -> Float[np.ndarray, "years modes"]:
    """The modes of a process with unit variance and a Gaussian correlation, the largest first."""
    gaps = np.subtract.outer(_DRIFT_YEARS, _DRIFT_YEARS) / _DRIFT_MEMORY
    variances, modes = (a[..., ::-1][..., :16] for a in np.linalg.eigh(np.exp(-(gaps**2) / 2)))
    # The sign of an eigenvector is arbitrary, and stored amplitudes must keep their meaning.
    return modes * np.sign(modes[0]) * np.sqrt(variances)


def drift_modes(years: Numbers, count: int) -> Float[np.ndarray, "years modes"]:
    """What each number of an `aerosol_drift` adds to the aerosols' scale in these years."""
    at = np.asarray(years, float)
    return np.column_stack([np.interp(at, _DRIFT_YEARS, m) for m in _drift_modes().T[:count]])


class Forcing(TimeSeries):
    """A forcing series, with optional parts by agent that can be rescaled.

    F = co2_scale · co2 + (aerosol_scale + drift) (1 + aerosol_asymmetry · x) · aerosol
    + volcanic_scale · volcanic + other_scale · the rest. Between the times it is linear.

    Args:
        time: Increasing times in years, where an annual mean belongs at the middle of its year.
            Or dates: monthly and yearly ones stand for the middle of their periods.
        values: The total forcing, parts included, in W m⁻².
        aerosol: The part of it that is due to anthropogenic aerosols.
        volcanic: The part of it that is due to volcanoes.
        aerosol_scale: A factor on the aerosol part.
        volcanic_scale: A factor on the volcanic part.
        aerosol_asymmetry: Shifts the aerosol part to the north and keeps its global mean.
        co2: The part of it that is due to CO₂.
        co2_scale: A factor on that part, and on the forcing of a doubling in the ECS and TCR.
        other_scale: A factor on all that is in no part. With a `co2` part it is 1 by default, and
            without one the forcing has this number only if it is given.
        aerosol_drift: The amplitudes of up to 16 smooth changes of the aerosols' scale between
            1850 and 2100. Eight with a standard deviation of σ make a drift of ± σ, whose
            correlation is a Gaussian of 30 years. Outside those years the drift is level.
    """

    time: tuple[float, ...] = eqx.field(static=True, repr=False)
    values: AtTimes
    aerosol: AtTimes | None
    volcanic: AtTimes | None
    # Each of these factors is `None` if its part is.
    aerosol_scale: Scalar | None
    volcanic_scale: Scalar | None
    aerosol_asymmetry: Scalar | None
    co2: AtTimes | None = None
    co2_scale: Scalar | None = None
    other_scale: Scalar | None = None
    aerosol_drift: Float[Array, " modes"] | None = None

    def __init__(
        self,
        time: Numbers,
        values: Numbers,
        aerosol: Numbers | None = None,
        volcanic: Numbers | None = None,
        aerosol_scale: ScalarLike = default(1),
        volcanic_scale: ScalarLike = default(1),
        aerosol_asymmetry: ScalarLike = default(0),
        *,
        co2: Numbers | None = None,
        co2_scale: ScalarLike = default(1),
        other_scale: ScalarLike = default(1),
        aerosol_drift: Numbers | None = None,
    ) -> None:
        def factor(
            name: str, value: ScalarLike, neutral: float, part: Numbers | None
        ) -> Scalar | None:
            if part is not None:
                return as_scalar(name, value)
            problem = f"{name} needs the {name.split('_')[0]} part of the forcing."
            if is_traced(value) or value != neutral:
                raise ValueError(problem)
            if was_given(value):
                warn(f"{problem} It is ignored.")
            return None

        self.time = self.as_times(time)
        self.values = self.as_series("values", values)
        self.co2 = None if co2 is None else self.as_series("co2", co2)
        self.aerosol = None if aerosol is None else self.as_series("aerosol", aerosol)
        self.volcanic = None if volcanic is None else self.as_series("volcanic", volcanic)
        self.co2_scale = factor("co2_scale", co2_scale, 1, co2)
        self.aerosol_scale = factor("aerosol_scale", aerosol_scale, 1, aerosol)
        self.volcanic_scale = factor("volcanic_scale", volcanic_scale, 1, volcanic)
        self.aerosol_asymmetry = factor("aerosol_asymmetry", aerosol_asymmetry, 0, aerosol)
        has_other = co2 is not None or was_given(other_scale)
        self.other_scale = as_scalar("other_scale", other_scale) if has_other else None
        drift = aerosol_drift
        self.aerosol_drift = None if drift is None else as_array("aerosol_drift", drift)

    def __check_init__(self) -> None:
        for part, factors in (
            ("co2", (self.co2_scale,)),
            ("aerosol", (self.aerosol_scale, self.aerosol_asymmetry)),
            ("volcanic", (self.volcanic_scale,)),
        ):
            if any((factor is None) != (getattr(self, part) is None) for factor in factors):
                raise ValueError(f"The {part} part of a forcing and its factors go together.")
        if (drift := self.aerosol_drift) is not None:
            if self.aerosol is None:
                raise ValueError("aerosol_drift needs the aerosol part of the forcing.")
            if np.ndim(drift) != 1 or not 1 <= len(drift) <= 16:
                raise ValueError("aerosol_drift must be a list of 1 to 16 amplitudes.")

    @property
    def agents(self) -> list[str]:
        """The names of the parts that it has."""
        return [name for name in AGENTS if getattr(self, name) is not None]

    def without_unscaled_co2(self) -> "Forcing":
        """The same forcing with CO₂ counted to the rest, if neither has a scale other than 1."""
        scales = (self.co2_scale, self.other_scale)
        if is_traced(scales) or any(np.asarray(scale) != 1 for scale in scales):
            return self
        return self.changed(co2=None, co2_scale=None, other_scale=None)

    def up_to(self, count: int) -> "Forcing":
        """Its first so many times."""
        series = {name: getattr(self, name)[:count] for name in ("values", *self.agents)}
        return self.changed(time=self.time[:count], **series)

    def with_factors_of(self, other: "Forcing") -> "Forcing":
        """With the `other_scale` and the `aerosol_drift` of another, where it has none itself."""
        names = ["other_scale", *["aerosol_drift"] * (self.aerosol is not None)]
        return self.changed(**{n: getattr(other, n) for n in names if getattr(self, n) is None})

    def mean_and_tilt(self, t: Float[ArrayLike, "*t"]) -> tuple[Array, Array | None]:
        scales = {name: getattr(self, f"{name}_scale") for name in self.agents}
        if (drift := self.aerosol_drift) is not None:
            scales["aerosol"] += drift_modes(self.time, len(drift)).astype(drift.dtype) @ drift
        rest = self.values - sum(getattr(self, name) for name in scales)
        parts = {name: getattr(self, name) * scale for name, scale in scales.items()}
        mean = sum(parts.values(), rest if self.other_scale is None else rest * self.other_scale)
        if self.aerosol_asymmetry is None:
            return self.interpolate(t, mean), None
        tilt = parts["aerosol"] * self.aerosol_asymmetry
        return self.interpolate(t, mean), self.interpolate(t, tilt)


class CO2Forcing(TimeSeries):
    """The forcing coefficient · ln(concentration / reference), with concentrations in ppm.

    Args:
        concentration: A number, a function of time, or values at the times `time`.
        reference: The concentration that has no forcing.
        coefficient: In W m⁻². The default is that of Myhre et al.: 3.7 W m⁻² for a doubling.
        time: Increasing times as in `Forcing`, if `concentration` is a series.
        curvature: If given, L doublings count as (1 − curvature) L + curvature · L². The
            line-by-line results of Etminan et al. have 0.046, which makes a quadrupling 2.09
            times a doubling.
    """

    concentration: Array | Callable[[Scalar], ScalarLike]
    reference: Scalar
    coefficient: Scalar
    time: tuple[float, ...] = eqx.field(static=True, repr=False)
    curvature: Scalar | None

    def __init__(
        self,
        concentration: Numbers | Callable[[Scalar], ScalarLike],
        reference: ScalarLike = 280,
        coefficient: ScalarLike = 5.35,
        time: Numbers | None = None,
        curvature: ScalarLike | None = None,
    ) -> None:
        self.curvature = None if curvature is None else as_scalar("curvature", curvature)
        self.time = () if time is None else self.as_times(time)
        if self.time:
            self.concentration = self.as_series("concentration", concentration)
        elif not callable(concentration) and np.ndim(concentration):
            raise ValueError("A series of concentrations needs its years; pass time=...")
        else:
            self.concentration = as_coefficient("concentration", concentration)
        self.reference = as_scalar("reference", reference)
        self.coefficient = as_scalar("coefficient", coefficient)

    def ranges(self) -> dict[str, Domain]:
        return {"concentration": POSITIVE, "reference": POSITIVE}

    def mean_and_tilt(self, t: Float[ArrayLike, "*t"]) -> tuple[Array, Array | None]:
        if callable(self.concentration):
            ppm = jnp.vectorize(self.concentration)(jnp.asarray(real("t", t), dtype=float))
        elif self.time:
            ppm = self.interpolate(t, self.concentration)
        else:
            ppm = jnp.broadcast_to(self.concentration, jnp.shape(t))
        logarithm = jnp.log(ppm / self.reference)
        if self.curvature is not None:
            logarithm *= 1 + self.curvature * (logarithm / math.log(2) - 1)
        return self.coefficient * logarithm, None
