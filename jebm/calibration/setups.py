"""Ready-made models with their priors: the families of kernels, and the model of `jebm fit`.

A family, such as "heavy-tail", is a kernel with a prior for each of its numbers. To add one, write
a function like `_heavy_tail` and list it in `FAMILIES`; `fit_record`, `emulate`, `compare_kernels`
and the commands then know its name.

A record of anomalies says nothing of the absolute temperature, on which the ice depends. So the
model of the record does not fit A, the constant of the outgoing radiation. `preindustrial` solves
for it at each trial of the other parameters.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jebm.core.parameters import Scalar, ScalarLike, as_scalar
from jebm.core.registry import register
from jebm.inference.priors import LogNormal, Normal, Prior
from jebm.memory.base import AbstractKernel
from jebm.memory.free_form import SplineKernel
from jebm.memory.kernels import Exponential, HeavyTail
from jebm.models.base import EnergyBalance
from jebm.models.equilibrium import Equilibrium
from jebm.models.sphere import SphereEBM
from jebm.models.zonal import ZonalEBM
from jebm.numerics.matrices import Vector
from jebm.numerics.newton import find_root
from jebm.physics.albedo import SmoothAlbedo
from jebm.physics.insolation import p2
from jebm.physics.ocean import LayeredOcean, Ocean, OceanMemory
from jebm.physics.process import AbstractProcess
from jebm.physics.series import Forcing
from jebm.physics.shortwave import IceMemory
from jebm.physics.transport import MoistDiffusivity
from jebm.solver.state import State
from jebm.solver.steady.balance import imbalance
from jebm.staging.capture import compiled
from jebm.staging.standalone import Standalone

Family = tuple[AbstractKernel | None, dict[str, Prior]]
Penalty = Callable[[EnergyBalance], Array]

MEMORIES = ("ocean", "ice", "both")
FEEDBACKS = ("uniform", "latitude")
UNCERTAINTIES = ("full", "parameters")
# The deep ocean forgets in 150 years, and the thickness of sea ice in about three.
_ICE_SCALE = 1 / 50
# The pre-industrial global mean in °C, and about the weight of P₂ in the annual mean.
PREINDUSTRIAL, _CONTRAST = 13.8, -28.0


class Setup(NamedTuple):
    """A model at the centre of its priors, which name its free parameters."""

    model: EnergyBalance
    priors: dict[str, Prior]
    penalty: Penalty | None


def _exponential(scale: float) -> Family:
    return Exponential(150 * scale), {"timescale": LogNormal(150 * scale, 0.8)}


def _exponentials(years: list[float], shares: list[float], scale: float) -> Family:
    timescales, amplitudes = np.array(years) * scale, np.array(shares)
    priors = {"timescale": LogNormal(timescales, 0.7), "amplitude": LogNormal(amplitudes, 0.5)}
    return Exponential(timescales, amplitudes), dict(priors)


def _heavy_tail(scale: float) -> Family:
    priors = {"timescale": LogNormal(30 * scale, 1.2), "exponent": LogNormal(0.5, 0.7)}
    return HeavyTail(30 * scale, 0.5), dict(priors)


def _spline(scale: float) -> Family:
    shape = -np.linspace(0, 5, 8)
    kernel = SplineKernel(shape, horizon=400 * scale, resolution=3 * scale)
    return kernel, {"coefficients": Normal(shape, 3)}


# Each takes a factor on the ocean's timescales.
FAMILIES: dict[str, Callable[[float], Family]] = {
    "none": lambda _: (None, {}),
    "exponential": _exponential,
    "two-exponentials": functools.partial(_exponentials, [15, 250], [0.4, 0.6]),
    "three-exponentials": functools.partial(_exponentials, [5, 50, 500], [1 / 3] * 3),
    "heavy-tail": _heavy_tail,
    "spline": _spline,
    # These two are no kernels of an `OceanMemory`, and `with_family` sets them up itself.
    "layers": lambda _: (None, {}),
    "fractional": lambda _: (None, {}),
}
KERNELS = tuple(FAMILIES)


def require_family(family: str) -> str:
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"kernel must be one of {', '.join(KERNELS)}, but is {family!r}.")
    return family


def _smoothness(model: EnergyBalance) -> Array:
    kernels = (part.kernel for part in model.memories.values())
    return next(kernel.roughness() for kernel in kernels if isinstance(kernel, SplineKernel))


def with_family(model: EnergyBalance, family: str, memory: str = "ocean") -> Setup:
    """The model with a kernel of that family at the centre of its priors, and those priors.

    With "both" memories the family is the ocean's, and the ice has an exponential.
    """
    if memory not in MEMORIES:
        raise ValueError(f"memory must be one of {', '.join(MEMORIES)}, but is {memory!r}.")
    if memory != "ocean" and not isinstance(model, ZonalEBM | SphereEBM):
        raise ValueError(f"A {type(model).__name__} has no ice to remember; use a jebm.ZonalEBM.")
    if require_family(family) == "layers" and memory == "ice":
        raise ValueError("The family 'layers' is the ocean's; use the memory 'ocean' or 'both'.")
    priors: dict[str, Prior] = {}
    penalty = Partial(_smoothness) if family == "spline" else None
    if memory != "ice":
        kernel, own = FAMILIES[family](1.0)
        priors |= {f"ocean_memory.kernel.{name}": prior for name, prior in own.items()}
        given = model.ocean_memory
        ocean: Ocean | None = None
        common = {} if given is None else {"asymmetry": given.asymmetry, "efficacy": given.efficacy}
        if kernel is not None:
            ocean = OceanMemory(kernel, 0.7 if given is None else given.coupling).changed(**common)
            priors["ocean_memory.coupling"] = LogNormal(0.7, 0.4)
        elif family == "layers":
            ocean = given if isinstance(given, LayeredOcean) else LayeredOcean().changed(**common)
            # One prior for all, from decades to millennia, so that only data set the layers apart.
            priors["ocean_memory.timescales"] = LogNormal(300, 1.5)
            priors["ocean_memory.efficiency"] = LogNormal(0.8, 0.25)
        model = model.changed(ocean_memory=ocean)
    if memory != "ocean":
        kernel, own = FAMILIES[family if memory == "ice" else "exponential"](_ICE_SCALE)
        priors |= {f"ice_memory.kernel.{name}": prior for name, prior in own.items()}
        ice = model.memories.get("ice")
        weight = ice.weight if isinstance(ice, IceMemory) else 1
        model = model.changed(ice_memory=None if kernel is None else IceMemory(kernel, weight))
    if family == "fractional":
        # The capacity's unit then holds years to the power of the order, so little is known of it.
        priors |= {"order": Normal(0.5, 0.25, low=0.05), "heat_capacity": LogNormal(4, 1)}
        model = model.changed(order=jnp.full((), 0.5))
    return Setup(model, priors, penalty)


@register
class LatitudeFeedback(AbstractProcess):
    """The heating (polar · P₂(x) + northern · x) (T − T₀(x)), for clouds and the lapse rate.

    Both patterns have a global mean of zero, so B stays the mean feedback. T₀ is about the
    pre-industrial climate, which the feedback therefore hardly moves.
    """

    polar: Scalar
    northern: Scalar

    def __init__(self, polar: ScalarLike = 0, northern: ScalarLike = 0) -> None:
        self.polar, self.northern = as_scalar("polar", polar), as_scalar("northern", northern)

    def heating(self, s: State) -> Array:
        strength = self.polar * p2(s.sine) + self.northern * s.sine
        return strength * (s.T - PREINDUSTRIAL - _CONTRAST * p2(s.sine))


def record_setup(
    family: str,
    forcing: Forcing,
    banded: bool,
    memory: str = "ocean",
    feedback: str = "uniform",
    moist: bool = False,
) -> Setup:
    """The model at the centre of its priors. Only `banded` data can tell the hemispheres apart."""
    if feedback not in FEEDBACKS:
        raise ValueError(f"feedback must be 'uniform' or 'latitude', but is {feedback!r}.")
    if feedback == "latitude" and not banded:
        raise ValueError("A feedback that varies with latitude needs a record with bands of it.")
    if banded and forcing.aerosol is not None:
        forcing = forcing.changed(aerosol_asymmetry=jnp.ones(()))
    albedo = SmoothAlbedo(ai=0.49, width=10)
    plain = ZonalEBM(heat_capacity=8, albedo=albedo, forcing=forcing, modes=12, nodes=24)
    model, of_family, penalty = with_family(plain, family, memory)
    priors: dict[str, Prior] = {p: v for p, v in of_family.items() if "_memory." in p}
    if banded and model.ocean_memory is not None:
        model = model.changed(ocean_memory=model.ocean_memory.changed(asymmetry=-jnp.ones(())))
        priors["ocean_memory.asymmetry"] = Normal(-1, 1)
    priors |= {
        "B": LogNormal(2, 0.25),
        "heat_capacity": LogNormal(8, 0.4),
        "albedo.ai": Normal(0.49, 0.035),
    }
    if banded:
        priors["D"] = LogNormal(0.555, 0.4)
    priors |= of_family
    if moist:
        if not banded:
            raise ValueError("Moist transport needs a record with bands of latitude.")
        # The centre carries as much heat as the dry default, and the spread is the same.
        model = model.changed(D=MoistDiffusivity(0.24))
        priors["D.D"] = LogNormal(0.24, 0.4)
        del priors["D"]
    if feedback == "latitude":
        model = model.changed(processes={"feedback": LatitudeFeedback()})
        priors |= {f"processes.feedback.{name}": Normal(0, 1) for name in ("polar", "northern")}
    if forcing.aerosol is not None:
        priors["forcing.aerosol_scale"] = Normal(1, 0.3, low=0)
        if banded:
            priors["forcing.aerosol_asymmetry"] = Normal(1, 0.25)
    if forcing.volcanic is not None:
        priors["forcing.volcanic_scale"] = Normal(1, 0.3, low=0)
    return Setup(model, priors, penalty)


@compiled
def preindustrial(model: PyTree) -> tuple[ZonalEBM, Equilibrium]:
    """The model with the A that puts its unforced equilibrium at `PREINDUSTRIAL`, and that state.

    Anomalies say nothing of the absolute temperature, which would otherwise drift with B and the
    albedo and take the ice with it.
    """
    space, unforced = model.space, model.changed(forcing=jnp.zeros(()))

    def residual(unknowns: Vector) -> Vector:
        equation = unforced.changed(A=unknowns[0]).equation
        return imbalance(equation, space, 0.0, unknowns.at[0].set(PREINDUSTRIAL))

    # A enters linearly, so its guess does not matter.
    guess = space.project(model.default_initial(jnp.asarray(space.x))).at[0].set(0.0)
    unknowns, ok, _ = find_root(residual, guess)
    A, u = unknowns[0], unknowns.at[0].set(PREINDUSTRIAL)
    return model.changed(A=A), Equilibrium(unforced.changed(A=A), u, ok, None, 0.0)


def _balancing(model: PyTree) -> Scalar:
    return preindustrial(model)[0].A


def in_balance(model: PyTree) -> ZonalEBM:
    """The model of `preindustrial`, for the one call that completes a fit's result."""
    return model.changed(A=as_scalar("A", Standalone(Partial(_balancing, model))()))
