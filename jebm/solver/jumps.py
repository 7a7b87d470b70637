"""A warning for derivatives that pass through a jump in a user's function.

`jnp.where(T < -10, a, b)` has the slope zero at every quadrature point, although the place where
it switches moves with T. A derivative then loses that feedback without a sign of trouble.

A cheap look at the trace tells whether a term of the equation has a comparison that moves. If so,
the term is swept over a wide range of states, zooming in where its change is least explained by its
slope. What stays unexplained in a tiny interval is a jump, and not a kink.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jebm.core.messages import warn
from jebm.core.parameters import Scalar, is_traced
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.state import Variables
from jebm.spaces.base import Space
from jebm.staging.capture import Captured, capture, compiled, holds_user_code, outside_transforms
from jebm.staging.derivatives import DERIVATIVES, may_jump, with_forward_mode
from jebm.staging.keys import mark_as_own

Terms = Float[Array, " terms"]

_MESSAGE = (
    "A function in this model jumps as the state or a parameter changes. Derivatives do not see "
    "the jump move, so they miss its effect. Use jebm.StepAlbedo, whose jump is located; give "
    "your own albedo or process a method jumps() that returns the temperatures of its jumps; or "
    "smooth the step, as with 0.5 + 0.5 * jnp.tanh((T - threshold) / width)."
)

# The probe sweeps the state over ± this, which covers temperatures in °C and in kelvin.
_RANGE = 400.0
_PARTS = 16


def _terms(equation: Equation, space: Space, t: float, u: Vector) -> Terms:
    """Every term of the equation, where each field and each memory is u."""
    fields = equation.components().values()
    every = jnp.tile(u, len(fields))
    variables = Variables(every, dict.fromkeys(equation.kernels, every), {})
    s = equation.state(space, jnp.asarray(t), variables)
    s.field_coefficients = equation.initial_fields(s, {})
    terms = [(field.tendency(s, u), value("capacity", field.capacity, s)) for field in fields]
    kernels = [*equation.kernels.values(), *filter(None, [equation.flux_memory])]
    densities = [kernel.density(jnp.ones(())) for kernel in kernels if holds_user_code(kernel)]
    return ravel_pytree((terms, densities, equation.field_loads(s)))[0]


@compiled
def _jumps(terms: Captured[Terms], moving: list[bool], space: Space) -> Bool[Array, ""]:
    """Whether the terms change along a sweep by more than their slopes explain, however near."""
    # A tilted state crosses a threshold point by point, so a jump that is located is continuous.
    place = np.atleast_2d(space.x)[-1]
    uniform, tilt = space.project(1.0), space.project(10 * place / np.abs(place).max())

    def swept(level: Scalar) -> Terms:
        growth = jnp.exp(5 * level / _RANGE)
        constants = [c * growth if m else c for c, m in zip(terms.constants, moving, strict=True)]
        return terms.with_constants(constants)(level * uniform + tilt)

    sweep = functools.partial(with_forward_mode(swept, uniform[0]))

    def unexplained(ends: Float[Array, " 2"]) -> Scalar:
        values, slopes = jax.vmap(lambda at: jax.jvp(sweep, (at,), (jnp.ones_like(at),)))(ends)
        missed = values[1] - values[0] - (ends[1] - ends[0]) * slopes.mean(axis=0)
        share = jnp.abs(missed).max() / jnp.abs(values).max()
        return jnp.where(jnp.isfinite(share), share, 0.0)

    def zoomed(levels: Float[Array, " parts+1"], _: None) -> tuple[Array, Scalar]:
        shares = jax.lax.map(unexplained, jnp.column_stack([levels[:-1], levels[1:]]))
        ends = jax.lax.dynamic_slice_in_dim(levels, shares.argmax(), 2)
        return jnp.linspace(ends[0], ends[1], _PARTS + 1), shares.max()

    eps = float(jnp.finfo(uniform.dtype).eps)

    def has_jump(levels: Float[Array, " parts+1"]) -> Bool[Array, ""]:
        rounds = int(np.log(eps**-0.7) / np.log(_PARTS))
        shares = jax.lax.scan(zoomed, levels, length=rounds)[1]
        # What a kink leaves unexplained shrinks with the interval. A jump's does not.
        return (shares[-1] > 10 * eps**0.5) & (shares[-1] > 0.5 * shares[-2])

    # Each stretch is searched by itself, since a steep curve in one may hide a jump in another.
    count = int(np.clip(2**19 / len(place), 3, 33))
    ends = np.sinh(np.arcsinh(_RANGE) * np.linspace(-1, 1, count + 1))
    stretches = np.linspace(ends[:-1], ends[1:], _PARTS + 1, axis=1)
    return jax.lax.map(has_jump, jnp.asarray(stretches)).any()


def _warn_if_it_jumps(terms: Captured[Terms], moving: list[bool], space: Space) -> None:
    with outside_transforms():
        if _jumps(terms, moving, space):
            warn(_MESSAGE)


def guarded(result: PyTree, equation: Equation, space: Space, t: float) -> PyTree:
    """The state `result`, which warns when it is differentiated if a term of `equation` jumps."""
    if not (is_traced(result) and holds_user_code(equation)):
        return result
    probe = functools.partial(_terms, equation, space, t + 1.0)
    terms = capture(probe, np.zeros(space.size, jnp.result_type(float)))
    hidden = [is_traced(constant) for constant in terms.constants]
    if not may_jump(terms, hidden):
        return result

    # Traced parameters have no values yet. A jump is there for almost any, so draw some.
    draw = np.random.default_rng(0).uniform
    pairs = list(zip(terms.constants, hidden, strict=True))
    drawn = [np.asarray(draw(0.5, 1.5, c.shape), c.dtype) if h else c for c, h in pairs]
    moving = [h and jnp.issubdtype(c.dtype, jnp.floating) for c, h in pairs]
    check = functools.partial(_warn_if_it_jumps, terms.with_constants(drawn), moving, space)
    if DERIVATIVES.value:  # They will be taken of a finished trace, when no Python runs any more.
        check()
        return result

    @jax.custom_jvp
    def unchanged(result: PyTree) -> PyTree:
        mark_as_own()  # Otherwise finding a program's key would set the warning off.
        return result

    @unchanged.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        check()
        return primals[0], tangents[0]

    return unchanged(result)
