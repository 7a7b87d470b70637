import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, orders

import jebm
from experiments.papers import sheng_shen as paper
from experiments.papers.mittag_leffler import relaxation


@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.slow(optimised=False)
def test_a_power_times_a_smooth_function_is_found_to_ten_digits(number):
    assert paper.exact_error(number, 24, 24) < 1e-10


@pytest.mark.parametrize("number", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 5))])
@pytest.mark.slow(optimised=False)
def test_convergence_is_spectral_in_space_and_algebraic_in_time(number):
    coarse, fine = paper.changes(number, [(12, 8), (24, 8), (40, 8)])
    assert fine < 1e-4 * coarse
    slopes = orders(paper.changes(number, [(12, d) for d in (8, 16, 32, 96)]))
    assert (slopes > 1.5).all()
    assert np.ptp(slopes) < 2


@pytest.mark.slow(optimised=False)
def test_burgers_needs_few_newton_steps_and_agrees_with_alikhanov():
    spectral = paper.burgers(jebm.SpaceTime(40))
    stepped = paper.burgers(jebm.Alikhanov(), grid=jebm.TimeGrid(1, 1000, grading=2 / 0.7))
    assert spectral.ok
    assert 0 < spectral.iterations < 10
    np.testing.assert_allclose(
        spectral.evaluate(paper.X, stepped.t[500::50]),
        stepped.evaluate(paper.X)[500::50],
        atol=1e-4,
    )


def test_a_rectangle_relaxes_as_mittag_leffler_says_at_any_time():
    def mode(x):
        return jnp.sin(np.pi * x[0] / 2) * jnp.cos(np.pi * x[1] / 2)

    space, point = jebm.FourierLike(14, ((0, 2), (-1, 1))), np.array([0.7, 0.2])
    solution = jebm.solve(
        jebm.Equation(0.3, 0.5, capacity=2, order=0.5),
        space,
        mode,
        jebm.TimeGrid(3, 1, 1),
        jebm.SpaceTime(48),
    )
    expected = [
        mode(point) * relaxation(0.5, (0.3 * np.pi**2 / 2 + 0.5) / 2, t) for t in (0.456, 1.3)
    ]
    assert solution.iterations == 0
    np.testing.assert_allclose(solution.evaluate(point, [1.456, 2.3]), expected, atol=2e-5)


@pytest.mark.slow(optimised=False)
def test_variable_coefficients_and_the_ordinary_derivative_agree_with_theta():
    equation = jebm.Equation(
        lambda s: 0.2 + 0.1 * s.u**2,
        capacity=jebm.Field(lambda x: 2 + x),
        source=lambda s: s.u * s.t,
    )
    problem = (equation, jebm.FourierLike(8), paper.sine, jebm.TimeGrid(0.5, 1000))
    a, b = (
        jebm.solve(*problem, method).coefficients for method in (jebm.SpaceTime(16), jebm.Theta())
    )
    np.testing.assert_allclose(a, b, atol=1e-6)


@pytest.mark.parametrize(
    "source",
    [jebm.Field(jnp.cos), pytest.param(lambda s: -s.u * s.grad, marks=pytest.mark.slow)],
    ids=["linear", "nonlinear"],
)
@pytest.mark.slow(optimised=False)
def test_gradients_in_every_coefficient_and_the_order(source):
    def output(equation):
        return jnp.sum(
            jebm.solve(
                equation, jebm.FourierLike(8), paper.sine, paper.TIMES, jebm.SpaceTime(8)
            ).evaluate(0.3)
        )

    equation = jebm.Equation(0.2, 0.4, source, 1.3, order=0.6)
    assert_gradients_agree(equation, output, ["diffusivity", "damping", "capacity", "order"])


@pytest.mark.slow(optimised=False)
def test_a_problem_that_blows_up_is_not_ok():
    equation = jebm.Equation(source=lambda s: 1 + s.u**2, order=0.8)
    with pytest.warns(UserWarning, match="Newton iteration failed"):
        assert not jebm.solve(
            equation, jebm.Legendre(1), 1.0, jebm.TimeGrid(5, 5), jebm.SpaceTime(8)
        ).ok


def test_a_system_is_ok_only_where_each_field_is_resolved():
    def solution(frequency, pulse):
        def source(s):
            narrow = pulse * jnp.exp(-(((s.t - 11.3) / 0.01) ** 2))
            return {"large": 1e3, "small": frequency * jnp.cos(frequency * s.t) + narrow}

        initial, grid = {"large": 0.0, "small": 15.0}, jebm.TimeGrid(20, 4000)
        return jebm.solve(jebm.Equation(source=source), jebm.Legendre(1), initial, grid)

    frequencies, pulses = jnp.array([[0, 1, 2.5, 3.3, 6.3, 40, 1], [0, 0, 0, 0, 0, 0, 50]])
    batch = jax.vmap(solution)(frequencies, pulses)
    exact = 15 + np.sin(np.outer(frequencies, batch.times))
    exact += np.outer(pulses, 0.01 * np.pi**0.5 * (batch.times > 11.3))
    errors = np.abs(batch.coefficients["small"][..., 0] - exact).max(axis=1)
    assert batch.ok.tolist() == [True] * 3 + [False] * 4
    assert errors[:3].max() < 0.01 < 0.1 < errors[3:].min()
    assert "try a higher degree" in batch.message


@pytest.mark.slow(optimised=False)
def test_exact_solutions_of_low_degree_and_those_of_algebraic_convergence_are_ok():
    line = jebm.solve(jebm.Equation(source=1), jebm.Legendre(1), 0, paper.TIMES, jebm.SpaceTime(0))
    assert line.ok
    assert all(paper.example(number, 12, 8).ok for number in (2, 3, 5))
    assert paper.burgers(jebm.SpaceTime(16), degree=24, alpha=0.3).ok


@pytest.mark.parametrize(
    ("terms", "initial", "method", "message"),
    [
        (
            {"memory": jebm.Exponential(1), "order": 0.5},
            0.0,
            jebm.SpaceTime(4),
            "memory kernels; use jebm.Alikhanov",
        ),
        ({"diffusivity": {"a": 1, "b": 2}}, {"a": 0.0}, None, r"fields \['a', 'b'\]"),
        ({"diffusivity": {"a": -1}}, {"a": 0.0}, None, "not negative"),
        ({"source": lambda s: {"b": 1.0}}, {"a": 0.0}, None, "nothing for the field 'a'"),
    ],
)
def test_bad_input_is_named(terms, initial, method, message):
    with pytest.raises(ValueError, match=message):
        jebm.solve(jebm.Equation(**terms), jebm.FourierLike(4), initial, paper.TIMES, method)
