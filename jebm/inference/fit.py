"""`fit`: the parameters of any pytree that best explain some observations.

A fit goes through the files of this folder in order. `coordinates` turns the free parameters and
their `priors` into one unbounded vector. `objective` traces the user's `predict` as a function of
that vector, and `errors` whitens its misfits. `search` minimises their squares with the steps of
`trust_region`, in turn with the estimate of the `noise`. `posterior` takes the uncertainty from the
Jacobian at the optimum, and `result` presents it all.

A fit can itself be differentiated, in the data or in anything that `predict` reads. That derivative
does not go through the search. At the optimum the gradient of the cost is zero, and so is a like
condition on the noise. By the implicit function theorem, one linear solve then says how the optimum
must move to keep them zero.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import as_numpy, full_precision, namespace
from jebm.core.messages import progress_bar, warn
from jebm.core.parameters import Scalar, as_count, as_function, is_traced
from jebm.core.paths import warn_of_integers
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.errors import Errors
from jebm.inference.linear import Square, decompose, one_at_a_time, threads_for
from jebm.inference.noise import first_guesses, noise_condition
from jebm.inference.objective import (
    Data,
    Datasets,
    Forward,
    Linearization,
    Noises,
    datasets_of,
    localize,
    model_at,
    whiten,
)
from jebm.inference.priors import Free
from jebm.inference.result import FitResult, Recipe, result_of
from jebm.inference.search import Optimum, StartError, better, lbfgs, optimize
from jebm.staging.derivatives import keeping_rules, with_forward_mode

if TYPE_CHECKING:
    from optax import GradientTransformation

Starts = int | Sequence[Mapping[str, ArrayLike]]
# The coordinates, and then the noise's.
AllUnknowns = Float[Array, " unknowns"]
Inputs = tuple[Forward, Datasets]

# A Jacobian with more columns than this may fill the memory.
_MOST_COLUMNS = 2000
_STUCK = (
    "A parameter was not fitted, since JAX's derivative in it is NaN, or zero although the "
    "prediction depends on it. Only the search by Levenberg-Marquardt turns to finite differences."
)


@one_at_a_time
def _inverse(matrix: Square) -> Square:
    """A pseudo-inverse whose rank does not depend on the units of the unknowns."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    rows = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    parts = decompose(rows[:, None] * matrix)
    return parts.root @ parts.left.T * rows[None]


@eqx.filter_jit
@full_precision()
def _change_of_optimum(inputs: Inputs, tangents: PyTree, best: Optimum) -> Optimum:
    """How the optimum moves so that the conditions that define it stay zero."""
    unknowns, unravel = ravel_pytree((best.z, best.noises))
    forward, datasets = inputs
    effective = localize(datasets, best.noises, best.at, forward.coordinates, best.z).effective

    def state(
        unknowns: AllUnknowns, inputs: Inputs
    ) -> tuple[AllUnknowns, tuple[Linearization, Scalar]]:
        (z, noises), (forward, datasets) = unravel(unknowns), inputs
        function = with_forward_mode(forward.values.function, z)
        at = forward.split(function(z), jax.jacfwd(function)(z))
        whitened = whiten(datasets, noises, at)
        gradient = whitened.system[:, 0] @ whitened.system[:, 1:]
        noise = noise_condition(datasets, noises, at, forward.coordinates, z)
        return ravel_pytree((gradient, noise))[0], (at, whitened.cost)

    slopes = keeping_rules(jax.jacfwd(lambda *point: state(*point)[0]))(unknowns, inputs)
    # A coordinate without effect stays where it is.
    moving = jnp.ones(len(unknowns), bool).at[: len(effective)].set(effective)
    push = eqx.filter_jvp(lambda inputs: state(unknowns, inputs)[0], (inputs,), (tangents,))[1]
    push = jnp.zeros_like(unknowns) if push is None else push
    # Away from a minimum the conditions do not hold, and there is no derivative to give.
    change = (
        -(_inverse(slopes * jnp.outer(moving, moving)) * jnp.where(best.converged, 1.0, jnp.nan))
        @ push
    )
    at, cost = eqx.filter_jvp(state, (unknowns, inputs), (change, tangents))[1][1]
    return Optimum(*unravel(change), at, cost, None, None, None, None)  # type: ignore[call-arg]


def _with_derivative(
    search: Callable[[Forward, Datasets, list[Point]], Optimum],
    forward: Forward,
    datasets: Datasets,
    starts: list[Point],
) -> Optimum:
    """The result of `search`, with derivatives in the data and in all that `forward` holds."""

    @eqx.filter_custom_jvp
    def optimum(inputs: Inputs, starts: list[Point]) -> Optimum:
        return search(*inputs, starts)

    @optimum.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Optimum, Optimum]:
        best = optimum(*primals)
        return best, _change_of_optimum(primals[0], tangents[0], best)

    if is_traced((forward, datasets, starts)):
        return optimum((forward, datasets), starts)
    return search(forward, datasets, starts)


@contextlib.contextmanager
def _explaining_a_bad_start(predict_at_start: Callable[[], Data]) -> Iterator[None]:
    """Under a fit's trace a bad value can only spoil the run. A plain call says what it is."""
    try:
        yield
    except StartError as error:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                predict_at_start()
        except ValueError as cause:
            raise ValueError(f"{error} There, {cause}") from None
        raise ValueError(str(error)) from None


def _starting_points(coordinates: Coordinates, model: PyTree, starts: Starts) -> list[Point]:
    first = coordinates.point(model, {})
    if isinstance(starts, Sequence) and all(isinstance(start, Mapping) for start in starts):
        return [first, *(coordinates.point(model, start) for start in starts)]
    if (count := as_count("starts", starts)) == 1:
        return [first]
    # Spread as the prior is, but no further than a factor e, or half of an unbounded value.
    above, below = (coordinates.marginal_residuals(first + step) for step in (0.01, -0.01))
    rise = above - below
    steepest = namespace(rise).maximum(abs(rise) / 0.02, np.where(coordinates.bounded, 1.0, 2.0))
    draws = np.random.default_rng(0).normal(size=(count - 1, len(first)))
    return [first, *((first + draw / steepest).astype(first.dtype) for draw in draws)]


def _usable(noises: Noises, guesses: Noises) -> Noises:
    """The noise of the best start so far, unless that start failed."""
    xp = namespace(noises, guesses)
    return jax.tree.map(lambda a, b: xp.where(xp.isfinite(a), a, b), noises, guesses)


def _is_stuck(forward: Forward, best: Optimum, starts: list[Point]) -> bool:
    if is_traced(best):
        return False
    # L-BFGS keeps no Jacobian, so the test takes a program more. Only what never moved needs it.
    if best.at.priors.shape[1] == 1 and not (np.array(starts) == best.z).any():
        return False
    return bool(np.isfinite(best.cost)) and forward.is_misled(best.z, best.at)


def _avoids_jacobian(
    optimizer: object, has_penalty: bool, forward: Forward, datasets: Datasets, points: list[Point]
) -> bool:
    """Whether to search with L-BFGS, because that is asked for or the Jacobian is too large."""
    obstacle = ""
    if is_traced((forward, datasets, points)):
        obstacle = "cannot run under jit, vmap or grad"
    elif jax.tree.leaves(first_guesses(datasets)):
        obstacle = "estimates no errors, so it needs sigma for all data, and no errors="
    if optimizer == "lbfgs" and obstacle:
        raise ValueError(f"optimizer='lbfgs' {obstacle}.")
    is_large = len(points[0]) > _MOST_COLUMNS
    if optimizer == "lbfgs" or (is_large and optimizer is None and has_penalty and not obstacle):
        return True
    if is_large:
        warn(
            f"This fit forms a Jacobian of {len(points[0])} columns, which may fill the memory; "
            f"optimizer='lbfgs' forms none{obstacle and ', but it '}{obstacle}."
        )
    return False


@full_precision()
def fit(
    model: PyTree,
    predict: Callable[[PyTree], Data],
    observed: Data,
    free: Free,
    sigma: Data | None = None,
    *,
    errors: Errors | Mapping[str, Errors] | None = None,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    optimizer: "GradientTransformation | Literal['lbfgs'] | None" = None,
    starts: Starts = 1,
    max_steps: int | None = None,
    progress: bool = True,
) -> FitResult:
    """Fit the `free` parameters of `model` so that `predict(model)` matches `observed`.

    Parameters that jebm's objects require to be positive or within a range stay there, and no
    point is accepted at which a run fails. Under `jax.vmap` or `jax.jit` the whole fit is one
    compiled program, with the same result. The Jacobian is JAX's, with any derivative rules of
    your own. The fit's derivative, in the data or in anything else, is that of the optimum.

    Args:
        model: Any pytree. Its values are the first start.
        predict: Maps a model to an array shaped like `observed`.
        observed: The data, with NaN where they are missing. For several data sets, a dict of
            arrays; `predict` then returns such a dict, and `sigma` and `errors` may be dicts.
        free: Paths, or a dict from path to a prior, to `(low, high)` or to `None`. The path of a
            part frees every real number in it, and one such as "w[0]" one element of an array. A
            joint prior, such as `MultivariateNormal`, stands under a tuple of paths.
        sigma: The known standard error of each point. Without it and without `errors`, one level
            is estimated for each data set.
        errors: `WhiteErrors` or `AR1Errors`, whose level and correlations are estimated.
        penalty: Maps a model to further residuals, whose squares count like those of the data.
        optimizer: An optax optimiser, or "lbfgs", which forms no Jacobian, needs `sigma`, gives no
            errors and cannot be traced. By default Levenberg-Marquardt, or "lbfgs" where that
            is possible for more than 2,000 free numbers with a `penalty`.
        starts: The number of starts, scattered reproducibly around the model's values; or a list
            of further starts, each a dict from path to value. The best optimum is returned.
        max_steps: The limit for each start: by default 500, or 5,000 with another optimiser.
        progress: Show a progress bar if the fit takes more than a second.
    """
    if optimizer not in (None, "lbfgs") and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be 'lbfgs' or like optax.adam(0.05), not {optimizer!r}.")
    max_steps = None if max_steps is None else as_count("max_steps", max_steps)
    datasets = datasets_of(observed, sigma, errors)
    coordinates = Coordinates.of(model, free)
    warn_of_integers(coordinates.left_out)
    points = _starting_points(coordinates, model, starts)
    predict = as_function("predict", predict)
    penalty = None if penalty is None else as_function("penalty", penalty)
    forward = Forward.of(model, predict, penalty, coordinates, datasets, points)
    if _avoids_jacobian(optimizer, penalty is not None, forward, datasets, points):
        optimizer = "lbfgs"
    limit = max_steps or (500 if optimizer is None else 5000)

    def search(forward: Forward, datasets: Datasets, points: list[Point]) -> Optimum:
        def from_start(index: int, noises: Noises) -> Optimum:
            def report(steps: int, cost: float) -> None:
                bar.set_postfix_str(f"start {index + 1}/{len(points)}, cost {cost:.6g}", False)
                bar.update(steps)

            if isinstance(optimizer, str):
                return lbfgs(forward, datasets, points[index], limit, report)
            return optimize(forward, datasets, points[index], noises, optimizer, limit, report)

        with progress_bar(progress, "fitting") as bar, threads_for(len(points[0])):
            guesses = first_guesses(datasets)
            best = from_start(0, guesses)
            for index in range(1, len(points)):
                best = better(best, from_start(index, _usable(best.noises, guesses)))
        return as_numpy(best)

    with _explaining_a_bad_start(lambda: predict(model_at(model, coordinates, points[0]))):
        best = _with_derivative(search, forward, datasets, points)
        if optimizer is None and forward.is_misled(best.z, best.at):
            forward = forward.by_differences()
            best = search(forward, datasets, points)
        elif optimizer is not None and _is_stuck(forward, best, points):
            warn(_STUCK)
            best = best._replace(converged=np.zeros_like(best.converged))  # type: ignore[arg-type]
        if not is_traced(best) and not np.isfinite(best.cost):
            raise StartError("predict")
    recipe = Recipe(None if is_traced(best) else (predict, penalty))
    return result_of(model, forward, datasets, best, optimizer != "lbfgs", recipe)
