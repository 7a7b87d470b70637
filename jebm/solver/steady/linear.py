"""An equation linearised about a steady state, and its solution at each complex rate s.

Small changes x e^(st) of u and the fields, under a load b e^(st), satisfy

    (s − A − Σₖ K̂ₖ(s) Aₖ) x = b,

where K̂ₖ is a kernel's Laplace transform, and everything has been divided by the capacity. A
fractional order α puts s^α in the place of s, in the rows of u. The matrices are JAX's Jacobians of
the equation's own right-hand side, so they hold any process, and the motion of an ice edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Complex, Float

from jebm.core.parameters import Scalar
from jebm.memory.transform import Rates, Transform
from jebm.numerics import lapack
from jebm.solver.equation import Equation
from jebm.solver.state import State, Variables, without_derivatives
from jebm.solver.steady.balance import Steady, masses, rates, steady_state
from jebm.spaces.base import Space
from jebm.staging.capture import compiled
from jebm.staging.derivatives import with_forward_mode

Slope = Float[Array, "rows n"]
Measure = Callable[[State], Float[Array, " outputs"]]

# In radians a year. They are densest where a delay can make the climate oscillate.
_FREQUENCIES = 10.0 ** np.array(
    [-20, *np.arange(-9, -3, 0.1), *np.arange(-3, 2, 0.01), *np.arange(2, 9, 0.1)]
)
# The matrices of one batch of rates hold about so many numbers.
_BATCH = 2**18


class Slopes(NamedTuple):
    """The derivatives of something in the present state, and in what each kernel remembers."""

    present: Slope
    delayed: dict[str, Slope]

    def at(self, kernels: dict[str, Complex[Array, ""]]) -> Complex[Array, "rows n"]:
        """The whole derivative, where the kernels' transforms have these values."""
        return sum((kernels[name] * slope for name, slope in self.delayed.items()), self.present)


def slopes_of(
    equation: Equation, space: Space, t: Scalar, state: Steady, measure: Measure
) -> Slopes:
    """Those of a function of the state. They act on u and the fields together."""
    flat, unravel = ravel_pytree(state)

    def measured(both: Slopes) -> Array:
        (u, fields), memory = unravel(both[0]), {n: unravel(a).u for n, a in both[1].items()}
        return measure(equation.state(space, t, Variables(u, memory, fields)))

    both = flat, {name: kernel.mass * flat for name, kernel in equation.kernels.items()}
    return Slopes(*jax.jacfwd(with_forward_mode(measured, both))(both))


@compiled
def linearized(
    equation: Equation, space: Space, t: Scalar, state: Steady
) -> tuple[Slopes, Float[Array, "n n"]]:
    """A and each Aₖ, and the capacity by which they were divided."""
    s, (flat, unravel) = steady_state(equation, space, t, *state), ravel_pytree(state)
    capacity = jax.jacfwd(lambda v: ravel_pytree(masses(equation, s, unravel(v)))[0])(flat)
    loads = slopes_of(equation, space, t, state, lambda s: ravel_pytree(rates(equation, s))[0])
    return jax.tree.map(lambda slope: lapack.solve(capacity, slope), loads), capacity


class LinearSystem(eqx.Module):
    """The equation of the module's docstring, with some inputs and outputs.

    Attributes:
        orders: That of the derivative in each row, or `None` if all are one.
        inputs: A column b for each input.
    """

    rates: Slopes
    transforms: dict[str, Transform]
    orders: Float[Array, " n"] | None
    inputs: Float[Array, "n inputs"]
    outputs: Slopes

    @classmethod
    def of(
        cls,
        equation: Equation,
        space: Space,
        t: Scalar,
        state: Steady,
        loads: Float[Array, "inputs size"],
        measure: Measure,
    ) -> "LinearSystem":
        slopes, capacity = linearized(equation, space, t, state)
        fields = (0, len(capacity) - space.size)
        orders = None
        if equation.order is not None:
            orders = jnp.pad(jnp.full(space.size, equation.order), fields, constant_values=1)
        return cls(
            slopes,
            {name: kernel.transform() for name, kernel in equation.kernels.items()},
            orders,
            lapack.solve(capacity, jnp.pad(loads.T, (fields, (0, 0)))),
            slopes_of(equation, space, t, state, measure),
        )

    def _at_each(self, function: Callable[[Array, Array, Array], Array], s: Rates) -> Array:
        """`function` of each rate's matrix, of its powers of s, and of the outputs' slopes."""
        size = len(self.inputs)

        def at(item: tuple[Array, dict[str, Array]]) -> Array:
            s, kernels = item
            powers = jnp.full(size, s) if self.orders is None else jnp.exp(self.orders * jnp.log(s))
            matrix = jnp.diag(powers) - self.rates.at(kernels)
            return function(matrix, powers, self.outputs.at(kernels))

        items = s, {name: transform(s) for name, transform in self.transforms.items()}
        # Equal batches leave no remainder, which would be compiled a second time.
        batches = -(-len(s) * size**2 // _BATCH)
        shape = batches, -(-len(s) // batches)
        found = jax.lax.map(jax.vmap(at), jax.tree.map(lambda a: jnp.resize(a, shape), items))
        return found.reshape(-1, *found.shape[2:])[: len(s)]

    def __call__(self, s: Rates) -> Complex[Array, "rates outputs inputs"]:
        inputs = self.inputs.astype(s.dtype)
        return self._at_each(lambda matrix, _, slopes: slopes @ lapack.solve(matrix, inputs), s)

    def is_stable(self) -> Bool[Array, ""]:
        """Whether every disturbance fades, by Nyquist's criterion.

        Each root in the right half-plane turns the matrix's determinant back by half a turn as s
        goes up the imaginary axis. That is counted against a diagonal matrix that is stable, and
        that takes out most of the turning which has nothing to do with such roots.
        """
        fixed = without_derivatives(self)
        decay = jnp.abs(jnp.diagonal(fixed.rates.present)) + 1e-6

        def phase(matrix: Array, powers: Array, _: Array) -> Array:
            return lapack.sign_of_determinant(matrix / (powers + decay)[:, None])

        signs = fixed._at_each(phase, jnp.asarray(1j * _FREQUENCIES))
        return jnp.abs(jnp.angle(signs[1:] / signs[:-1]).sum()) < np.pi / 4
