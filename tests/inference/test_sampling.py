"""Joint priors, the exact density and SMC, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jebm
from jebm.inference import smc
from jebm.inference.result import weighted_estimate

TIME = np.linspace(0, 1, 12)
DESIGN = np.column_stack([np.ones(12), TIME, TIME**2])
DATA = DESIGN @ [1, 2, -1] + np.random.default_rng(0).normal(0, 0.5, 12)
MEAN = np.array([0.5, 1.0, 0.0])
COVARIANCE = np.array([[0.5, 0.3, -0.2], [0.3, 0.6, 0.1], [-0.2, 0.1, 0.9]])
START = {"a": 1.0, "b": np.ones(2)}


def parabola(m):
    return DESIGN @ jnp.append(m["a"], m["b"])


def conjugate(mean=MEAN, covariance=COVARIANCE):
    precision = np.linalg.inv(covariance)
    posterior = np.linalg.inv(precision + DESIGN.T @ DESIGN / 0.25)
    return posterior @ (precision @ mean + DESIGN.T @ DATA / 0.25), posterior


def flat(values):
    return np.hstack([values["a"], values["b"]])


@pytest.fixture(scope="module")
def linear():
    free = {("a", "b"): jebm.MultivariateNormal(MEAN, COVARIANCE)}
    return jebm.fit(START, parabola, DATA, free, 0.5)


def test_a_joint_prior_gives_the_conjugate_posterior(linear):
    mean, covariance = conjugate()
    stderr = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(flat(linear.values), mean, rtol=1e-5)
    np.testing.assert_allclose(flat(linear.stderr), stderr, rtol=1e-9)
    np.testing.assert_allclose(linear.correlation, covariance / np.outer(stderr, stderr))
    np.testing.assert_allclose(linear._laplace.prior_share, stderr**2 / np.diag(COVARIANCE))


def test_a_joint_prior_may_hold_elements_in_any_order_beside_other_priors():
    joint = jebm.MultivariateNormal(MEAN[[2, 0]], COVARIANCE[np.ix_([2, 0], [2, 0])])
    free = {"b[0]": jebm.Normal(1.0, 0.6**0.5), ("b[1]", "a"): joint}
    found = jebm.fit(START, parabola, DATA, free, 0.5).values
    apart = COVARIANCE * [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    values = [found[path] for path in ("a", "b[0]", "b[1]")]
    np.testing.assert_allclose(values, conjugate(covariance=apart)[0], rtol=1e-5)


@pytest.mark.slow(optimised=False)
def test_a_fit_has_derivatives_in_its_joint_prior():
    def best(factor):
        free = {("a", "b"): jebm.MultivariateNormal(MEAN, factor * COVARIANCE)}
        return jebm.fit(START, parabola, DATA, free, 0.5).values["a"]

    exact = np.subtract(*(conjugate(covariance=f * COVARIANCE)[0][0] for f in (1.0001, 0.9999)))
    for transform in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(transform(best)(1.0), exact / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (lambda: jebm.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jebm.MultivariateNormal([0, 0], [[1, 1], [1, 1]]), "positive definite"),
        (lambda: jebm.MultivariateNormal([0, 0], [[1, 0], [0, -1]]), "positive variances"),
        (lambda: jebm.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: jebm.MultivariateNormal([0, 0], [1, 1]), "n by n"),
        (lambda: jebm.MultivariateLogNormal([1, 0], np.eye(2)), "median must be positive"),
        (lambda: {("a", "b"): jebm.MultivariateNormal([0, 0], np.eye(2))}, "hold 3 numbers"),
        (lambda: {("a", "b"): jebm.Normal(0, 1)}, "need a jebm.MultivariateNormal"),
        (lambda: {("a", "a"): jebm.MultivariateNormal([0, 0], np.eye(2))}, "a stands under two"),
        (
            lambda: {"b": None, ("a", "b[-1]"): jebm.MultivariateNormal([0, 0], np.eye(2))},
            r"b\[1\] stands under two priors",
        ),
    ],
)
def test_a_bad_joint_prior_is_named(free, message):
    with pytest.raises(ValueError, match=message):
        jebm.fit(START, parabola, DATA, free(), 0.5)


def test_the_density_is_that_of_scipy_with_persistent_errors_an_offset_and_a_gap():
    prior = jebm.MultivariateLogNormal([1.0, 2.0], COVARIANCE[:2, :2])
    data, seen = np.where(TIME[4] == TIME, np.nan, DATA), TIME[4] != TIME
    curve = lambda m: m["a"] * TIME + jnp.sin(m["b"] * TIME)
    errors = jebm.AR1Errors(offset=True)
    result = jebm.fit({"a": 1.0, "b": 1.0}, curve, data, {("a", "b"): prior}, errors=errors)
    guess = float(result._datasets[0].guess["level"][0])

    def exact(a, b, level, rho):
        lags = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
        # A very wide normal prior stands for the unknown offset.
        covariance = (level**2 * rho**lags + 1e6)[np.ix_(seen, seen)]
        data_part = stats.multivariate_normal(curve({"a": a, "b": b})[seen], covariance)
        logarithms = stats.multivariate_normal(np.log([1, 2]), COVARIANCE[:2, :2])
        noise = stats.norm(guess, 5).logpdf(np.log(level)) + stats.norm(0, 2).logpdf(
            np.arctanh(rho)
        )
        slopes = np.log(a * b * level * (1 - rho**2))
        return data_part.logpdf(data[seen]) + logarithms.logpdf(np.log([a, b])) + noise - slopes

    names = ("a", "b", "noise.level", "noise.autocorrelation")
    density = lambda point: result.log_density(dict(zip(names, point, strict=True)))
    points = np.array([[1.0, 1.0, 0.5, 0.2], [0.3, 2.5, 0.8, 0.7], [2.0, 0.4, 0.3, 0.05]])
    found = jax.vmap(density)(points)
    np.testing.assert_allclose(np.diff(found), np.diff([exact(*p) for p in points]), atol=1e-4)
    slopes = [(density(points[0] + h) - density(points[0] - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    for transform in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(transform(density)(points[0]), slopes, rtol=1e-6)
    assert result.log_density({"a": -1.0}) == result.log_density({"noise.level": -1.0}) == -np.inf
    assert result.log_density({}) == result.log_density(result.values)
    with pytest.raises(ValueError, match="'c' is not a fitted number"):
        result.log_density({"c": 1.0})


def test_smc_draws_the_conjugate_posterior_with_the_likelihood_of_each_point(linear):
    samples = linear.sample(jax.random.key(0), 2000, "smc", derived={"twice": lambda m: 2 * m["a"]})
    drawn = np.column_stack([samples.posterior[name][0] for name in "ab"])
    mean, covariance = conjugate()
    assert 1500 < samples.attrs["effective_size"] <= 2000
    np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.05)
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.03)
    np.testing.assert_allclose(samples.posterior["twice"][0], 2 * drawn[:, 0])
    pointwise = stats.norm(drawn @ DESIGN.T, 0.5).logpdf(DATA)
    np.testing.assert_allclose(samples.log_likelihood["observed"][0], pointwise)
    with pytest.raises(ValueError, match="no warm-up"):
        linear.sample(jax.random.key(0), method="smc", warmup=500)


def test_smc_follows_a_curved_posterior_and_its_effective_size_is_honest():
    # x is normal about 1 with a spread of 1.5, and y about x² / 3.
    density = lambda p: (
        -(((p[:, 0] - 1) / 1.5) ** 2 + ((p[:, 1] - p[:, 0] ** 2 / 3) / 0.4) ** 2) / 2
    )
    errors, sizes = [], []
    for seed in range(60):
        generator = np.random.default_rng(seed)
        draws = smc.settled(density, smc.weighted_draws(density, 2, 600, generator), generator)
        errors.append((draws.positions[:, 0].mean() - 1) / 1.5)
        sizes.append(draws.effective)
    assert abs(np.mean(errors)) < 0.05
    assert 0.5 < np.var(errors) * np.mean(sizes) < 2.5


@pytest.mark.parametrize(("share", "batches"), [(0.3, 8), (1.5, 8), (0.3, 0)])
def test_weighted_draws_give_an_interval_by_one_batch_by_more_and_by_stages(
    linear, share, batches, monkeypatch
):
    monkeypatch.setattr(smc, "_SHARE", share)
    monkeypatch.setattr(smc, "_MOST_BATCHES", batches)
    mean, covariance = conjugate()
    found = weighted_estimate(linear, lambda m: jnp.exp(m["a"])[None])
    exact = stats.norm(mean[0], covariance[0, 0] ** 0.5).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(np.log([found.value, found.low, found.high])[:, 0], exact, atol=0.03)


def test_smc_fills_a_tail_that_is_far_longer_than_laplaces():
    """A short record of one box hardly bounds its feedback from below."""
    t = np.arange(1, 16.0)

    def warming(m):
        return 3.7 / m["B"] * (1 - jnp.exp(-m["B"] * t[None] / m["C"]))

    y = warming({"B": 1.2, "C": 12.0}) + np.random.default_rng(3).normal(0, 0.3, (1, 15))
    free = {"B": jebm.LogNormal(1, 0.7), "C": (1, 40)}
    result = jebm.fit({"B": 1.0, "C": 10.0}, warming, y, free, 0.3)
    B, C = (
        a.reshape(-1, 1) for a in np.meshgrid(np.geomspace(0.03, 5, 400), np.arange(1, 40, 0.2))
    )
    misfit = np.sum((np.asarray(warming({"B": B, "C": C})) - y) ** 2, axis=1) / 0.3**2
    weights = np.exp(-misfit / 2 - np.log(B[:, 0]) ** 2 / (2 * 0.7**2))
    limit = smc.weighted_quantiles(B[:, 0], weights, [0.05])
    drawn = result.sample(jax.random.key(0), 1000, "smc", chains=20).posterior["B"].values
    assert np.mean(drawn < limit) == pytest.approx(0.05, abs=0.007)


def test_a_thousand_draws_fill_the_tails_of_twenty_skewed_numbers():
    # Each is the logarithm of a gamma variable, scaled so that Laplace's approximation is standard.
    exact = stats.loggamma(8, -(8**0.5) * np.log(8), 8**0.5)
    density = lambda p: np.sum(8**0.5 * p - 8 * np.exp(p / 8**0.5), axis=1)
    drawn = [
        smc.settled(density, smc.weighted_draws(density, 20, 1000, generator), generator).positions
        for generator in map(np.random.default_rng, range(20))
    ]
    assert np.mean(np.array(drawn) < exact.ppf(0.05)) == pytest.approx(0.05, abs=0.003)


def test_a_function_that_cannot_be_batched_is_taken_at_each_draw_in_turn(linear):
    def outside(m):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), float), m["a"])

    drawn = linear.sample(jax.random.key(0), 50, "smc", derived={"e": outside}).posterior
    np.testing.assert_allclose(drawn["e"], np.exp(drawn["a"]))


def test_smc_draws_a_number_whose_best_value_is_its_bound():
    result = jebm.fit({"a": 1.0}, lambda m: m["a"][None], [-1.0], {"a": (0, None)}, 1.0)
    drawn = result.sample(jax.random.key(1), 3000, "smc").posterior["a"]
    shares = [0.05, 0.5, 0.95]
    exact = stats.truncnorm(1, np.inf, -1).ppf(shares)
    np.testing.assert_allclose(np.quantile(drawn, shares), exact, rtol=0.06, atol=0.01)


def test_smc_refuses_a_number_that_nothing_confines():
    result = jebm.fit(START, lambda m: m["a"] * TIME, DATA, ["a", "b[0]"], 0.5)
    with pytest.raises(ValueError, match=r"b\[0\] is not determined"):
        result.sample(jax.random.key(0), method="smc")


@pytest.mark.slow(optimised=False)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_both_samplers_and_they_agree_with_nuts():
    arviz = pytest.importorskip("arviz")
    decay = lambda m: m["a"] * jnp.exp(-TIME / m["time"])
    free = {"a": jebm.Normal(1, 2), "time": jebm.LogNormal(1, 1)}
    result = jebm.fit({"a": 1.0, "time": 1.0}, decay, DATA[::-1], free)
    nuts = result.sample(jax.random.key(0), 1500, chains=2, progress=False)
    quick = result.sample(jax.random.key(0), 1500, "smc", chains=2, progress=False)
    for name in ("a", "time", "noise.level"):
        a, b = (np.log(np.abs(s["posterior"][name].values)) for s in (nuts, quick))
        ends = (np.quantile(values, [0.05, 0.5, 0.95]) for values in (a, b))
        np.testing.assert_allclose(*ends, atol=0.25 * a.std())
    scores = [arviz.loo(samples, pointwise=False) for samples in (nuts, quick)]
    assert abs(np.subtract(*(getattr(s, "elpd", None) or s.elpd_loo for s in scores))) < 0.5
