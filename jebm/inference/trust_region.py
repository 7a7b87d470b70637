"""The steps of a trust-region Levenberg-Marquardt search, written once for NumPy and JAX.

Nothing here runs the model. `begin` proposes a trial point, the caller finds the residuals and
their Jacobian there, and `advance` judges the trial and proposes the next, until the search stops.

The step. The residuals are taken as linear in the coordinates, and the step is the best one within
a radius, as in Moré, "The Levenberg-Marquardt algorithm: implementation and theory". The radius is
measured in each parameter's own size, so no unit plays a part. A trial is accepted if the sum of
squares falls. The radius doubles if the fall is near the predicted one, and shrinks if it is far
short or the model is invalid there. Two kinds of failed trial get more than a shorter step:

- One that ends on the side of a curved valley is brought back down by `_correction`.
- If a single change of sign made the model invalid, that coordinate is `walled`: it has a bound at
  zero that nobody declared. It then moves by fractions of itself, and does not hold up the others.

The end. The search has converged in any of three cases:

- It is near: a full Gauss-Newton step would move it by a small part of a standard error, or
  change the predictions by no more than their rounding.
- It is flat: for several steps, no step of the parameters' own size has promised a gain. That is so
  where the minimum lies at infinity, or the Jacobian loses rank there.
- It is cornered: little is promised, and rounding has shrunk the radius to nothing.

After many steps without a measurable gain it ends in any case.

The probes. A point without a slope may still be a saddle or a plateau. So unless it is near, the
search tries one Gauss-Newton step of any length before it stops, which finds an optimum that is
many orders of magnitude away. If some directions have no effect, it also tries a few fixed steps
along them. A probe that gains sets the search going again.

Under a trace every branch is computed and `where` picks one, so the code has flags for ifs.
The costly ones are a `branch`, of which a plain search computes one side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jebm.core.arrays import branch, choose, namespace
from jebm.core.parameters import Scalar
from jebm.inference.coordinates import Chart, Mask, Point
from jebm.inference.linear import Decomposition, decompose, numpy_or_compiled
from jebm.inference.objective import Local

Flag = Bool[Array, ""]
Count = Int[Array, ""]

# The longest step in a logarithm or logit. A longer one may land where the gradient vanishes.
_LONGEST_STEP = 2.0
# A first step of radius one could take a value exactly to zero, where it may lose its effect.
_FIRST_RADIUS = 0.9
# How near the minimum is near enough, in standard errors. With large residuals Gauss-Newton only
# creeps up on it, so the distance grows tenfold in `_PATIENCE` steps, up to `FAIRLY_NEAR`.
NEAR, FAIRLY_NEAR = 1e-3, 0.1
_PATIENCE = 100
# So many steps in a row end a search: without a measurable gain, or with next to none in sight.
_MOST_IDLE, _MOST_FLAT = 20, 6
# The length of each probe, and which of a few fixed random directions it takes. The first entry
# stands for the Gauss-Newton step.
_PROBES = np.array([0.0, 0.1, -0.1, 0.1, 0.1, 0.9, -0.9, 2.0, -2.0])
_PROBE_DIRECTIONS = np.array([0, 0, 0, 1, 2, 3, 3, 4, 4])


class Search(NamedTuple):
    """The best point so far, and the next to try.

    Attributes:
        predicted: The fall of the sum of squares that the linear model expects at `trial`.
        length: The length of the step to `trial`, in the units of `radius`.
        promise: The fall that it expects within a radius of one.
        walled: The unbounded coordinates whose change of sign made the model invalid.
        blocked: Whether a trial point was invalid since the last measurable gain.
        idle: The steps since then.
        flat: The steps in a row with a negligible `promise` that did not grow.
        probes: The probes made since the search seemed over.
        corrected: Whether `trial` is the correction of one that failed.
    """

    z: Point
    local: Local
    trial: Point
    radius: Scalar
    predicted: Scalar
    length: Scalar
    promise: Scalar
    walled: Mask
    blocked: Flag
    steps: Count
    idle: Count
    flat: Count
    probes: Count
    corrected: Flag
    converged: Flag
    stopped: Flag


class _Model(NamedTuple):
    """The linear model of the residuals.

    Attributes:
        target: Minus the residuals' part that a step can reach, along the left singular vectors.
        variance: Their mean square, by which a gain is turned into standard errors.
        active: The coordinates that may move.
    """

    parts: Decomposition
    target: Point
    variance: Scalar
    active: Mask

    @property
    def gain(self) -> Scalar:
        """The fall of the sum of squares in a full Gauss-Newton step."""
        return self.target @ self.target

    @property
    def newton_step(self) -> Point:
        return self.parts.root @ self.target


def _linear_model(z: Point, local: Local, chart: Chart, active: Mask) -> _Model:
    xp = namespace(z, local, chart, active)
    residuals, jacobian = local.system[:, 0], local.system[:, 1:]
    variance = xp.mean(residuals**2)
    # A logarithm or logit bends the cost even where the model is linear in the value. Gauss-Newton
    # leaves that curvature out, but near a bound it is all there is, so it is added as extra rows.
    curvature = xp.maximum(residuals @ jacobian * chart.bends(z), 0.0)

    def bent(curvature: Point) -> _Model:
        parts = decompose(xp.vstack([jacobian, xp.diag(xp.sqrt(curvature))]) * active[None])
        target = -(residuals @ parts.left[: len(residuals)]) * parts.kept
        return _Model(parts, target, variance, active)

    # Only the gradient that is left after the others have moved presses on a bound. On the side of
    # a narrow valley the whole gradient would hide the slope along it.
    return bent(curvature * xp.clip(-bent(curvature).newton_step * chart.bends(z), 0.0, 1.0))


def _bounded_step(model: _Model, scale: Point, radius: Scalar) -> tuple[Point, Scalar]:
    """The best step that is at most `radius` long, in units of `scale`, and its gain."""
    xp, parts = namespace(model, scale, radius), model.parts
    matrix = (parts.singular * parts.kept)[:, None] * parts.right * (parts.norms * scale)[None]
    matrix = xp.where(xp.isfinite(matrix), matrix, 0.0) * model.active[None]
    left, singular, right = xp.linalg.svd(matrix)
    # In units of the largest, so that their powers stay within range.
    largest = xp.where(singular[0] > 0, singular[0], 1.0)
    singular, target = singular / largest, model.target @ left / largest
    kept = parts.kept & (singular**2 > 0)
    pull, squares = xp.where(kept, singular * target, 0.0), xp.where(kept, singular**2, 1.0)
    # Newton's method on 1/length rises to the damping from this lower bound without overshooting.
    damping = xp.maximum(xp.max(xp.abs(pull) / radius - squares), 0.0)
    for _ in range(6):
        step = pull / (squares + damping)
        length = xp.linalg.norm(step)
        slope = xp.sum((step / length) ** 2 / (squares + damping))
        damping += xp.where(length > radius, (length / radius - 1) / slope, 0.0)
    step = pull / (squares + damping) @ right * model.active
    change = matrix @ step
    return step, change @ (2 * model.target - change)


def _rounding(local: Local) -> Scalar:
    """The size of the rounding errors in the residuals."""
    eps = np.finfo(local.system.dtype).eps
    return eps * (local.size + eps)


def _is_near(model: _Model, local: Local, distance: Scalar | float) -> Flag:
    return model.gain <= distance**2 * model.variance + (2 * _rounding(local)) ** 2


def _is_valid(local: Local) -> Flag:
    xp = namespace(local)
    return xp.isfinite((local.system**2).sum())


@numpy_or_compiled
def is_minimum(z: Point, local: Local, chart: Chart, distance: float) -> Flag:
    """Whether a Gauss-Newton step is lost in rounding, or within `distance` standard errors."""
    model = _linear_model(z, local, chart, local.effective)
    return _is_valid(local) & _is_near(model, local, distance)


def _probe(search: Search, model: _Model, chart: Chart, moving: Mask, scale: Point) -> Point:
    """A step to where the linear model cannot see: off a saddle, or across a plateau."""
    xp, z, local = namespace(search, model, scale), search.z, search.local
    newton = _linear_model(z, local, chart, moving).newton_step
    # The step is linear in the value, so a logarithm or logit moves by its logarithm.
    newton = xp.where(chart.bounded, xp.sign(newton) * xp.log1p(xp.abs(newton)), newton)
    index = xp.minimum(search.probes, len(_PROBES) - 1)
    directions = np.random.default_rng(0).normal(size=(_PROBE_DIRECTIONS.max() + 1, len(z)))
    # In the first direction all signs are equal, and in the second they alternate.
    directions[:2] = np.abs(directions[:2])
    directions[1, ::2] *= -1
    direction = xp.asarray(directions[_PROBE_DIRECTIONS], z.dtype)[index]
    # The direction's part that has no effect, at the probe's length in the parameters' own sizes.
    blind = model.parts.null_space @ (direction * (model.active | moving & ~local.effective))
    blind = xp.where(model.active, blind / model.parts.norms / scale, blind)
    blind *= xp.asarray(_PROBES, z.dtype)[index] / xp.maximum(xp.abs(blind).max(), 1e-30)
    return xp.where(index == 0, newton, blind * scale) * moving


def _own_sizes(z: Point, local: Local, chart: Chart) -> Point:
    """The unit in which each coordinate's step is measured: its value, or one if it is bounded."""
    xp = namespace(z, local, chart)
    # A value that is passing through zero has no size of its own. It keeps that of its start, but
    # at most the change that would undo the whole misfit.
    norms = xp.linalg.norm(local.system, axis=0)
    undoing = xp.where(local.effective, norms[0] / norms[1:], 1.0)
    least = xp.where(chart.sized, xp.minimum(undoing, 1.0), undoing)
    scale = xp.where(chart.bounded, 1.0, xp.maximum(xp.abs(z), least))
    return xp.where(scale > 0, scale, 1.0)


def _propose(search: Search, chart: Chart, moving: Mask) -> Search:
    """Decide whether the search is over, and if not, where to look next."""
    xp, z, local = namespace(search, chart, moving), search.z, search.local
    model = _linear_model(z, local, chart, moving & local.effective)
    scale = _own_sizes(z, local, chart)

    # Where the Jacobian loses rank at the minimum, or that lies at infinity, Gauss-Newton goes on
    # promising a gain that no step of the parameters' own size delivers.
    promise = _bounded_step(model, scale, xp.ones((), z.dtype))[1]
    negligible = (promise <= NEAR**2 * model.variance) & (promise <= search.promise)
    flat = xp.where(negligible, search.flat + 1, 0)
    stalled = search.idle >= _MOST_IDLE
    distance = xp.minimum(NEAR * 10 ** xp.minimum(search.steps / _PATIENCE, 9.0), FAIRLY_NEAR)
    near = _is_near(model, local, xp.where(stalled & ~search.blocked, FAIRLY_NEAR, distance))
    # A long run has many roundings in each prediction, and for exact data they are all the misfit.
    noisy = np.finfo(z.dtype).eps ** -0.25 * _rounding(local)
    near |= (search.idle >= 3) & (model.gain <= noisy**2)
    # A small radius tells a stall through rounding from one on a plateau, where the radius grows.
    cornered = stalled & ~search.blocked & (search.radius < NEAR)
    cornered &= promise <= FAIRLY_NEAR**2 * model.variance
    converged = _is_valid(local) & (near | cornered | (flat >= _MOST_FLAT))
    converged |= search.converged & (search.probes > 0)

    over = converged | stalled | (search.probes > 0)
    blind = (model.parts.kept.sum() < model.active.sum()) | (moving & ~local.effective).any()
    probes_due = xp.where(blind, len(_PROBES), xp.where(near, 0, 1))
    stopped = over & (search.probes >= probes_due)

    # Next to a wall at zero, a value moves by fractions of itself.
    reach = xp.where(search.walled, xp.abs(z) * xp.minimum(1.0, 0.75 / search.radius), scale)
    reach = xp.where(chart.bounded, xp.minimum(1.0, _LONGEST_STEP / search.radius), reach)
    step, predicted = _bounded_step(model, reach, search.radius)
    trial = z + branch(
        over, lambda: _probe(search, model, chart, moving, scale), lambda: step * reach
    )
    return search._replace(
        trial=trial.astype(z.dtype),
        predicted=predicted.astype(z.dtype),
        length=xp.linalg.norm(step).astype(z.dtype),
        promise=promise.astype(z.dtype),
        flat=flat,
        probes=search.probes + over,
        converged=converged,
        stopped=stopped | ~_is_valid(local),
    )


@numpy_or_compiled
def begin(z: Point, local: Local, chart: Chart, moving: Mask) -> Search:
    """A search from `z` over the `moving` coordinates, with its first trial point."""
    xp = namespace(z, local, chart, moving)
    zero, count, no = xp.zeros((), z.dtype), xp.zeros((), int), xp.zeros((), bool)
    sizes, walled = (zero + _FIRST_RADIUS, zero, zero, zero), xp.zeros(len(z), bool)
    search = Search(z, local, z, *sizes, walled, no, count, count, count, count, no, no, no)
    return _propose(search, chart, moving)


def _fall(old: Float[Array, " residuals"], new: Float[Array, " residuals"]) -> Scalar:
    """The fall of the sum of squares, without subtracting two large sums."""
    return (old - new) @ (old + new)


def _correction(search: Search, found: Local, moving: Mask) -> tuple[Point, Flag]:
    """A further step that takes out what the linear model missed, and whether it should succeed.

    A long step along a curved valley ends on its side. This brings it back down, where a shorter
    step would leave the search to creep along the floor.
    """
    xp, step = namespace(search, found, moving), search.trial - search.z
    before, jacobian = search.local.system[:, 0], search.local.system[:, 1:]
    parts = decompose(jacobian * (moving & search.local.effective)[None])
    missed = found.system[:, 0] - before - jacobian @ step
    correction = -parts.root @ (missed @ parts.left)
    promising = _fall(before, found.system[:, 0] + jacobian @ correction) > search.predicted / 2
    return correction, promising & (xp.linalg.norm(correction) < xp.linalg.norm(step))


@numpy_or_compiled
def advance(search: Search, found: Local, chart: Chart, moving: Mask) -> tuple[Search, Flag]:
    """The search after it `found` this at its trial point, and whether it moved there."""
    xp, residuals = namespace(search, found, chart, moving), search.local.system[:, 0]
    valid, probing = _is_valid(found), search.probes > 0
    fall = _fall(residuals, found.system[:, 0]) + 2 * (search.local.log_det - found.log_det)
    fall = xp.where(valid, fall, -np.inf)
    size, eps = xp.linalg.norm(residuals), np.finfo(residuals.dtype).eps
    rounding = 4 * size * (_rounding(search.local) + eps * size)
    # Where rounding hides both the expected and the actual change, the gradient is believed.
    hidden = (search.predicted <= rounding) & (xp.abs(fall) <= rounding)
    ratio = xp.where(hidden, 1.0, fall / search.predicted)
    gained = fall > rounding + probing * NEAR**2 * size**2 / len(residuals)
    accepted = xp.where(probing, gained, ratio > 1e-4)
    gained &= accepted

    retry = valid & ~(accepted | probing | search.corrected)
    correction, promising = branch(
        retry, lambda: _correction(search, found, moving), lambda: (0 * search.z, retry)
    )
    trial = (search.trial + correction).astype(residuals.dtype)
    again = search._replace(trial=trial, steps=search.steps + 1, corrected=retry)

    radius = xp.where(ratio > 0.75, xp.maximum(search.radius, 2 * search.length), search.radius)
    radius = xp.where(ratio >= 0.25, radius, search.length / 4)
    radius = xp.where(probing | ~(radius > 0), _FIRST_RADIUS, radius)
    crossed = ~chart.bounded & (search.z * search.trial < 0)
    # An invalid point is blamed on a change of sign only if nothing else explains it.
    blamed = crossed & ~valid & ~probing & (crossed.sum() == 1)
    escaped = probing & accepted
    search = search._replace(
        z=xp.where(accepted, search.trial, search.z),
        local=choose(accepted, found, search.local),
        radius=radius.astype(residuals.dtype),
        # The blame may have been wrong, so a search that gains no more tries the wall again.
        walled=search.walled & (search.idle != 2) | blamed,
        blocked=search.blocked & ~gained | ~valid & ~probing,
        steps=search.steps + 1,
        idle=xp.where(gained, 0, search.idle + 1),
        flat=xp.where(escaped, 0, search.flat),
        probes=xp.where(escaped, 0, search.probes),
        corrected=xp.zeros((), bool),
    )
    return branch(promising, lambda: again, lambda: _propose(search, chart, moving)), accepted


@numpy_or_compiled
def second_start(
    first: Point, at_first: Local, z: Point, local: Local, chart: Chart
) -> tuple[Point, Flag, Flag]:
    """The end `z` with what got lost put back, whether anything did, and whether terms merged.

    While the others are still far off, a coordinate may be driven to a bound or towards infinity,
    where it has too little effect to come back. A shallow minimum there may hide a deep one.

    Or two terms of the model merge, as two exponentials do at equal rates. The cost is then flat
    along a line, on which only some points are minima: from the others it falls as the terms part.
    So the combinations that have lost their effect go back to their start.
    """
    xp, parts = namespace(first, z, local, chart), decompose(local.system[:, 1:])
    spread = xp.where(local.effective, xp.linalg.norm(parts.root, axis=1), np.inf)
    weak, were_weak = (
        found.singular < np.finfo(z.dtype).eps ** (1 / 3)
        for found in (parts, decompose(at_first.system[:, 1:]))
    )
    parted = z + (parts.right @ ((first - z) * parts.norms) * weak) @ parts.right / parts.norms
    # A coordinate is lost if it is at a bound or far from its start, and is ill determined there.
    size = xp.where(chart.bounded, 1.0, xp.abs(z))
    far = xp.where(chart.bounded, xp.abs(z - first) > 4, chart.sized & (size > 50 * xp.abs(first)))
    pressed = chart.is_near_bound(z) & (spread > 1)
    lost = pressed | far & (spread > size)
    # From a bound it goes back to its start, or to two standard errors inside if that is further.
    inward = -xp.sign(z)
    limit = xp.where(chart.has_low & chart.has_high, 0.0, inward * first + _LONGEST_STEP)
    inside = xp.maximum(inward * first, xp.minimum(inward * z + xp.log(2 * spread), limit))
    restored = xp.where(lost, xp.where(pressed, inward * inside, first), z)
    merged = ~lost.any() & (weak.sum() > were_weak.sum())
    return xp.where(merged, parted, restored).astype(z.dtype), lost.any() | merged, merged
