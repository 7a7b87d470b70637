"""`continuation`: following equilibria as a parameter changes, and searching for others."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jebm.core.parameters import POSITIVE, Domain, as_count, as_static, is_traced, require
from jebm.core.paths import parameter
from jebm.core.progress import progress_bar
from jebm.core.tracing import capture
from jebm.core.warn import warn
from jebm.models.climate import Climate
from jebm.models.zonal import LatitudeModel
from jebm.solver.start import Initial
from jebm.solver.steady.arclength import (
    Constraints,
    CurvePoint,
    Node,
    follow,
    lies_on,
    on_plane,
)
from jebm.studies.branch import KELVINS, Branch, System, fold_near

if TYPE_CHECKING:
    from tqdm import tqdm

# The search starts Newton's method from the first state, made warmer by each of these kelvins.
_SHIFTS = np.arange(-100.0, 81, 10)
_MOST_OTHERS = 8
_ABSOLUTE_ZERO = -273.15


def _one_way(
    system: System, balance: Constraints, first: Node, step: float, most: int, bar: "tqdm"
) -> tuple[list[Node], str]:
    """The nodes in one direction, and why they end: "range", "loop" or a problem."""
    nodes: list[Node] = []
    for node in itertools.islice(follow(balance, first, step), most):
        last = nodes[-1].point if nodes else first.point
        nodes.append(node)
        bar.update()
        detour = sum(np.linalg.norm(end - first.point) for end in (last, node.point))
        if len(nodes) > 2 and detour < 1.001 * np.linalg.norm(node.point - last):
            return nodes, "loop"
    end = (nodes or [first])[-1].point
    if min(end[-1], 1 - end[-1]) < 1e-8:
        return nodes, "range"
    cause = "max_points is used up" if len(nodes) == most else "no equilibrium continues it"
    return nodes, f"{cause} at {system.path} = {system.value(end):.6g}"


class _Curve(NamedTuple):
    """A branch's points in order, each turn and whether it is sharp, and why it ends early."""

    points: Float[np.ndarray, "points size+1"]
    turns: list[tuple[Node, bool]]
    problems: list[str]


def _both_ways(
    system: System, balance: Constraints, first: Node, step: float, most: int, bar: "tqdm"
) -> _Curve:
    ahead, ending = _one_way(system, balance, first, step, most, bar)
    back = on_plane(balance, first.point, -np.eye(len(first.point))[-1]) or first
    behind, beginning = (
        ([], ending) if ending == "loop" else _one_way(system, balance, back, step, most, bar)
    )
    pairs = [*list(itertools.pairwise([back, *behind]))[::-1], *itertools.pairwise([first, *ahead])]
    return _Curve(
        np.array([node.point for node in (*behind[::-1], first, *ahead)]),
        [(a, b.after_corner) for a, b in pairs if a.tangent[-1] * b.tangent[-1] < 0],
        [reason for reason in (beginning, ending) if reason not in ("range", "loop")],
    )


def _seeds(system: System, balance: Constraints, start: CurvePoint) -> Iterator[Node]:
    """Equilibria that Newton's method finds from colder and warmer states than `start`.

    A branch that meets the first only outside the range crosses one of its ends, so those are
    searched. So is the model's own value, where a branch that closes on itself matters most.
    """
    space, (warmer, *_, across) = system.model.space, np.eye(len(start))
    for share in dict.fromkeys((start[-1], 0.0, 1.0)):
        level = np.append(start[:-1], share)
        guesses = [level + shift / KELVINS * warmer for shift in _SHIFTS]
        found: list[CurvePoint] = []
        for _ in range(2):
            for guess in guesses:
                node = on_plane(balance, guess, across)
                if node is None or any(np.allclose(node.point, p, atol=1e-5) for p in found):
                    continue
                # A fourth power of the temperature has a root below absolute zero too.
                if (
                    KELVINS * space.values(jnp.asarray(node.point[: space.size])).min()
                    > _ABSOLUTE_ZERO
                ):
                    found.append(node.point)
                    yield node
            # An unstable state lies between two stable ones, and is easily missed from afar.
            pairs = itertools.pairwise(sorted(found, key=lambda point: point[0]))
            guesses = [a + part * (b - a) for a, b in pairs for part in (0.25, 0.5, 0.75)]


def _branch(system: System, curve: _Curve, model: LatitudeModel, progress: bool) -> Branch:
    for problem in curve.problems:
        warn(f"The branch ends inside its range: {problem}.")
    corners = tuple(float(system.value(node.point)) for node, sharp in curve.turns if sharp)
    folds = [
        fold_near(system, *map(jnp.asarray, (node.point, node.tangent)))
        for node, sharp in curve.turns
        if not sharp
    ]
    if is_traced(model):
        folds = [fold.at(model) for fold in folds]
    complete, frozen = not curve.problems, system.state(curve.points[0]).freeze().frozen
    return Branch(
        system.path, tuple(folds), corners, complete, system, curve.points, progress, frozen
    )


def _checked_system(
    model: LatitudeModel, path: str, bounds: tuple[float, float], time: float | None
) -> System:
    if not isinstance(model, LatitudeModel) or model.has_seasons:
        raise ValueError(
            "continuation needs a ZonalEBM without seasons; try insolation.annual_mean()."
        )
    if is_traced(model):
        raise ValueError("continuation cannot run under jit or vmap; use fold.at(model) there.")
    value, domain = parameter(model, path)
    if value.ndim or np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError("path must name one number, and bounds must be (low, high).")
    require(f"The range of {path}", bounds, domain)
    advice = "the branch starts at the model's own value, so bounds must hold it"
    require(path, value, Domain(*bounds, advice=advice))
    return System(model, jnp.asarray(bounds, float), path, model.first_time(time, "time"))


def continuation(
    model: LatitudeModel,
    path: str,
    bounds: tuple[float, float],
    *,
    guess: Initial | Climate | None = None,
    time: float | None = None,
    step: float = 0.02,
    max_points: int = 2000,
    progress: bool = True,
    search: bool = True,
) -> Branch:
    """Follow the model's equilibrium both ways as the number at `path` changes, through folds.

    Branches that do not join this one inside the range are searched for, and those found are the
    result's `others`. No search can show that there are no more.

    Args:
        model: A `ZonalEBM` without seasons, or a `GlobalEBM`.
        path: The parameter, such as "S0" or "ice_memory.kernel.lag".
        bounds: Its range. The branch ends where it leaves that.
        guess: As in `equilibrium`, for the first point.
        time: As in `equilibrium`.
        step: The longest step, in units in which the range, and 50 K, have length one.
        max_points: The most points in each direction.
        progress: Show progress bars on long work.
        search: Look for other branches.
    """
    # Under `grad` the branch is followed with plain values, and only its folds are differentiated.
    fixed = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, model)
    system = _checked_system(fixed, path, bounds, time)
    step, most = as_static("step", step, POSITIVE), as_count("max_points", max_points)
    share = (parameter(fixed, path)[0] - bounds[0]) / (bounds[1] - bounds[0])
    state = fixed.equilibrium(guess, time)
    system = dataclasses.replace(system, fields=tuple(state.field_coefficients))
    start = np.append(
        np.ravel([state.coefficients, *state.field_coefficients.values()]) / KELVINS, share
    )
    balance = capture(system, start)
    first = on_plane(balance, start, np.eye(len(start))[-1])
    if first is None:
        raise ValueError(f"The branch has no direction at this {path}; start from another value.")

    with progress_bar(progress, "continuation", unit="point") as bar:
        curves = [_both_ways(system, balance, first, step, most, bar)]
        # The rest of a branch that max_points cut short would pass for another.
        search = search and not any("max_points" in problem for problem in curves[0].problems)
        for seed in _seeds(system, balance, first.point) if search else ():
            if any(lies_on(curve.points, seed.point) for curve in curves):
                continue
            if len(curves) > _MOST_OTHERS:
                warn(f"There are more than {_MOST_OTHERS} other branches; the rest are left out.")
                break
            curves.append(_both_ways(system, balance, seed, step, most, bar))
    own, *others = (_branch(system, curve, model, progress) for curve in curves)
    others.sort(key=lambda other: other.global_mean.mean())
    return dataclasses.replace(own, others=tuple(others))
