import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jebm
from jebm.numerics.anderson import find_fixed_point
from jebm.numerics.newton import find_root


def test_a_krylov_derivative_is_right_at_any_scale_or_else_nan():
    @jax.jit
    def slope(diagonal, change):
        def root(target):
            return find_root(lambda x: diagonal * x - target, 1 / diagonal, krylov=True)[0]

        return jax.jvp(root, (1.0,), (change,))[1]

    easy, hard = jnp.logspace(-1, 0, 300), jnp.logspace(-5, 0, 300)
    for change in (1.0, 1e-20, 0.0):
        np.testing.assert_allclose(slope(easy, change), change / easy, rtol=1e-9)
    assert jnp.isnan(slope(hard, 1.0)).all()


class Power(jebm.AbstractProcess):
    exponent: float

    def heating(self, s):
        return -0.01 * s.T**self.exponent


@pytest.mark.parametrize("find", [find_root, find_fixed_point])
def test_a_number_that_is_not_varied_gets_no_derivative(find):
    """That of a power in its exponent is NaN for a negative base."""

    def root(target, exponent):
        return find(lambda x: x + 0.01 * x**exponent - target, jnp.array([-1.0]))[0][0]

    slope = jax.jit(jax.jacfwd(root))(-2.0, 2.0)
    np.testing.assert_allclose(slope, (1 - 0.08) ** -0.5, rtol=1e-6)


@pytest.mark.slow(optimised=False)
def test_an_implicit_step_has_a_forward_derivative_for_a_power_of_a_negative_temperature():
    def end(forcing, process):
        model = jebm.GlobalEBM(B=1, heat_capacity=1, forcing=forcing, processes={"own": process})
        return model.run(30, 1, initial=-1.0, method=jebm.ImplicitEuler()).global_mean[-1]

    slope = jax.jit(jax.jacfwd(end))(-2.0, Power(jnp.array(2.0)))
    np.testing.assert_allclose(slope, (1 - 0.08) ** -0.5, rtol=1e-6)
