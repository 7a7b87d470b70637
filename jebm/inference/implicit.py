"""The derivative of a fit: that of the optimum, and not of the search that found it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jebm.core.compiler import full_precision
from jebm.core.parameters import Scalar, is_traced
from jebm.core.tracing import keeping_rules, with_forward_mode
from jebm.inference.coordinates import Point
from jebm.inference.linear import Square, decompose, one_at_a_time
from jebm.inference.noise import noise_condition
from jebm.inference.objective import Datasets, Forward, Linearization, localize, whiten
from jebm.inference.optimize import Optimum

# The coordinates, and then the noise's.
AllUnknowns = Float[Array, " unknowns"]
Inputs = tuple[Forward, Datasets]


@one_at_a_time
def _inverse(matrix: Square) -> Square:
    """A pseudo-inverse whose rank does not depend on the units of the unknowns."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    rows = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    parts = decompose(rows[:, None] * matrix)
    return parts.root @ parts.left.T * rows[None]


@eqx.filter_jit
@full_precision()
def _changes(inputs: Inputs, tangents: PyTree, best: Optimum) -> Optimum:
    """How the optimum moves so that the conditions that define it stay zero."""
    unknowns, unravel = ravel_pytree((best.z, best.noises))
    forward, datasets = inputs
    effective = localize(datasets, best.noises, best.at, forward.coordinates, best.z).effective

    def state(
        unknowns: AllUnknowns, inputs: Inputs
    ) -> tuple[AllUnknowns, tuple[Linearization, Scalar]]:
        (z, noises), (forward, datasets) = unravel(unknowns), inputs
        function = with_forward_mode(forward.values.function, z)
        at = forward.split(function(z), jax.jacfwd(function)(z))
        whitened = whiten(datasets, noises, at)
        gradient = whitened.system[:, 0] @ whitened.system[:, 1:]
        noise = noise_condition(datasets, noises, at, forward.coordinates, z)
        return ravel_pytree((gradient, noise))[0], (at, whitened.cost)

    slopes = keeping_rules(jax.jacfwd(lambda *point: state(*point)[0]))(unknowns, inputs)
    moving = jnp.ones(len(unknowns), bool).at[: len(effective)].set(effective)
    push = eqx.filter_jvp(lambda inputs: state(unknowns, inputs)[0], (inputs,), (tangents,))[1]
    push = jnp.zeros_like(unknowns) if push is None else push
    # Away from a minimum the conditions do not hold, and there is no derivative to give.
    change = (
        -(_inverse(slopes * jnp.outer(moving, moving)) * jnp.where(best.converged, 1.0, jnp.nan))
        @ push
    )
    at, cost = eqx.filter_jvp(state, (unknowns, inputs), (change, tangents))[1][1]
    return Optimum(*unravel(change), at, cost, None, None, None, None)  # type: ignore[call-arg]


def differentiable(
    search: Callable[[Forward, Datasets, list[Point]], Optimum],
    forward: Forward,
    datasets: Datasets,
    starts: list[Point],
) -> Optimum:
    """The result of `search`, with derivatives in the data and in all that `forward` holds."""

    @eqx.filter_custom_jvp
    def optimum(inputs: Inputs, starts: list[Point]) -> Optimum:
        return search(*inputs, starts)

    @optimum.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Optimum, Optimum]:
        best = optimum(*primals)
        return best, _changes(primals[0], tangents[0], best)

    if is_traced((forward, datasets, starts)):
        return optimum((forward, datasets), starts)
    return search(forward, datasets, starts)
