"""The estimate of the noise: the levels and correlations of the error models.

The noise is estimated with the model linearised at the present fit, so it costs no run. Plain
maximum likelihood would understate both the noise and its persistence, since the fitted parameters
absorb the slow part of it. So they are integrated out, which is restricted maximum likelihood.

If each data set has one level and no correlation, that is the familiar sum of squares over the
degrees of freedom. Otherwise a small BFGS method finds it, in NumPy or under a trace alike.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jebm.core.arrays import choose, loop, namespace
from jebm.core.parameters import Scalar, is_traced
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.linear import Square, covariance_of, half_solve, numpy_or_compiled
from jebm.inference.objective import Datasets, Linearization, Noises, noise_penalty, whiten
from jebm.staging.standalone import Standalone

# The numbers of all the noises in one vector.
FlatNoise = Float[Array, " noise"]
# The data, the linearised model and the `widths` of its coordinates.
Given = tuple[Datasets, Linearization, Point]

# Of BFGS, whose unknowns are logarithms and inverse tanhs, and so of order one.
_TOLERANCE, _LONGEST_STEP, _MOST_STEPS = 1e-5, 2.0, 400


class _State(NamedTuple):
    x: FlatNoise
    value: Scalar
    gradient: FlatNoise
    # The estimate of the inverse Hessian.
    inverse: Square
    # The next step to try.
    step: FlatNoise
    steps: Int[Array, ""]


def _newton_step(inverse: Square, gradient: FlatNoise) -> FlatNoise:
    xp, step = namespace(inverse, gradient), -inverse @ gradient
    return step / xp.maximum(xp.abs(step).max() / _LONGEST_STEP, 1.0)


def _bfgs(
    value_and_gradient: Callable[[FlatNoise], tuple[Scalar, FlatNoise]], x: FlatNoise
) -> tuple[FlatNoise, Bool[Array, ""]]:
    """A local minimum, and whether it was found. A step that gains too little is quartered."""
    value, gradient = value_and_gradient(x)
    xp = namespace(x, value, gradient)
    identity = xp.eye(len(x), dtype=x.dtype)

    def advance(old: _State) -> _State:
        value, gradient = value_and_gradient(old.x + old.step)
        change = gradient - old.gradient
        curvature = change @ old.step
        turn = identity - xp.outer(old.step, change) / curvature
        updated = turn @ old.inverse @ turn.T + xp.outer(old.step, old.step) / curvature
        # Where the function is not convex, the steps grow until it is.
        inverse = xp.where(curvature > 0, updated, 2 * old.inverse)
        step, steps = _newton_step(inverse, gradient), old.steps + 1
        moved = _State(old.x + old.step, value, gradient, inverse, step, steps)
        falls = (value < old.value + 1e-4 * old.gradient @ old.step) & xp.isfinite(step).all()
        return choose(falls, moved, old._replace(step=old.step / 4, steps=steps))

    def going(state: _State) -> Bool[Array, ""]:
        return (xp.abs(state.step).max() > _TOLERANCE) & (state.steps < _MOST_STEPS)

    step = _newton_step(identity / 2, gradient)
    last = loop(going, advance, _State(x, value, gradient, identity / 2, step, xp.zeros((), int)))
    return last.x, xp.abs(last.step).max() <= _TOLERANCE


def first_guesses(datasets: Datasets) -> Noises:
    return tuple(dataset.guess for dataset in datasets)


def _pooled_levels(datasets: Datasets, noises: Noises, at: Linearization) -> Noises:
    """Each level from its misfit and the degrees of freedom that the parameters leave."""
    xp, whitened = namespace(datasets, noises, at), whiten(datasets, noises, at)
    covariance = covariance_of(whitened.system[:, 1:])[0]
    levels = []
    for dataset, noise, system in zip(datasets, noises, whitened.data, strict=True):
        used = xp.sum(system[:, 1:] @ covariance * system[:, 1:])
        freedom = dataset.present.sum().astype(used.dtype) - used
        ratio = xp.sum(system[:, 0] ** 2) / xp.maximum(freedom, 0.5)
        change = xp.log(xp.maximum(ratio, np.finfo(ratio.dtype).tiny)) / 2
        least = xp.log(dataset.floor())
        levels.append({name: xp.maximum(z + change, least) for name, z in noise.items()})
    return tuple(levels)


def widths(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> Point:
    """A wide range for each coordinate, whatever its unit: its size, or many standard errors."""
    xp = namespace(datasets, noises, at, z)
    norms = xp.linalg.norm(whiten(datasets, noises, at).system[:, 1:], axis=0)
    wide = xp.maximum(xp.abs(z), 10 / xp.where(norms > 0, norms, 10.0))
    wide = xp.where(coordinates.bounded, 1.0, wide)
    return jax.lax.stop_gradient(wide) if is_traced(wide) else wide


def _restricted_likelihood(noises: Noises, given: Given) -> Scalar:
    """Minus the log likelihood of the noise, with the linearised parameters integrated out."""
    datasets, at, width = given
    xp, whitened = namespace(noises, given), whiten(datasets, noises, at)
    residuals, jacobian = whitened.system[:, 0], whitened.system[:, 1:] * width[None]
    # The ridge bounds the steps of the linearised parameters, as the real ones are bounded. Its
    # second part keeps the factor finite where parameters undo each other.
    normal = jacobian.T @ jacobian
    ridge = 1e-2 + 10 * np.finfo(normal.dtype).eps * xp.diagonal(normal)
    explained, volume = half_solve(normal + xp.diag(ridge), jacobian.T @ residuals)
    volume += whitened.offsets_log_det
    cost = whitened.cost - 0.5 * xp.sum(explained**2) + volume + noise_penalty(datasets, noises)
    return cost / sum(dataset.table.shape[0] for dataset in datasets)


def flattened(noises: Noises) -> FlatNoise:
    return namespace(noises).concatenate(jax.tree.leaves(noises))


def unflattened(noises: Noises, flat: Float[Array, "*batch noise"]) -> Noises:
    leaves, structure = jax.tree.flatten(noises)
    ends = np.cumsum([0, *map(len, leaves)])
    return jax.tree.unflatten(structure, [flat[..., a:b] for a, b in itertools.pairwise(ends)])


def _slopes(noises: Noises, given: Given, flat: FlatNoise) -> tuple[Scalar, FlatNoise]:
    return jax.value_and_grad(lambda x: _restricted_likelihood(unflattened(noises, x), given))(flat)


@numpy_or_compiled
def estimate_noise(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> tuple[Noises, Bool[Array, ""]]:
    """The noise that suits the present fit, and whether it was found."""
    if all(dataset.is_pooled for dataset in datasets):
        return _pooled_levels(datasets, noises, at), namespace(noises, at).ones((), bool)
    given = (datasets, at, widths(datasets, noises, at, coordinates, z))
    found, solved = _bfgs(Standalone(Partial(_slopes, noises, given), calls=50), flattened(noises))
    return unflattened(noises, found), solved


def noise_condition(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> Noises:
    """What is zero at the noise that `estimate_noise` settles on."""
    if not jax.tree.leaves(noises):
        return noises
    if all(dataset.is_pooled for dataset in datasets):
        return jax.tree.map(lambda a, b: a - b, noises, _pooled_levels(datasets, noises, at))
    given = (datasets, at, widths(datasets, noises, at, coordinates, z))
    return jax.grad(_restricted_likelihood)(noises, given)
