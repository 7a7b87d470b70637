import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order, orders

import jebm
from experiments.papers import fairweather as paper
from experiments.peers import scipy_splines


@pytest.mark.parametrize("name", paper.METHODS)
@pytest.mark.slow(optimised=False)
def test_second_order_in_time(name):
    errors = paper.time_errors(name)
    assert_order(errors, 2)
    assert errors[-1] < 2e-4


@pytest.mark.slow(optimised=False)
def test_a_singular_kernel_on_a_uniform_grid_has_at_least_first_order():
    assert orders(paper.time_errors("Collocation, singular kernel", grading=1))[0] >= 1


def manufactured(s):
    """For u = (1 + t) · bump and β = e^(−s), which leaves the memory t · bump."""
    return (1 + paper.RATE * s.t) * paper.bump(s.x)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    ("degree", "collocation"), [(1, False), (2, False), (3, False), (3, True), (4, True)]
)
def test_orders_in_space_on_a_manufactured_solution(degree, collocation):
    equation = jebm.Equation(source=manufactured, flux_memory=jebm.Exponential(1))
    runs = [
        jebm.solve(
            equation,
            jebm.Splines(cells, degree, collocation),
            paper.bump,
            jebm.TimeGrid(0.1, 1600),
            save_every=1600,
        )
        for cells in (8, 16)
    ]
    errors = np.array([paper.norms(run, 1.1) for run in runs])
    np.testing.assert_allclose(orders(errors)[0], [degree + 1, degree + 1, degree], atol=0.2)
    assert errors[1, 0] < 2 * 10.0 ** -(1 + 1.3 * degree)
    if (degree, collocation) == (3, True):
        nodes = np.reshape(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), (2, -1))
        slopes = 1.1 * jax.vmap(jax.grad(paper.bump), 1, 1)(nodes)
        assert_order([np.abs(run.gradient(nodes)[-1] - slopes).max() for run in runs], 4)


@pytest.mark.slow(optimised=False)
def test_splitting_changes_the_unsplit_scheme_at_fourth_order():
    space, gaps = jebm.Splines(6), []
    for steps in (20, 40):
        ours = paper.solved(space, None, False, steps).coefficients
        gaps.append(
            np.abs(
                ours[-1] - scipy_splines.final_state(space, np.asarray(ours[0]), 0.5, steps)
            ).max()
        )
    assert_order(gaps, 4)


@pytest.mark.parametrize("method", [jebm.ADICrankNicolson, jebm.ADIBDF2])
@pytest.mark.slow(optimised=False)
def test_the_recursion_the_convolution_and_alikhanov_agree_with_every_constant_term(method):
    def last(kernel, method):
        equation = jebm.Equation(0.05, 0.7, lambda s: s.x[0] * s.t, 1.5, flux_memory=kernel)
        return jebm.solve(
            equation,
            space,
            lambda x: x[0] * (2 - x[0]) * jnp.sin(np.pi * x[1]),
            jebm.TimeGrid(1, 300),
            method,
        ).coefficients[-1]

    space = jebm.Splines(3, 2, bounds=((0, 2), (0, 1)))
    recursion = last(jebm.Exponential([0.5, 2.0]), method())
    np.testing.assert_allclose(
        last(
            jebm.Exponential([0.5, 2.0], horizon=5),
            jebm.ADIBDF2() if method is jebm.ADIBDF2 else method("midpoint"),
        ),
        recursion,
        atol=1e-12,
    )
    np.testing.assert_allclose(
        last(jebm.Exponential([0.5, 2.0]), jebm.Alikhanov()), recursion, atol=1e-3
    )


@pytest.mark.parametrize(
    ("collocation", "singular", "grading"), [(False, False, 1), (True, True, 1), (False, True, 2)]
)
@pytest.mark.filterwarnings("ignore:The flux_memory is narrower")
@pytest.mark.slow(optimised=False)
def test_without_a_source_the_solution_stays_bounded_at_huge_steps(collocation, singular, grading):
    rng, space = np.random.default_rng(0), jebm.Splines(8, 3, collocation)
    for _ in range(10):
        a, b = rng.integers(1, 6, 2)
        size = 10 ** rng.uniform(0, 6)
        kernel = (
            jebm.PowerLaw(rng.uniform(0.1, 0.9), size)
            if singular
            else jebm.Exponential(10 ** rng.uniform(-1, 3), size)
        )
        rough = lambda x, a=a, b=b: (
            jnp.sin(a * np.pi * x[0]) * jnp.sin(b * np.pi * x[1]) + 9 * jnp.prod(x - x**2, axis=0)
        )
        solution = jebm.solve(
            jebm.Equation(flux_memory=kernel), space, rough, jebm.TimeGrid(100, 40, grading=grading)
        )
        sizes = solution.evaluate(space.x) ** 2 @ space.weights
        assert sizes.max() <= 1.01 * sizes[0]


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    ("kernel", "method", "grading"),
    [
        (jebm.Exponential(0.5, 0.8), jebm.ADICrankNicolson(), 1),
        pytest.param(
            jebm.HeavyTail(0.5, 0.7, 0.8),
            jebm.ADIBDF2(),
            1,
            marks=pytest.mark.slow(optimised=False),
        ),
        pytest.param(
            jebm.PowerLaw(0.4, 0.8),
            jebm.ADICrankNicolson(),
            2,
            marks=pytest.mark.slow(optimised=False),
        ),
    ],
)
def test_gradients_in_the_kernels_parameters(kernel, method, grading):
    def output(kernel):
        grid = jebm.TimeGrid(1, 300, grading=grading)
        return jnp.mean(
            jebm.solve(
                jebm.Equation(flux_memory=kernel), jebm.Splines(3, 2), paper.bump, grid, method
            ).coefficients
            ** 2
        )

    assert_gradients_agree(kernel, output, list(jebm.core.paths.parameters(kernel)))


@pytest.mark.slow(optimised=False)
def test_a_kernel_narrower_than_a_step_is_warned_of_and_the_product_rule_takes_it():
    problem = (
        jebm.Equation(flux_memory=jebm.Exponential(1e-4, 0.1)),
        jebm.Splines(4),
        paper.bump,
        jebm.TimeGrid(0.5, 50),
    )
    with pytest.warns(UserWarning, match="narrower than a step"):
        jebm.solve(*problem)
    diffused = jebm.solve(*problem, jebm.ADICrankNicolson("product"))
    assert paper.norms(diffused, math.exp(-0.05 * paper.RATE))[1] < 2e-3


@pytest.mark.slow(optimised=False)
def test_graded_weights_have_the_closed_form_of_the_power_law():
    times, alpha = jebm.TimeGrid(1, 6, grading=3).times, 0.3
    twice = np.maximum(np.subtract.outer(times, times), 0) ** (alpha + 1) / math.gamma(alpha + 2)
    expected = -np.diff(np.diff(twice, axis=0), axis=1) / np.diff(times)[:, None]
    np.testing.assert_allclose(
        jebm.memory.graded.mean_weights(jebm.PowerLaw(alpha), times), expected, atol=1e-12
    )


@pytest.mark.slow
def test_a_kernel_is_recovered_from_three_sensors():
    result, truth = paper.recovered_kernel()
    for path, value in truth.items():
        assert abs(result.values[path] - value) < 2.5 * result.stderr[path] < 0.05 * value


@pytest.mark.parametrize(
    ("terms", "space", "method", "message"),
    [
        ({}, (4,), jebm.ADIBDF2(), "singular kernel.*use jebm.ADICrankNicolson"),
        (
            {},
            (4,),
            jebm.ADICrankNicolson("midpoint"),
            r"singular kernel.*use jebm.ADICrankNicolson\(rule=None\)",
        ),
        ({}, (4, 3, True), jebm.ADIBDF2(), "collocation; use jebm.ADICrankNicolson"),
        ({}, (4, 2, True), None, "degree 3 or more.*collocation=False"),
        (
            {"source": lambda s: s.u},
            (4,),
            jebm.ADICrankNicolson(),
            "depends on the state; use jebm.Alikhanov",
        ),
        ({"order": 0.5}, (4,), jebm.ADICrankNicolson(), "fractional order; use jebm.Alikhanov"),
        (
            {"diffusivity": jebm.Field(lambda x: x[0])},
            (4,),
            jebm.ADICrankNicolson(),
            "not a number; use jebm.Alikhanov",
        ),
    ],
)
def test_what_cannot_be_handled_is_refused_with_a_remedy(terms, space, method, message):
    with pytest.raises(ValueError, match=message):
        jebm.solve(
            jebm.Equation(flux_memory=jebm.PowerLaw(0.5), **terms),
            jebm.Splines(*space),
            0,
            jebm.TimeGrid(1, 2),
            method,
        )
