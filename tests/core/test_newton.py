import jax
import jax.numpy as jnp
import numpy as np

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
