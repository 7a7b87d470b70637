import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import CompileCounter
from scipy import optimize, stats

import jebm

T = np.linspace(0, 5, 60)
DATA = 2 * np.exp(-T / 1.5) + 0.05 * np.random.default_rng(0).normal(size=60)
START = {"size": 1.0, "time": 1.0, "label": "decay"}


def decay(model):
    return model["size"] * jnp.exp(-T / model["time"])


def fitted(observed=DATA, free=("size", "time"), model=START, **options):
    return jebm.fit(model, decay, observed, free, progress=False, **options)


@pytest.mark.parametrize("sigma", [None, 0.05, 0.03 + 0.01 * T])
def test_values_and_errors_match_scipy_with_gaps(sigma):
    seen = np.arange(60) % 7 != 3
    expected, covariance = optimize.curve_fit(
        lambda t, size, time: size * np.exp(-t / time),
        T[seen],
        DATA[seen],
        sigma=None if sigma is None else np.broadcast_to(sigma, 60)[seen],
        absolute_sigma=sigma is not None,
    )
    result = fitted(np.where(seen, DATA, np.nan), sigma=sigma)
    assert result.converged is True
    np.testing.assert_allclose(list(result.values.values()), expected, rtol=3e-5)
    np.testing.assert_allclose(list(result.stderr.values()), np.diag(covariance) ** 0.5, rtol=1e-4)
    bounds = stats.norm.interval(0.9, expected[0], covariance[0, 0] ** 0.5)
    np.testing.assert_allclose(result.interval(0.9)["size"], bounds, rtol=3e-5)
    assert (result.model["time"], result.model["label"]) == (result.values["time"], "decay")

    area = result.derived(lambda m: m["size"] * m["time"])
    np.testing.assert_allclose(
        area.stderr**2, expected[::-1] @ covariance @ expected[::-1], rtol=1e-3
    )
    by_draws = result.derived(lambda m: m["size"] * m["time"], draws=4000)
    np.testing.assert_allclose(
        [by_draws.low, by_draws.high], [area.low, area.high], atol=0.15 * area.stderr
    )


def test_exact_data_are_recovered_and_new_data_do_not_recompile():
    fitted()
    with CompileCounter() as counter:
        result = fitted(3 * np.exp(-T / 0.7))
    assert counter.count == 0
    assert result.converged
    np.testing.assert_allclose(list(result.values.values()), [3, 0.7], rtol=1e-8)


def test_a_normal_prior_gives_the_conjugate_posterior():
    result = fitted(free={"size": jebm.Normal(1.0, 0.02)}, sigma=0.05)
    basis = np.exp(-T)
    precision = basis @ basis / 0.05**2 + 1 / 0.02**2
    np.testing.assert_allclose(
        result.values["size"], (basis @ DATA / 0.05**2 + 1 / 0.02**2) / precision, rtol=1e-5
    )
    np.testing.assert_allclose(result.stderr["size"], precision**-0.5)


def test_a_bound_is_reached_quickly_and_is_reported():
    result = fitted(free={"size": None, "time": (0.5, 1.2)}, sigma=0.05)
    basis = np.exp(-T / 1.2)
    assert result.converged
    assert result.steps < 40
    np.testing.assert_allclose(
        list(result.values.values()), [basis @ DATA / (basis @ basis), 1.2], rtol=1e-5
    )
    assert result.notes == ["time is at its bound of 1.2, so its standard error is only a guide."]
    low, high = result.interval()["time"]
    assert (1.1 < low < 1.2, high) == (True, 1.2)


def test_an_interval_at_a_bound_stays_narrow_under_a_prior():
    low, high = fitted(
        free={"size": None, "time": jebm.Normal(1, 1, high=1.2)}, sigma=0.05
    ).interval()["time"]
    assert (1.1 < low < 1.2, high) == (True, 1.2)


def test_domains_hold_without_the_users_help_and_a_start_may_lie_on_one():
    result = jebm.fit(
        jebm.IceMemory(jebm.Exponential(1.0), weight=1),
        lambda m: jnp.stack([m.weight, m.kernel.timescale]),
        np.array([0.4, -3.0]),
        ["weight", "kernel.timescale"],
        sigma=0.1,
    )
    assert result.converged
    np.testing.assert_allclose(result.values["weight"], 0.4, atol=1e-3)
    assert 0 < result.values["kernel.timescale"] < 1e-4


def test_the_notes_name_what_the_data_leave_open():
    model = {"a": 1.0, "b": 1.0, "c": 0.0, "d": 0.0, "weak": 1.0}
    free = dict.fromkeys("abcd") | {"weak": jebm.LogNormal(1, 0.1)}

    def predict(m):
        return m["a"] * m["b"] * jnp.exp(-T) + m["c"] * T**3 + m["d"] * T**3.1 + 1e-3 * m["weak"]

    result = jebm.fit(model, predict, DATA, free, sigma=0.05)
    assert result.stderr["a"] == result.derived(lambda m: m["a"]).stderr == np.inf
    for words in (
        "a is not determined",
        "b is not determined",
        "c is tied to d",
        "weak is set by its prior",
    ):
        assert words in str(result)


def test_a_value_that_the_data_pull_from_its_prior_is_not_said_to_be_set_by_it():
    # The datum's variance is nine times the prior's, so the value moves a tenth of the way.
    result = jebm.fit([1.0], lambda p: p[0] * np.ones(1), [20.0], {"0": jebm.Normal(0, 1)}, 3.0)
    assert result.notes[0].startswith("0 lies 2.0 standard deviations from the centre of its prior")


def test_a_fit_that_did_not_converge_says_so():
    result = fitted(max_steps=2, sigma=0.05)
    assert result.converged is False
    assert str(result).startswith("THE FIT DID NOT CONVERGE")
    with pytest.raises(ValueError, match="did not converge"):
        result.profile("size")


def test_several_starts_escape_a_local_minimum():
    def wave(model):
        return jnp.sin(model["rate"] * T)

    def rate(starts):
        return jebm.fit(
            {"rate": 2.0}, wave, np.sin(4 * T), {"rate": (0, 8)}, 0.1, starts=starts
        ).values["rate"]

    assert abs(rate(1) - 4) > 0.5
    np.testing.assert_allclose([rate(12), rate([{"rate": 3.8}])], 4)


def test_a_start_that_fails_spoils_no_other():
    result = fitted(model=START | {"time": 0.0}, starts=[{"time": 1.0}])
    np.testing.assert_allclose(result.values["time"], fitted().values["time"], rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_optax_finds_the_same_minimum(optimizer):
    result, expected = fitted(sigma=0.05, optimizer=optimizer), fitted(sigma=0.05)
    assert result.converged
    for path, value in expected.values.items():
        np.testing.assert_allclose(result.values[path], value, atol=0.01 * expected.stderr[path])


def test_several_data_sets_get_a_level_each():
    noise = np.random.default_rng(1).normal(size=(2, 2000)) * [[0.1], [3.0]]
    observed = {"fine": 1 + noise[0], "rough": 1 + noise[1]}
    result = jebm.fit([0.0], lambda m: dict.fromkeys(observed, jnp.full(2000, m[0])), observed, "0")
    levels = [result.noise[name]["level"][0] for name in observed]
    np.testing.assert_allclose(levels, noise.std(axis=1), rtol=2e-3)
    expected = np.average(1 + noise.mean(axis=1), weights=noise.var(axis=1) ** -1.0)
    np.testing.assert_allclose(result.values["0"], expected, atol=1e-6)


@pytest.mark.slow(optimised=False)
def test_a_batch_of_fits_equals_single_fits_and_a_failure_stays_alone():
    batch = eqx.filter_jit(eqx.filter_vmap(fitted))(np.stack([DATA, np.full(60, np.nan), 2 * DATA]))
    assert batch.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(
        batch.values["size"][::2] / np.array([1, 2]), fitted().values["size"], rtol=1e-4
    )
    np.testing.assert_allclose(
        np.array(batch.interval()["time"])[:, 0], fitted().interval()["time"], rtol=1e-6
    )


def test_the_profile_interval_is_where_the_refitted_misfit_rises_by_the_quantile():
    result = fitted(sigma=0.5)

    def misfit(time):
        basis = np.exp(-T / time)
        return np.sum((DATA - basis * (basis @ DATA) / (basis @ basis)) ** 2) / 0.5**2

    best = result.values["time"]
    expected = [
        optimize.brentq(lambda time: misfit(time) - misfit(best) - stats.chi2.ppf(0.9, 1), *side)
        for side in ((0.3, best), (best, 9))
    ]
    np.testing.assert_allclose(result.interval(0.9, "profile")["time"], expected, rtol=3e-3)
    assert expected[1] - best > 1.2 * (best - expected[0])


def exact_quartiles():
    """Of the size and the time, on a grid that also spans the errors' level and persistence."""
    axes = {"size": np.linspace(1.7, 2.3, 81), "time": np.linspace(1.2, 1.9, 81)}
    size, time = (a[..., None] for a in np.meshgrid(*axes.values(), indexing="ij"))
    misfits, total = DATA - size * np.exp(-T / time), 0
    level = np.geomspace(0.02, 0.5, 60)[None, None]
    prior = stats.lognorm.logpdf(time, 1) - np.log(level / (np.diff(DATA).std() / 2**0.5)) ** 2 / 50
    for z in np.linspace(-1, 3, 60):
        shocks = (misfits[..., 1:] - np.tanh(z) * misfits[..., :-1]) * np.cosh(z)
        squares = misfits[..., :1] ** 2 + np.sum(shocks**2, axis=2, keepdims=True)
        density = 59 * np.log(np.cosh(z)) - 60 * np.log(level) - squares / level**2 / 2
        total += np.exp(density + prior - z**2 / 8).sum(axis=2)
    shares = (total.sum(axis=axis) / total.sum() for axis in (1, 0))
    return {
        path: np.interp([0.25, 0.5, 0.75], np.cumsum(share) - share / 2, values)
        for (path, values), share in zip(axes.items(), shares, strict=True)
    }


@pytest.mark.slow
def test_nuts_agrees_with_quadrature():
    """The unknown errors make this posterior wider than Laplace's, by 15% in the time."""
    import arviz

    result = fitted(free={"size": None, "time": jebm.LogNormal(1, 1)}, errors=jebm.AR1Errors())
    derived = {"area": lambda m: m["size"] * m["time"]}
    data = result.sample(
        jax.random.key(0), 1000, chains=2, warmup=300, derived=derived, progress=False
    )
    summary = arviz.summary(data, round_to="none")
    assert summary.r_hat.max() < 1.02
    assert {"area", "noise.level", "noise.autocorrelation"} <= set(summary.index)
    for path, exact in exact_quartiles().items():
        assert abs(summary["mean"][path] - result.values[path]) < 0.15 * result.stderr[path]
        drawn = np.quantile(data.posterior[path], [0.25, 0.5, 0.75])
        np.testing.assert_allclose(drawn, exact, atol=0.15 * result.stderr[path])
        np.testing.assert_allclose(np.ptp(drawn), np.ptp(exact), rtol=0.1)


@pytest.mark.slow(optimised=False)
def test_a_twin_recovers_a_gaussian_ice_memory_within_its_errors():
    def model(center, width):
        memory = jebm.IceMemory(jebm.Gaussian(center, width, horizon=10.0))
        return jebm.ZonalEBM(
            albedo=jebm.SmoothAlbedo(), ice_memory=memory, modes=12, forcing=pulses
        )

    def pulses(t):
        return 4 * jnp.sin(t) + 4 * jnp.sin(0.4 * t)

    def predict(model):
        return model.run(60, dt=0.05, save_every=5).global_mean

    synthetic = predict(model(5.0, 1.0)) + 0.05 * np.random.default_rng(2).normal(size=241)
    free = {"ice_memory.kernel.center": 5.0, "ice_memory.kernel.width": 1.0}
    result = jebm.fit(model(4.0, 1.8), predict, synthetic, list(free), sigma=0.05)
    assert result.converged
    for path, true in free.items():
        assert abs(result.values[path] - true) < 2.5 * result.stderr[path] < 0.1


@pytest.mark.slow
def test_optax_learns_a_free_form_kernel_under_a_smoothness_penalty():
    def response(kernel):
        equation = jebm.Equation(
            damping=1, source=lambda s: jnp.cos(s.t**2 / 4) - s.memory, memory=kernel
        )
        return jebm.solve(equation, jebm.Legendre(1), 0.0, jebm.TimeGrid(20, 500)).coefficients[
            :, 0
        ]

    truth = jebm.Gaussian(1.0, 0.4, horizon=2.0)
    synthetic = response(truth) + 0.002 * np.random.default_rng(3).normal(size=501)
    start = jebm.SplineKernel(np.full(8, -1.0), horizon=2.0)
    result = jebm.fit(
        start,
        response,
        synthetic,
        "coefficients",
        0.002,
        penalty=lambda k: k.roughness(),
        optimizer=optax.lbfgs(),
    )
    assert result.converged
    lags = np.linspace(0.2, 1.8, 17)
    np.testing.assert_allclose(result.model(lags), truth(lags), atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.full(60, np.nan)}, "all of it is missing"),
        ({"observed": DATA[:9]}, r"shape \(60,\), but observed has \(9,\)"),
        ({"observed": {"a": DATA}}, "keys of observed"),
        ({"free": ["tiem"]}, "did you mean 'time'"),
        ({"free": ["label"]}, "not a number"),
        ({"free": []}, "at least one"),
        ({"free": {"time": (2, 3)}}, r"starting value of time must be in \[2, 3\]"),
        ({"free": {"time": "wide"}}, "must be a prior"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": np.ones(7)}, "sigma has shape"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"errors": "ar1"}, "AR1Errors"),
        ({"model": {"size": 1.0, "time": 0.0}}, "not finite at the starting values"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("optimizer", [None, "lbfgs"])
def test_a_start_that_only_a_run_can_refuse_is_explained(optimizer):
    model = jebm.ZonalEBM(D=jebm.Field(lambda x: x - 0.5), modes=4)
    with pytest.raises(ValueError, match=r"starting values.*diffusivity must be"):
        jebm.fit(
            model, lambda m: m.run(0.1).global_mean, np.ones(11), ["B"], 1, optimizer=optimizer
        )


def test_many_numbers_under_one_path_take_one_line():
    model = {"network": eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))}
    model["slope"] = jnp.asarray(1.0)
    predict = lambda m: jax.vmap(m["network"])(T) + m["slope"] * T
    free = {"network": jebm.Normal(0, 1), "slope": jebm.Normal(0, 1)}
    result = jebm.fit(model, predict, np.sin(T), free, sigma=0.5)
    lines = repr(result).splitlines()
    assert lines[2].startswith("network.layers (25 numbers)")
    assert lines[3].startswith("slope")
    assert "Part of network.layers is set by its prior: the data hardly narrow it." in lines
    assert len(lines) < 9
    assert len(result.to_dataframe()) == 26
    assert "network.layers (25 numbers)" in result._repr_html_()
