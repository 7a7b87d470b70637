"""The Laplace transform K̂(s) = ∫ K(lag) e^(−s lag) dlag of a kernel, for Re s ≥ 0.

A kernel's `transform()` is a callable pytree of numbers, which can be differentiated. It is a
closed form if there is one. Otherwise it follows Filon: on each of some panels of lags the density
is replaced by a polynomial, whose product with the exponential is integrated exactly. So the error
is that of the polynomials, however fast the exponential oscillates.

The approximations of laplace.py serve another end, the roots in the left half-plane.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from numpy.polynomial import legendre

from jebm.core.arrays import as_numpy
from jebm.core.parameters import Scalar, is_traced, real

if TYPE_CHECKING:
    from jebm.memory.base import AbstractKernel

Rates = Complex[Array, " rates"]
Transform = Callable[[Rates], Rates]
Edges = Float[np.ndarray | Array, " panels+1"]

_POINTS = 10
# Below this size of z = s · half a panel, a series in z takes the place of one in 1 / z.
_SMALL, _TERMS = 3.0, 26


def usual_edges(horizon: float | None) -> Edges:
    """Panels that shrink towards lag zero, where a density may be singular."""
    if horizon is None:
        return 2.0 ** np.arange(-30, 40, 0.25)
    return horizon / 128 * np.append(2.0 ** np.arange(-30, 1, 0.75), np.arange(2, 129))


def _series(coefficients: Float[Array, "terms panels"], z: Complex[Array, " panels"]) -> Array:
    total = jnp.zeros_like(z)
    for coefficient in coefficients[::-1]:
        total = total * z + coefficient
    return total


class Filon(eqx.Module):
    """The transform of a polynomial p on each panel, as a function of x in [−1, 1].

    Attributes:
        moments: ∫ p (−x)ᵏ dx / k!, the terms of the series for a small z.
        ends: The derivatives of p at −1 and at 1, the terms of integration by parts.
        near: The mass before the first edge, which acts at once.
        far: The mass beyond the last edge, which is taken as an exponential of that timescale.
    """

    edges: Float[Array, " panels+1"]
    moments: Float[Array, "terms panels"]
    ends: Float[Array, "2 points panels"]
    near: Scalar
    far: Scalar
    has_tail: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: "AbstractKernel", edges: Edges) -> "Filon":
        edges = jax.lax.stop_gradient(jnp.asarray(edges, float))
        halves, (x, _) = jnp.diff(edges)[None] / 2, legendre.leggauss(_POINTS)
        density = real(
            "The kernel's density", kernel.density(edges[None, :-1] + halves * (x[:, None] + 1))
        )
        # Far out, a density may be ∞ · 0 for zero.
        values = jnp.nan_to_num(density, posinf=0, neginf=0) * halves * kernel.multiplier
        series = np.linalg.inv(legendre.legvander(x, _POINTS - 1))
        fine, weights = legendre.leggauss(_TERMS)
        powers = np.array([weights * (-fine) ** k / math.factorial(k) for k in range(_TERMS)])
        moments = powers @ legendre.legval(fine, series).T @ values
        slopes = [legendre.legval([-1, 1], legendre.legder(series, k)) for k in range(_POINTS)]
        near = kernel.moments(jnp.zeros(1), edges[:1])[0, 0] * kernel.multiplier
        far = kernel.mass - near - moments[0].sum()
        return cls(
            edges,
            moments,
            np.transpose(slopes, (2, 0, 1)) @ values,
            near,
            far,
            kernel.horizon is None,
        )

    def require_resolved(self, name: str) -> Bool[Array, ""] | bool:
        """Raise if the panels miss mass that is not in the tail. If traced, say if they do not."""
        moments, far = as_numpy((self.moments, self.far))
        masses = abs(moments[0])
        is_resolved = abs(far) <= 1e-4 * masses.sum() + 1000 * masses[-1] * self.has_tail
        if not (is_traced(is_resolved) or is_resolved):
            raise ValueError(
                f"The kernel {name!r} has a jump or a feature too narrow for its transform, or its "
                f"whole_mass() is wrong. Give it a horizon just beyond its last feature."
            )
        return is_resolved

    def __call__(self, rates: Rates) -> Rates:
        edges = self.edges

        def at(s: Complex[Array, ""]) -> Complex[Array, ""]:
            z, decays = s * jnp.diff(edges) / 2, jnp.exp(-s * edges)
            is_small = jnp.abs(z) < _SMALL
            small, inverse = jnp.where(is_small, z, 0), 1 / jnp.where(is_small, 1, z)
            slow = decays[:-1] * jnp.exp(-small) * _series(self.moments, small)
            first, last = (_series(end, inverse) * inverse for end in self.ends)
            inside = jnp.where(is_small, slow, decays[:-1] * first - decays[1:] * last).sum()
            return inside + self.near + self.far / (1 + s * edges[-1])

        return jax.lax.map(jax.checkpoint(at), rates, batch_size=64)


def of_exponentials(timescales: Array, masses: Array, horizon: Scalar | None, s: Rates) -> Rates:
    decays = 1 + jnp.outer(s, timescales)
    kept = 1 if horizon is None else -jnp.expm1(-decays * (horizon / timescales)[None])
    return (kept / decays) @ masses


def of_gamma(shape: Scalar, scale: Scalar, mass: Scalar, s: Rates) -> Rates:
    return mass * jnp.exp(-shape * jnp.log1p(scale * s))


def of_delay(lag: Scalar, mass: Scalar, s: Rates) -> Rates:
    return mass * jnp.exp(-lag * s)


def of_sum(parts: tuple[Transform, ...], factor: Scalar, s: Rates) -> Rates:
    return factor * jnp.stack([part(s) for part in parts]).sum(axis=0)
