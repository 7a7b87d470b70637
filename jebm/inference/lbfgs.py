"""The search for thousands of values: L-BFGS on reverse-mode gradients, with no Jacobian."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jebm.core.parameters import Scalar
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.objective import Datasets, Forward, Linearization, Noises, whiten
from jebm.inference.optimize import Optimum, Report, StartError

PlainPoint = Float[np.ndarray, " coordinates"]
Evaluate = Callable[[PlainPoint], tuple[float, PlainPoint]]

# The search has converged once so many steps together gain less than this share of the cost.
_WINDOW, _GAIN = 10, 1e-4
_MEMORY = 30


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
    forward: Forward, datasets: Datasets, z: Point, max_steps: int, report: Report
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
