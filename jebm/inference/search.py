"""The search for the best fit from one start.

`optimize` has three loops, one inside the other:

1. The innermost minimises the sum of squares with the noise held fixed. By default it is
   Levenberg-Marquardt: `trust_region` proposes a point, the model is linearised there, and
   `trust_region` judges it. An optax optimiser may take its place. That runs in compiled chunks,
   and after each the same test of convergence is applied to the best point so far.
2. The next estimates the noise from the residuals and minimises again, until the noise settles.
   While the noise still moves, so does the minimum, which is then sought only roughly.
3. The outermost looks at the end. If a parameter got lost at a bound or towards infinity, or two
   terms merged, it searches once more from `trust_region.second_start` and keeps the better end.

Each is a `loop`: in Python for a plain fit, where only the model is compiled, in a `Forward`, and a
`lax.while_loop` under a trace, with the same steps.

`lbfgs` stands apart. It is for thousands of numbers, whose Jacobian would not fit in memory. It
gives reverse-mode gradients to SciPy's L-BFGS, needs known errors, and cannot be traced.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jebm.core.arrays import as_numpy, choose, loop, namespace
from jebm.core.parameters import Scalar, ScalarLike, is_traced
from jebm.inference import trust_region
from jebm.inference.coordinates import Coordinates, Mask, Point
from jebm.inference.noise import estimate_noise, flattened
from jebm.inference.objective import (
    Datasets,
    Forward,
    Linearization,
    Noises,
    localize,
    whiten,
)
from jebm.inference.trust_region import FAIRLY_NEAR, NEAR, Count, Flag, Search
from jebm.staging.capture import call_compiled, capture

if TYPE_CHECKING:
    from optax import GradientTransformation

# Is told the number of new steps, and the cost after them.
Progress = Callable[[int, float], None]
PlainPoint = Float[np.ndarray, " coordinates"]
Evaluate = Callable[[PlainPoint], tuple[float, PlainPoint]]

# The most estimates of the noise, and the change in its coordinates at which it has settled.
_MOST_ROUNDS, _SETTLED = 30, 2e-3
# The fewest steps of an optax optimiser between two tests of convergence.
_OPTAX_CHUNK = 50
# L-BFGS has converged once so many steps together gain less than this share of the cost.
_WINDOW, _GAIN = 10, 1e-4
# The past steps from which it estimates the curvature.
_MEMORY = 30


class StartError(Exception):
    def __init__(self, subject: str) -> None:
        super().__init__(
            f"{subject} is not finite at the starting values, or its run is not `ok`; "
            f"start elsewhere."
        )


class Optimum(NamedTuple):
    """The end of a search.

    Attributes:
        blocked: Whether the model is invalid where the search wanted to go on.
        merged: Whether parameters that had distinct effects at the start have the same one here.
    """

    z: Point
    noises: Noises
    at: Linearization
    cost: Scalar
    converged: Flag
    blocked: Flag
    merged: Flag
    steps: Count


def levenberg_marquardt(
    forward: Forward,
    datasets: Datasets,
    start: Optimum,
    max_steps: int,
    report: Progress,
    moving: Mask | None = None,
    slack: ScalarLike = 0.0,
) -> Optimum:
    """Minimise over the `moving` coordinates with the noise held fixed.

    It stops early, as converged, once its next step promises less than a step of `slack` standard
    errors would gain near a minimum. That is also so on a plateau, far from any.
    """
    coordinates, noises = forward.coordinates, start.noises
    chart = coordinates.chart
    moved = namespace(start).ones(len(start.z), bool) if moving is None else moving

    def body(state: tuple[Search, Linearization]) -> tuple[Search, Linearization]:
        search, best = state
        at = forward.linearize(search.trial)
        found = localize(datasets, noises, at, coordinates, search.trial)
        search, accepted = trust_region.advance(search, found, chart, moved)
        if not is_traced(search):
            report(1, float(search.local.cost))
        return search, choose(accepted, at, best)

    def will_do(search: Search) -> Flag:
        return abs(search.promise) < slack**2 * (search.local.system[:, 0] ** 2).mean()

    def going(state: tuple[Search, Linearization]) -> Flag:
        search = state[0]
        return ~search.stopped & ~will_do(search) & (start.steps + search.steps < max_steps)

    local = localize(datasets, noises, start.at, coordinates, start.z)
    search, at = loop(going, body, (trust_region.begin(start.z, local, chart, moved), start.at))
    flags = (search.converged & search.stopped) | will_do(search), search.blocked, start.merged
    return Optimum(search.z, noises, at, search.local.cost, *flags, start.steps + search.steps)


class _Descent(NamedTuple):
    z: Point
    optimizer_state: PyTree
    best_z: Point
    best_cost: Scalar
    steps: Count


def _descend(
    optimizer: "GradientTransformation",
    forward: Forward,
    datasets: Datasets,
    noises: Noises,
    descent: _Descent,
    until: Count,
) -> _Descent:
    """The steps of an optax optimiser up to the count `until`."""
    import optax

    # Per observation, so that a learning rate suits data of any length.
    count = sum(dataset.table.size for dataset in datasets)

    def cost(z: Point) -> Scalar:
        return 0.5 * jnp.sum(whiten(datasets, noises, forward.evaluate(z)).system ** 2) / count

    def update(descent: _Descent) -> _Descent:
        z, state, best_z, best_cost, steps = descent
        value, gradient = jax.value_and_grad(cost)(z)
        change, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, z, value=value, grad=gradient, value_fn=cost
        )
        best_z, best_cost = jnp.where(value < best_cost, z, best_z), jnp.fmin(value, best_cost)
        return _Descent(z + change, state, best_z, best_cost, steps + 1)

    return jax.lax.while_loop(lambda descent: descent.steps < until, update, descent)


def _gradient_descent(
    optimizer: "GradientTransformation",
    forward: Forward,
    datasets: Datasets,
    start: Optimum,
    max_steps: int,
    report: Progress,
) -> Optimum:
    coordinates, noises = forward.coordinates, start.noises

    def judged(best: Optimum, distance: float) -> Optimum:
        local = localize(datasets, noises, best.at, coordinates, best.z)
        converged = trust_region.is_minimum(best.z, local, coordinates.chart, distance)
        return best._replace(cost=local.cost, converged=converged)

    def body(state: tuple[_Descent, Optimum]) -> tuple[_Descent, Optimum]:
        descent, best = state
        # The Jacobian that tests for convergence costs a forward pass for each coordinate.
        until = jnp.minimum(descent.steps + max(_OPTAX_CHUNK, 2 * len(start.z)), max_steps)
        descent = call_compiled(descend, descent, until)
        z, steps = as_numpy((descent.best_z, descent.steps))
        taken = steps - best.steps
        best = judged(best._replace(z=z, at=forward.linearize(z), steps=steps), NEAR)
        if not is_traced(best):
            report(int(taken), float(best.cost))
        return descent, best

    def going(state: tuple[_Descent, Optimum]) -> Flag:
        descent, best = state
        return ~best.converged & (best.steps < max_steps) & jnp.isfinite(descent.z).all()

    z, zero = jnp.asarray(start.z), jnp.zeros((), int)
    first = _Descent(z, optimizer.init(z), z, jnp.full((), jnp.inf, float), zero)
    # An optimiser's schedule is a user's function too.
    descend = capture(lambda *a: _descend(optimizer, forward, datasets, noises, *a), first, zero)
    # Each estimate of the noise gets the full number of steps.
    descent, best = loop(going, body, (first, judged(start._replace(steps=zero), NEAR)))
    blocked = ~jnp.isfinite(descent.z).all()
    return judged(best, FAIRLY_NEAR)._replace(blocked=blocked, steps=best.steps + start.steps)


# The optimum, whether its noise has settled, the slack of its search, and the rounds so far.
_Round = tuple[Optimum, Flag, Scalar, Count]


def _with_noise(
    minimize: Callable[[Optimum, ScalarLike], Optimum],
    forward: Forward,
    datasets: Datasets,
    best: Optimum,
) -> Optimum:
    """Minimise over the parameters and estimate the noise in turn, until both have settled."""
    xp = namespace(best, datasets)
    zero, no = xp.zeros((), int), xp.zeros((), bool)

    def another_round(state: _Round) -> _Round:
        best, _, slack, rounds = state
        noises, solved = estimate_noise(datasets, best.noises, best.at, forward.coordinates, best.z)
        change = abs(flattened(noises) - flattened(best.noises)).max()
        # A search with slack may have stopped on a plateau, so only an exact one settles the noise.
        settled = solved & (change < _SETTLED) & best.converged & (slack == 0)
        # A change of a tenth in the noise moves the minimum by about a tenth of a standard error.
        slack = namespace(change).where(change < _SETTLED, 0, change.clip(max=1))
        return minimize(best._replace(noises=noises), slack), settled, slack, rounds + 1

    def going(state: _Round) -> Flag:
        best, settled, _, rounds = state
        hopeful = (abs(best.cost) < np.inf) & (best.converged | (rounds < 3))
        return ~settled & hopeful & (rounds < _MOST_ROUNDS)

    if jax.tree.leaves(best.noises):
        best, settled, *_ = loop(going, another_round, (best, no, xp.ones((), best.z.dtype), zero))
    else:
        best, settled = minimize(best, 0.0), ~no
    # Under a trace, data that are all gaps cannot be refused beforehand.
    informed = xp.stack([xp.any(dataset.present) for dataset in datasets]).all()
    return best._replace(converged=best.converged & settled & informed)


def better(first: Optimum, second: Optimum, margin: ScalarLike = 0.0) -> Optimum:
    """The second optimum if it is lower by `margin`, and clearly so if it did not converge."""
    xp = namespace(first, second)

    def score(optimum: Optimum) -> Scalar:
        cost = optimum.cost + xp.where(optimum.converged, 0.0, 0.1)
        return xp.where(xp.isfinite(cost), cost, np.inf)

    return choose(score(second) + margin < score(first), second, first)


def optimize(
    forward: Forward,
    datasets: Datasets,
    z: Point,
    noises: Noises,
    optimizer: "GradientTransformation | None",
    max_steps: int,
    report: Progress,
) -> Optimum:
    """The optimum that a search from `z` and `noises` finds, at a second try if it gets lost."""
    coordinates = forward.coordinates

    def minimize(start: Optimum, slack: ScalarLike) -> Optimum:
        if optimizer is None:
            return levenberg_marquardt(forward, datasets, start, max_steps, report, slack=slack)
        return _gradient_descent(optimizer, forward, datasets, start, max_steps, report)

    def beginning(z: Point) -> Optimum:
        at = forward.linearize(z)
        xp = namespace(at, datasets, noises)
        no = xp.zeros((), bool)
        return Optimum(z, noises, at, xp.zeros((), z.dtype), no, no, no, xp.zeros((), int))

    def attempt(state: tuple[Optimum, Point, Flag, Count]) -> tuple[Optimum, Point, Flag, Count]:
        best, start, _, tries = state
        found = _with_noise(minimize, forward, datasets, first if start is z else beginning(start))
        before, after = (
            localize(datasets, found.noises, end.at, coordinates, end.z) for end in (first, found)
        )
        start, lost, merged = trust_region.second_start(
            z, before, found.z, after, coordinates.chart
        )
        found = found._replace(merged=merged)
        # A gain is measured against the misfit, in case the stated errors are far too large.
        margin = FAIRLY_NEAR**2 * namespace(after).fmin((after.system[:, 0] ** 2).mean(), 1.0)
        best = choose(tries == 0, found, better(best, found, margin))
        return best, start, lost & (tries == 0) & (optimizer is None), tries + 1

    # Under a trace the first `best` only lends its shapes, so that both tries share one program.
    first = beginning(z)
    nothing = first._replace(at=jax.tree.map(namespace(first).zeros_like, first.at))
    return loop(lambda state: state[2], attempt, (nothing, z, ~first.blocked, first.steps))[0]


@eqx.filter_jit
def _cost_and_gradient(
    evaluate: Callable[[Point], Linearization], datasets: Datasets, z: Point
) -> tuple[tuple[Scalar, Linearization], Point]:
    def cost(z: Point) -> tuple[Scalar, Linearization]:
        at = evaluate(z)
        return 0.5 * jnp.sum(whiten(datasets, ({},) * len(datasets), at).system ** 2), at

    return jax.value_and_grad(cost, has_aux=True)(z)


def _scales(
    evaluate: Evaluate, coordinates: Coordinates, z: PlainPoint, gradient: PlainPoint
) -> PlainPoint:
    """A unit for each free path in which the cost's curvature along the gradient is about one.

    L-BFGS starts from one curvature for all, which paths of different kinds are far from having.
    """
    scales = np.ones_like(z)
    for _, part in coordinates.slices():
        if not gradient[part].any():
            continue
        step = np.zeros_like(z)
        step[part] = -1e-3 * gradient[part] / np.abs(gradient[part]).max()
        curvature = abs((evaluate(z + step)[1] - gradient) @ step) / (step @ step)
        scales[part] = curvature**-0.5 if 0 < curvature < np.inf else 1.0
    return scales


def lbfgs(
    forward: Forward, datasets: Datasets, z: Point, max_steps: int, report: Progress
) -> Optimum:
    """The optimum for known errors. Its `at` holds the values and no derivatives."""
    from scipy.optimize import OptimizeResult, minimize

    def at_point(point: PlainPoint) -> tuple[tuple[Scalar, Linearization], Point]:
        return _cost_and_gradient(forward.evaluate, datasets, jnp.asarray(point, z.dtype))

    def evaluate(point: PlainPoint) -> tuple[float, PlainPoint]:
        (cost, _), gradient = at_point(point)
        return float(cost), np.asarray(gradient, float)

    start = np.asarray(z, float)
    cost, gradient = evaluate(start)
    if not np.isfinite(cost + gradient.sum()):
        raise StartError("predict or its gradient")
    scales, costs, failures = _scales(evaluate, forward.coordinates, start, gradient), [cost], []

    def scaled(y: PlainPoint) -> tuple[float, PlainPoint]:
        cost, gradient = evaluate(start + scales * y)
        if np.isfinite(cost + gradient.sum()):
            return cost, scales * gradient
        # SciPy cannot back away from NaN, but does from a high plateau.
        failures.append(len(costs))
        return 2 * costs[-1] + 1, np.zeros_like(y)

    def is_negligible(gain: float) -> bool:
        return gain < _GAIN * (costs[-1] + 0.01)

    def has_settled() -> bool:
        return len(costs) > _WINDOW and is_negligible(costs[-_WINDOW - 1] - costs[-1])

    def stepped(intermediate_result: OptimizeResult) -> None:
        costs.append(intermediate_result.fun)
        report(1, costs[-1])
        if has_settled():
            raise StopIteration

    options = {"maxiter": max_steps, "maxfun": 10 * max_steps, "maxcor": _MEMORY}
    options |= {"ftol": 0, "gtol": 0}
    found = minimize(
        scaled, 0 * start, jac=True, method="L-BFGS-B", callback=stepped, options=options
    )
    end = start + scales * found.x
    (last, at), slope = at_point(end)
    # A search that rounding stops early has converged if Newton's step would gain nothing.
    slope = scales * np.asarray(slope)
    stuck = len(costs) <= max_steps and is_negligible(slope @ found.hess_inv.matvec(slope))
    blocked = bool(failures) and failures[-1] >= len(costs) - _WINDOW and not stuck
    converged = (has_settled() or stuck) and not blocked
    flags = jnp.asarray(converged), jnp.asarray(blocked), jnp.asarray(False)
    noises: Noises = ({},) * len(datasets)
    return Optimum(jnp.asarray(end, z.dtype), noises, at, last, *flags, jnp.asarray(len(costs) - 1))
