"""Models of the errors in observations, and the whitening that makes residuals independent."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jebm.core.parameters import POSITIVE, Record, Scalar, as_array, is_traced, require

Table = Float[Array, "time bands"]
Columns = Float[Array, "time bands columns"]
Noise = dict[str, Float[Array, " n"]]

# The standard deviations of the weak priors that keep the noise's coordinates finite.
_LEVEL_SPREAD, _CORRELATION_SPREAD = 5.0, 2.0


def _known_variance(data: "Dataset") -> Table:
    return jnp.zeros_like(data.table) if data.sigma is None else data.sigma**2


def _scaled(
    columns: Columns, variance: Table, present: Bool[Array, "time bands"]
) -> tuple[Columns, Scalar]:
    std = jnp.sqrt(jnp.where(present, variance, 1.0))
    return columns / std[:, :, None], jnp.log(std).sum()


class Errors(Record):
    """An error model. Its own parameters, the noise, are logarithms and inverse tanhs."""

    offset: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _first_guess(self, data: "Dataset") -> Noise: ...

    @abc.abstractmethod
    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Scalar]:
        """L⁻¹ columns and log det L, where L Lᵀ is the covariance of the observed points."""


class Pooled(Errors):
    """Independent errors: `sigma` if it is given, else one estimated level for all points."""

    offset: bool = eqx.field(static=True, default=False)

    def _first_guess(self, data: "Dataset") -> Noise:
        if data.sigma is not None:
            return {}
        return {"level": jnp.log(data.roughness()).mean(keepdims=True)}

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Scalar]:
        variance = jnp.exp(2 * noise["level"][0]) if noise else _known_variance(data)
        return _scaled(columns, variance, data.present)


class _Process(Errors):
    between_bands: bool = eqx.field(static=True)
    offset: bool = eqx.field(static=True)
    _persists: ClassVar[bool]

    def _first_guess(self, data: "Dataset") -> Noise:
        bands = data.table.shape[1]
        noise = {"level": jnp.log(data.roughness())}
        if self._persists:
            noise["autocorrelation"] = jnp.zeros(bands)
        if self.between_bands and bands > 1:
            noise["band_correlation"] = jnp.zeros(bands - 1)
        return noise

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Scalar]:
        level = jnp.exp(noise["level"])
        if len(noise) == 1:
            return _scaled(columns, level[None] ** 2 + _known_variance(data), data.present)
        bands = len(level)
        decay = jnp.tanh(noise.get("autocorrelation", jnp.zeros(bands)))
        neighbours = jnp.tanh(noise.get("band_correlation", jnp.zeros(bands - 1)))
        # Bands i and j correlate by the product of the neighbours' correlations between them.
        i, j, k = np.ogrid[:bands, :bands, : bands - 1]
        between = (np.minimum(i, j) <= k) & (k < np.maximum(i, j))
        correlation = jnp.where(between, neighbours[None, None], 1.0).prod(axis=2)
        shock = level * jnp.sqrt(1 - decay**2)
        return _kalman(data, decay, correlation * jnp.outer(shock, shock), columns)


def _kalman(
    data: "Dataset",
    decay: Float[Array, " bands"],
    shocks: Float[Array, "bands bands"],
    columns: Columns,
) -> tuple[Columns, Scalar]:
    """The standardised innovations of a Kalman filter: exact with gaps, and linear in time."""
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
    items = (columns, _known_variance(data), data.present)
    whitened, scales = lax.scan(observe, start, items)[1]
    return whitened, jnp.log(scales).sum()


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
        return {"level": jnp.log(data.roughness()), "autocorrelation": jnp.zeros(1)}

    def _whiten(self, data: "Dataset", noise: Noise, columns: Columns) -> tuple[Columns, Scalar]:
        # A Kalman filter of two processes of unit variance, which each row sees in one sum.
        decay = jnp.append(jnp.tanh(noise["autocorrelation"]), self.persistence)
        known = jnp.sqrt(_known_variance(data))
        weights = jnp.hstack([jnp.full_like(known, jnp.exp(noise["level"][0])), known])

        def observe(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (mean, covariance), (values, weight, present) = state, item
            std = jnp.sqrt(jnp.where(present, weight @ covariance @ weight, 1.0))
            gain, innovation = covariance @ weight / std, (values - weight @ mean) / std
            mean = decay[:, None] * (mean + jnp.outer(gain, innovation))
            covariance = jnp.outer(decay, decay) * (covariance - jnp.outer(gain, gain))
            return (mean, covariance + jnp.diag(1 - decay**2)), (innovation, std)

        start = (jnp.zeros((2, columns.shape[2])), jnp.eye(2))
        items = (columns[:, 0], weights * data.present, data.present[:, 0])
        whitened, scales = lax.scan(observe, start, items)[1]
        return whitened[:, None], jnp.log(scales).sum()


class Dataset(eqx.Module):
    """Observations with their error model. `table` holds zero where a value is missing."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    table: Table
    present: Bool[Array, "time bands"]
    sigma: Table | None
    errors: Errors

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
        table = observed.reshape(len(jnp.atleast_1d(observed)), -1)
        present = ~jnp.isnan(table)
        if sigma is not None:
            sigma = as_array("sigma", sigma)
            try:
                sigma = jnp.broadcast_to(sigma, observed.shape).reshape(table.shape)
            except ValueError:
                raise ValueError(
                    f"sigma has shape {sigma.shape}, which does not fit {label}'s {observed.shape}."
                ) from None
            sigma = jnp.where(present, sigma, 1.0)
            require("sigma", sigma, POSITIVE)
        table = jnp.where(present, table, 0.0)
        return cls(name, observed.shape, table, present, sigma, errors or Pooled())

    @property
    def is_pooled(self) -> bool:
        """Whether the noise is one level at most, which has a closed form."""
        return isinstance(self.errors, Pooled)

    def first_guess(self) -> Noise:
        return self.errors._first_guess(self)

    def size_of(self, noise: Noise, values: Float[Array, " points"]) -> Scalar:
        """The norm of values like the observations, in units of each one's error."""
        level = jnp.exp(noise.get("level", jnp.full(1, -jnp.inf)))
        scaled = values.reshape(self.table.shape) / jnp.sqrt(
            level[None] ** 2 + _known_variance(self)
        )
        return jnp.linalg.norm(jnp.where(self.present, scaled, 0.0))

    def floor(self) -> Scalar:
        """The smallest noise level that rounding leaves meaningful."""
        precision = jnp.finfo(self.table.dtype)
        return 100 * precision.eps * jnp.abs(self.table).max() + precision.tiny**0.25

    def roughness(self) -> Float[Array, " bands"]:
        """A first guess of each band's noise, from the changes between neighbouring rows."""
        pairs = self.present[1:] & self.present[:-1]
        squares = jnp.where(pairs, jnp.diff(self.table, axis=0) ** 2, 0.0).sum(axis=0)
        variance = squares / (2 * jnp.maximum(pairs.sum(axis=0), 1))
        return jnp.sqrt(jnp.where(variance > self.floor() ** 2, variance, 1.0))

    @property
    def offsets(self) -> Scalar:
        """The number of unknown constants."""
        return self.present.any(axis=0).sum() * self.errors.offset

    def whiten(
        self, noise: Noise, columns: Float[Array, "points columns"]
    ) -> tuple[Array, Scalar, Scalar]:
        """Independent unit residuals, log det L, and half the log det of the offsets' precision."""
        table = jnp.where(self.present[:, :, None], columns.reshape(*self.table.shape, -1), 0.0)
        bands = self.table.shape[1] * self.errors.offset
        if bands:
            table = jnp.concatenate(
                [self.present[:, :, None] * jnp.eye(bands)[None], table], axis=2
            )
        whitened, log_det = self.errors._whiten(self, noise, table)
        constants, rest = jnp.split(whitened.reshape(len(columns), -1), [bands], axis=1)
        if not bands:
            return rest, log_det, jnp.zeros(())
        factor = jnp.linalg.cholesky(constants.T @ constants + jnp.diag(~self.present.any(axis=0)))
        basis = solve_triangular(factor, constants.T, lower=True)
        return rest - basis.T @ (basis @ rest), log_det, jnp.log(jnp.diagonal(factor)).sum()

    def noise_penalty(self, noise: Noise) -> Scalar:
        """Minus the log of the weak prior on the noise."""
        guess, penalty = self.first_guess(), jnp.zeros(())
        for name, value in noise.items():
            spread = _LEVEL_SPREAD if name == "level" else _CORRELATION_SPREAD
            penalty += 0.5 * jnp.sum(((value - guess[name]) / spread) ** 2)
        return penalty


def noise_values(noise: Noise) -> dict[str, Array]:
    """Levels and correlations from their coordinates."""
    return {name: (jnp.exp if name == "level" else jnp.tanh)(z) for name, z in noise.items()}
