"""The estimate of the noise that suits a linearised fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool

from jebm.core.parameters import Scalar
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.linear import covariance_of, one_at_a_time
from jebm.inference.objective import Datasets, Linearization, Noises, noise_penalty, whiten


@eqx.filter_jit
def first_guesses(datasets: Datasets) -> Noises:
    return tuple(dataset.first_guess() for dataset in datasets)


def _pooled_levels(datasets: Datasets, noises: Noises, at: Linearization) -> Noises:
    """Each level from its misfit and the degrees of freedom that the parameters leave."""
    whitened = whiten(datasets, noises, at)
    covariance = covariance_of(whitened.system[:, 1:])[0]
    levels = []
    for dataset, noise, system in zip(datasets, noises, whitened.data, strict=True):
        used = jnp.sum(system[:, 1:] @ covariance * system[:, 1:])
        ratio = jnp.sum(system[:, 0] ** 2) / jnp.maximum(dataset.present.sum() - used, 0.5)
        change = jnp.log(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny)) / 2
        least = jnp.log(dataset.floor())
        levels.append({name: jnp.maximum(z + change, least) for name, z in noise.items()})
    return tuple(levels)


def widths(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> Point:
    """A wide range for each coordinate, whatever its unit: its size, or many standard errors."""
    norms = jnp.linalg.norm(whiten(datasets, noises, at).system[:, 1:], axis=0)
    wide = jnp.maximum(jnp.abs(z), 10 / jnp.where(norms > 0, norms, 10.0))
    return jax.lax.stop_gradient(jnp.where(coordinates.bounded, 1.0, wide))


def _restricted_likelihood(noises: Noises, given: tuple[Datasets, Linearization, Point]) -> Scalar:
    """Minus the log likelihood of the noise, with the linearised parameters integrated out.

    Plain maximum likelihood would understate both the noise and its persistence, since the
    parameters absorb the slow part of it.
    """
    datasets, at, width = given
    whitened = whiten(datasets, noises, at)
    residuals, jacobian = whitened.system[:, 0], whitened.system[:, 1:] * width[None]
    # The ridge bounds the steps of the linearised parameters, as the real ones are bounded. Its
    # second part keeps the factor finite where parameters undo each other.
    normal = jacobian.T @ jacobian
    ridge = 1e-2 + 10 * jnp.finfo(normal.dtype).eps * jnp.diagonal(normal)
    factor = jnp.linalg.cholesky(normal + jnp.diag(ridge))
    explained = solve_triangular(factor, jacobian.T @ residuals, lower=True)
    volume = jnp.log(jnp.diagonal(factor)).sum() + whitened.offsets_log_det
    cost = whitened.cost - 0.5 * jnp.sum(explained**2) + volume + noise_penalty(datasets, noises)
    return cost / sum(dataset.table.shape[0] for dataset in datasets)


@one_at_a_time
def estimate_noise(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> tuple[Noises, Bool[Array, ""]]:
    """The noise that suits the present fit, and whether that is the noise it was made with."""
    if all(dataset.is_pooled for dataset in datasets):
        found, solved = _pooled_levels(datasets, noises, at), jnp.asarray(True)
    else:
        import optimistix as optx

        given = (datasets, at, widths(datasets, noises, at, coordinates, z))
        solver: optx.BFGS = optx.BFGS(rtol=1e-5, atol=1e-5)
        solution: optx.Solution = optx.minimise(
            _restricted_likelihood, solver, noises, given, max_steps=300, throw=False
        )
        found, solved = solution.value, jnp.asarray(solution.result == optx.RESULTS.successful)
    changes = jax.tree.map(lambda a, b: jnp.abs(a - b) < 2e-3, found, noises)
    return found, solved & jnp.concatenate(jax.tree.leaves(changes)).all()


def noise_condition(
    datasets: Datasets, noises: Noises, at: Linearization, coordinates: Coordinates, z: Point
) -> Noises:
    """What is zero at the noise that `estimate_noise` settles on."""
    if not jax.tree.leaves(noises):
        return noises
    if all(dataset.is_pooled for dataset in datasets):
        return jax.tree.map(jnp.subtract, noises, _pooled_levels(datasets, noises, at))
    given = (datasets, at, widths(datasets, noises, at, coordinates, z))
    return jax.grad(_restricted_likelihood)(noises, given)
