"""The model that `jebm fit` fits: its kernel families, its priors and its pre-industrial state."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jebm.core.newton import find_root
from jebm.inference.priors import LogNormal, Normal, Prior
from jebm.linalg.matrices import Vector
from jebm.memory.base import AbstractKernel
from jebm.memory.kernels import Exponential, HeavyTail
from jebm.memory.spline import SplineKernel
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import Run
from jebm.models.zonal import ZonalEBM
from jebm.physics.albedo import SmoothAlbedo
from jebm.physics.forcing import Forcing
from jebm.physics.memories import OceanMemory
from jebm.solver.steady.balance import imbalance

# The pre-industrial global mean in °C.
PREINDUSTRIAL = 13.8
_KERNEL = "ocean_memory.kernel"

UNITS = {
    "B": "W/m2/K",
    "D": "W/m2/K",
    "heat_capacity": "W yr/m2/K",
    "ocean_memory.coupling": "W/m2/K",
    f"{_KERNEL}.timescale": "yr",
}


class Setup(NamedTuple):
    model: ZonalEBM
    priors: dict[str, Prior]
    penalty: Callable[[ZonalEBM], Array] | None


def _two_exponentials() -> tuple[AbstractKernel, dict[str, Prior]]:
    timescales, shares = np.array([15.0, 250.0]), np.array([0.4, 0.6])
    priors = {"timescale": LogNormal(timescales, 0.7), "amplitude": LogNormal(shares, 0.5)}
    return Exponential(timescales, shares), dict(priors)


def _spline() -> tuple[AbstractKernel, dict[str, Prior]]:
    shape = -np.linspace(0, 5, 8)
    return SplineKernel(shape, horizon=400, resolution=3), {"coefficients": Normal(shape, 3)}


_FAMILIES: dict[str, Callable[[], tuple[AbstractKernel | None, dict[str, Prior]]]] = {
    "none": lambda: (None, {}),
    "exponential": lambda: (Exponential(150), {"timescale": LogNormal(150, 0.8)}),
    "two-exponentials": _two_exponentials,
    "heavy-tail": lambda: (
        HeavyTail(30, 0.5),
        {"timescale": LogNormal(30, 1.2), "exponent": LogNormal(0.5, 0.7)},
    ),
    "spline": _spline,
    "fractional": lambda: (None, {}),
}
KERNELS = tuple(_FAMILIES)


def require_family(family: str) -> str:
    if not isinstance(family, str) or family not in _FAMILIES:
        raise ValueError(f"kernel must be one of {', '.join(KERNELS)}, but is {family!r}.")
    return family


def _smoothness(model: ZonalEBM) -> Array:
    return model.ocean_memory.kernel.roughness()  # type: ignore[union-attr]


def family_setup(family: str, forcing: Forcing, banded: bool) -> Setup:
    """The model at the centre of its priors. Only `banded` data can tell the hemispheres apart."""
    kernel, kernel_priors = _FAMILIES[require_family(family)]()
    priors: dict[str, Prior] = {f"{_KERNEL}.{name}": prior for name, prior in kernel_priors.items()}
    ocean = None
    if kernel is not None:
        ocean = OceanMemory(kernel, 0.7, -1.0 if banded else None)
        priors["ocean_memory.coupling"] = LogNormal(0.7, 0.4)
        if banded:
            priors["ocean_memory.asymmetry"] = Normal(-1, 1)
    priors |= {
        "B": LogNormal(2, 0.25),
        "heat_capacity": LogNormal(8, 0.4),
        "albedo.ai": Normal(0.49, 0.035),
    }
    if banded:
        priors["D"] = LogNormal(0.555, 0.4)
    if family == "fractional":
        # The capacity's unit now holds years to the power of the order, so little is known of it.
        priors |= {"order": Normal(0.5, 0.25, low=0.05), "heat_capacity": LogNormal(4, 1)}
    if forcing.aerosol is not None:
        priors["forcing.aerosol_scale"] = Normal(1, 0.3, low=0)
        if banded:
            forcing = forcing.changed(aerosol_asymmetry=jnp.ones(()))
            priors["forcing.aerosol_asymmetry"] = Normal(1, 0.25)
    if forcing.volcanic is not None:
        priors["forcing.volcanic_scale"] = Normal(1, 0.3, low=0)
    model = ZonalEBM(
        heat_capacity=8,
        albedo=SmoothAlbedo(ai=0.49, width=10),
        forcing=forcing,
        ocean_memory=ocean,
        order=0.5 if family == "fractional" else None,
        modes=12,
        nodes=24,
    )
    return Setup(model, priors, _smoothness if isinstance(kernel, SplineKernel) else None)


@eqx.filter_jit
def preindustrial(model: ZonalEBM) -> tuple[ZonalEBM, Equilibrium]:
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


def run_until(model: ZonalEBM, end: float, dt: float) -> Run:
    """From the pre-industrial equilibrium at the forcing's start."""
    model, equilibrium = preindustrial(model)
    years = min(end, model.forcing.span[1]) - model.forcing.first_year
    return model.run(years, dt, initial=equilibrium)
