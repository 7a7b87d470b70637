import math

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_order

import jebm
from experiments.papers import plociniczak as paper


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("nonlinear", [0.42235175, 0.00569011, 0.00006664]),
        ("Gaussian", [0.03326005, 0.00407855, 0.00004855]),
        ("power law", [0.04223533, 0.00602194, 0.00013568]),
    ],
)
def test_coefficients_match_an_independent_program(case, expected):
    np.testing.assert_allclose(
        paper.final_state(case, 16, 0.5, 2500)[:3], expected, atol=1e-7, rtol=0
    )


METHODS = {
    "Crank-Nicolson": (lambda: jebm.Theta(0.5), 2),
    "backward Euler": (lambda: jebm.Theta(1.0), 1),
    "BDF2": (jebm.BDF2, 2),
    "rectangle": (lambda: jebm.Theta(0.5, "rectangle"), 1),
}


@pytest.mark.parametrize(
    ("case", "name"),
    [(c, m) for c in paper.CASES for m in METHODS if (c, m) != ("nonlinear", "rectangle")],
)
@pytest.mark.slow(optimised=False)
def test_time_order_in_the_papers_cases(case, name):
    build, order = METHODS[name]
    states = np.array([paper.final_state(case, 16, 0.5, n, build()) for n in (800, 1600, 3200)])
    changes = np.linalg.norm(np.diff(states, axis=0), axis=1)
    assert_order(changes, order)
    assert changes[-1] < (1e-7 if order == 2 else 1e-4)


def exact(x, t):
    return 2 + jnp.sin(3 * t) * x


def manufactured(s):
    """The source for `exact`, with c = 1 + Ju, D = u + |grad u|², B = 1 + x and a delay of 0.2."""
    x, a = s.x, jnp.sin(3 * s.t)
    past = exact(x, s.t - 0.2)
    diffusion = a * ((1 - x**2) * (a - 2 * a**2 * x) - 2 * x * (2 + a * x + a**2 * (1 - x**2)))
    known = (1 + past) * 3 * jnp.cos(3 * s.t) * x - diffusion + (1 + x) * exact(x, s.t)
    return known + s.memory**2 - past**2


@pytest.mark.parametrize("name", ["Crank-Nicolson", "backward Euler", "BDF2"])
def test_time_order_on_a_manufactured_solution_with_every_nonlinearity(name):
    build, order = METHODS[name]
    equation = jebm.Equation(
        diffusivity=lambda s: s.u + s.grad**2,
        damping=jebm.Field(lambda x: 1 + x),
        capacity=lambda s: 1 + s.memory,
        source=manufactured,
        memory=jebm.Delay(0.2, horizon=0.2),
    )
    x, errors = np.linspace(-1, 1, 7), []
    for steps in (200, 400):
        grid = jebm.TimeGrid(t0=1, t1=2, steps=steps)
        solution = jebm.solve(equation, jebm.Legendre(6), jebm.History(exact), grid, build())
        errors.append(np.abs(solution.evaluate(x) - exact(x[None], solution.t[:, None])).max())
    assert_order(errors, order)
    assert errors[-1] < (1e-4 if order == 2 else 2e-2)


@pytest.mark.parametrize("case", ["nonlinear", "Gaussian"])
@pytest.mark.slow(optimised=False)
def test_convergence_in_space_is_spectral(case):
    errors = paper.space_errors(case, [10, 15, 20, 25], paper.analytic_past)
    assert np.all(np.diff(np.log10(errors)) < -1.3)
    assert errors[-1] < 1e-8


@pytest.mark.parametrize("method", [jebm.Theta, jebm.BDF2])
def test_fields_give_what_the_same_functions_of_the_state_give(method):
    shapes = {
        "capacity": lambda x: 1 + 0.5 * x,
        "diffusivity": lambda x: 1 - 0.5 * x**2,
        "damping": jnp.exp,
        "source": jnp.sin,
    }
    fixed = jebm.Equation(**{name: jebm.Field(f) for name, f in shapes.items()})
    varying = jebm.Equation(**{name: lambda s, f=f: f(s.x) for name, f in shapes.items()})
    rest = (jebm.Legendre(12), jnp.cos, jebm.TimeGrid(1, 50), method())
    a, b = (jebm.solve(equation, *rest).coefficients for equation in (fixed, varying))
    np.testing.assert_allclose(a, b, atol=1e-13)


@pytest.mark.parametrize("method", [jebm.Theta, jebm.BDF2])
@pytest.mark.parametrize(
    ("diffusivity", "capacity"),
    [(0.7, lambda x: 2.0), (lambda s: 1 + s.u**2 + s.grad**2, lambda x: 2 + x)],
)
def test_diffusion_conserves_energy(method, diffusivity, capacity):
    space = jebm.Legendre(16)
    equation = jebm.Equation(diffusivity, capacity=jebm.Field(capacity))
    solution = jebm.solve(equation, space, jnp.exp, jebm.TimeGrid(1, 1000), method())
    energy = solution.evaluate(space.x) @ (capacity(space.x) * space.weights)
    np.testing.assert_allclose(energy, energy[0], rtol=1e-13)
    assert np.ptp(solution.evaluate(space.x)[-1]) < 0.6 * (math.e - 1 / math.e)


def test_bdf2_damps_a_stiff_mode_that_crank_nicolson_keeps():
    def after_five_steps(method):
        problem = (jebm.Equation(damping=1e4), jebm.Legendre(1), 1.0, jebm.TimeGrid(0.5, 5))
        return abs(jebm.solve(*problem, method).coefficients[-1, 0])

    assert after_five_steps(jebm.Theta()) > 0.9
    assert after_five_steps(jebm.BDF2()) < 1e-8
