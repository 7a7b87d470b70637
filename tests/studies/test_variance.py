import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jebm

KEY = jax.random.key(0)
CUBE = dict.fromkeys("xyz", (-np.pi, np.pi))
POINT = dict.fromkeys("xyz", 1.0)


def ishigami(m):
    return jnp.sin(m["x"]) * (1 + 0.1 * m["z"] ** 4) + 7 * jnp.sin(m["y"]) ** 2


def assert_indices(result, first, total):
    for name, exact in (("first", first), ("total", total)):
        found, error = (
            np.array(list(getattr(result, n).values())) for n in (name, f"{name}_error")
        )
        np.testing.assert_allclose(found, exact, atol=0.02)
        assert (np.abs(found - exact) <= 6 * error + 1e-4).all()


def test_ishigamis_indices_and_bounds():
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = x + y + xz
    result = jebm.global_sensitivity(POINT, ishigami, CUBE, KEY, gradients=1024, chunk_size=256)
    assert_indices(result, np.array([x, y, 0]) / variance, np.array([x + xz, y, xz]) / variance)
    squared_slopes = np.array([x + xz, 49 / 2, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(
        list(result.bound.values()), 4 * squared_slopes / variance, rtol=0.05
    )
    np.testing.assert_allclose([result.mean, result.std**2], [3.5, variance], rtol=0.02)
    assert str(result).splitlines()[1].startswith("x ")
    assert result.failed == 0


def test_the_g_functions_indices():
    a = np.array([0, 1, 4.5, 9, 99, 99])
    result = jebm.global_sensitivity(
        {"x": np.zeros(6)},
        lambda m: jnp.prod((jnp.abs(4 * m["x"] - 2) + a) / (1 + a)),
        {f"x[{i}]": (0, 1) for i in range(6)},
        KEY,
        gradients=0,
        chunk_size=256,
    )
    alone = 1 / (3 * (1 + a) ** 2)
    variance = np.prod(1 + alone) - 1
    assert_indices(result, alone / variance, alone * (variance + 1) / (1 + alone) / variance)


def test_priors_and_an_array_give_a_linear_functions_shares_and_direction():
    ranges = {"a": jebm.Normal(5, [1, 2]), "b": jebm.LogNormal(3, 0.5), "c": (0, 12**0.5)}
    result = jebm.global_sensitivity(
        {"a": np.zeros(2), "b": 1.0, "c": 1.0},
        lambda m: m["a"].sum() - 6 * jnp.log(m["b"]) + m["c"],
        ranges,
        KEY,
        samples=2048,
    )
    shares = np.array([5, 9, 1]) / 15
    assert_indices(result, shares, shares)
    np.testing.assert_allclose(
        list(result.bound.values()), shares * [1, 1, 12 / np.pi**2], rtol=0.02
    )
    np.testing.assert_allclose(result.directions[0], np.array([-1, -2, 3, -1]) / 15**0.5)
    np.testing.assert_allclose(result.directions.share, [1, 0, 0, 0], atol=1e-12)
    assert result.directions.parameter.values.tolist() == ["a[0]", "a[1]", "b", "c"]


def test_failed_members_are_counted_and_left_out():
    def output(m):
        return jnp.where(m["x"] > 0.5, jnp.inf, 2 * m["x"] + m["y"])

    with pytest.warns(UserWarning, match="members failed"):
        result = jebm.global_sensitivity(
            POINT, output, dict.fromkeys("xy", (0, 1)), KEY, samples=2048
        )
    assert result.failed == (result.runs + result.gradient_runs) / 2 == len(result.failures["x"])
    assert result.failures["x"].min() > 0.5
    np.testing.assert_allclose([result.mean, *result.total.values()], [1, 0.5, 0.5], atol=0.02)
    assert "members failed" in str(result)


def test_a_jump_that_the_gradients_miss_is_noted():
    with pytest.warns(UserWarning, match="bounds of x are below"):
        jebm.global_sensitivity(POINT, lambda m: jnp.sign(m["x"]) + m["y"], CUBE, KEY, samples=512)


def test_a_prior_is_cut_off_at_the_domain():
    ranges = {"B": jebm.Normal(0.5, 1), "heat_capacity": jebm.LogNormal(8, 0.5, high=10)}
    std = jebm.sensitivity(jebm.GlobalEBM(), lambda m: m.B, ranges=ranges).std
    capacity = stats.lognorm(0.5, scale=8)
    first, second = (capacity.expect(lambda c, k=k: c**k, ub=10, conditional=True) for k in (1, 2))
    np.testing.assert_allclose(std["B"], stats.truncnorm(-0.5, np.inf).std())
    np.testing.assert_allclose(std["heat_capacity"], (second - first**2) ** 0.5)


@pytest.mark.slow
def test_gradients_rank_a_climate_output_as_sobol_does_from_a_tenth_of_the_runs():
    ocean = jebm.OceanMemory(jebm.Exponential(100), 0.7)
    model = jebm.GlobalEBM(forcing=3.9, ocean_memory=ocean)
    ranges = {
        "B": (0.8, 1.8),
        "forcing": jebm.Normal(3.9, 0.3),
        "heat_capacity": (5, 12),
        "ocean_memory.coupling": (0.5, 1),
        "ocean_memory.kernel.timescale": jebm.LogNormal(100, 0.3),
    }
    warming = lambda m: m.run(50, dt=1).global_mean[-1]
    sobol = jebm.global_sensitivity(model, warming, ranges, KEY, samples=256, gradients=0)
    quick = jebm.global_sensitivity(model, warming, ranges, KEY, samples=0)
    assert 10 * quick.gradient_runs <= sobol.runs
    assert [path for path, _ in quick.ranked()[:3]] == [path for path, _ in sobol.ranked()[:3]]


@pytest.mark.parametrize(
    ("ranges", "output", "message"),
    [
        ({"albedo.ai": (0.5, 1.2)}, None, r"range of albedo.ai must be in \[0, 1\]"),
        ({"B": (-1, 2)}, None, "range of B must be finite and not negative"),
        ({"B": jebm.Normal(-1, 1)}, None, "centre of the prior of B"),
        ({"B": (3, 2)}, None, r"ranges\['B'\] must be \(low, high\)"),
        ({"B": (1, None)}, None, "needs two ends"),
        ({"b": (1, 2)}, None, "did you mean 'B'"),
        (["B"], None, "must map paths"),
        ({"B": (1, 2)}, lambda m: m.B * jnp.nan, "not finite"),
        ({"B": (1, 2)}, lambda m: m.A, "no variance"),
        ({"B": (1, 2)}, lambda m: m.B * jnp.ones(2), "one real number"),
    ],
)
def test_bad_input_is_named(ranges, output, message):
    with pytest.raises(ValueError, match=message):
        jebm.global_sensitivity(jebm.ZonalEBM(), output, ranges, KEY)
