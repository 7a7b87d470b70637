"""A fit that says it converged is at a minimum, whatever the units and the start."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import CompileCounter
from scipy import optimize
from scipy.special import factorial

import jebm
from experiments.comparisons import against_scipy
from jebm.staging.versions import enable_x64

X = np.linspace(0, 1, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=30)


def fit(model, predict, observed, free=None, sigma=0.05, **options):
    return jebm.fit(model, predict, observed, free or list(model), sigma, progress=False, **options)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-22, 1e-9, 1e13, 1e22])
def test_an_optimum_of_any_size_is_found_beside_one_of_order_one(unit, start, bounds):
    data = 2 * X + 1 + NOISE
    slope, offset = np.polyfit(X, data, 1)
    x = X / unit
    result = fit(
        {"a": start, "b": 3.0}, lambda p: p["a"] * x + p["b"], data, {"a": bounds, "b": None}
    )
    assert result.converged
    np.testing.assert_allclose(
        [result.values["a"] / unit, result.values["b"]], [slope, offset], 1e-4
    )
    np.testing.assert_allclose(result.stderr["a"] / unit, 0.05 / X.std() / 30**0.5, 1e-4)


def test_a_small_error_on_a_large_value_is_resolved():
    result = fit({"a": 1e9 + 1}, lambda p: p["a"] + 0 * X, 1e9 + NOISE)
    np.testing.assert_allclose(result.values["a"] - 1e9, NOISE.mean(), atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_is_left(sign):
    result = fit({"a": 0.0, "b": 0.0}, lambda p: p["a"] * p["b"] * X, sign * 3 * X)
    assert result.converged
    np.testing.assert_allclose(result.values["a"] * result.values["b"], sign * 3)


def test_two_equal_timescales_part():
    data = np.exp(-X / 0.1) + np.exp(-X / 0.9)
    result = fit({"t": np.full(2, 0.4)}, lambda p: jnp.exp(-jnp.outer(X, 1 / p["t"])).sum(1), data)
    np.testing.assert_allclose(np.sort(result.values["t"]), [0.1, 0.9], rtol=1e-6)


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_merged_exponentials_are_parted_or_flagged(sigma):
    """NIST's Lanczos3, from its first start. The sum of squares is NIST's certified one."""
    x, start = np.arange(24) / 20, np.array([1.2, 0.3, 5.6, 5.5, 6.5, 7.6])
    terms = lambda p: jnp.exp(-jnp.outer(x, p["b"][1::2])) @ p["b"][::2]
    data = np.round(terms({"b": np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])}), 4)
    result = fit({"b": start}, terms, data, sigma=sigma)
    assert result.converged
    np.testing.assert_allclose(((result.predicted - data) ** 2).sum(), 1.6117193594e-8, rtol=1e-6)
    assert not any("merged" in note for note in result.notes)
    # A curve that falls faster and faster is best met by a single exponential.
    two = fit({"b": start[:4]}, terms, 1 / (1 + x**2), {"b": (0, None)}, sigma)
    assert any("merged" in note or "not determined" in note for note in two.notes)


@pytest.mark.parametrize("start", [1e-3, 1e6])
def test_a_plateau_is_crossed(start):
    result = fit({"t": start}, lambda p: jnp.exp(-X / p["t"]), np.exp(-X / 0.4))
    np.testing.assert_allclose(result.values["t"], 0.4, rtol=1e-6)


@pytest.mark.slow(optimised=False)
def test_a_minimum_at_which_the_jacobian_vanishes_is_recognised():
    result = fit({"a": 1.0}, lambda p: p["a"] ** 2 * X, -X)
    assert result.converged
    assert abs(result.values["a"]) < 1e-4
    for start in np.random.default_rng(0).uniform(-5, 5, 10):
        assert fit({"a": float(start)}, lambda p: p["a"] ** 2 * X, -X).converged


@pytest.mark.parametrize(
    "start", [(0.05, 0.5), (0.07, 0.15), (0.003, 0.9), (0.02, 3.0), (0.0, 1.0)]
)
@pytest.mark.slow(optimised=False)
def test_a_delay_is_found_from_a_short_lag(start):
    time, terms = np.linspace(0, 8, 101)[:, None], np.arange(12)[None]
    # The solution of u' = -1.1 u(t - 0.8) by the method of steps.
    exact = ((-1.1 * np.maximum(time - 0.8 * (terms - 1), 0)) ** terms / factorial(terms)).sum(1)
    result = fit(jebm.Delay(*start, horizon=2.0), relaxation, exact, ["lag", "amplitude"], 0.01)
    assert result.converged
    np.testing.assert_allclose(list(result.values.values()), [0.8, 1.1], rtol=2e-3)


relaxation = jax.jit(against_scipy.relaxation)


def test_a_point_whose_run_fails_is_rejected_whatever_predict_returns():
    def predict(p):
        equation = jebm.Equation(source=lambda s: p["rate"] * s.u**2)
        solution = jebm.solve(equation, jebm.Legendre(1), 1.0, jebm.TimeGrid(2, 200))
        return jnp.nan_to_num(solution.coefficients[:10, 0])

    # These early values ask for a rate of 3, at which the run blows up long before its end.
    result = fit({"rate": 0.1}, predict, 1 / (1 - 3 * np.arange(10) / 100), sigma=1e-3)
    assert result.values["rate"] < 0.6
    assert not result.converged
    assert "a run fails" in result.notes[1]


def test_a_range_that_only_predict_knows_holds():
    def predict(p):
        return jnp.nan_to_num(jebm.Exponential(p["time"]).timescale + p["b"] * X)

    result = fit({"time": 1.0, "b": 1.0}, predict, 3 * X - 1)
    assert result.values["time"] > 0
    np.testing.assert_allclose(result.values["b"], X @ (3 * X - 1) / (X @ X), rtol=1e-3)


def test_a_point_with_no_finite_jacobian_is_rejected():
    result = fit({"a": 9.0}, lambda p: jnp.sqrt(jnp.maximum(p["a"], 0)) * X, 0.1 * X)
    np.testing.assert_allclose(result.values["a"], 0.01)


@pytest.mark.parametrize("seed", range(10))
def test_a_traced_search_takes_the_plain_ones_path_to_scipys_minimum(seed):
    start = 10 ** np.random.default_rng(seed).uniform(-1, 1, 3) * np.array([2, 0.3, 1])
    data = 2 * np.exp(-X / 0.3) + 1 + NOISE
    expected = optimize.least_squares(lambda p: decay(p, np) - data, [2, 0.3, 1]).x
    plain, traced = fit_decay(start, data), traced_fit_decay(start, data)
    assert (plain.converged, traced.converged, traced.steps) == (True, True, plain.steps)
    np.testing.assert_allclose([plain.values["p"], traced.values["p"]], [expected] * 2, rtol=2e-4)


def decay(p, xp=jnp):
    return p[0] * xp.exp(-X / p[1]) + p[2]


def fit_decay(start, data):
    return fit({"p": start}, lambda m: decay(m["p"]), data)


traced_fit_decay = eqx.filter_jit(fit_decay)


def test_a_fit_follows_the_variables_that_predict_reads_and_then_keeps_them():
    def predict(p):
        return p["a"] * factor * X

    factor = 2.0
    first = fit({"a": 1.0}, predict, 6 * X)
    factor = 3.0
    with CompileCounter() as counter:
        second = fit({"a": 1.0}, lambda p: predict(p), 6 * X)
    assert counter.count == 0
    np.testing.assert_allclose([first.values["a"], second.values["a"]], [3, 2])
    np.testing.assert_allclose(first.profile("a").interval, first.interval()["a"], rtol=1e-6)
    for factor in (1.0, 5.0):
        np.testing.assert_allclose(first.derived(predict).value, 3 * factor * X)


class Polynomial(eqx.Module):
    level: float
    slope: float
    terms: int

    def __call__(self):
        return self.level + self.slope * sum(X**k for k in range(1, self.terms))


def test_integers_are_left_out_aloud_and_freed_by_name():
    model, data = {"part": Polynomial(4, 1.0, 2)}, 7 + 2 * X
    with pytest.warns(UserWarning, match="counts: part.level, part.terms"):
        result = fit(model, lambda m: m["part"](), data)
    assert "part.level, part.terms" in result.notes[0]
    with pytest.warns(UserWarning, match=r"counts: part.terms\."):
        result = fit(model, lambda m: m["part"](), data, ["part", "part.level"])
    np.testing.assert_allclose(result.model["part"](), data)
    with pytest.warns(UserWarning, match="counts: part.level, part.terms"):
        assert list(jebm.sensitivity(model, lambda m: m["part"]()[0])) == ["part.slope"]
    assert jebm.sensitivity(model, lambda m: m["part"]()[0], "part.level") == {"part.level": 1}


@pytest.mark.slow
def test_as_many_problems_are_solved_as_by_scipy_and_none_falsely(real_data):
    totals = np.sum(list(against_scipy.counts(real_data).values()), axis=0)
    problems, solved, by_scipy, false, _ = totals
    assert problems >= 100
    assert solved >= by_scipy
    assert false == 0


PLACED = """
import jax, numpy as np, jebm
jax.config.update("jax_num_cpu_devices", 2)
x, start = jax.device_put((np.arange(3.0), np.ones(())), jax.devices()[1])
result = jebm.fit({"a": start}, lambda m: m["a"] * x, 2 * np.arange(3), ["a"], sigma=0.1)
assert abs(result.derived(lambda m: m["a"] * x[1]).value - 2) < 1e-5
"""


@pytest.mark.slow
def test_a_model_on_another_device_is_fitted():
    subprocess.run([sys.executable, "-c", PLACED], check=True, timeout=600)


BATCH = """
import jax, jax.numpy as jnp, numpy as np, jebm
jax.config.update("jax_enable_x64", True)
x = np.linspace(0, 1, 60)[:, None] * np.ones(3)
data = 2 * np.exp(-x / 0.3) + 0.05 * np.random.default_rng(0).normal(size=(64, 60, 3))
def time(data):
    predict = lambda p: p["size"] * jnp.exp(-x / p["time"])
    errors = jebm.AR1Errors(offset=True)
    start = {"size": 1.0, "time": 1.0}
    return jebm.fit(start, predict, data, list(start), errors=errors).values["time"]
assert abs(jax.jit(jax.vmap(time))(data).mean() - 0.3) < 0.01
"""


@pytest.mark.slow
def test_a_batch_of_fits_needs_no_spare_threads():
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    subprocess.run([sys.executable, "-c", BATCH], env=environment, check=True, timeout=600)


def test_single_precision_reaches_the_same_minimum():
    data = 2 * np.exp(-X / 0.3) + 1 + NOISE
    expected = fit_decay(np.ones(3), data).values["p"]
    with enable_x64(False):
        result = fit_decay(np.ones(3), data)
    assert result.converged
    np.testing.assert_allclose(np.asarray(result.values["p"]), expected, rtol=1e-3)


@pytest.mark.parametrize(("power", "start"), [(1, 1e-6), (2, 0.0)])
def test_the_noise_is_that_at_the_minimum_after_a_start_on_a_plateau(power, start):
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    y = 2 * x + 0.01 * noise
    result = fit({"a": start}, lambda p: p["a"] ** power * x, y, sigma=None)
    slope = x @ y / (x @ x)
    stderr = np.sqrt(np.sum((y - slope * x) ** 2) / 99 / (x @ x))
    found = result.stderr["a"] * power * abs(result.values["a"]) ** (power - 1)
    np.testing.assert_allclose(found, stderr, rtol=0.01)
