"""The modes of the zonal model without memory, solved by diffrax with adaptive steps."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jaxtyping import Array

from experiments.peers.modal import System

SOLVERS = ("Tsit5", "Kvaerno5", "KenCarp4", "KenCarp5")


class _Diagonal(lineax.Diagonal):
    """diffrax does not tag its Jacobians, so the diagonal is read off by one product."""

    def init(self, operator: lineax.AbstractLinearOperator, options: dict) -> object:
        diagonal = operator.mv(jnp.ones(operator.in_size()))
        return super().init(lineax.DiagonalLinearOperator(diagonal), options)


def yearly(name: str, modes: int, years: int) -> Callable[[float], Array]:
    """The compiled map from a tolerance to the coefficients at the end of each year."""
    system = System.of(modes)

    def stiff(t: Array, y: Array, _: None) -> Array:
        return -system.decay * y

    def heating(t: Array, y: Array, _: None) -> Array:
        return system.constant + jnp.tanh(y @ system.values.T + system.offset) @ system.response.T

    terms = diffrax.ODETerm(lambda *point: stiff(*point) + heating(*point))
    # The default root finder rejects up to half of the steps here, and this one hardly any.
    chord, settings = diffrax.with_stepsize_controller_tols(optimistix.Chord), {}
    if name == "Kvaerno5":
        settings = {"root_finder": chord()}
    if name.startswith("KenCarp"):
        # Only the diagonal part is implicit, so its solves are divisions.
        terms = diffrax.MultiTerm(diffrax.ODETerm(heating), diffrax.ODETerm(stiff))
        settings = {"root_finder": chord(linear_solver=_Diagonal())}
    ends = np.arange(1.0, years + 1)

    @jax.jit
    def solve(tolerance: float) -> Array:
        controller = diffrax.PIDController(rtol=0.0, atol=tolerance)
        if settings:
            # Long steps land on the first years, where interpolation would spoil the error.
            controller = diffrax.ClipStepSizeController(controller, step_ts=ends[:10])
        return diffrax.diffeqsolve(
            terms,
            getattr(diffrax, name)(**settings),
            0.0,
            float(years),
            None,
            jnp.asarray(system.start),
            saveat=diffrax.SaveAt(ts=ends),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        ).ys

    return solve
