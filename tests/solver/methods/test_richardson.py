import math

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order

import jebm

GLOBAL = jebm.Legendre(1)


def delayed(s):
    return -s.memory


def by_steps(t):
    """The solution of u′(t) = −u(t − 1) from a past of ones."""
    return sum((k - 1 - t) ** k / math.factorial(k) for k in range(int(t) + 2))


@pytest.mark.parametrize(("levels", "largest"), [(2, 1e-5), (3, 1e-7), (4, 1e-8)])
def test_each_level_adds_an_order_on_a_quadratic_decay(levels, largest):
    equation, errors = jebm.Equation(source=lambda s: -(s.u**2)), []
    for steps in (40, 80):
        grid = jebm.TimeGrid(1, steps)
        solution = jebm.solve(equation, GLOBAL, 1.0, grid, jebm.Richardson(levels), steps)
        errors.append(abs(solution.coefficients[-1, 0] - 0.5))
    assert_order(errors, levels + 1, 0.2)
    assert errors[-1] < largest


@pytest.mark.slow(optimised=False)
def test_a_delay_is_solved_far_better_than_by_as_many_plain_steps():
    equation = jebm.Equation(source=delayed, memory=jebm.Delay(1, horizon=1))
    errors = [
        abs(
            jebm.solve(equation, GLOBAL, 1.0, jebm.TimeGrid(6, steps), method).coefficients[-1, 0]
            - by_steps(6)
        )
        for steps, method in ((120, jebm.Richardson()), (720, jebm.BDF2()))
    ]
    assert errors[0] < 1e-6
    assert errors[0] < errors[1] / 30


@pytest.mark.slow(optimised=False)
def test_a_history_and_a_continued_run_keep_the_order_after_the_first_steps():
    """u = cos t solves u′(t) = −u(t − π/2)."""
    lag = np.pi / 2
    equation = jebm.Equation(source=delayed, memory=jebm.Delay(lag, horizon=lag))
    errors = []
    for steps in (20, 40):
        run = jebm.History(lambda x, t: jnp.cos(t))
        for t0 in (0, 2 * lag):
            grid = jebm.TimeGrid(t0 + 2 * lag, 2 * steps, t0)
            run = jebm.solve(equation, GLOBAL, run, grid, jebm.Richardson(2))
        errors.append(np.abs(run.coefficients[:, 0] - np.cos(run.t))[steps // 2 :].max())
    assert_order(errors, 3, 0.2)
    assert errors[-1] < 1e-4


@pytest.mark.slow(optimised=False)
def test_a_horizon_between_steps_is_continued_with_all_its_rows():
    model = jebm.ZonalEBM(modes=4, ice_memory=jebm.IceMemory(jebm.Gaussian(0.1, 0.1, horizon=0.32)))
    first = model.run(1, 0.1, method=jebm.Richardson(2))
    np.testing.assert_allclose(first.solution.restart.rows[1:], first.solution.coefficients[-4:])
    assert len(first.solution.restart.rows) == 5


def test_a_failure_is_reported_on_the_users_grid():
    equation = jebm.Equation(capacity=lambda s: 0.52 - s.t)
    with pytest.warns(UserWarning, match="shorter step"):
        solution = jebm.solve(equation, GLOBAL, 1.0, jebm.TimeGrid(1, 10), jebm.Richardson(2))
    np.testing.assert_allclose(solution.failure_time, 0.6)


@pytest.mark.slow(optimised=False)
def test_gradients():
    kernel = jebm.Gaussian(1.0, 0.3, horizon=2)
    model = jebm.ZonalEBM(modes=8, albedo=jebm.SmoothAlbedo(), ice_memory=jebm.IceMemory(kernel))
    assert_gradients_agree(
        model,
        lambda m: m.run(10, 0.05, method=jebm.Richardson(2)).global_mean.mean(),
        ["B", "ice_memory.kernel.center"],
    )


def test_bad_input_is_named():
    for levels in (1, 5):
        with pytest.raises(ValueError, match="levels must be"):
            jebm.Richardson(levels)
    noisy = jebm.ZonalEBM(noise=jebm.WhiteNoise(1.0))
    with pytest.raises(ValueError, match="Richardson cannot handle noise"):
        noisy.run(1, method=jebm.Richardson(), key=jnp.zeros(2, "uint32"))
