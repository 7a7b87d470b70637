"""`continuation`: following equilibria as a parameter changes, and searching for others.

A model's steady states form curves in the space of its state and one parameter. From the model's
own equilibrium, solver/steady/arclength.py follows that curve both ways. Where it turns back is a
fold, or tipping point, which is then located exactly so that it can be differentiated. Newton's
method from colder and warmer states looks for further curves.

A point of a curve is one vector: the coefficients over `_KELVINS`, and then the parameter as a
share of its range. A `Branch` stores those, and computes its stability when that is asked for.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jebm.core.display import Displayed
from jebm.core.messages import progress_bar, warn
from jebm.core.parameters import POSITIVE, Domain, Scalar, as_count, as_static, is_traced, require
from jebm.core.paths import parameter, replace
from jebm.models.climate import Climate
from jebm.models.equilibrium import Equilibrium
from jebm.models.frozen import Frozen
from jebm.models.ice import warn_of_belts
from jebm.models.zonal import LatitudeModel
from jebm.solver.start import Initial
from jebm.solver.steady.arclength import (
    Constraints,
    CurvePoint,
    Node,
    follow,
    lies_on,
    locate_fold,
    on_plane,
)
from jebm.solver.steady.balance import imbalances
from jebm.staging.capture import capture, compiled

if TYPE_CHECKING:
    from tqdm import tqdm

# A change of this many kelvin is as long as the parameter's whole range.
_KELVINS = 50.0

# The search starts Newton's method from the first state, made warmer by each of these kelvins.
_SHIFTS = np.arange(-100.0, 81, 10)
_MOST_OTHERS = 8
_ABSOLUTE_ZERO = -273.15


class ScaledBalance(eqx.Module):
    """The heating that is out of balance at a point. The branches are its zeros."""

    model: LatitudeModel
    bounds: Float[Array, " 2"]
    path: str = eqx.field(static=True)
    time: float = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True, default=())

    def value(self, point: Array | CurvePoint) -> Array:
        """The parameter at a point."""
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * point[..., -1]

    def state(
        self, point: Array | CurvePoint, ok: Array | bool = True, frozen: Frozen | None = None
    ) -> Equilibrium:
        # Rounding must not carry the value past a bound that is also the end of its domain.
        value = self.value(point)
        inside = value if is_traced(value) else np.clip(value, *self.bounds)
        model = replace(self.model, {self.path: inside})
        u, *rest = _KELVINS * jnp.asarray(point[:-1]).reshape(1 + len(self.fields), -1)
        fields = dict(zip(self.fields, rest, strict=True))
        return Equilibrium(model, u, jnp.asarray(ok), None, self.time, fields, frozen=frozen)

    def __call__(self, point: Array) -> Array:
        state = self.state(point)
        model = state.model.under_constant_forcing(self.time)
        return imbalances(model.equation, model.space, self.time, state.steady)


class Fold(eqx.Module):
    """A tipping point: the parameter's `value` there, and the `equilibrium` that vanishes."""

    value: Scalar
    equilibrium: Equilibrium
    _system: ScaledBalance
    _node: tuple[Array, Array]

    def at(self, model: LatitudeModel) -> "Fold":
        """The same fold of a nearby model. It is differentiable, and works under `jit`."""
        return _fold_near(dataclasses.replace(self._system, model=model), *self._node)

    def __repr__(self) -> str:
        return f"Fold({self._system.path}={self.value}, {self.equilibrium})"


def _fold_near(system: ScaledBalance, point: Array, tangent: Array) -> Fold:
    fold = _located(system, point, tangent)
    return dataclasses.replace(fold, equilibrium=fold.equilibrium.freeze())


@compiled
def _located(system: ScaledBalance, point: Array, tangent: Array) -> Fold:
    located, ok = locate_fold(system, point, tangent)
    value = jnp.where(ok, system.value(located), jnp.nan)
    return Fold(value, system.state(located, ok), system, (located, tangent))


class Hopf(NamedTuple):
    """Where oscillation sets in: the parameter's `value`, and the `period` in years."""

    value: float
    period: float
    equilibrium: Equilibrium


@dataclasses.dataclass(frozen=True, repr=False)
class Branch(Displayed):
    """Equilibria in order along a branch. `branch[i]` is the i-th `Equilibrium`.

    Attributes:
        path: The parameter.
        folds: The smooth turning points, in order.
        corners: The parameter's values where the branch turns back at a kink, as a step
            albedo's does where the ice first appears. They tip too, but have no derivative.
        complete: Whether the branch was followed to the ends of the range, or closed on itself.
            It says nothing of other branches.
        others: The other branches that a search found in the range, from the coldest up. There may
            be more. All other attributes describe this branch alone.
    """

    path: str
    folds: tuple[Fold, ...]
    corners: tuple[float, ...]
    complete: bool
    _system: ScaledBalance
    _points: Float[np.ndarray, "points size+1"]
    _progress: bool
    # The parameter is an input of what is frozen, so all states of the branch share it.
    _frozen: Frozen | None
    others: tuple["Branch", ...] = ()

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: int) -> Equilibrium:
        return self._state(self._points[index])

    def _state(self, point: CurvePoint) -> Equilibrium:
        return self._system.state(point, frozen=self._frozen)

    @property
    def model(self) -> LatitudeModel:
        return self._system.model

    @property
    def values(self) -> Float[np.ndarray, " points"]:
        """The parameter at each point."""
        return np.asarray(self._system.value(self._points))

    @property
    def global_mean(self) -> Float[np.ndarray, " points"]:
        return _KELVINS * self._points[:, 0]

    @property
    def ice_edge(self) -> Float[np.ndarray, "points 2"]:
        return np.asarray(warn_of_belts(*_ice(self._system, self._frozen, self._points)))[:, 0]

    @functools.cached_property
    def _leading(self) -> np.ndarray:
        roots = []
        with progress_bar(self._progress, "stability", len(self), "point") as bar:
            for index in range(len(self)):
                roots.append(self[index].roots(1)[0])
                bar.update()
        return np.array(roots)

    @property
    def growth_rate(self) -> Float[np.ndarray, " points"]:
        """The real part of the leading root, per year. It is computed on first use."""
        return self._leading.real

    @property
    def stable(self) -> Bool[np.ndarray, " points"]:
        return self.growth_rate < 0

    @functools.cached_property
    def hopf_points(self) -> tuple[Hopf, ...]:
        """Where the branch loses or regains its stability through an oscillation."""
        roots, stable = self._leading, self.stable
        changes = np.flatnonzero(stable[1:] != stable[:-1]).tolist()
        return tuple(self._hopf(i) for i in changes if abs(roots[i + stable[i]].imag) > 1e-6)

    def _hopf(self, index: int) -> Hopf:
        """Where the growth rate crosses zero between this point and the next."""
        from scipy.optimize import brentq

        self[index].require_current()
        start, chord = self._points[index], self._points[index + 1] - self._points[index]

        def between(share: float) -> np.ndarray:
            node = on_plane(self._system, start + share * chord, chord / np.linalg.norm(chord))
            return start + share * chord if node is None else node.point

        point = between(brentq(lambda s: self._state(between(s)).growth_rate, 0, 1, xtol=1e-7))
        state = self._state(point)
        period = 2 * math.pi / abs(float(state.roots(1)[0].imag))
        return Hopf(float(self._system.value(point)), period, state)

    def summary(self) -> str:
        """This branch alone, in a line."""
        folds = (
            ", ".join(f"{fold.value:.6g}" for fold in self.folds if not is_traced(fold)) or "none"
        )
        ending = "" if self.complete else ", incomplete"
        span = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"Branch({self.path} from {span}, {len(self)} points, folds: {folds}{ending})"

    def __repr__(self) -> str:
        others = [
            f"others[{index}]: {other.summary()}, with global means from "
            f"{other.global_mean.min():.1f} to {other.global_mean.max():.1f}"
            for index, other in enumerate(self.others)
        ]
        return "\n".join([self.summary(), *others, "There may be other branches than these."])


@compiled
def _ice(
    system: ScaledBalance, frozen: Frozen | None, points: Float[np.ndarray, "points size+1"]
) -> tuple[Float[Array, "points 1 2"], Float[Array, "points 1"]]:
    return jax.vmap(lambda point: system.state(point, frozen=frozen).ice_cover())(points)


def _one_way(
    system: ScaledBalance, balance: Constraints, first: Node, step: float, most: int, bar: "tqdm"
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
    system: ScaledBalance, balance: Constraints, first: Node, step: float, most: int, bar: "tqdm"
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


def _seeds(system: ScaledBalance, balance: Constraints, start: CurvePoint) -> Iterator[Node]:
    """Equilibria that Newton's method finds from colder and warmer states than `start`.

    A branch that meets the first only outside the range crosses one of its ends, so those are
    searched. So is the model's own value, where a branch that closes on itself matters most.
    """
    space, (warmer, *_, across) = system.model.space, np.eye(len(start))
    for share in dict.fromkeys((start[-1], 0.0, 1.0)):
        level = np.append(start[:-1], share)
        guesses = [level + shift / _KELVINS * warmer for shift in _SHIFTS]
        found: list[CurvePoint] = []
        for _ in range(2):
            for guess in guesses:
                node = on_plane(balance, guess, across)
                if node is None or any(np.allclose(node.point, p, atol=1e-5) for p in found):
                    continue
                # A fourth power of the temperature has a root below absolute zero too.
                coldest = _KELVINS * space.values(jnp.asarray(node.point[: space.size])).min()
                if coldest > _ABSOLUTE_ZERO:
                    found.append(node.point)
                    yield node
            # An unstable state lies between two stable ones, and is easily missed from afar.
            pairs = itertools.pairwise(sorted(found, key=lambda point: point[0]))
            guesses = [a + part * (b - a) for a, b in pairs for part in (0.25, 0.5, 0.75)]


def _branch(system: ScaledBalance, curve: _Curve, model: LatitudeModel, progress: bool) -> Branch:
    """A curve as a result. If `model` is being differentiated, so are the folds."""
    for problem in curve.problems:
        warn(f"The branch ends inside its range: {problem}.")
    corners = tuple(float(system.value(node.point)) for node, sharp in curve.turns if sharp)
    folds = [
        _fold_near(system, *map(jnp.asarray, (node.point, node.tangent)))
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
) -> ScaledBalance:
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
    return ScaledBalance(model, jnp.asarray(bounds, float), path, model.first_time(time, "time"))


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
        np.ravel([state.coefficients, *state.field_coefficients.values()]) / _KELVINS, share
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
