"""`global_sensitivity`: which parameters an output's variance comes from, over whole ranges.

Sobol's indices compare runs that differ in one parameter. Two independent sets of quasi-random
points, A and B, are drawn from the ranges, and the model runs at A, at B, and at A with each
parameter in turn taken from B. That costs runs in proportion to the number of parameters.

Gradients at a few points cost much less. By Poincaré's inequality, a parameter's mean squared slope
bounds its total index from above, which is enough to show that it does not matter.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jebm.core.display import Displayed
from jebm.core.messages import table, warn
from jebm.core.parameters import as_count, as_function, as_key, is_traced
from jebm.core.paths import parameter
from jebm.studies.ensembles import ensemble
from jebm.studies.sensitivity import derivatives_of, element_names
from jebm.studies.spreads import Distribution, Spreads, marginals
from jebm.studies.units import unit_of

# Independent scramblings of Sobol's sequence. Their scatter is the error, which a bootstrap of
# quasi-random points would overstate.
_SCRAMBLES = 8
_FEWEST, _MOST = 256, 16384
_TOLERANCE = 0.005

Indices: TypeAlias = dict[str, float]
Samples = Float[np.ndarray, "*samples elements"]
# The outputs at A, at B, and at A with each parameter in turn from B. NaN marks a failure.
Outputs = Float[np.ndarray, "scrambles samples 2+paths"]


@dataclasses.dataclass(frozen=True, repr=False)
class GlobalSensitivity(Displayed):
    """Shares of an output's variance by path. It prints as a ranked table.

    Attributes:
        first: Sobol's first-order index: the share that the parameter explains alone.
        total: Sobol's total index: its share with all its interactions.
        bound: An upper bound of `total` from the gradients, if the output has no jump.
        first_error: The standard error of `first`.
        total_error: That of `total`.
        bound_error: That of `bound`.
        directions: The active directions, over `direction` and `parameter`: the eigenvectors of
            the mean outer product of the gradient, with each parameter (or its logarithm, under a
            `LogNormal`) in standard deviations. The coordinate `share` has the eigenvalues,
            scaled to add up to one.
        mean: The mean of the output.
        std: Its standard deviation.
        runs: The number of members for the indices.
        gradient_runs: The number of gradients.
        failed: How many of all those failed. They enter no figure.
        failures: The parameters of the members that failed, by path.
        notes: What to know before trusting the figures.
    """

    first: Indices
    total: Indices
    bound: Indices
    first_error: Indices
    total_error: Indices
    bound_error: Indices
    directions: xr.DataArray | None
    mean: float
    std: float
    runs: int
    gradient_runs: int
    failed: int
    failures: dict[str, Float[np.ndarray, "failed ..."]]
    notes: tuple[str, ...]
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    def columns(self) -> dict[str, tuple[Indices, Indices]]:
        """The figures that were computed, with their errors."""
        names = (name for name in ("first", "total", "bound") if getattr(self, name))
        return {name: (getattr(self, name), getattr(self, f"{name}_error")) for name in names}

    def ranked(self) -> list[tuple[str, float]]:
        """Each path with its total index, or without those its bound, from the largest down."""
        return sorted((self.total or self.bound).items(), key=lambda item: -item[1])

    @property
    def counts(self) -> str:
        counts = f"{self.runs} runs and {self.gradient_runs} gradients, {self.failed} failed"
        return f"The output is {self.mean:.5g} ± {self.std:.3g}, from {counts}."

    def table(self) -> str:
        """The parameters, ranked, followed by the counts of runs and the `notes`."""
        columns = self.columns()
        rows = [
            [path, *(f"{value[path]:.3f} ± {error[path]:.3f}" for value, error in columns.values())]
            for path, _ in self.ranked()
        ]
        return "\n".join([table([["parameter", *columns], *rows]), self.counts, *self.notes])

    def __repr__(self) -> str:
        return self.table()


class _Study:
    """A model whose parameters are the columns of points in the unit cube."""

    def __init__(
        self, model: PyTree, spreads: dict[str, Distribution], chunk_size: int, progress: bool
    ) -> None:
        self.model, self.spreads = model, spreads
        self.chunk_size, self.progress = chunk_size, progress
        # For each parameter, which columns are its own.
        sizes = [spread.size for spread in spreads.values()]
        self.owns = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
        self.failures = np.zeros((0, sum(sizes)))

    def values(self, shares: Samples) -> Samples:
        # No point may lie on the cube's face, where a normal quantile is infinite.
        shares = np.clip(shares, 1e-10, 1 - 1e-10)
        pairs = zip(self.spreads.values(), self.owns, strict=True)
        return np.concatenate([spread.quantiles(shares[..., own]) for spread, own in pairs], -1)

    def by_path(self, rows: Samples) -> dict[str, Float[np.ndarray, "rows ..."]]:
        pairs = zip(self.spreads.items(), self.owns, strict=True)
        return {p: rows[:, own].reshape(len(rows), *spread.shape) for (p, spread), own in pairs}

    def evaluate(self, function: Callable[[PyTree], Array], values: Samples) -> np.ndarray:
        """The vector `function(model)` at each point, or NaN."""
        rows = values.reshape(-1, values.shape[-1])
        results, ok = ensemble(
            self.model,
            function,
            self.by_path(rows),
            chunk_size=self.chunk_size,
            progress=self.progress,
        )
        passed = np.asarray(ok)
        self.failures = np.vstack([self.failures, rows[~passed]])
        if passed.mean() < 0.1:
            raise ValueError(
                f"output, or its gradient, is not finite or a run is not `ok` for "
                f"{np.sum(~passed)} of {len(rows)} members; narrow the ranges."
            )
        masked = np.where(passed[:, None], np.asarray(results, float), np.nan)
        return masked.reshape(*values.shape[:-1], -1)


def _mean(values: np.ndarray) -> np.ndarray:
    """Over scramblings and samples, without the failures."""
    counts = np.isfinite(values).sum(axis=(0, 1))
    return np.nansum(values, axis=(0, 1)) / np.where(counts, counts, np.nan)


def _variance(outputs: np.ndarray) -> float:
    if not np.nanmax(outputs) > np.nanmin(outputs):
        raise ValueError(
            "output is the same over all the ranges, so it has no variance to share out; "
            "does it use the model that it is given?"
        )
    return float(np.nanvar(outputs, ddof=1))


def _indices(outputs: Outputs) -> Float[np.ndarray, "2 paths"]:
    """The first-order indices by Saltelli's estimator, and the total ones by Jansen's."""
    outputs = outputs - np.nanmean(outputs[..., :2])
    b, change = outputs[..., 1:2], outputs[..., 2:] - outputs[..., :1]
    return np.stack([_mean(b * change), _mean(change**2) / 2]) / _variance(outputs[..., :2])


def _jackknife(estimate: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """An estimate, and its standard error from leaving out each scrambling in turn."""
    whole = estimate(*arrays)
    partial = [estimate(*(np.delete(a, i, axis=0) for a in arrays)) for i in range(_SCRAMBLES)]
    return np.stack([whole, math.sqrt(_SCRAMBLES - 1) * np.std(partial, axis=0)])


def _sequence(dimension: int, rng: np.random.Generator) -> Callable[[int], Samples]:
    """A function that gives so many further points, shared among the scramblings."""
    from scipy.stats import qmc

    if dimension > qmc.Sobol.MAXDIM:
        raise ValueError("The ranges hold too many numbers for Sobol's sequence; name fewer.")
    engines = [qmc.Sobol(dimension, rng=child) for child in rng.spawn(_SCRAMBLES)]
    return lambda count: np.stack([engine.random(count // _SCRAMBLES) for engine in engines])


def _sobol_outputs(
    study: _Study, output: Callable[[PyTree], Array], samples: int | None, rng: np.random.Generator
) -> Outputs:
    draw = _sequence(2 * study.owns.shape[1], rng)

    def further(count: int) -> Outputs:
        a, b = (study.values(half)[:, :, None] for half in np.split(draw(count), 2, axis=-1))
        points = np.concatenate([a, b, np.where(study.owns, b, a)], axis=2)
        return study.evaluate(lambda model: output(model)[None], points)[..., 0]

    outputs = further(samples or _FEWEST)
    while samples is None and (count := _SCRAMBLES * outputs.shape[1]) < _MOST:
        if _jackknife(_indices, outputs)[1].max() < _TOLERANCE:
            break
        outputs = np.concatenate([outputs, further(count)], axis=1)
    return outputs


def _slopes(
    study: _Study, output: Callable[[PyTree], Array], count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "scrambles samples 1"], Samples]:
    """The outputs and their standardised gradients."""

    def with_gradient(model: PyTree) -> Array:
        values = {path: parameter(model, path)[0] for path in study.spreads}
        derivatives, result = derivatives_of(model, output, values)
        return jnp.concatenate([result[None], *(derivatives[path].ravel() for path in values)])

    values = study.values(_sequence(study.owns.shape[1], rng)(count))
    outputs, slopes = np.split(study.evaluate(with_gradient, values), [1], axis=-1)
    pairs = zip(study.spreads.values(), study.owns, strict=True)
    scaled = [spread.standardized(values[..., own], slopes[..., own]) for spread, own in pairs]
    return outputs, np.concatenate(scaled, axis=-1)


def _directions(slopes: Samples, names: list[str]) -> xr.DataArray:
    rows = slopes[np.isfinite(slopes[..., 0])]
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
    vectors *= np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(1)[:, None], 1))
    shares = ("direction", sizes**2 / (np.sum(sizes**2) or 1.0))
    return xr.DataArray(vectors, {"parameter": names, "share": shares}, ("direction", "parameter"))


def _count(name: str, value: int) -> int:
    count = as_count(name, value, 0)
    # Sobol's points are balanced only in powers of two.
    return count and max(2 * _SCRAMBLES, 1 << (count - 1).bit_length())


def _notes(result: GlobalSensitivity, is_automatic: bool) -> list[str]:
    notes = []
    if result.failed:
        notes.append(
            f"{result.failed} of {result.runs + result.gradient_runs} members failed and are left "
            f"out, so the figures describe only the rest of the ranges; see `failures`."
        )
    error = max([0, *result.first_error.values(), *result.total_error.values()])
    if is_automatic and error > 2 * _TOLERANCE:
        notes.append(f"The indices still have errors of up to {error:.2g}; pass more samples.")
    if broken := [
        path
        for path in result.bound
        if path in result.total
        and result.total[path] - result.bound[path]
        > 0.01 + 4 * math.hypot(result.total_error[path], result.bound_error[path])
    ]:
        notes.append(
            f"The bounds of {', '.join(broken)} are below their total indices, so the output jumps "
            f"or is steep where no gradient was taken, as at a tipping point. Trust the indices."
        )
    return notes


def global_sensitivity(
    model: PyTree,
    output: Callable[[PyTree], ArrayLike],
    ranges: Spreads,
    key: PRNGKeyArray,
    *,
    samples: int | None = None,
    gradients: int = 128,
    chunk_size: int = 64,
    progress: bool = True,
) -> GlobalSensitivity:
    """Sobol's indices of `output(model)`, and the bounds and directions that its gradients give.

    The parameters are independent, and the elements of an array share one index. Members that
    fail are counted and left out, with a warning.

    Args:
        model: Any pytree.
        output: Maps a model to one number.
        ranges: From path to `(low, high)` or a prior, which is cut off where the domain ends.
        key: A JAX random key, which scrambles the quasi-random points.
        samples: The indices take samples × (paths + 2) runs. By default the samples double from
            256 to at most 16,384, until every error is below 0.005. With 0 there are no indices.
        gradients: The number of gradients. With 0 there are no bounds and no directions.
            Both counts are rounded up to a power of two, and to at least 16.
        chunk_size: As in `ensemble`.
        progress: Show progress bars on long work.
    """
    if is_traced((model, key)):
        raise ValueError("global_sensitivity cannot run under jit, vmap or grad; use ensemble.")
    study = _Study(model, marginals(model, ranges), chunk_size, progress)
    samples = None if samples is None else _count("samples", samples)
    gradients, function = _count("gradients", gradients), as_function("output", output)
    if samples == 0 and gradients == 0:
        raise ValueError("samples and gradients are both 0, so there is nothing to compute.")
    for_indices, for_bounds = np.random.default_rng(
        np.asarray(jax.random.bits(as_key(key), (4,), "uint32"))
    ).spawn(2)

    def number(model: PyTree) -> Array:
        result = function(model)
        if getattr(result, "shape", None) != () and not isinstance(result, float):
            given = getattr(result, "shape", type(result).__name__)
            raise ValueError(f"output must return one real number, not {given}.")
        return jnp.asarray(result, float)

    figures, directions, runs = {}, None, 0
    if samples != 0:
        outputs = _sobol_outputs(study, number, samples, for_indices)
        figures["first"], figures["total"] = _jackknife(_indices, outputs).swapaxes(0, 1)
        runs, independent = outputs.size, outputs[..., :2]
    if gradients:
        own, slopes = _slopes(study, number, gradients, for_bounds)
        independent = independent if runs else own
        constants = study.owns * np.concatenate([m.poincare for m in study.spreads.values()])
        figures["bound"] = _jackknife(
            lambda slopes, outputs: constants @ _mean(slopes**2) / _variance(outputs),
            slopes,
            independent,
        )
        directions = _directions(slopes, element_names(study.spreads))
    by_path = {
        name + ending: dict(zip(study.spreads, figures[name][row].tolist(), strict=True))
        if name in figures
        else {}
        for name in ("first", "total", "bound")
        for row, ending in enumerate(("", "_error"))
    }
    result = GlobalSensitivity(
        **by_path,
        directions=directions,
        mean=float(np.nanmean(independent)),
        std=math.sqrt(_variance(independent)),
        runs=runs,
        gradient_runs=gradients,
        failed=len(study.failures),
        failures=study.by_path(study.failures),
        notes=(),
        units={path: unit_of(model, path) for path in study.spreads},
    )
    for note in (notes := _notes(result, samples is None)):
        warn(note)
    return dataclasses.replace(result, notes=tuple(notes))
