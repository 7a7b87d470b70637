"""Errors at bounds and beside redundant parameters, and the derivative of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jebm

X = np.linspace(0, 1, 20)
NOISE = 0.05 * np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize(
    ("slope", "bounds"), [(-0.05, (0, 30)), (0.02, (0, None)), (-8, (0, 30)), (2.3, (None, 2))]
)
def test_draws_at_a_bound_follow_the_truncated_normal(slope, bounds):
    result = jebm.fit({"a": 1.0}, lambda p: p["a"] * X, slope * X, {"a": bounds}, sigma=1.0)
    width = 1 / np.linalg.norm(X)
    limits = np.array([-np.inf if bounds[0] is None else bounds[0], bounds[1] or np.inf])
    exact = stats.truncnorm(*(limits - slope) / width, slope, width)
    found = result.derived(lambda p: p["a"], draws=20_000)
    np.testing.assert_allclose(
        found[1:], [exact.std(), *exact.interval(0.9)], atol=0.06 * exact.std()
    )


def test_draws_with_two_parameters_at_bounds_match_rejection_sampling():
    basis, centre = np.column_stack([X, X**0, X**3]), np.array([-0.5, 1.0, -0.3])
    free = {"w": None, "w[0]": (0, None), "w[2]": (0, 50)}
    result = jebm.fit({"w": np.ones(3)}, lambda p: basis @ p["w"], basis @ centre, free, sigma=1.0)
    rng = np.random.default_rng(1)
    drawn = rng.multivariate_normal(centre, np.linalg.inv(basis.T @ basis), 2_000_000)
    drawn = drawn[(drawn[:, ::2] > 0).all(axis=1)]
    found = result.derived(lambda p: p["w"], draws=20_000)
    np.testing.assert_allclose(
        [found.low, found.high], np.quantile(drawn, [0.05, 0.95], 0), atol=0.04
    )


@pytest.mark.parametrize("draws", [None, 4000])
@pytest.mark.parametrize("amplitude", [0.7, [0.3, 0.9]])
def test_the_scale_of_a_normalised_kernel_spoils_only_itself(amplitude, draws):
    def fitted(free):
        return jebm.fit(kernel, lambda k: k(X), kernel(X) + NOISE / 50, free, sigma=0.001)

    kernel = jebm.Exponential([0.1, 0.7], amplitude).normalized()
    redundant = fitted(["timescale", "amplitude"])
    minimal = fitted(["timescale", *["amplitude[0]"] * np.ndim(amplitude)])
    expected = minimal.derived(lambda k: k(X)).stderr
    np.testing.assert_allclose(
        redundant.derived(lambda k: k(X), draws=draws).stderr, expected, 0.04
    )
    np.testing.assert_allclose(redundant.stderr["timescale"], minimal.stderr["timescale"], 1e-3)
    assert np.isinf(redundant.derived(lambda k: k.amplitude, draws=draws).stderr).all()


def test_every_path_that_the_table_prints_can_be_freed_started_and_replaced():
    def predict(p):
        return jnp.polyval(p["w"].ravel(), X)

    model, data = {"w": np.ones((2, 2))}, np.polyval([1, 1, 5, 1], X)
    table = jebm.fit(model, predict, data, "w", 0.1).summary().splitlines()[2:6]
    paths = [line[: line.index("]") + 1] for line in table]
    assert paths[2] == "w[1, 0]"
    result = jebm.fit(model, predict, data, [paths[2]], 0.1, starts=[{"w[-1,0]": 2.0}])
    np.testing.assert_allclose(result.model["w"], [[1, 1], [5, 1]])
    np.testing.assert_allclose(result.profile(paths[2]).interval, result.interval()[paths[2]])
    assert jebm.replace(model, {paths[1]: 3, "w": 2})["w"].tolist() == [[2, 3], [2, 2]]
    np.testing.assert_allclose(jebm.sensitivity(model, predict, paths[2])[paths[2]], X)
    with pytest.raises(ValueError, match="names no element"):
        jebm.fit(model, predict, data, ["w[2, 0]"])


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 0.05},
        {},
        pytest.param({"errors": jebm.AR1Errors(offset=True)}, marks=pytest.mark.slow),
    ],
    ids=["known", "pooled", "AR(1)"],
)
@pytest.mark.slow(optimised=False)
def test_the_derivative_of_a_fit_matches_differences_in_both_modes(options):
    def outputs(change):
        def predict(p):
            return p["size"] * jnp.exp(-(X ** (1 + change[1])) / p["time"])

        data = 2 * np.exp(-X / 0.3) + NOISE + change[0] * np.cos(5 * X)
        free = {"size": jebm.Normal(1.8 + change[2], 0.05), "time": (0, None)}
        result = jebm.fit({"size": 1.0, "time": 1.0}, predict, data, free, **options)
        return jnp.array([result.model["time"], result.stderr["size"], result.predicted[3]])

    differences = np.transpose([(outputs(h) - outputs(-h)) / 0.01 for h in 0.005 * np.eye(3)])
    for mode in (jax.jacfwd, jax.jacrev):
        error = np.abs(mode(outputs)(jnp.zeros(3)) - differences)
        assert (error.max(axis=1) < 0.02 * np.abs(differences).max(axis=1)).all()


def test_a_value_at_its_bound_does_not_move_and_a_failed_fit_has_no_derivative():
    def values(data, **options):
        free = {"a": (None, 1), "b": None}
        result = jebm.fit(
            {"a": 0.0, "b": 0.0}, lambda p: p["a"] * X + p["b"], data, free, 0.1, **options
        )
        return jnp.array([result.values["a"], result.values["b"]])

    found = jax.jacfwd(values)(2 * X)
    np.testing.assert_allclose(found, [np.zeros(20), np.full(20, 1 / 20)], atol=1e-6)
    assert np.isnan(jax.jacfwd(lambda data: values(data, max_steps=1))(2 * X)).all()


@pytest.mark.slow(optimised=False)
def test_a_fit_of_a_model_with_memory_has_a_gradient_under_jit():
    model = jebm.ZonalEBM(
        S0=0,
        A=0,
        albedo=0,
        modes=1,
        forcing=4,
        ocean_memory=jebm.OceanMemory(jebm.Exponential(5), 1),
    )

    def predict(model):
        return model.run(19, 0.25, initial=0, save_every=4).global_mean

    free = ["B", "ocean_memory.kernel.timescale"]
    at = jax.jit(lambda values: predict(jebm.replace(model, dict(zip(free, values, strict=True)))))

    def timescale(data):
        return jebm.fit(model, predict, data, free, 0.05).values[free[1]]

    def by_scipy(data):
        strict = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
        return optimize.least_squares(lambda p: at(p) - data, [2, 5], "3-point", **strict).x[1]

    data, change = predict(model) + NOISE, 0.001 * np.sin(3 * X)
    difference = (by_scipy(data + change) - by_scipy(data - change)) / 2
    np.testing.assert_allclose(jax.jit(jax.grad(timescale))(data) @ change, difference, rtol=0.01)
