"""The model that `jebm fit` fits: its priors and its pre-industrial state."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from jebm.calibration.families import Setup, with_family
from jebm.calibration.feedback import PREINDUSTRIAL, LatitudeFeedback
from jebm.core.newton import find_root
from jebm.core.parameters import Scalar, as_scalar
from jebm.core.standalone import Standalone
from jebm.core.tracing import compiled
from jebm.inference.priors import LogNormal, Normal, Prior
from jebm.linalg.matrices import Vector
from jebm.models.equilibrium import Equilibrium
from jebm.models.zonal import ZonalEBM
from jebm.physics.albedo import SmoothAlbedo
from jebm.physics.series import Forcing
from jebm.physics.transport import MoistDiffusivity
from jebm.solver.steady.balance import imbalance

FEEDBACKS = ("uniform", "latitude")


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
    """That model alone. A plain call is made once after a fit, so it is compiled in haste."""
    return model.changed(A=as_scalar("A", Standalone(Partial(_balancing, model))()))
