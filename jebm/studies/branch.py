"""A branch of equilibria, with its folds and Hopf points."""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jebm.core.display import Displayed
from jebm.core.parameters import Scalar, is_traced
from jebm.core.paths import replace
from jebm.core.progress import progress_bar
from jebm.core.tracing import compiled
from jebm.models.equilibrium import Equilibrium
from jebm.models.frozen import Frozen
from jebm.models.ice import warn_of_belts
from jebm.models.zonal import LatitudeModel
from jebm.solver.steady.arclength import (
    CurvePoint,
    locate_fold,
    on_plane,
)
from jebm.solver.steady.balance import Steady, imbalances

# A change of this many kelvin is as long as the parameter's whole range.
KELVINS = 50.0


class System(eqx.Module):
    """The imbalance as a function of the temperature, any fields and the parameter, all scaled."""

    model: LatitudeModel
    bounds: Float[Array, " 2"]
    path: str = eqx.field(static=True)
    time: float = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True, default=())

    def value(self, point: Array | CurvePoint) -> Array:
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * point[..., -1]

    def state(
        self, point: Array | CurvePoint, ok: Array | bool = True, frozen: Frozen | None = None
    ) -> Equilibrium:
        # Rounding must not carry the value past a bound that is also the end of its domain.
        value = self.value(point)
        inside = value if is_traced(value) else np.clip(value, *self.bounds)
        model = replace(self.model, {self.path: inside})
        u, *rest = KELVINS * jnp.asarray(point[:-1]).reshape(1 + len(self.fields), -1)
        fields = dict(zip(self.fields, rest, strict=True))
        return Equilibrium(model, u, jnp.asarray(ok), None, self.time, fields, frozen=frozen)

    def __call__(self, point: Array) -> Array:
        state = self.state(point)
        model = state.model.under_constant_forcing(self.time)
        steady = Steady(state.coefficients, state.field_coefficients)
        return imbalances(model.equation, model.space, self.time, steady)


class Fold(eqx.Module):
    """A tipping point: the parameter's `value` there, and the `equilibrium` that vanishes."""

    value: Scalar
    equilibrium: Equilibrium
    _system: System
    _node: tuple[Array, Array]

    def at(self, model: LatitudeModel) -> "Fold":
        """The same fold of a nearby model. It is differentiable, and works under `jit`."""
        return fold_near(dataclasses.replace(self._system, model=model), *self._node)

    def __repr__(self) -> str:
        return f"Fold({self._system.path}={self.value}, {self.equilibrium})"


def fold_near(system: System, point: Array, tangent: Array) -> Fold:
    fold = _located(system, point, tangent)
    return dataclasses.replace(fold, equilibrium=fold.equilibrium.freeze())


@compiled
def _located(system: System, point: Array, tangent: Array) -> Fold:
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
    _system: System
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
        return KELVINS * self._points[:, 0]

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
        from scipy.optimize import brentq

        self[index].require_current()
        start, chord = self._points[index], self._points[index + 1] - self._points[index]

        def between(share: float) -> np.ndarray:
            node = on_plane(self._system, start + share * chord, chord / np.linalg.norm(chord))
            return start + share * chord if node is None else node.point

        point = between(brentq(lambda s: self._state(between(s)).growth_rate, 0, 1, xtol=1e-7))
        state = self._state(point)
        return Hopf(
            float(self._system.value(point)),
            2 * math.pi / abs(float(state.roots(1)[0].imag)),
            state,
        )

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
    system: System, frozen: Frozen | None, points: Float[np.ndarray, "points size+1"]
) -> tuple[Float[Array, "points 1 2"], Float[Array, "points 1"]]:
    return jax.vmap(lambda point: system.state(point, frozen=frozen).ice_cover())(points)
