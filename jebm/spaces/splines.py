"""Splines on a rectangle, for the Galerkin method or for collocation at Gauss points."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import as_count
from jebm.numerics.matrices import Vector
from jebm.spaces.base import Weight
from jebm.spaces.tensor import Axis, Bounds, BoundsLike, TensorSpace, as_bounds


def _knots(space: "Splines", axis: int) -> Float[np.ndarray, " knots"]:
    repeats = np.full(space.cells + 1, space.degree - 1 if space.collocation else 1)
    repeats[[0, -1]] = space.degree + 1
    return np.repeat(np.linspace(*space.bounds[axis], space.cells + 1), repeats)


@functools.cache
def _axis(space: "Splines", axis: int) -> Axis:
    """The B-splines of one axis, without the two that do not vanish at its ends.

    Collocation is the Galerkin method with its own points as the quadrature rule, and with −u″
    tested directly. The two are equivalent because the basis's values at those points form an
    invertible square matrix.
    """
    from scipy.interpolate import BSpline

    nodes, weights = np.polynomial.legendre.leggauss(
        space.degree + (-1 if space.collocation else 1)
    )
    edges, width = np.linspace(*space.bounds[axis], space.cells + 1, retstep=True)
    x = np.add.outer(edges[:-1], width * (nodes + 1) / 2).ravel()
    weights = np.tile(width * weights / 2, space.cells)
    knots = _knots(space, axis)
    basis = BSpline(knots, np.eye(len(knots) - space.degree - 1)[:, 1:-1], space.degree)
    values, slopes = basis(x), basis(x, 1)
    stiffness = (
        -values.T * weights @ basis(x, 2) if space.collocation else slopes.T * weights @ slopes
    )
    return Axis(x, weights, values, slopes, (stiffness + stiffness.T) / 2)


class Splines(TensorSpace):
    """Piecewise polynomials on a rectangle of equal cells, with u = 0 on its boundary.

    A function given as `initial` is taken in by the elliptic projection.

    Args:
        cells: The number of cells along each side.
        degree: Of the polynomials. The Galerkin form has the smoothest splines of that degree.
        collocation: Take orthogonal spline collocation: C¹ splines of degree 3 or more, which
            satisfy the equation at the Gauss points.
        bounds: `(low, high)` for each of the two axes.
    """

    cells: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    collocation: bool = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        cells: int,
        degree: int = 3,
        collocation: bool = False,
        bounds: BoundsLike = ((0, 1), (0, 1)),
    ) -> None:
        self.degree, self.collocation = as_count("degree", degree), bool(collocation)
        self.cells = as_count("cells", cells, 2 if self.degree == 1 else 1)
        self.bounds = as_bounds(bounds)
        if len(self.bounds) != 2:
            raise ValueError(
                "bounds must have a pair for each of two axes; for one, use FourierLike."
            )
        if self.collocation and self.degree < 3:
            raise ValueError(
                f"Collocation needs degree 3 or more; for degree {degree} use the Galerkin form, "
                f"collocation=False."
            )

    @property
    def axes(self) -> tuple[Axis, ...]:
        return _axis(self, 0), _axis(self, 1)

    def basis(self, axis: int, x: Float[Array, " n"]) -> Float[Array, "n size"]:
        """By the recurrence of Cox and de Boor."""
        knots, x = _knots(self, axis), x[:, None]
        # The end cells reach outwards, so that a point on the boundary belongs to them.
        edges = np.where(knots == knots[0], -np.inf, np.where(knots == knots[-1], np.inf, knots))
        basis = jnp.asarray((x >= edges[None, :-1]) & (x < edges[None, 1:]), float)
        for k in range(1, self.degree + 1):
            spans = knots[k:] - knots[:-k]
            rising = (x - knots[None, :-k]) / np.where(spans > 0, spans, np.inf)[None]
            basis = (rising * basis)[:, :-1] + ((1 - rising) * basis)[:, 1:]
        return basis[:, 1:-1]

    def initial_coefficients(self, function: Callable[[Array], Weight]) -> Vector | None:
        x = jnp.asarray(self.x)

        def slope(f: Callable[[Array], Weight], axis: int) -> Callable[[Array], Array]:
            direction = jnp.zeros_like(x).at[axis].set(1.0)
            return lambda x: jax.jvp(lambda x: f(x) + 0 * x[0], (x,), (direction,))[1]

        try:
            parts = [
                slope(slope(function, a), a) if self.collocation else slope(function, a)
                for a in (0, 1)
            ]
            derivatives = jnp.stack([part(x) for part in parts])
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            # A NumPy function has no derivatives here, so it is projected in the mean square.
            return None
        return _elliptic_projection(self, derivatives)


@eqx.filter_jit
def _elliptic_projection(space: Splines, derivatives: Float[Array, "2 points"]) -> Vector:
    load = (
        -space.load(derivatives.sum(axis=0)) if space.collocation else space.flux_load(derivatives)
    )
    return space.matrix(0.0, 1.0).solve(load)
