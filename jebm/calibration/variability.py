"""The likelihood of series whose errors are the model's own response to its noise.

About its unforced state, the model turns its noise into a stationary Gaussian process, whose
covariance between the data's periods comes from the linear response. That holds for any kernel,
where a Kalman filter needs boxes. The values of all the series are put in order of time, and the
Cholesky factor of their covariance gives what such a filter would: the mean and the standard
deviation of each value, given all before it. A fit takes those as `Conditional` errors.

- A gap is a row that is left out, and a stated error adds to the diagonal.
- An unknown baseline drops out if each value of a series is counted from its first. That equals
  integrating the baseline out.
- A long record is cut into windows that overlap by half, and each value is predicted from the
  earlier ones in its window alone. This is the approximation of Vecchia, "Estimation and model
  identification for continuous spatial processes". Unlike Whittle's, it allows for all the above.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.calibration.simulation import Bounds, Simulation
from jebm.core.arrays import full_precision
from jebm.core.messages import warn
from jebm.core.parameters import as_scalar
from jebm.inference.linear import Square
from jebm.models.base import EnergyBalance
from jebm.numerics.matrices import Vector
from jebm.studies.response import (
    LinearResponse,
    covariances,
    require_linearizable,
    response_in_bands,
)

if TYPE_CHECKING:
    from jebm.calibration.design import Target

# Up to so many values the likelihood is exact, and beyond them it takes windows of so many.
_MOST_EXACT, _WINDOW = 1000, 400
_MOST_VALUES = 50_000


class _Windows(NamedTuple):
    """The values of each window, in order of time.

    Attributes:
        places: Where each is in the tables of all series, flattened and put end to end.
        rows: Its period, and `outputs` its band or quantity.
        is_relative: Whether its baseline is unknown.
        firsts: The position in the window of the first value of the same output.
    """

    places: Int[np.ndarray, "*windows size"]
    rows: Int[np.ndarray, "*windows size"]
    outputs: Int[np.ndarray, "*windows size"]
    is_relative: Bool[np.ndarray, "*windows size"]
    firsts: Int[np.ndarray, "*windows size"]


def _relative(values: Float[Array, "size columns"], window: _Windows) -> Array:
    """Each row less the first of its output, if that has an unknown baseline."""
    return values - jnp.where(window.is_relative[:, None], values[window.firsts], 0.0)


def _factor(matrix: Square, window: _Windows) -> Square:
    """The Cholesky factor L of the covariance of the relative values."""
    # A first value is then zero. With this variance its density is one, so it counts for nothing.
    is_first = window.is_relative & (window.firsts == jnp.arange(len(matrix)))
    matrix = _relative(_relative(matrix, window).T, window) + jnp.diag(is_first / (2 * math.pi))
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def _given_earlier(matrix: Square, misfits: Vector, window: _Windows) -> Float[Array, "2 size"]:
    """What the earlier values leave unexplained of each misfit, and its standard deviation."""
    factor = _factor(matrix, window)
    units = solve_triangular(factor, _relative(misfits[:, None], window), lower=True)[:, 0]
    return jnp.stack([units * jnp.diagonal(factor), jnp.diagonal(factor)])


@_given_earlier.defjvp
@full_precision()
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """One product of matrices for each tangent, where the factor's own rule takes three.

    If W turns the misfits into independent ones, L changes by L times the lower half of
    M = W dA Wᵀ. Only the diagonal of M and its product with one vector are needed, and both are
    sums along the rows of W dA.
    """
    (matrix, misfits, window), (change, shift, _) = primals, tangents
    factor, size = _factor(matrix, window), len(matrix)
    whitening = solve_triangular(factor, _relative(jnp.eye(size), window), lower=True)
    spread, units, half = jnp.diagonal(factor), whitening @ misfits, whitening @ change
    earlier = jnp.tri(size, k=-1) @ (units[:, None] * whitening)
    rates = [whitening @ shift - (half * earlier).sum(axis=1), (half * whitening).sum(axis=1) / 2]
    return jnp.stack([units * spread, spread]), jnp.stack(rates) * spread[None]


def _innovations(
    covariance: Float[Array, "lags outputs outputs"],
    misfits: Float[Array, " all"],
    stated: Float[Array, " all"],
    window: _Windows,
) -> Float[Array, "2 size"]:
    """`_given_earlier` for one window, whose covariances are fetched from those by lag."""
    places, rows, outputs, *_ = window
    pairs = jnp.indices((len(places), len(places)))
    later, earlier = pairs.max(axis=0), pairs.min(axis=0)
    entries = rows[later] - rows[earlier], outputs[later], outputs[earlier]
    matrix = covariance.ravel()[jnp.ravel_multi_index(entries, covariance.shape, mode="clip")]
    return _given_earlier(matrix + jnp.diag(stated[places] ** 2), misfits[places], window)


def unforced_response(
    model: EnergyBalance, time: float, bands: Bounds, with_flux: bool
) -> LinearResponse:
    """That of the bands and then of the net flux, about the state from which a run starts."""
    model = model.changed(forcing=as_scalar("forcing", 0))
    state = model.equilibrium(0.0 if model.of_anomalies else None, time)
    return response_in_bands(model, state, bands, with_flux)


def _rows_of(targets: dict[str, "Target"]) -> Iterator[Int[np.ndarray, " time"]]:
    """The number of each period of each series, on one clock."""
    first = next(iter(targets.values()))
    for name, target in targets.items():
        starts = (np.array(target.periods)[:, 0] - first.periods[0][0]) / first.series.step
        rows = np.round(starts[0]).astype(int) + np.arange(len(starts))
        lengths = np.diff(target.periods) / first.series.step
        if max(np.abs(starts - rows).max(), np.abs(lengths - 1).max()) > 0.1:
            raise ValueError(
                f"With errors='model' the series must be means over the same consecutive periods, "
                f"but those of {name} differ; average all to calendar years."
            )
        yield rows


def require_variability(model: EnergyBalance, targets: dict[str, "Target"]) -> None:
    """Refuse a model whose noise cannot stand for the errors of these series."""
    require_linearizable(model, "errors='model'")
    if not any(noise.std > 0 for noise in model.noises):
        raise ValueError(
            "errors='model' takes the errors from the model's noise, but it has none; give it "
            "noise=jebm.WhiteNoise(0.5), and free 'noise.std'."
        )
    patterns = sum(len(jax.eval_shape(noise.loads, model.space)) for noise in model.noises)
    for name, target in targets.items():
        if (bands := len(target.places)) > patterns and target.sigma is None:
            raise ValueError(
                f"{name} has {bands} bands, which the {patterns} patterns of the model's noise "
                f"cannot move apart; give the noise a stack of patterns, or the data a sigma=."
            )
    if patterns == 1 < len(targets) and all(target.sigma is None for target in targets.values()):
        warn(
            "With one noise the temperature all but fixes the net flux, which no real climate "
            "obeys, so the fit may be far off. Add WhiteNoise(std, radiative=False) to the noise "
            "in a list, or give the data a sigma=."
        )


class Variability(eqx.Module):
    """The series of one experiment that have `errors="model"`, with their observed values.

    Attributes:
        stated: The errors of measurement, or zero.
        outputs: The band or quantity of each value.
        sources: Where each value's prediction is in the windows, flattened.
        names: Of the series. The temperature goes first.
        bands: Those of the temperature.
        is_still: Whether the model stays in its unforced state, so that it need not be run.
    """

    observed: Float[np.ndarray, " all"]
    stated: Float[np.ndarray, " all"]
    outputs: Int[np.ndarray, " all"]
    sources: Int[np.ndarray, " all"]
    windows: _Windows
    names: tuple[str, ...] = eqx.field(static=True)
    bands: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    with_flux: bool = eqx.field(static=True)
    step: float = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    is_still: bool = eqx.field(static=True)

    @classmethod
    def of(cls, targets: dict[str, "Target"], is_still: bool) -> Self:
        # The response has its outputs in this order, and JAX would sort the names.
        targets = dict(sorted(targets.items(), key=lambda item: item[1].quantity == "net_flux"))
        columns, count = [], 0
        for target, rows in zip(targets.values(), _rows_of(targets), strict=True):
            table, own = target.training, count + np.arange(len(target.places))
            stated = 0.0 if target.sigma is None else target.sigma
            parts = table, stated, rows[:, None], own, target.baseline == "unknown"
            columns.append([np.broadcast_to(part, table.shape).ravel() for part in parts])
            count += len(own)
        observed, stated, rows, outputs, is_relative = map(
            np.concatenate, zip(*columns, strict=True)
        )
        order = np.lexsort((outputs, rows))
        order = order[np.isfinite(observed[order])]
        if len(order) > _MOST_VALUES:
            raise ValueError(
                f"errors='model' has room for {_MOST_VALUES} values, but these series have "
                f"{len(order)}; average them over longer periods or wider bands, or cut them."
            )
        size = len(order) if len(order) <= _MOST_EXACT else _WINDOW
        starts = np.append(np.arange(0, len(order) - size, _WINDOW // 2), len(order) - size)
        places = order[starts[:, None] + np.arange(size)]
        # Each value is taken from the first window that has it, where it has the longest past.
        sources, (found, positions) = np.zeros_like(rows), np.unique(places, return_index=True)
        sources[found] = positions
        firsts = np.array([(own[:, None] == own[None]).argmax(axis=1) for own in outputs[places]])
        quantities = {target.quantity: target for target in targets.values()}
        return cls(
            np.nan_to_num(observed),
            stated,
            outputs,
            sources,
            _Windows(places, rows[places], outputs[places], is_relative[places], firsts),
            tuple(targets),
            quantities["temperature"].places if "temperature" in quantities else (),
            "net_flux" in quantities,
            next(iter(targets.values())).series.step,
            int(np.ptp(rows[places], axis=1).max()) + 1,
            is_still,
        )

    @property
    def is_exact(self) -> bool:
        return len(self.windows.places) == 1

    def __call__(
        self, model: EnergyBalance, simulation: Simulation, means: dict[str, Array]
    ) -> dict[str, Float[Array, "4 time bands"]]:
        """What `Conditional` takes for each series, from the `means` of the run without noise."""
        model, bands = simulation.with_noise(model), np.reshape(self.bands, (-1, 2))
        response = unforced_response(model, simulation.start, bands, self.with_flux)
        covariance = covariances(response, self.step, self.lags)
        mean, stated = (
            jnp.concatenate([means[n].ravel() for n in self.names]),
            jnp.asarray(self.stated),
        )
        # A derivative in reverse mode then keeps one window's matrices at a time.
        each = jax.checkpoint(lambda w: _innovations(covariance, self.observed - mean, stated, w))
        unexplained, spread = jnp.hstack(jax.lax.map(each, self.windows))[:, self.sources]
        scatter = jnp.sqrt(jnp.diagonal(covariance[0])[self.outputs] + stated**2)
        tables = jnp.stack([mean, self.observed - unexplained, jnp.log(spread), scatter])
        parts = jnp.split(tables, np.cumsum([means[n].size for n in self.names])[:-1], axis=1)
        return {n: p.reshape(4, *means[n].shape) for n, p in zip(self.names, parts, strict=True)}

    def notes(self) -> Iterator[str]:
        if not self.is_exact:
            yield (
                f"The likelihood of {' and '.join(self.names)} is Vecchia's approximation, since "
                f"the record is long: each value is predicted from {_WINDOW // 2} to {_WINDOW} "
                f"before it."
            )
        if self.is_still:
            yield (
                "The memory that unforced variability shows need not be that of the forced "
                "response, so an ECS or a TCR from it alone is no estimate of the real one."
            )
