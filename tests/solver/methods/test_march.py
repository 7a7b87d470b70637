"""The nested blocks against the direct sum, in a recurrence that feeds on its own history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jebm.memory.blocks import block_sizes
from jebm.memory.convolution import Convolution
from jebm.solver.methods.march import Plan, march
from jebm.solver.time_grid import saved_steps
from jebm.staging.derivatives import DERIVATIVES


def random_problem(steps, lags, known, kernels=2, size=3):
    rng = np.random.default_rng(steps + lags)
    weights = rng.normal(size=(kernels, lags + 1)) / np.sqrt(lags + 1)
    return weights, rng.normal(size=(known, size)), rng.normal(size=(steps, size))


def blocked(weights, past, drive, save_every=1, light=True):
    def step(state, x, lagged):
        return jnp.vstack([x + 0.2 * state[0] + 0.3 * jnp.sin(lagged).mean(axis=0), lagged])

    masses = jnp.tile(weights.sum(axis=1), (len(drive) + 2, 1))
    first = jnp.pad(past[-1:], ((0, len(weights)), (0, 0)))
    plan = Plan(len(drive), save_every, len(first), light)
    return march(step, first, drive, Convolution(weights, masses, past), plan)


def direct(weights, past, drive):
    lags = weights.shape[1] - 1
    rows = np.concatenate([np.tile(past[0], (lags, 1)), past, np.empty_like(drive)])
    states = []
    for n, x in enumerate(drive, lags + len(past)):
        lagged = weights[:, :0:-1] @ rows[n - lags : n]
        rows[n] = x + 0.2 * rows[n - 1] + 0.3 * np.sin(lagged).mean(axis=0)
        states.append(np.vstack([rows[n], lagged]))
    return np.array(states), rows


@pytest.mark.parametrize(
    ("steps", "lags", "known", "save_every"),
    [
        (1, 1, 1, 1),
        (1, 700, 701, 5),
        (37, 3, 4, 1),
        (241, 1000, 17, 7),
        (997, 239, 240, 1),
        (1201, 240, 1, 500),
        (1999, 400, 30, 1),
        (2003, 641, 642, 1),
        (5003, 77, 78, 9),
        (26003, 25013, 25014, 13),
    ],
)
def test_blocked_sum_equals_direct_sum(steps, lags, known, save_every):
    problem = random_problem(steps, lags, known)
    result = jax.jit(blocked, static_argnums=3)(*problem, save_every)
    states, rows = direct(*problem)
    expected = states[saved_steps(steps, save_every)[1:] - 1]
    np.testing.assert_allclose(result.saved, expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.last, states[-1], rtol=0, atol=1e-12)
    assert len(result.rows) == min(lags + 1, known + steps)
    np.testing.assert_allclose(result.rows, rows[-len(result.rows) :], rtol=0, atol=1e-12)
    assert result.failed_step > steps


def test_the_longest_case_nests_spectra_within_spectra():
    assert len(block_sizes(26003, 25013, 1)) >= 3


def test_block_sizes_nest_and_waste_little():
    rng = np.random.default_rng(1)
    for steps, lags in (10 ** rng.uniform(0, 7, (300, 2))).astype(int):
        sizes = np.array(block_sizes(int(steps), int(lags), 240))
        assert not (sizes[:-1] % sizes[1:]).any()
        assert -steps % sizes[0] <= max(1, 0.1 * steps)


@pytest.mark.parametrize(
    ("steps", "lags", "light", "forward_only"),
    [
        (613, 290, False, False),
        (613, 450, True, False),
        (5000, 30, True, False),
        (613, 450, True, True),
    ],
)
@pytest.mark.slow(optimised=False)
def test_first_and_second_derivatives_equal_those_of_a_plain_loop(steps, lags, light, forward_only):
    problem = random_problem(steps, lags, 20)

    def plain(weights, past, drive):
        def body(rows, x):
            lagged = weights[:, :0:-1] @ rows
            row = x + 0.2 * rows[-1] + 0.3 * jnp.sin(lagged).mean(axis=0)
            return jnp.vstack([rows[1:], row]), jnp.vstack([row, lagged])

        rows = jnp.pad(past, ((lags - len(past), 0), (0, 0)), mode="edge")
        rows, states = jax.lax.scan(body, rows, drive)
        return jnp.sum(states[saved_steps(steps, 3)[1:] - 1] ** 2) + rows.sum() + states[-1].sum()

    def ours(*problem):
        with DERIVATIVES("forward" if forward_only else None):
            result = blocked(*problem, save_every=3, light=light)
        return jnp.sum(result.saved**2) + result.rows[-lags:].sum() + result.last.sum()

    def derivatives(f):
        return jax.jit(lambda p: jax.jvp(jax.grad(lambda p: f(*p)), (p,), (p,)))(problem)

    for got, expected in zip(*map(jax.tree.leaves, map(derivatives, (ours, plain))), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9)
