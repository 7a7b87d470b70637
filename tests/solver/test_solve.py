import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import CompileCounter, assert_gradients_agree

import jebm

SPACE, GRID = jebm.Legendre(4), jebm.TimeGrid(1, 100)


def delayed(s):
    return -s.memory


def test_saving_keeps_the_start_every_kth_step_and_the_last():
    problem = (jebm.Equation(0.1, 1), SPACE, jnp.exp, jebm.TimeGrid(2001, 1000, t0=2000))
    every, some = jebm.solve(*problem), jebm.solve(*problem, save_every=300)
    np.testing.assert_allclose(some.t, [2000, 2000.3, 2000.6, 2000.9, 2001], rtol=1e-15)
    np.testing.assert_allclose(
        some.coefficients, np.asarray(every.coefficients)[[0, 300, 600, 900, 1000]]
    )


def test_times_do_not_drift():
    assert jebm.TimeGrid(11750, 10**6, 1750).times[::100].tolist() == list(range(1750, 11751))


def test_a_run_that_blows_up_says_when():
    equation = jebm.Equation(source=lambda s: s.u**2)
    with pytest.warns(UserWarning, match="try a shorter step") as caught:
        solution = jebm.solve(equation, SPACE, 1.0, jebm.TimeGrid(3, 3000), save_every=1000)
    assert [warning.filename for warning in caught] == [__file__]
    assert solution.message in str(caught[0].message)
    assert not solution.ok
    assert 1 < solution.failure_time < 1.02
    assert "blew up at t = 1.01" in solution.message
    with pytest.warns(UserWarning, match="the run that it continues had failed"):
        assert not jebm.solve(jebm.Equation(), SPACE, solution, jebm.TimeGrid(4, 1, 3)).ok


def test_each_member_of_a_batch_has_its_own_ok():
    def ok(capacity, lag, theta):
        equation = jebm.Equation(0.1, 0, delayed, capacity, jebm.Delay(lag, horizon=0.5))
        return jebm.solve(equation, SPACE, 1.0, GRID, jebm.Theta(theta)).ok

    members = jnp.array(
        [[1, 0.3, 0.5], [-1, 0.3, 0.5], [1, 0.6, 0.5], [1, 0.3, 1.5], [1, jnp.nan, 1]]
    )
    assert jax.vmap(ok)(*members.T).tolist() == [True, False, False, False, False]


def test_a_capacity_that_turns_negative_fails_then():
    with pytest.warns(UserWarning, match="blew up at t = 0.51"):
        solution = jebm.solve(jebm.Equation(capacity=lambda s: 0.5 - s.t), SPACE, 1.0, GRID)
    np.testing.assert_allclose(solution.failure_time, 0.51)


def test_new_values_and_later_starts_do_not_recompile():
    def run(lag, initial, t0):
        equation = jebm.Equation(lag, 1, delayed, memory=jebm.Delay(lag, horizon=0.5))
        return jebm.solve(equation, SPACE, initial, jebm.TimeGrid(t0 + 1, 100, t0), jebm.Theta(lag))

    with CompileCounter() as cold:
        second = run(0.3, run(0.2, 1.0, 0), 1)
    with CompileCounter() as warm:
        run(np.float64(0.4), second, 2)
        run(0, 3, 5)
    assert cold.count > 0
    assert warm.count == 0


@pytest.mark.slow(optimised=False)
def test_hessian_matches_the_closed_form():
    def end(p):
        equation = jebm.Equation(damping=p[0], capacity=p[1])
        return jebm.solve(equation, jebm.Legendre(1), 1.0, jebm.TimeGrid(1, 2000)).coefficients[
            -1, 0
        ]

    p = jnp.array([0.7, 1.3])
    expected = jax.hessian(lambda p: jnp.exp(-p[0] / p[1]))(p)
    np.testing.assert_allclose(jax.jit(jax.hessian(end))(p), expected, rtol=1e-6)


class Conductance(eqx.Module):
    base: float
    slope: float

    def __call__(self, s):
        return self.base + self.slope * s.grad**2 + 0.1 * s.memory**2


@pytest.mark.slow(optimised=False)
def test_gradients_reach_a_modules_numbers_through_a_nonlinear_diffusivity():
    equation = jebm.Equation(Conductance(0.1, 0.2), 0.3, delayed, 1.2, jebm.Exponential(0.2))

    def output(equation):
        return jnp.sum(jebm.solve(equation, SPACE, jnp.exp, jebm.TimeGrid(1, 1000)).evaluate(0.7))

    assert_gradients_agree(equation, output, list(jebm.core.paths.parameters(equation)))


def test_a_source_may_build_its_own_load():
    class Own:
        def load(self, space, s):
            return space.load(s.x) - s.coefficients

    own, plain = jebm.Equation(source=Own()), jebm.Equation(source=lambda s: s.x - s.u)
    a, b = (jebm.solve(equation, SPACE, jnp.exp, GRID).coefficients for equation in (own, plain))
    np.testing.assert_allclose(a, b, atol=1e-14)


def solving(*, initial=0.0, grid=GRID, method=None, **terms):
    return jebm.solve(jebm.Equation(**terms), SPACE, initial, grid, method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solving(capacity=-1), "capacity must be positive"),
        (lambda: solving(capacity=jebm.Field(lambda x: x)), "capacity must be positive"),
        (lambda: solving(diffusivity=float("inf")), "diffusivity must be finite"),
        (lambda: solving(damping=[1, 2]), "damping must be one number"),
        (lambda: solving(source=lambda s: s.u[:2]), "source must give one number"),
        (lambda: solving(source=delayed), "needs a kernel"),
        (lambda: solving(memory=jnp.exp), "jebm.Kernel"),
        (lambda: solving(initial=float("nan")), "initial must be finite"),
        (lambda: solving(initial=jnp.log), "initial must be finite"),
        (lambda: solving(initial=np.ones(3)), "initial must be the 4 coefficients"),
        (lambda: solving(initial=object()), "initial must be a number, coefficients or a function"),
        (lambda: solving(initial=jebm.History(jnp.add), memory=jebm.Exponential(1)), "horizon"),
        (lambda: solving(order=0.5, method=jebm.Theta()), "Theta cannot handle a fractional order"),
        (lambda: solving(flux_memory=jebm.PowerLaw(1), method=jebm.BDF2()), "flux_memory"),
        (lambda: solving(grid=jebm.TimeGrid(1, 9, grading=2), method=jebm.Theta()), "graded"),
        (lambda: solving(method="theta"), "method must be like"),
        (lambda: solving().evaluate(45.0), "sine of latitude"),
        (lambda: jebm.Theta(1.5), r"theta must be in \[0, 1\]"),
        (lambda: jebm.Theta(rule="simpson"), "rule must be"),
        (lambda: jebm.TimeGrid(1, 2.5), "steps must be a whole number"),
        (lambda: jebm.TimeGrid(1, 10, t0=1), "t1 must be finite and above 1"),
        (lambda: jebm.Legendre(8, nodes=4), "nodes must be a whole number of at least 8"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_import_is_light_changes_no_setting_and_float32_warns_once():
    script = """
import sys, jax
before = dict(jax.config.values)
import jebm
assert all(jax.config.values[key] == value for key, value in before.items())
assert not {"xarray", "pandas", "matplotlib", "optax", "optimistix"} & set(sys.modules)
for years in (1, 2):
    run = jebm.ZonalEBM(ice_memory=jebm.IceMemory(jebm.HeavyTail(1.0, 0.5))).run(years)
assert run.ok and run.global_mean.dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
