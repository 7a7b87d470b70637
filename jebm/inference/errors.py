"""Models of the errors in observations, and the whitening that makes residuals independent.

If the errors have the covariance L Lᵀ, then L⁻¹ turns the misfits into independent residuals of
unit variance, and minus the log likelihood is half their sum of squares plus log det L. An error
model is that map. It is applied to the misfits and to the Jacobian's columns together.

To add one, subclass `Errors` with a static field `offset`, a `_first_guess` of its own parameters,
and its `_whiten`. Those parameters are the noise. If there are any, "level" must be among them, and
is the logarithm of a standard deviation. Every other one is the inverse tanh of a correlation.

For errors that persist in time, L⁻¹ gives the standardised innovations of a Kalman filter, which is
exact with gaps and takes a time linear in the rows. These filters are the only loops in the algebra
of a fit, and so the only part of it that a plain fit compiles.

Errors whose covariance depends on the fitted parameters are `Conditional`, and come with `predict`.

A `Dataset` is a table of time by bands with its error model. If each band has an unknown constant,
as anomalies do, the whitened residuals are projected off those constants.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from jebm.core.arrays import as_numpy, namespace, plain_pytree
from jebm.core.parameters import POSITIVE, Record, Scalar, as_array, is_traced, require
from jebm.inference.linear import half_solve
from jebm.staging.standalone import Standalone

Table = Float[Array, "time bands"]
Columns = Float[Array, "time bands columns"]
Present = Bool[Array, "time bands"]
Noise = dict[str, Float[Array, " n"]]

# The standard deviations of the weak priors that keep the noise's coordinates finite.
_LEVEL_SPREAD, _CORRELATION_SPREAD = 5.0, 2.0


def _filtered(
    kalman: Callable[..., tuple[Columns, Table]], *arrays: Array
) -> tuple[Columns, Table]:
    """A filter's innovations, and the logarithms of their standard deviations."""
    # A whole fit calls it hundreds of times, or with many starts some thousands.
    whitened, scales = Standalone(Partial(kalman), calls=1000)(*arrays)
    return whitened, namespace(scales).log(scales)


def innovations(
    decay: Float[Array, " bands"],
    shocks: Float[Array, "bands bands"],
    columns: Columns,
    variances: Table,
    present: Present,
) -> tuple[Columns, Table]:
    """For an AR(1) process in each band, which is seen with errors of these `variances`."""
    persistence = jnp.outer(decay, decay)

    def observe(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, covariance), (values, variance, present) = state, item
        observed_rows = present[:, None] * covariance
        expected = observed_rows * present[None] + jnp.diag(jnp.where(present, variance, 1.0))
        targets = jnp.hstack([observed_rows, present[:, None] * (values - mean)])
        if len(decay) == 1:
            factor = jnp.sqrt(expected)
            solved = targets / factor
        else:
            factor = jnp.linalg.cholesky(expected)
            solved = solve_triangular(factor, targets, lower=True)
        gain, innovations = solved[:, : len(decay)], solved[:, len(decay) :]
        mean = decay[:, None] * (mean + gain.T @ innovations)
        covariance = persistence * (covariance - gain.T @ gain) + shocks
        return (mean, covariance), (innovations, jnp.diagonal(factor))

    start = (jnp.zeros_like(columns[0]), shocks / (1 - persistence))
    return lax.scan(observe, start, (columns, variances, present))[1]


def innovations_of_sum(
    decay: Float[Array, " 2"], weights: Float[Array, "time 2"], columns: Columns, present: Present
) -> tuple[Columns, Table]:
    """For two AR(1) processes of unit variance, which each row of one band sees in a sum."""

    def observe(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, covariance), (values, weight, present) = state, item
        std = jnp.sqrt(jnp.where(present, weight @ covariance @ weight, 1.0))
        gain, innovation = covariance @ weight / std, (values - weight @ mean) / std
        mean = decay[:, None] * (mean + jnp.outer(gain, innovation))
        covariance = jnp.outer(decay, decay) * (covariance - jnp.outer(gain, gain))
        return (mean, covariance + jnp.diag(1 - decay**2)), (innovation[None], std[None])

    start = (jnp.zeros((2, columns.shape[2])), jnp.eye(2))
    return lax.scan(observe, start, (columns[:, 0], weights * present, present[:, 0]))[1]


def _known_variance(data: "Dataset") -> Table:
    return namespace(data).zeros_like(data.table) if data.sigma is None else data.sigma**2


def _scaled(columns: Columns, variance: Table, present: Present) -> tuple[Columns, Table]:
    xp = namespace(variance, present)
    std = xp.sqrt(xp.where(present, variance, 1.0))
    return columns / std[:, :, None], xp.log(std)


class Errors(Record):
    """An error model. Its own parameters, the noise, are logarithms and inverse tanhs."""

    offset: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _first_guess(self, data: "Dataset") -> Noise: ...

    @abc.abstractmethod
    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Table]:
        """L⁻¹ columns and the log of L's diagonal, where L Lᵀ is the points' covariance."""


class Pooled(Errors):
    """Independent errors: `sigma` if it is given, else one estimated level for all points."""

    offset: bool = eqx.field(static=True, default=False)

    def _first_guess(self, data: "Dataset") -> Noise:
        if data.sigma is not None:
            return {}
        return {"level": data.log_roughness().mean(keepdims=True)}

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Table]:
        variance = namespace(noise).exp(2 * noise["level"][0]) if noise else _known_variance(data)
        return _scaled(columns, variance, data.present)


class _Process(Errors):
    """An AR(1) process in each band, which is white noise unless it `_persists`."""

    between_bands: bool = eqx.field(static=True)
    offset: bool = eqx.field(static=True)
    _persists: ClassVar[bool]

    def _first_guess(self, data: "Dataset") -> Noise:
        xp, level = namespace(data), data.log_roughness()
        noise = {"level": level}
        if self._persists:
            noise["autocorrelation"] = xp.zeros_like(level)
        if self.between_bands and len(level) > 1:
            noise["band_correlation"] = xp.zeros_like(level[1:])
        return noise

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Table]:
        xp = namespace(noise)
        level = xp.exp(noise["level"])
        if len(noise) == 1:
            return _scaled(columns, level[None] ** 2 + _known_variance(data), data.present)
        bands = len(level)
        decay = xp.tanh(noise.get("autocorrelation", xp.zeros_like(level)))
        neighbours = xp.tanh(noise.get("band_correlation", xp.zeros_like(level[1:])))
        # Bands i and j correlate by the product of the neighbours' correlations between them.
        i, j, k = np.ogrid[:bands, :bands, : bands - 1]
        between = (np.minimum(i, j) <= k) & (k < np.maximum(i, j))
        correlation = xp.where(between, neighbours[None, None], 1.0).prod(axis=2)
        shock = level * xp.sqrt(1 - decay**2)
        shocks = correlation * xp.outer(shock, shock)
        return _filtered(innovations, decay, shocks, columns, _known_variance(data), data.present)


class WhiteErrors(_Process):
    """Errors that are independent in time, with an estimated level in each band.

    Time is the first axis of the observations, and bands are the rest. A `sigma` given to `fit`
    is a measurement error that adds to these.

    Args:
        between_bands: Estimate the correlation of each band with the next.
        offset: Allow each band an unknown constant, as anomalies need.
    """

    _persists: ClassVar[bool] = False

    def __init__(self, between_bands: bool = False, offset: bool = False) -> None:
        self.between_bands, self.offset = bool(between_bands), bool(offset)


class AR1Errors(_Process):
    """Errors that persist from row to row, with an estimated level and lag-one correlation.

    Rows must be evenly spaced in time, with NaN in the gaps. Each band has its own level and
    correlation. The arguments are those of `WhiteErrors`.
    """

    _persists: ClassVar[bool] = True

    def __init__(self, between_bands: bool = True, offset: bool = False) -> None:
        self.between_bands, self.offset = bool(between_bands), bool(offset)


class PersistentErrors(Errors):
    """One series whose known `sigma` persists too, beside AR(1) errors that are estimated.

    Attributes:
        persistence: The correlation of the known errors from one row to the next.
    """

    persistence: float = eqx.field(static=True)
    offset: bool = eqx.field(static=True)

    def _first_guess(self, data: "Dataset") -> Noise:
        level = data.log_roughness()
        return {"level": level, "autocorrelation": namespace(level).zeros_like(level)}

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Table]:
        xp = namespace(data, noise)
        own, known = xp.tanh(noise["autocorrelation"]), xp.sqrt(_known_variance(data))
        decay = xp.concatenate([own, xp.full_like(own, self.persistence)])
        weights = xp.hstack([xp.full_like(known, xp.exp(noise["level"][0])), known])
        return _filtered(innovations_of_sum, decay, weights, columns, data.present)


class Conditional(Pooled):
    """Errors that `predict` describes itself. See `ConditionalDataset`."""

    def _first_guess(self, data: "Dataset") -> Noise:
        return {}


@plain_pytree
class Dataset:
    """Observations with their error model. `table` holds zero where a value is missing."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    table: Table
    present: Present
    sigma: Table | None
    errors: Errors
    # The first guess of the noise, which is also the centre of its prior.
    guess: Noise

    @classmethod
    def of(
        cls, name: str, observed: ArrayLike, sigma: ArrayLike | None, errors: Errors | None
    ) -> "Dataset":
        label = f"observed[{name!r}]" if name else "observed"
        if np.ma.isMaskedArray(observed):
            observed = np.ma.filled(np.ma.asarray(observed, float), np.nan)
        observed = as_array(label, observed)
        if not is_traced(observed) and np.isnan(observed).all():
            raise ValueError(f"{label} has no values: all of it is missing.")
        if not is_traced(observed) and np.isinf(observed).any():
            raise ValueError(f"{label} has an infinite value; mark missing ones with NaN.")
        if not isinstance(errors, Errors | None):
            raise ValueError(f"errors must be like jebm.AR1Errors(), but is {errors!r}.")
        xp = namespace(observed, sigma)
        table = as_numpy(observed).reshape(len(observed) if observed.ndim else 1, -1)
        present = ~xp.isnan(table)
        if sigma is not None:
            sigma = as_numpy(as_array("sigma", sigma))
            try:
                sigma = xp.broadcast_to(sigma, observed.shape).reshape(table.shape)
            except ValueError:
                raise ValueError(
                    f"sigma has shape {sigma.shape}, which does not fit {label}'s {observed.shape}."
                ) from None
            sigma = xp.where(present, sigma, 1.0)
            require("sigma", sigma, POSITIVE)
            sigma = xp.where(sigma > 0, sigma, np.nan)  # Under a trace this fails the fit.
        table = xp.where(present, table, 0.0)
        kind = ConditionalDataset if isinstance(errors, Conditional) else cls
        data = kind(name, observed.shape, table, present, sigma, errors or Pooled(), {})
        return dataclasses.replace(data, guess=data.errors._first_guess(data))

    @property
    def is_pooled(self) -> bool:
        """Whether the noise is one level at most, which has a closed form."""
        return isinstance(self.errors, Pooled)

    @property
    def predicted_shape(self) -> tuple[int, ...]:
        return self.shape

    def compare(
        self, noise: Noise, predicted: Float[Array, "values columns"]
    ) -> tuple[Array, Table, Scalar]:
        """`whiten` for the misfits of a prediction, whose Jacobian is in the further columns."""
        misfits = predicted[:, :1] - self.table.reshape(-1, 1)
        return self.whiten(noise, namespace(self, predicted).hstack([misfits, predicted[:, 1:]]))

    def error_of(self, noise: Noise, predicted: Float[Array, " values"]) -> Table:
        """The standard deviation of each observation's error, given or estimated."""
        xp, variance = namespace(self, noise), _known_variance(self)
        return xp.sqrt(variance + xp.exp(2 * noise["level"])[None] if noise else variance)

    def size_of(self, noise: Noise, values: Float[Array, " points"]) -> Scalar:
        """The norm of values like the observations, in units of each one's error."""
        xp, errors = namespace(self, noise, values), self.error_of(noise, values)
        scaled = values[: self.table.size].reshape(self.table.shape) / errors
        return xp.linalg.norm(xp.where(self.present, scaled, 0.0))

    def floor(self) -> Scalar:
        """The smallest noise level that rounding leaves meaningful."""
        precision = np.finfo(self.table.dtype)
        return 100 * precision.eps * abs(self.table).max() + precision.tiny**0.25

    def log_roughness(self) -> Float[Array, " bands"]:
        """A first guess of each band's level, from the changes between neighbouring rows."""
        xp, pairs = namespace(self), self.present[1:] & self.present[:-1]
        squares = xp.where(pairs, xp.diff(self.table, axis=0) ** 2, 0.0).sum(axis=0)
        variance = squares / (2 * xp.maximum(pairs.sum(axis=0), 1)).astype(squares.dtype)
        return xp.log(xp.where(variance > self.floor() ** 2, variance, 1.0)) / 2

    @property
    def offsets(self) -> Scalar:
        """The number of unknown constants."""
        return self.present.any(axis=0).sum() * self.errors.offset

    def whiten(
        self, noise: Noise, columns: Float[Array, "points columns"]
    ) -> tuple[Array, Table, Scalar]:
        """Unit residuals, the log of L's diagonal, and half the offsets' log det of precision."""
        xp = namespace(self, noise, columns)
        table = xp.where(self.present[:, :, None], columns.reshape(*self.table.shape, -1), 0.0)
        bands = self.table.shape[1] * self.errors.offset
        if bands:
            ones = self.present[:, :, None] * np.eye(bands, dtype=table.dtype)[None]
            table = xp.concatenate([ones, table], axis=2)
        whitened, log_scales = self.errors._whiten(self, noise, table)
        whitened = whitened.reshape(len(columns), -1)
        constants, rest = whitened[:, :bands], whitened[:, bands:]
        if not bands:
            return rest, log_scales, xp.zeros((), rest.dtype)
        precision = constants.T @ constants + xp.diag(~self.present.any(axis=0))
        basis, offsets_log_det = half_solve(precision, constants.T)
        return rest - basis.T @ (basis @ rest), log_scales, offsets_log_det

    def log_likelihoods(
        self, noise: Noise, predicted: Float[Array, " points"]
    ) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        """That of each point given those before it, or zero in a gap; and the unit residuals.

        The offsets are integrated out, and the points share the cost of that equally.
        """
        residuals, log_scales, offsets_log_det = self.compare(noise, predicted[:, None])
        each = math.log(2 * math.pi) / 2 + offsets_log_det / self.present.sum()
        normalizers = (log_scales + self.present * each).ravel()
        squares = (residuals.reshape(-1, self.table.size) ** 2).sum(axis=0)
        return -squares / 2 - normalizers, residuals[:, 0]

    def noise_penalty(self, noise: Noise) -> Scalar:
        """Minus the log of the weak prior on the noise."""
        penalty = namespace(self).zeros((), self.table.dtype)
        for name, value in noise.items():
            spread = _LEVEL_SPREAD if name == "level" else _CORRELATION_SPREAD
            penalty = penalty + 0.5 * (((value - self.guess[name]) / spread) ** 2).sum()
        return penalty


@plain_pytree
class ConditionalDataset(Dataset):
    """Observations for which `predict` gives four tables, stacked along a first axis.

    They are the mean; the mean given all earlier observations; the logarithm of the standard
    deviation about that; and, for pictures, the standard deviation about the plain mean.

    With e the misfit of the second in units of the third, a point costs e² / 2 + log σ, which is no
    sum of squares. But it has two rows whose Gauss-Newton step is that of Fisher's scoring: e, with
    σ held, and (1 − e²) / √2, with the slope of √2 log σ. Their products with their slopes add up
    to the cost's gradient, and the squares of the slopes to Fisher's information. The rest of the
    cost stands in the place of the logarithms of L's diagonal.
    """

    @property
    def predicted_shape(self) -> tuple[int, ...]:
        return (4, *self.shape)

    def compare(
        self, noise: Noise, predicted: Float[Array, "values columns"]
    ) -> tuple[Array, Table, Scalar]:
        xp, present = namespace(self, predicted), self.present.reshape(-1, 1)
        _, expected, log_std, _ = predicted.reshape(4, self.table.size, -1)
        misfits = xp.hstack([expected[:, :1] - self.table.reshape(-1, 1), expected[:, 1:]])
        units = xp.where(present, misfits * xp.exp(-log_std[:, :1]), 0.0)
        scores = xp.hstack([(1 - units[:, :1] ** 2) / 2, log_std[:, 1:]]) * math.sqrt(2)
        rest = xp.where(present, log_std[:, :1] - scores[:, :1] ** 2 / 2, 0.0)
        rows = xp.vstack([units, xp.where(present, scores, 0.0)])
        return rows, rest.reshape(self.table.shape), xp.zeros((), rows.dtype)

    def error_of(self, noise: Noise, predicted: Float[Array, " values"]) -> Table:
        return predicted.reshape(4, *self.table.shape)[3]


def noise_values(noise: Noise) -> dict[str, Array]:
    """Levels and correlations from their coordinates."""
    xp = namespace(noise)
    values = {name: (xp.exp if name == "level" else xp.tanh)(z) for name, z in noise.items()}
    return jax.device_put(values)
