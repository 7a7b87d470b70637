import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order
from scipy.spatial import Delaunay

import jebm
from jebm.numerics import sparse
from jebm.staging.versions import enable_x64


def harmonic(x):
    """Of degree three, so its eigenvalue is 12."""
    return x[0] * x[1] * x[2]


def bump(x):
    return jnp.sin(np.pi * x[0]) * jnp.sin(np.pi * x[1])


def scattered(seed):
    rng = np.random.default_rng(seed)
    vertices = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], rng.uniform(0.02, 0.98, (400, 2))])
    return jebm.Triangulation(vertices, Delaunay(vertices).simplices)


def test_five_refinements_are_the_papers_mesh():
    space = jebm.Icosphere(5)
    assert (len(space.vertices), len(space.triangles), space.size) == (10_242, 20_480, 10_242)
    np.testing.assert_allclose(space.weights.sum(), 4 * np.pi, rtol=4e-4)


@pytest.mark.slow
def test_a_spherical_harmonic_decays_at_its_rate_to_second_order_in_space():
    points = np.random.default_rng(0).normal(size=(3, 3000))
    points /= np.linalg.norm(points, axis=0)
    errors = []
    for refinements in (3, 4):
        solution = jebm.solve(
            jebm.Equation(0.1), jebm.Icosphere(refinements), harmonic, jebm.TimeGrid(1, 100)
        )
        errors.append(
            np.sqrt(np.mean((solution.evaluate(points)[-1] - np.exp(-1.2) * harmonic(points)) ** 2))
        )
    assert_order(errors, 2)
    assert errors[-1] < 3e-4


@pytest.mark.parametrize(
    ("method", "order"), [(jebm.ImplicitEuler, 1), (jebm.BDF2, 2), (jebm.Theta, 2)]
)
@pytest.mark.slow
def test_orders_in_time_with_memory_and_the_p_laplacian(method, order):
    equation = jebm.Equation(
        diffusivity=lambda s: 0.05 * (1 + jnp.sum(s.grad**2, axis=0)),
        source=lambda s: -s.memory,
        memory=jebm.Exponential(0.3),
    )
    runs = [
        jebm.solve(
            equation, jebm.Icosphere(1), lambda x: x[0] + harmonic(x), jebm.TimeGrid(1, n), method()
        )
        for n in (50, 100, 200)
    ]
    changes = np.abs(np.diff([run.coefficients[-1] for run in runs], axis=0)).max(axis=1)
    assert_order(changes, order)
    assert changes[-1] < 10.0 ** -(1 + order)


@pytest.mark.slow(optimised=False)
def test_plane_elements_converge_at_order_two_and_their_gradients_at_order_one():
    points = np.random.default_rng(1).uniform(size=(2, 4000))
    slopes, decay, errors = jax.vmap(jax.grad(bump), 1, 1)(points), np.exp(-0.1 * 2 * np.pi**2), []
    for nodes in (17, 33):
        solution = jebm.solve(
            jebm.Equation(0.1), jebm.Triangulation.unit_square(nodes), bump, jebm.TimeGrid(1, 200)
        )
        misses = (
            solution.evaluate(points)[-1] - decay * bump(points),
            solution.gradient(points)[-1] - decay * slopes,
        )
        errors.append([np.sqrt(np.mean(miss**2)) for miss in misses])
    assert_order(np.transpose(errors)[0], 2)
    assert_order(np.transpose(errors)[1], 1)
    assert errors[-1][0] < 1e-3
    np.testing.assert_allclose(
        jax.jit(lambda x: solution.evaluate(x))(points[:, :70]),
        solution.evaluate(points[:, :70]),
        atol=1e-14,
    )


@pytest.mark.parametrize(
    "build",
    [lambda: scattered(0), lambda: jebm.Icosphere(2), lambda: jebm.Triangulation.unit_square(3)],
)
def test_the_direct_and_the_iterative_solver_equal_a_dense_one(build, monkeypatch):
    space, rng = build(), np.random.default_rng(2)
    mass, stiffness = rng.uniform(0.1, 2, (2, len(space.weights)))
    load, matrix = rng.normal(size=space.size), jax.jit(space.matrix)(mass, stiffness)
    dense = jax.jit(jax.jacfwd(lambda v: space.apply(mass, stiffness, v)))(load)
    expected = np.linalg.solve(dense, load)
    np.testing.assert_allclose(jax.jit(lambda m: m.factorize()(load))(matrix), expected, atol=1e-11)
    monkeypatch.setattr(sparse, "_MOST_STORED", 0)
    np.testing.assert_allclose(jax.jit(lambda m: m.factorize()(load))(matrix), expected, atol=1e-9)


def test_the_iterative_solver_takes_a_faded_load_and_passes_on_a_failed_one():
    space = jebm.Icosphere(1)
    wanted = np.random.default_rng(0).normal(size=space.size)
    solved = jax.jit(lambda u: space.matrix(1.0, 1.0).solve(space.apply(1.0, 1.0, u)))
    for size in (0.0, 1e-145, 1e-150, 1e-200, np.nan):
        np.testing.assert_allclose(solved(size * wanted), size * wanted, rtol=1e-8)


def test_a_predictor_takes_a_long_step_in_float32():
    with enable_x64(False):
        space = jebm.Icosphere(3)
        solved = jax.jit(lambda c: space.matrix(c, 1.0).solver_for_few()(space.load(1.0)))
        np.testing.assert_allclose(solved(0.02), 50, rtol=0.01)


def test_the_negative_part_of_a_plane_has_its_area_and_its_center():
    """The cap x·n < −0.3 has the area 2π · 0.7, and its mean of x·n is −0.65."""
    space = jebm.Icosphere(4)
    height = space.vertices @ np.array([0.36, 0.48, 0.8])
    for sign, area, center in ((1, 1.4 * np.pi, -0.65), (-1, 2.6 * np.pi, 0.35)):
        loads = space.load_below(sign * height, [(-0.3 * sign, space.mesh.areas)])
        np.testing.assert_allclose(
            [loads.sum(), loads @ height / loads.sum()], [area, center], rtol=3e-3
        )


@pytest.mark.slow(optimised=False)
def test_implicit_euler_is_differentiated_at_its_converged_step():
    equation = jebm.Equation(
        0.1, 0.3, lambda s: jnp.sin(3 * s.u) - s.memory, 1.2, jebm.Gaussian(0.1, 0.1, horizon=0.3)
    )

    def output(equation):
        solution = jebm.solve(
            equation, jebm.Legendre(3), jnp.exp, jebm.TimeGrid(10, 100), jebm.ImplicitEuler(1e-13)
        )
        return jnp.mean(solution.coefficients**2)

    assert_gradients_agree(equation, output, list(jebm.core.paths.parameters(equation)))


def test_implicit_euler_solves_its_equation_and_reports_an_iteration_that_cycles():
    rest = (jebm.Legendre(1), 1.0, jebm.TimeGrid(2, 8), jebm.ImplicitEuler())
    u = jebm.solve(jebm.Equation(source=lambda s: -(s.u**2)), *rest).coefficients[:, 0]
    np.testing.assert_allclose(np.diff(u), -0.25 * u[1:] ** 2, rtol=1e-8)
    with pytest.warns(UserWarning, match="did not settle"):
        cycling = jebm.solve(jebm.Equation(source=lambda s: -0.9 * jnp.sign(s.u)), *rest)
    assert not cycling.ok
    assert cycling.failure_time == 1.25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jebm.Icosphere(8), "at most 7"),
        (
            lambda: jebm.Triangulation([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]),
            "Triangle 0 is degenerate",
        ),
        (lambda: jebm.Triangulation([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]]), "from 0 to 2"),
        (lambda: jebm.Triangulation([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), "no vertex inside"),
        (lambda: jebm.Triangulation(np.eye(3), [[0, 1, 2]]), r"shape \(n, 2\)"),
        (lambda: scattered(0).evaluate(jnp.zeros(400), [[2.0], [0.5]], False), "not on the mesh"),
        (
            lambda: jebm.Icosphere(0).evaluate(jnp.zeros(12), np.ones((5, 3)), False),
            r"\(3, points\)",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
