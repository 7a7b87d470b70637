"""Priors: what is believed of the free parameters before the data, as `free` gives it by path.

A prior enters a fit as further residuals, which are the parameters in its standard deviations. That
of an array may have an array of centres or spreads.

A joint prior is taken apart: each of its paths gets its marginal prior, like any other path, and
what remains is the correlation of their residuals, which a fit undoes with a Cholesky factor.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import as_numpy, namespace
from jebm.core.parameters import POSITIVE, Domain, Module, as_array, is_traced
from jebm.core.paths import element_path, numbers_under, parameter, split_index
from jebm.inference.linear import Square

Centres = Float[Array, " n"]


class Prior(Module):
    """A prior, cut off at `low` and `high`. Its leaves, if any, are its centre and its spread."""

    low: eqx.AbstractVar[float]
    high: eqx.AbstractVar[float]

    def __check_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"low must be below high, but they are {self.low} and {self.high}.")


class Uniform(Prior):
    """Bounds and nothing more. A plain `(low, high)` pair means the same; `None` is no bound."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(self, low: float | None, high: float | None) -> None:
        self.low = -math.inf if low is None else float(low)
        self.high = math.inf if high is None else float(high)


class Normal(Prior):
    """A normal prior, optionally cut off at `low` and `high`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(
        self, mean: ArrayLike, std: ArrayLike, low: float = -math.inf, high: float = math.inf
    ) -> None:
        self.mean, self.std = as_array("mean", mean), as_array("std", std)
        self.low, self.high = float(low), float(high)

    def ranges(self) -> dict[str, Domain]:
        return {"std": POSITIVE}


class LogNormal(Prior):
    """A prior under which the natural logarithm is normal about log(`median`), with `log_std`."""

    median: Float[Array, "..."]
    log_std: Float[Array, "..."]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(
        self, median: ArrayLike, log_std: ArrayLike, low: float = 0, high: float = math.inf
    ) -> None:
        self.median, self.log_std = as_array("median", median), as_array("log_std", log_std)
        self.low, self.high = max(float(low), 0.0), float(high)

    def ranges(self) -> dict[str, Domain]:
        return {"median": POSITIVE, "log_std": POSITIVE}


class JointPrior(Module):
    """A prior of several numbers, which are normal together, or whose logarithms are."""

    covariance: eqx.AbstractVar[Square]

    @property
    def centre(self) -> Centres:
        return jax.tree.leaves(self)[0]

    def __check_init__(self) -> None:
        name, (centre, covariance) = type(self).__name__, as_numpy((self.centre, self.covariance))
        if centre.ndim != 1 or covariance.shape != 2 * centre.shape or not centre.size:
            raise ValueError(
                f"A {name} needs a list of n centres and a covariance of n by n, but they have the "
                f"shapes {centre.shape} and {covariance.shape}."
            )
        if is_traced(covariance):
            return
        with np.errstate(all="ignore"):
            correlation = self._correlation
        if not (covariance.diagonal() > 0).all():
            raise ValueError(f"{name}'s covariance must have positive variances on its diagonal.")
        if not np.allclose(correlation, correlation.T, atol=1e-5):
            raise ValueError(f"{name}'s covariance must be symmetric.")
        if np.linalg.eigvalsh(correlation)[0] < 100 * np.finfo(covariance.dtype).eps:
            raise ValueError(
                f"{name}'s covariance must be positive definite, but some combination of its "
                f"numbers has no variance, or a negative one; weaken the correlations."
            )

    @property
    def _spread(self) -> Centres:
        return as_numpy(self.covariance).diagonal() ** 0.5

    @property
    def _correlation(self) -> Square:
        return as_numpy(self.covariance) / (self._spread[:, None] * self._spread[None])

    def _marginal(self, index: np.ndarray) -> Prior:
        kind = LogNormal if isinstance(self, MultivariateLogNormal) else Normal
        return kind(as_numpy(self.centre)[index], self._spread[index])

    def _of(self, index: Sequence[int]) -> Self:
        """The joint prior of some of its numbers."""
        centre, covariance = as_numpy((self.centre, self.covariance))
        return type(self)(centre[np.array(index)], covariance[np.ix_(index, index)])  # type: ignore[call-arg]


class MultivariateNormal(JointPrior):
    """A joint normal prior, which stands in `free` under a tuple of paths.

    `{("B", "D"): MultivariateNormal([2, 0.55], [[0.04, 0.01], [0.01, 0.01]])}`. The path of an
    array stands for all its elements in turn.
    """

    mean: Centres
    covariance: Square

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.mean, self.covariance = as_array("mean", mean), as_array("covariance", covariance)


class MultivariateLogNormal(JointPrior):
    """Like `MultivariateNormal`, for the natural logarithms, whose `covariance` it takes."""

    median: Centres
    covariance: Square

    def __init__(self, median: ArrayLike, covariance: ArrayLike) -> None:
        self.median = as_array("median", median)
        self.covariance = as_array("covariance", covariance)

    def ranges(self) -> dict[str, Domain]:
        return {"median": POSITIVE}


PriorLike = Prior | tuple[float | None, float | None] | None
# By path, or for a joint prior by a tuple of paths.
Priors: TypeAlias = Mapping[PyTree, PriorLike | JointPrior]
Free: TypeAlias = Sequence[str] | Priors


def as_priors(free: Free) -> Priors:
    """`free` as a dict, with `None` for a path that has no prior."""
    if isinstance(free, Mapping):
        return free
    return dict.fromkeys([free] if isinstance(free, str) else free)


def paths_of(free: Free) -> list[str]:
    """All that `free` names, with the tuples of joint priors spelled out."""
    return [path for key in as_priors(free) for path in (key if isinstance(key, tuple) else [key])]


def _elements(model: PyTree, path: str) -> dict[str, np.ndarray]:
    """The paths of the single numbers in each array under `path`, in that array's shape."""
    shapes = {found: parameter(model, found)[0].shape for found in numbers_under(model, path)}
    return {
        found: np.reshape([element_path(found, index) for index in np.ndindex(shape)], shape)
        for found, shape in shapes.items()
    }


class Correlated(NamedTuple):
    """The paths of the single numbers of a joint prior, and their correlations."""

    names: list[str]
    correlation: Square


def taken_apart(model: PyTree, free: Priors) -> tuple[dict[str, PriorLike], list[Correlated]]:
    """`free` with a marginal prior for each path of a joint one, and what those leave out."""
    singles: dict[str, PyTree] = {}
    groups = []
    for key, prior in free.items():
        if not isinstance(key, tuple) and not isinstance(prior, JointPrior):
            singles[key] = prior
            continue
        if not isinstance(prior, JointPrior):
            raise ValueError(
                f"The paths {key!r} need a jebm.MultivariateNormal or MultivariateLogNormal; give "
                f"any other prior to each path by itself."
            )
        arrays = [pair for path in paths_of([key]) for pair in _elements(model, path).items()]
        names = [str(name) for _, elements in arrays for name in elements.flat]
        if len(names) != len(prior.covariance):
            raise ValueError(
                f"The paths {key!r} hold {len(names)} numbers, but their prior is of "
                f"{len(prior.covariance)}."
            )
        correlation = prior._correlation
        # What the prior could not refuse under a trace fails the fit.
        is_symmetric = abs(correlation - correlation.T) < 1e-4
        correlation = namespace(correlation).where(is_symmetric, correlation, np.nan)
        groups.append(Correlated(names, correlation))
        first = 0
        for path, elements in arrays:
            singles[path] = prior._marginal(
                first + np.arange(elements.size).reshape(elements.shape)
            )
            first += elements.size
    if groups:
        named = [n for p in paths_of(free) for a in _elements(model, p).values() for n in a.flat]
        for name in (name for group in groups for name in group.names if named.count(name) > 1):
            raise ValueError(f"{name} stands under two priors in free; keep one of them.")
    return singles, groups


def without(priors: Priors, parts: Sequence[str]) -> dict[PyTree, PriorLike | JointPrior]:
    """The priors but for those paths. A joint one of single numbers stays for the rest of them."""

    def is_given(path: str) -> bool:
        return any(path == name or path.startswith((f"{name}.", f"{name}[")) for name in parts)

    found: dict[PyTree, PriorLike | JointPrior] = {}
    for key, prior in priors.items():
        paths = paths_of([key])
        kept = [index for index, path in enumerate(paths) if not is_given(str(path))]
        if len(kept) == len(paths):
            found[key] = prior
        elif kept:
            if not isinstance(prior, JointPrior) or len(paths) != len(prior.covariance):
                raise ValueError(
                    f"Only some of the paths {key!r} apply here, so they need a joint prior with "
                    f"one path for each number, such as 'w[0]'."
                )
            found[tuple(paths[index] for index in kept)] = prior._of(kept)
    return found


def overridden(defaults: Priors, given: Priors) -> dict[PyTree, PriorLike | JointPrior]:
    """The defaults without the paths that are `given`, and then those."""
    # A path that is given again keeps its place in the order.
    kept = without(defaults, paths_of([key for key in given if key not in defaults]))
    return kept | dict(given)


def _as_prior(name: str, prior: PriorLike) -> Prior:
    if prior is None:
        return Uniform(None, None)
    if isinstance(prior, tuple | list) and len(prior) == 2:
        try:
            return Uniform(*prior)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be (low, high) in numbers: {error}") from None
    if not isinstance(prior, Prior):
        raise ValueError(
            f"{name} must be a prior such as jebm.Normal, (low, high) or None, but is {prior!r}."
        )
    return prior


def priors_by_path(
    model: PyTree, free: Mapping[str, PriorLike], argument: str = "free"
) -> dict[str, Prior]:
    """One prior for each number. An element's own prior takes the place of its array's."""
    priors: dict[str, Prior] = {}
    for name, given in free.items():
        priors |= dict.fromkeys(
            numbers_under(model, name), _as_prior(f"{argument}[{name!r}]", given)
        )
    split = {array for array, index in map(split_index, priors) if index}
    found = {}
    for path, prior in priors.items():
        shape = parameter(model, path)[0].shape
        if any(leaf.shape not in ((), shape) for leaf in jax.tree.leaves(prior)):
            raise ValueError(f"The prior of {path} does not fit its shape {shape}.")
        if path not in split:
            found[path] = prior
            continue
        for index in np.ndindex(shape):
            shared = jax.tree.map(lambda a, index=index: a[index] if a.ndim else a, prior)
            found[element_path(path, index)] = priors.get(element_path(path, index), shared)
    return found
