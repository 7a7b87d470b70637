"""Systems of equations by the methods that take steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jebm

SPACE, X = jebm.Legendre(4), np.array([0.1, 0.9])
C, D, B = {"u": 1.0, "v": 2.5}, {"u": 0.1, "v": 0.02}, {"u": 0.3, "v": 0.7}
DECAY = {name: 6 * D[name] + B[name] for name in C}
KERNELS = {"delay": jebm.Delay(0.4, horizon=0.4), "spread": jebm.Gaussian(0.3, 0.1, horizon=0.6)}


def p2(x):
    return 1.5 * x**2 - 0.5


def bell(lag):
    return np.exp(-(((lag - 0.3) / 0.1) ** 2) / 2)


def coupled(kernel):
    """Each unknown is fed by the other's memory."""
    source = lambda s: {"u": 2 * s.memory["v"], "v": 3 * s.memory["u"]}
    return jebm.Equation(D, B, source, C, memory=kernel)


def growing_mode(name):
    """The exact solution in which both unknowns are P₂ times one exponential of time."""

    def transform(rate):
        if name == "delay":
            return np.exp(-0.4 * rate)
        return quad(lambda lag: bell(lag) * np.exp(-rate * lag), 0, 0.6)[0]

    def side(unknown, rate):
        return C[unknown] * rate + DECAY[unknown]

    rate = brentq(lambda r: side("u", r) * side("v", r) - 6 * transform(r) ** 2, -0.3, 3)
    sizes = {"u": 1.0, "v": side("u", rate) / (2 * transform(rate))}
    return {k: (lambda x, t, a=a: a * p2(x) * jnp.exp(rate * t)) for k, a in sizes.items()}


@pytest.mark.parametrize(
    ("name", "method", "order"),
    [
        ("delay", None, 2),
        ("spread", jebm.BDF2(), 2),
        *(
            pytest.param(name, method, order, marks=pytest.mark.slow(optimised=False))
            for name, method, order in [
                ("delay", jebm.Alikhanov(), 2),
                ("spread", jebm.ImplicitEuler(), 1),
            ]
        ),
    ],
)
def test_a_system_with_memory_converges_to_its_exact_mode(name, method, order):
    exact, errors = growing_mode(name), []
    past = {unknown: jebm.History(function) for unknown, function in exact.items()}
    for steps in (40, 80, 160):
        grid = jebm.TimeGrid(2, steps)
        found = jebm.solve(coupled(KERNELS[name]), SPACE, past, grid, method).evaluate(X)
        errors.append(max(np.abs(found[k][-1] - exact[k](X, 2.0)).max() for k in exact))
    assert_order(errors, order, tolerance=0.15)


def test_exponential_memories_by_name_agree_with_a_matrix_exponential():
    source = lambda s: {"u": 2 * s.memory["slow"]["v"], "v": 3 * s.memory["fast"]["u"]}
    kernels = {"slow": jebm.Exponential(2.0), "fast": jebm.Exponential(0.5)}
    equation = jebm.Equation(D, B, source, C, memory=kernels)
    solution = jebm.solve(equation, SPACE, {"u": p2, "v": 0.0}, jebm.TimeGrid(1, 500))
    # The variables are u, v, the slow memory of v and the fast one of u.
    rates = [[-DECAY["u"], 0, 2, 0], [0, -DECAY["v"], 0, 3], [0, 1, -1, 0], [1, 0, 0, -1]]
    exact = expm(np.array(rates) / [[1], [2.5], [2], [0.5]]) @ [1, 0, 0, 1]
    memory = solution.memory_coefficients
    found = [*solution.coefficients.values(), memory["slow"]["v"], memory["fast"]["u"]]
    np.testing.assert_allclose([SPACE.evaluate(a[-1], 1.0, False) for a in found], exact, 1e-5)
    assert "v" in solution._repr_html_()


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("method", [jebm.BDF2(), jebm.DouglasDupont(), jebm.Richardson(2)])
def test_nonlinear_terms_of_each_unknown_agree_with_the_spectral_method(method):
    equation = jebm.Equation(
        diffusivity={"u": lambda s: 0.1 + 0.05 * s.u["v"] ** 2, "v": 0.05},
        source=lambda s: {"u": s.u["u"] * (1 - s.u["v"]), "v": s.u["v"] * (s.u["u"] - 1)},
        capacity=lambda s: {"u": 1.0, "v": 1 + 0.1 * s.u["u"] ** 2},
    )
    problem = equation, jebm.Legendre(6), {"u": lambda x: 1 + x / 2, "v": 0.5}
    stepped = jebm.solve(*problem, jebm.TimeGrid(1, 400), method).evaluate(X)
    default = jebm.solve(*problem, jebm.TimeGrid(1, 1))
    assert default.expansion is not None  # Without memory, a system still gets `SpaceTime`.
    for name, values in default.evaluate(X).items():
        np.testing.assert_allclose(stepped[name][-1], values[-1], rtol=1e-5)


def test_a_continued_or_stepped_system_is_the_unbroken_one():
    equation = coupled(KERNELS["spread"])
    start = {"u": jebm.History(lambda x, t: p2(x) * (1 + t)), "v": np.array([1.0, 0.5, 0, 0])}
    whole = jebm.solve(equation, SPACE, start, jebm.TimeGrid(1, 20))
    first = jebm.solve(equation, SPACE, start, jebm.TimeGrid(0.5, 10))
    stepper = jebm.stepper(equation, SPACE, 0.05)
    state = stepper.step(stepper.step(stepper.init(first)))
    for earlier, grid in [(first, (1, 10, 0.5)), (state, (1, 8, 0.6))]:
        rest = jebm.solve(equation, SPACE, earlier, jebm.TimeGrid(*grid))
        for name in "uv":
            np.testing.assert_allclose(
                rest.coefficients[name][-1], whole.coefficients[name][-1], atol=1e-14
            )


def test_a_system_whose_terms_do_not_name_it_is_stepped_heated_and_shifted():
    equation = jebm.Equation(source=lambda s: {"a": s.u["b"], "b": -s.u["a"]})
    stepper = jebm.stepper(equation, jebm.Legendre(1), 0.01)
    state = stepper.shift(stepper.init({"a": 0.0, "b": 0.0}), {"a": 1.0})
    state = jax.lax.fori_loop(0, 100, lambda _, s: stepper.step(s, {"b": 0.5}), state)
    exact = solve_ivp(lambda t, y: [y[1], 0.5 - y[0]], (0, 1), [1, 0], rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(list(state.global_mean.values()), exact, atol=1e-4)
    with pytest.raises(ValueError, match=r"heating must be a dict with some of the keys \['a', 'b"):
        stepper.step(state, {"c": 1.0})


@pytest.mark.slow(optimised=False)
def test_gradients_of_a_system_with_memory():
    def output(equation):
        solution = jebm.solve(equation, SPACE, {"u": p2, "v": 1.0}, jebm.TimeGrid(3, 300))
        return solution.evaluate(X)["v"][-1].sum()

    paths = ["capacity.v", "diffusivity.u", "damping.v", "memory.center", "memory.amplitude"]
    assert_gradients_agree(coupled(KERNELS["spread"]), output, paths)


def test_a_start_that_does_not_suit_a_system_is_refused():
    equation, grid = coupled(KERNELS["delay"]), jebm.TimeGrid(1, 10)
    for start, message in [
        (1.0, "initial must be a dict of those"),
        ({}, "empty dict"),
        ({"u": 0, "v": jebm.History(lambda x, t: {"v": x})}, "a History for each unknown"),
    ]:
        with pytest.raises(ValueError, match=message):
            jebm.solve(equation, SPACE, start, grid)
    with pytest.raises(ValueError, match="one temperature"):
        jebm.GlobalEBM().run(1, initial={"a": 0.0})
