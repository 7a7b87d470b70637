"""`FitResult`, which answers every question about a fit.

A result is a pytree of the fitted model, the traced `predict`, the data, the optimum and Laplace's
approximation there, so `jax.vmap(fit)` gives a batch of results. Most methods only read these.

`profile` and `sample` evaluate the model again. Traced functions do not survive pickling, so a
`Recipe` keeps the user's own to trace them again.

The functions at the end give the rest of jebm what it needs of a result's private parts.
"""

import dataclasses
import math
import os
import pickle
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jebm.core.arrays import as_numpy, namespace
from jebm.core.display import BatchError, Displayed, views
from jebm.core.parameters import (
    Scalar,
    as_count,
    as_function,
    as_key,
    default,
    is_traced,
    was_given,
)
from jebm.core.paths import replace
from jebm.inference import report, smc
from jebm.inference.density import Density, log_density, require_distinct_names
from jebm.inference.errors import noise_values
from jebm.inference.objective import Datasets, Forward
from jebm.inference.posterior import (
    LEVEL,
    Laplace,
    OfPoint,
    Posterior,
    Quantity,
    at_each,
    estimate,
    laplace,
    of_point,
    quantile,
)
from jebm.inference.profile import Profile, profile
from jebm.inference.report import FitReport, Linearized, Marginal, Match, marginals_of
from jebm.inference.search import Optimum
from jebm.staging.capture import Captured

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

# A plain number for one fit, and an array for an array, for a batch or under a trace.
Reported: TypeAlias = float | Array
Functions = tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree] | None]

_CHAINS, _WARMUP = default(4), default(500)
# With so many weighted draws, the end of a 90% interval is off by a tenth of a standard error.
_WEIGHTED = 1023
_DROPPED = "Pickling drops a fit's traced functions, and {}; fit again from its `model`."


class Recipe:
    """`predict` and `penalty`, or their pickle, or `None` if they have none.

    All recipes are equal, so that they are no part of the key of a compiled program.
    """

    def __init__(self, functions: Functions | bytes | None = None) -> None:
        self._functions = functions

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe)

    def __deepcopy__(self, memo: dict[int, object]) -> "Recipe":
        return self

    def __reduce__(self) -> tuple[type["Recipe"], tuple[bytes | None]]:
        # As bytes, they let the result open where its functions are not defined.
        if isinstance(self._functions, bytes | None):
            return Recipe, (self._functions,)
        import cloudpickle  # It keeps lambdas, and a notebook's functions with what they read.

        try:
            return Recipe, (cloudpickle.dumps(self._functions),)
        except Exception:  # An object's own reduction may raise anything.
            return Recipe, (None,)

    def forward(self, model: PyTree, old: Forward, datasets: Datasets, best: Optimum) -> Forward:
        """The functions traced again, once they are known to compute what they did in the fit."""
        if (functions := self._functions) is None:
            raise ValueError(
                _DROPPED.format("predict or penalty reads something that has no pickle")
            )
        try:
            predict, penalty = (
                pickle.loads(functions) if isinstance(functions, bytes) else functions
            )
        except (AttributeError, ImportError) as error:
            raise ValueError(_DROPPED.format(f"they are not defined here ({error})")) from error
        forward = Forward.of(model, predict, penalty, old.coordinates, datasets, [best.z])
        forward = forward.by_differences() if old.values.mode == "differences" else forward
        # L-BFGS keeps no derivatives.
        at = (forward.linearize if best.at.priors.shape[1] > 1 else forward.evaluate)(best.z)
        pairs = zip(*map(jax.tree.leaves, (at, best.at)), strict=True)
        if not all(_agree(np.asarray(now), np.asarray(then)) for now, then in pairs):
            raise ValueError(_DROPPED.format("predict or penalty computes other values now"))
        return forward


def _agree(now: np.ndarray, then: np.ndarray) -> bool:
    if now.shape != then.shape:
        return False
    slack = np.finfo(then.dtype).eps ** 0.5 * np.abs(np.nan_to_num(then)).max(initial=0)
    return np.allclose(now, then, rtol=0, atol=slack, equal_nan=True)


class Estimate(NamedTuple):
    """A derived quantity with its standard error and the ends of its interval."""

    value: Reported
    stderr: Reported
    low: Reported
    high: Reported


def _plain(array: Array) -> PyTree:
    return array.item() if array.ndim == 0 and not is_traced(array) else jax.device_put(array)


def _as_leaf(leaf: PyTree) -> PyTree:
    return np.asarray(leaf) if isinstance(leaf, np.generic) else leaf


class FitResult(eqx.Module, Displayed):
    """The best fit and its uncertainty. Printing it gives `summary()`.

    Attributes:
        model: The model with the fitted values.
    """

    model: PyTree
    _forward: Forward
    _datasets: Datasets
    _best: Optimum
    _errors: Laplace | None
    # Sets the numbers of a model that follow from the free ones.
    _complete: Callable[[PyTree], PyTree] | None = eqx.field(static=True, default=None)
    _recipe: Recipe = eqx.field(static=True, default=Recipe())

    @property
    def has_errors(self) -> bool:
        """False after L-BFGS. Whatever needs the Laplace approximation then raises an error."""
        return self._errors is not None

    @property
    def _laplace(self) -> Laplace:
        if self._errors is None:
            raise ValueError(report.NO_ERRORS)
        return self._errors

    def _whole_forward(self) -> Forward:
        """That of the fit, or after pickling the same traced again."""
        function = self._forward.values.function
        if not isinstance(function, Captured) or function.is_whole:
            return self._forward
        return self._recipe.forward(self.model, self._forward, self._datasets, self._best)

    def _of_point(self, name: str, function: Quantity) -> OfPoint:
        coordinates = self._forward.coordinates
        return of_point(as_function(name, function), self.model, coordinates, self._complete)

    def _by_path(self, flat: Array) -> dict[str, Reported]:
        return {path: _plain(v) for path, v in self._forward.coordinates.by_path(flat).items()}

    def _by_dataset(self, values: list[PyTree]) -> PyTree:
        named = {dataset.name: value for dataset, value in zip(self._datasets, values, strict=True)}
        return named.get("", named)

    @property
    def converged(self) -> bool | Array:
        """Whether the search ended at a minimum. If not, no other number can be trusted."""
        return _plain(self._best.converged)

    @property
    def steps(self) -> int | Array:
        """The optimiser's steps from the best start."""
        return _plain(self._best.steps)

    @property
    def values(self) -> dict[str, Reported]:
        """The fitted value at each free path."""
        if self._errors is None:
            return self._by_path(self._forward.coordinates.values(self._best.z))
        return self._by_path(self._laplace.posterior.values)

    @property
    def stderr(self) -> dict[str, Reported]:
        """The standard error at each free path: infinite if nothing determines the parameter."""
        return self._by_path(self._laplace.posterior.stderr)

    @property
    def correlation(self) -> Float[Array, "free free"]:
        """The correlations of the fitted numbers, in the order of `values`, arrays flattened.

        `to_dataframe("correlation")` gives them with their labels.
        """
        return jax.device_put(self._laplace.posterior.correlation)

    @property
    def predicted(self) -> Array | dict[str, Array]:
        """`predict(model)` at the best fit."""
        pairs = zip(self._datasets, self._best.at.predictions, strict=True)
        values = [p[..., : math.prod(d.shape), 0].reshape(p.shape[:-2] + d.shape) for d, p in pairs]
        return self._by_dataset(jax.device_put(values))

    @property
    def noise(self) -> dict[str, Array] | dict[str, dict[str, Array]]:
        """The errors' estimated "level", "autocorrelation" and "band_correlation", by band."""
        return self._by_dataset([noise_values(noise) for noise in self._best.noises])

    @property
    def log_likelihood(self) -> Reported:
        return _plain(self._laplace.log_likelihood)

    @property
    def aic(self) -> Reported:
        """Akaike's criterion; lower is better. A parameter counts as far as the data set it."""
        return _plain(2 * (self._laplace.unknowns - self._laplace.log_likelihood))

    @property
    def bic(self) -> Reported:
        """The Bayesian information criterion, with parameters counted as in `aic`."""
        fit = self._laplace
        return _plain(namespace(fit).log(fit.points) * fit.unknowns - 2 * fit.log_likelihood)

    def interval(
        self, level: float = 0.9, method: Literal["laplace", "profile"] = "laplace"
    ) -> dict[str, tuple[Reported, Reported]]:
        """The central interval `(low, high)` at each free path.

        "laplace" takes the posterior as normal in each parameter, or in its logarithm or logit
        if it is bounded. "profile" refits the others along each parameter, which takes longer and
        follows skewed or curved posteriors.
        """
        if method == "laplace":
            low, high = self._laplace.posterior.interval(level)
        elif method == "profile":
            names = self._forward.coordinates.names
            low, high = np.array([self.profile(name, level).interval for name in names]).T
        else:
            raise ValueError(f"method must be 'laplace' or 'profile', but is {method!r}.")
        lows, highs = self._by_path(low), self._by_path(high)
        return {path: (lows[path], highs[path]) for path in lows}

    def profile(self, path: str, level: float = 0.9) -> Profile:
        """The profile likelihood of one number, such as "B" or "kernel.timescale[1]"."""
        names = self._forward.coordinates.names
        if path not in names:
            raise ValueError(f"{path!r} is not a fitted number; they are {', '.join(names)}.")
        require_convergence(self, "a profile")
        index = names.index(path)
        spread = float(self._laplace.posterior.spread[index])
        forward = self._whole_forward()
        return profile(forward, self._datasets, self._best, index, spread, quantile(level))

    def derived(self, function: Quantity, level: float = 0.9, draws: int | None = None) -> Estimate:
        """`function(model)`, a number or an array, with its uncertainty.

        By default that is propagated to first order. With `draws`, the function is evaluated at
        so many points of the Laplace approximation, which follows a skewed or curved quantity.
        The error is infinite only if the function depends on something that is not determined.
        """
        if self._laplace.posterior.z.ndim > 1:
            return eqx.filter_vmap(lambda member: member.derived(function, level, draws))(self)
        quantity = self._of_point("function", function)
        return Estimate(*map(_plain, estimate(quantity, self._laplace, level, draws)))

    def log_density(self, values: Mapping[str, ArrayLike]) -> Scalar:
        """The log posterior density of `values` by path, up to a constant, for other samplers.

        What is left out keeps its fitted value. The noise's numbers may be given too, under the
        names that `sample` uses, such as "noise.level". It is −∞ beyond a bound and where a run
        fails, and it may be jitted, mapped and differentiated.
        """
        if np.ndim(self.converged):
            raise ValueError("This is a batch of fits, and a density needs a single one.")
        return log_density(self._whole_forward(), self._datasets, self._best, values)

    def _density(self, purpose: str, *, hold_noise: bool) -> Density:
        require_convergence(self, purpose)
        fit = self._whole_forward(), self._datasets, self._best, self._laplace
        return Density.of(*fit, hold_noise)

    def sample(
        self,
        key: PRNGKeyArray,
        draws: int = 1000,
        method: Literal["nuts", "smc"] = "nuts",
        *,
        chains: int = _CHAINS,
        warmup: int = _WARMUP,
        derived: dict[str, Quantity] | None = None,
        progress: bool = True,
    ) -> "InferenceData | DataTree":
        """Draw from the exact posterior of the parameters and the noise.

        The result is laid out for ArviZ, with the groups "posterior", "sample_stats" and
        "log_likelihood". It is an xarray `DataTree`, or an `InferenceData` if you have ArviZ 0.x.

        Args:
            key: A JAX random key.
            draws: The draws to keep from each chain.
            method: "nuts" needs `jebm[bayes]`. "smc", sequential Monte Carlo from Laplace's
                approximation, needs no extra and is far quicker if that is roughly right. It gives
                the worth of its draws as `attrs["effective_size"]`.
            chains: The number of chains. For "smc" they are separate runs, by default one.
            warmup: The steps of each NUTS chain that tune the sampler and are thrown away.
            derived: Functions of the model to evaluate at every draw, by name.
            progress: Show a progress bar.
        """
        if method not in ("nuts", "smc"):
            raise ValueError(f"method must be 'nuts' or 'smc', but is {method!r}.")
        chains = 1 if method == "smc" and not was_given(chains) else chains
        job = as_key(key), as_count("draws", draws), as_count("chains", chains)
        functions = {name: self._of_point(name, f) for name, f in (derived or {}).items()}
        density = self._density("sampling", hold_noise=False)
        require_distinct_names(self._forward, self._datasets, functions)
        if method == "nuts":
            from jebm.inference import nuts

            return nuts.sample(density, *job, as_count("warmup", warmup, 20), functions, progress)
        if was_given(warmup):
            raise ValueError("method='smc' has no warm-up; leave warmup out.")
        posterior = as_numpy(self._laplace.posterior)
        is_open = np.isinf(posterior.spread) & np.isinf(np.subtract(*posterior.coordinates.bounds))
        for name in np.array(posterior.coordinates.names)[is_open]:
            raise ValueError(f"{name} is not determined, so it cannot be drawn; give it a prior.")
        return smc.sample(density, *job, functions, progress)

    @property
    def notes(self) -> list[str]:
        """In plain words, which parameters the data do not determine, and why."""
        notes = report.notes(self._forward.coordinates, self._best, self._errors)
        return notes + [report.BY_DIFFERENCES] * (self._forward.values.mode == "differences")

    def summary(self, level: float = 0.9) -> str:
        """A table of the parameters with their intervals, followed by the `notes`."""
        notes = self.notes
        status = f"Converged in {self.steps} steps." if self.converged else notes.pop(0)
        if self._errors is None:
            return "\n".join([status, report.range_table(self.values), *notes])
        table = report.parameter_table(marginals_by_name(self, level), level=level)
        return "\n".join([status, table.text(), *notes])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.nc and result.png. `load_fit_result` opens the folder."""
        views().save_result(self, folder)

    def __repr__(self) -> str:
        if is_traced(self._best) or self._best.converged.ndim:
            return f"FitResult(converged={self.converged})"
        return self.summary()


def result_of(
    model: PyTree,
    forward: Forward,
    datasets: Datasets,
    best: Optimum,
    has_errors: bool,
    recipe: Recipe,
) -> FitResult:
    fit = laplace(forward.coordinates, datasets, best) if has_errors else None
    values = forward.coordinates.values(best.z) if fit is None else fit.posterior.values
    fitted = replace(model, forward.coordinates.by_path(values))
    # NumPy's scalars become arrays, which is what a file of leaves gives back.
    forward, datasets, best, fit = jax.tree.map(_as_leaf, (forward, datasets, best, fit))
    return FitResult(fitted, forward, datasets, best, fit, _recipe=recipe)


def weighted_estimate(result: FitResult, function: Quantity) -> Estimate:
    """Like `derived` for a list of numbers, but by weighted draws of the exact posterior.

    The noise is held as fitted. The value is that of the best fit, and a draw at which the function
    fails is left out.
    """
    density = result._density("an interval", hold_noise=True)
    quantity = result._of_point("function", function)
    table, all_weights = smc.weighted_values(density, quantity, result._best.z, _WEIGHTED)
    columns = []
    for best, *rest in table.T:
        good = np.isfinite(rest) & (all_weights > 0)
        values, weights = np.array(rest)[good], all_weights[good]
        if not weights.sum() > 0.5:
            columns.append([best, np.nan, np.nan, np.nan])
            continue
        ends = smc.weighted_quantiles(values, weights, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
        columns.append([best, np.cov(values, aweights=weights) ** 0.5, *ends])
    return Estimate(*np.array(columns).T)


def prior_interval(result: FitResult, function: Quantity, draws: int) -> Float[np.ndarray, "2 ..."]:
    """That of `function(model)` under each number's own prior. One without any stays as fitted."""
    own: PyTree = Marginal._make(
        map(np.array, zip(*marginals_by_name(result).values(), strict=True))
    )
    steps = own.prior_spread * np.random.default_rng(0).normal(size=(draws + 1, len(own.value)))
    with np.errstate(all="ignore"):
        values = np.where(
            own.prior_is_logarithmic, own.prior_center * np.exp(steps), own.prior_center + steps
        )
        points: PyTree = as_numpy(result._forward.coordinates).at_values(values)
    z = np.asarray(result._best.z)
    points = np.where(np.isfinite(points), points, z).astype(z.dtype)
    found = at_each(result._of_point("function", function), points)
    return np.nanquantile(found, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)


def posterior_of(result: FitResult) -> Posterior | None:
    """In NumPy's arrays, or `None` if the fit has no errors."""
    return None if result._errors is None else as_numpy(result._errors.posterior)


def linearized_data(result: FitResult) -> dict[str, Linearized]:
    """Each data set by its name. A fit that did not converge gives the model no errors."""
    best, fit = result._best, posterior_of(result) if result.converged else None
    parts = zip(result._datasets, best.at.predictions, best.noises, strict=True)
    return {data.name: Linearized.of(data, system, noise, fit) for data, system, noise in parts}


def marginals_by_name(result: FitResult, level: float | None = LEVEL) -> dict[str, Marginal]:
    coordinates, posterior = result._forward.coordinates, posterior_of(result)
    values = coordinates.values(result._best.z) if posterior is None else posterior.values
    return marginals_of(coordinates, np.asarray(values), posterior, level)


def report_of(
    result: FitResult, unit_of: Callable[[PyTree, str], str], with_intervals: bool = True
) -> FitReport:
    if is_traced(result) or np.ndim(result.converged):
        raise BatchError("This is a batch of fits, or a traced one; pick a single concrete fit.")
    coordinates, posterior = result._forward.coordinates, posterior_of(result)
    marginals = marginals_by_name(result, LEVEL if with_intervals else None)
    units = [
        unit
        for axis in coordinates.axes
        for unit in [unit_of(result.model, axis.path)] * math.prod(axis.shape)
    ]
    tables = zip(result._datasets, linearized_data(result).values(), strict=True)
    return FitReport(
        converged=bool(result.converged),
        steps=int(result.steps),
        shapes={axis.path: axis.shape for axis in coordinates.axes},
        marginals=marginals,
        units=dict(zip(marginals, units, strict=True)),
        correlation=None if posterior is None else np.asarray(posterior.correlation),
        matches={d.name: Match(*(a.reshape(d.shape) for a in t.match())) for d, t in tables},
        notes=result.notes,
    )


def completed(result: FitResult, complete: Callable[[PyTree], PyTree]) -> FitResult:
    """The result for a model in which `complete` sets some numbers from the free ones."""
    return dataclasses.replace(result, model=complete(result.model), _complete=complete)


def without_completion(result: FitResult) -> FitResult:
    """For a derived quantity that sets those numbers itself."""
    return dataclasses.replace(result, _complete=None)


def completion_of(result: FitResult) -> Callable[[PyTree], PyTree]:
    """The function that sets those numbers of a model that follow from the free ones."""
    return result._complete or (lambda model: model)


def with_likelihood(result: FitResult, log_likelihood: float) -> FitResult:
    """The result of a fit whose weights were not the errors by which it is to be judged."""
    return eqx.tree_at(lambda r: r._laplace.log_likelihood, result, np.asarray(log_likelihood))


def require_convergence(result: FitResult, purpose: str) -> None:
    if np.ndim(result.converged):
        raise ValueError(f"This is a batch of fits, and {purpose} needs a single one.")
    if not result.has_errors:
        raise ValueError(report.NO_ERRORS)
    if not result.converged:
        raise ValueError(f"The fit did not converge, so it is no start for {purpose}.")
