import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jebm


def test_derivatives_elasticities_and_ranking_of_a_power_law():
    model = {"a": 2.0, "b": 3.0, "count": 7}
    result = jax.jit(lambda: jebm.sensitivity(model, lambda m: m["a"] ** 2 / m["b"] ** 5))()
    assert result.keys() == {"a", "b"}
    np.testing.assert_allclose(result["a"], 4 / 3**5)
    np.testing.assert_allclose(list(result.elasticities.values()), [2, -5])
    assert [line.split()[0] for line in result.table().splitlines()] == ["parameter", "b", "a"]


def test_an_array_output_has_a_derivative_for_each_element():
    result = jebm.sensitivity({"rate": 0.5}, lambda m: jnp.exp(m["rate"] * jnp.arange(3.0)))
    np.testing.assert_allclose(result.elasticities["rate"], [0, 0.5, 1])


@pytest.mark.slow(optimised=False)
def test_the_derivative_for_the_forcing_in_each_year_is_the_greens_function():
    years = np.arange(41.0)
    forcing = jebm.Forcing(years, np.zeros(41))
    model = jebm.ZonalEBM(S0=0, A=0, B=1, heat_capacity=8, forcing=forcing, modes=1)
    result = jebm.sensitivity(model, lambda m: m.run(40, initial=0).global_mean[-1], "forcing")
    under_hat = 8 * 2 * (np.cosh(1 / 8) - 1) * np.exp((years - 40) / 8)
    np.testing.assert_allclose(result["forcing.values"][1:-1], under_hat[1:-1], rtol=1e-4)


@pytest.mark.parametrize("grading", [1, 1.5])
@pytest.mark.slow(optimised=False)
def test_the_derivative_for_the_kernel_at_each_lag(grading):
    """u′ = 1 − Ju with K = 1 is u = sin t, whose Green's function is cos t.

    So a unit of mass at the lag s adds −(sin ∗ cos)(r) = −r sin(r) / 2 to u(1.5), with r = 1.5 − s.
    """
    equation = jebm.Equation(source=lambda s: 1 - s.memory, memory=jebm.PowerLaw(1, horizon=1.5))

    def end(equation):
        grid = jebm.TimeGrid(1.5, 240, grading=grading)
        return jebm.solve(equation, jebm.Legendre(1), 0.0, grid).coefficients[-1, 0]

    lags, derivative = jebm.kernel_sensitivity(equation, end, "memory", points=61)
    np.testing.assert_allclose(lags, np.linspace(0, 1.5, 61))
    rest = 1.5 - lags[1:-1]
    np.testing.assert_allclose(derivative[1:-1], -rest * np.sin(rest) / 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "kernel", "space", "method"),
    [
        ("memory", jebm.Delay(0.4, horizon=1), jebm.Legendre(1), jebm.Alikhanov()),
        ("memory", jebm.Exponential(0.4).normalized(), jebm.Legendre(1), jebm.Alikhanov()),
        ("flux_memory", jebm.Gaussian(0.4, 0.2, 0.1, 1), jebm.Splines(2), jebm.ADICrankNicolson()),
    ],
)
def test_the_derivative_for_a_kernel_is_the_same_on_a_graded_grid(term, kernel, space, method):
    source = (lambda s: 1 - 3 * s.memory) if term == "memory" else 1.0
    equation = jebm.Equation(source=source, **{term: kernel})

    def by_lag(grading):
        grid = jebm.TimeGrid(2, 100, grading=grading)
        end = lambda e: jebm.solve(e, space, 0.0, grid, method).coefficients[-1, 0]
        return jebm.kernel_sensitivity(equation, end, term, points=6, until=1)[1]

    uniform = by_lag(1)
    np.testing.assert_allclose(by_lag(1.2), uniform, atol=0.01 * np.abs(uniform).max())


@pytest.mark.slow(optimised=False)
def test_the_derivative_for_a_normalised_kernel_predicts_a_change_of_its_shape():
    kernel = jebm.Gaussian(2.0, 0.7, horizon=5.0)
    model = jebm.ZonalEBM(albedo=jebm.SmoothAlbedo(), ice_memory=jebm.IceMemory(kernel), modes=8)

    def end(model):
        return model.run(6, dt=0.02).global_mean[-1]

    lags, derivative = jebm.kernel_sensitivity(model, end, "ice_memory.kernel", points=251)
    shift = jax.jacfwd(lambda c: jebm.replace(kernel.normalized(), {"center": c})(lags))(2.0)
    expected = jebm.sensitivity(model, end, ["ice_memory.kernel.center"])[
        "ice_memory.kernel.center"
    ]
    np.testing.assert_allclose(np.trapezoid(derivative * shift, lags), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("output", "message"),
    [(lambda m: {"a": m["a"]}, "real number or array"), (lambda m: jnp.log(-m["a"]), "not finite")],
)
def test_a_bad_output_is_named(output, message):
    with pytest.raises(ValueError, match=message):
        jebm.sensitivity({"a": 1.0}, output)


def test_ranges_give_shares_of_the_variance_even_to_a_parameter_at_zero():
    ranges = {"B": jebm.Normal(1.2, 0.1), "forcing": (-1, 1)}
    output = lambda m: (3 + m.forcing) / m.B
    result = jebm.sensitivity(jebm.GlobalEBM(), output, ranges=ranges)
    effects = np.array([-0.3 / 1.2**2, 3**-0.5 / 1.2])
    np.testing.assert_allclose(list(result.effects.values()), effects)
    np.testing.assert_allclose(list(result.shares.values()), effects**2 / np.sum(effects**2))
    assert result.units == {"B": "W m⁻² K⁻¹", "forcing": "W m⁻²"}
    assert str(result).splitlines()[1].split()[:3] == ["forcing", "W", "m⁻²"]
    compiled = jax.jit(lambda m: jebm.sensitivity(m, output, ranges))(jebm.GlobalEBM())
    assert str(compiled) == str(result)


@pytest.mark.slow
def test_a_fits_covariance_gives_the_variance_of_least_squares():
    x = np.linspace(1, 2, 9)
    predict = lambda m: m["a"] + m["b"][0] * x + m["b"][1] * x**2
    fitted = jebm.fit({"a": 1.0, "b": np.ones(2)}, predict, np.cos(x), ["b", "a"], 0.1)
    result = jebm.sensitivity(fitted.model, predict, ranges=fitted)
    design = np.vander(x, 3, increasing=True)
    parts = design * (design @ np.linalg.inv(design.T @ design)) * 0.01
    np.testing.assert_allclose(result.output_std**2, parts.sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(result.shares["a"], parts[:, 0] / parts.sum(axis=1), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_through_a_run_are_those_of_the_exact_solution():
    model, paths = jebm.GlobalEBM(forcing=4), ["forcing", "B", "heat_capacity"]
    found = jebm.second_derivatives(model, lambda m: m.run(5).global_mean[-1], paths)
    exact = jax.hessian(lambda p: -p[0] / p[1] * jnp.expm1(-5 * p[1] / p[2]))(
        jnp.array([4, 1.2, 8])
    )
    np.testing.assert_allclose(found.loc[paths, paths], exact, rtol=1e-4, atol=1e-12)


def test_second_derivatives_label_the_elements_of_an_array():
    model = {"z": 2.0, "a": np.array([3.0, 5.0])}
    found = jebm.second_derivatives(model, lambda m: m["z"] ** 2 * m["a"].prod())
    assert (found.loc["z", "z"], found.loc["z", "a[0]"], found.loc["a[1]", "a[0]"]) == (30, 20, 4)
    with pytest.raises(ValueError, match="one number"):
        jebm.second_derivatives(model, lambda m: m["a"])
    with pytest.raises(ValueError, match="not finite"):
        jebm.second_derivatives(model, lambda m: m["z"] / 0)
