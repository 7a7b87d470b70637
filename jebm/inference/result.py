"""The result of a fit."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jebm.inference import diagnosis
from jebm.inference.coordinates import Point
from jebm.inference.errors import noise_values
from jebm.inference.linear import covariance_of, one_at_a_time
from jebm.inference.objective import Forward, whiten
from jebm.inference.optimize import Datasets, Optimum
from jebm.inference.profile import Profile, profile
from jebm.jacobian import value_and_jacobian
from jebm.parameters import Domain, Scalar, as_count, as_function, as_key, as_static, is_traced


class Estimate(NamedTuple):
    """A derived quantity with its standard error and the ends of its interval."""

    value: Any
    stderr: Any
    low: Any
    high: Any


def quantile(level: float) -> float:
    """The half width, in standard errors, of the central normal interval of that level."""
    level = as_static("level", level, Domain(0.0, 1 - 1e-12, strict=True, advice="90% is 0.9"))
    return NormalDist().inv_cdf((1 + level) / 2)


def _plain(array: Array) -> Any:
    return array.item() if array.ndim == 0 and not is_traced(array) else array


class _Laplace(NamedTuple):
    values: Point
    slopes: Point
    # Of the coordinates. Those that nothing determines have an infinite spread.
    covariance: Float[Array, "coordinates coordinates"]
    spread: Point
    prior_share: Point
    log_likelihood: Scalar
    points: Scalar
    unknowns: Scalar
    # Whether a prior confines the coordinate, which it does not do next to a bound.
    has_prior: Bool[Array, " coordinates"]


@one_at_a_time
def _laplace(forward: Forward, datasets: Datasets, best: Optimum) -> tuple[Any, _Laplace]:
    whitened = whiten(datasets, best.noises, best.at)
    covariance, undetermined = covariance_of(whitened.system[:, 1:])
    variance = jnp.diagonal(covariance)
    prior_precision = jnp.sum(best.at.priors[:, 1:] ** 2, axis=0)
    points = sum(dataset.present.sum() for dataset in datasets)
    misfit = sum(0.5 * jnp.sum(system[:, 0] ** 2) for system in whitened.data)
    # A parameter counts to the degree that the data, not its prior, determine it.
    used = sum(jnp.sum(system[:, 1:] @ covariance * system[:, 1:]) for system in whitened.data)
    noise = sum(leaf.size for leaf in jax.tree.leaves(best.noises))
    return forward.model_at(best.z), _Laplace(
        values=forward.coordinates.values(best.z),
        slopes=forward.coordinates.slopes(best.z),
        covariance=covariance,
        spread=jnp.where(undetermined, jnp.inf, jnp.sqrt(variance)),
        prior_share=variance * jnp.diagonal(best.at.priors[: len(best.z), 1:]) ** 2,
        log_likelihood=-misfit - whitened.log_det - points * math.log(2 * math.pi) / 2,
        points=jnp.asarray(points, float),
        unknowns=jnp.asarray(used + noise + sum(dataset.offsets for dataset in datasets)),
        has_prior=prior_precision > 0.1,
    )


@eqx.filter_jit
def _to_first_order(
    function: Callable, forward: Forward, z: Point, fit: _Laplace
) -> tuple[Array, Array]:
    value, jacobian = value_and_jacobian(lambda z: jnp.asarray(function(forward.model_at(z))), z)
    stderr = jnp.sqrt(jnp.sum(jacobian @ fit.covariance * jacobian, axis=-1))
    return value, jnp.where(jnp.abs(jacobian) @ jnp.isinf(fit.spread) > 0, jnp.inf, stderr)


@eqx.filter_jit
def _over_draws(
    function: Callable, forward: Forward, z: Point, fit: _Laplace, normals: Array, level: float
) -> tuple[Array, Array, tuple[Array, Array]]:
    variances, axes = jnp.linalg.eigh(fit.covariance)
    points = z[None] + normals @ (axes * jnp.sqrt(jnp.abs(variances))[None]).T
    values = jax.lax.map(
        lambda z: function(forward.model_at(z)), jnp.vstack([z, points]), batch_size=64
    )
    ends = jnp.quantile(values[1:], jnp.array([1 - level, 1 + level]) / 2, axis=0)
    return values[0], values[1:].std(axis=0), (ends[0], ends[1])


class FitResult(eqx.Module):
    """The best fit and its uncertainty. Printing it gives `summary()`.

    Attributes:
        model: The model with the fitted values.
    """

    model: Any
    _forward: Forward
    _datasets: Datasets
    _best: Optimum
    _laplace: _Laplace

    @classmethod
    def _of(cls, forward: Forward, datasets: Datasets, best: Optimum) -> "FitResult":
        model, laplace = _laplace(forward, datasets, best)
        return cls(model, forward, datasets, best, laplace)

    def _by_path(self, flat: Array) -> dict[str, Any]:
        return {path: _plain(v) for path, v in self._forward.coordinates.by_path(flat).items()}

    def _by_dataset(self, values: list[Any]) -> Any:
        named = {dataset.name: value for dataset, value in zip(self._datasets, values, strict=True)}
        return named.get("", named)

    @property
    def converged(self) -> Any:
        """Whether the search ended at a minimum. If not, no other number can be trusted."""
        return _plain(self._best.converged)

    @property
    def steps(self) -> Any:
        """The optimiser's steps from the best start."""
        return _plain(self._best.steps)

    @property
    def values(self) -> dict[str, Any]:
        """The fitted value at each free path."""
        return self._by_path(self._laplace.values)

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard error at each free path: infinite if nothing determines the parameter."""
        return self._by_path(self._laplace.slopes * self._laplace.spread)

    @property
    def correlation(self) -> Float[Array, "free free"]:
        """The correlations of the fitted numbers, in the order of `values`, arrays flattened."""
        covariance = self._laplace.covariance
        spread = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return covariance / (spread[..., None] * spread[..., None, :])

    @property
    def predicted(self) -> Any:
        """`predict(model)` at the best fit."""
        pairs = zip(self._datasets, self._best.at.predictions, strict=True)
        return self._by_dataset([p[..., 0].reshape(p.shape[:-2] + d.shape) for d, p in pairs])

    @property
    def noise(self) -> Any:
        """The errors' estimated "level", "autocorrelation" and "band_correlation", by band."""
        return self._by_dataset([noise_values(noise) for noise in self._best.noises])

    @property
    def log_likelihood(self) -> Any:
        return _plain(self._laplace.log_likelihood)

    @property
    def aic(self) -> Any:
        """Akaike's criterion; lower is better. A parameter counts as far as the data set it."""
        return _plain(2 * (self._laplace.unknowns - self._laplace.log_likelihood))

    @property
    def bic(self) -> Any:
        """The Bayesian information criterion, with parameters counted as in `aic`."""
        fit = self._laplace
        return _plain(jnp.log(fit.points) * fit.unknowns - 2 * fit.log_likelihood)

    def _laplace_interval(self, level: float) -> tuple[Point, Point]:
        coordinates, fit = self._forward.coordinates, self._laplace
        if fit.values.ndim > 1:
            return eqx.filter_vmap(lambda member: member._laplace_interval(level))(self)
        reach = quantile(level) * fit.spread
        # Near a bound the coordinate's spread is huge and says nothing; the value's own is sound.
        straight = ~fit.has_prior & (reach > 2) | jnp.isinf(reach)
        low, high = (
            jnp.where(
                straight,
                jnp.clip(fit.values + sign * reach * fit.slopes, *coordinates.bounds),
                coordinates.values(self._best.z + sign * reach),
            )
            for sign in (-1, 1)
        )
        return low, high

    def interval(
        self, level: float = 0.9, method: Literal["laplace", "profile"] = "laplace"
    ) -> dict[str, tuple[Any, Any]]:
        """The central interval `(low, high)` at each free path.

        "laplace" takes the posterior as normal in each parameter, or in its logarithm or logit
        if it is bounded. "profile" refits the others along each parameter, which takes longer and
        follows skewed or curved posteriors.
        """
        if method == "laplace":
            low, high = self._laplace_interval(level)
        elif method == "profile":
            names = self._forward.coordinates.names
            low, high = jnp.array([self.profile(name, level).interval for name in names]).T
        else:
            raise ValueError(f"method must be 'laplace' or 'profile', but is {method!r}.")
        lows, highs = self._by_path(low), self._by_path(high)
        return {path: (lows[path], highs[path]) for path in lows}

    def profile(self, path: str, level: float = 0.9) -> Profile:
        """The profile likelihood of one number, such as "B" or "kernel.timescale[1]"."""
        names = self._forward.coordinates.names
        if path not in names:
            raise ValueError(f"{path!r} is not a fitted number; they are {', '.join(names)}.")
        self._require_convergence("a profile")
        index = names.index(path)
        spread = float(self._laplace.spread[index])
        return profile(self._forward, self._datasets, self._best, index, spread, quantile(level))

    def derived(
        self, function: Callable[[Any], Any], level: float = 0.9, draws: int | None = None
    ) -> Estimate:
        """`function(model)`, a number or an array, with its uncertainty.

        By default that is propagated to first order. With `draws`, the function is evaluated at
        so many points of the Laplace approximation, which follows a skewed or curved quantity.
        """
        width, fit = quantile(level), (self._forward, self._best.z, self._laplace)
        function = as_function("function", function)
        if draws is None:
            value, stderr = _to_first_order(function, *fit)
            ends = (value - width * stderr, value + width * stderr)
        else:
            normals = np.random.default_rng(0).normal(
                size=(as_count("draws", draws, 2), len(fit[1]))
            )
            value, stderr, ends = _over_draws(function, *fit, jnp.asarray(normals), level)
        return Estimate(*map(_plain, (value, stderr, *ends)))

    def sample(
        self,
        key: PRNGKeyArray,
        draws: int = 1000,
        *,
        chains: int = 4,
        warmup: int = 500,
        derived: dict[str, Callable[[Any], Any]] | None = None,
        progress: bool = True,
    ) -> Any:
        """Draw from the posterior of the parameters and the noise with NUTS. Needs `jebm[bayes]`.

        The result is ArviZ's: an `InferenceData`, or from its version 1 an xarray `DataTree`.

        Args:
            key: A JAX random key.
            draws: The draws to keep from each chain.
            chains: The number of chains.
            warmup: The steps of each chain that tune the sampler and are thrown away.
            derived: Functions of the model to evaluate at every draw, by name.
            progress: Show a progress bar.
        """
        from jebm.inference.sampling import sample

        self._require_convergence("sampling")
        fit = (self._forward, self._datasets, self._best)
        return sample(*fit, as_key(key), draws, chains, warmup, derived or {}, progress)

    def _require_convergence(self, purpose: str) -> None:
        if np.ndim(self.converged):
            raise ValueError(f"This is a batch of fits, and {purpose} needs a single one.")
        if not self.converged:
            raise ValueError(f"The fit did not converge, so it is no start for {purpose}.")

    @property
    def notes(self) -> list[str]:
        """In plain words, which parameters the data do not determine, and why."""
        return diagnosis.notes(self)

    def summary(self, level: float = 0.9) -> str:
        """A table of the parameters with their intervals, followed by the `notes`."""
        return diagnosis.summary(self, level)

    def __repr__(self) -> str:
        if is_traced(self._best) or self._best.converged.ndim:
            return f"FitResult(converged={self.converged})"
        return self.summary()
