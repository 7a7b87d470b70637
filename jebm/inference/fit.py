"""`fit`: the parameters of any pytree that best explain some observations."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jebm.core.arrays import namespace, plain
from jebm.core.compiler import full_precision
from jebm.core.parameters import as_count, as_function, is_traced
from jebm.core.paths import warn_of_integers
from jebm.core.progress import progress_bar
from jebm.core.warn import warn
from jebm.inference.coordinates import Coordinates, Free, Point
from jebm.inference.errors import Errors
from jebm.inference.implicit import differentiable
from jebm.inference.lbfgs import lbfgs
from jebm.inference.linear import threads_for
from jebm.inference.noise import first_guesses
from jebm.inference.objective import (
    Data,
    Datasets,
    Forward,
    Noises,
    datasets_of,
    model_at,
)
from jebm.inference.optimize import Optimum, StartError, better, optimize
from jebm.inference.recipe import Recipe
from jebm.inference.result import FitResult, result_of

if TYPE_CHECKING:
    from optax import GradientTransformation

Starts = int | Sequence[Mapping[str, ArrayLike]]

_MOST_COLUMNS = 2000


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
    rise = coordinates.prior_residuals(first + 0.01) - coordinates.prior_residuals(first - 0.01)
    steepest = namespace(rise).maximum(abs(rise) / 0.02, np.where(coordinates.bounded, 1.0, 2.0))
    draws = np.random.default_rng(0).normal(size=(count - 1, len(first)))
    return [first, *((first + draw / steepest).astype(first.dtype) for draw in draws)]


def _usable(noises: Noises, guesses: Noises) -> Noises:
    """The noise of the best start so far, unless that start failed."""
    xp = namespace(noises, guesses)
    return jax.tree.map(lambda a, b: xp.where(xp.isfinite(a), a, b), noises, guesses)


def _avoids_jacobian(
    optimizer: object, has_penalty: bool, forward: Forward, datasets: Datasets, points: list[Point]
) -> bool:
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
            part frees every real number in it, and one such as "w[0]" one element of an array.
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
    forward = Forward.of(model, predict, penalty, coordinates, datasets, points[0])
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
        return plain(best)

    with _explaining_a_bad_start(lambda: predict(model_at(model, coordinates, points[0]))):
        best = differentiable(search, forward, datasets, points)
        if optimizer is None and forward.is_misled(best.z, best.at):
            forward = dataclasses.replace(forward, values=forward.values.by_differences())
            best = search(forward, datasets, points)
        if not is_traced(best) and not np.isfinite(best.cost):
            raise StartError("predict")
    recipe = Recipe(None if is_traced(best) else (predict, penalty))
    return result_of(model, forward, datasets, best, optimizer != "lbfgs", recipe)
