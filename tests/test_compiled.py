"""What speed rests on and no clock is needed for: reuse, memory, and no return to the host."""

import re

import jax
import jax.numpy as jnp
import pytest
from checks import CompileCounter

import jebm
from jebm.inference.jacobian import Differentiable

# JAX's callbacks, and the other ways for a program to talk to the host.
HOST = re.compile(r"callback|infeed|outfeed|stablehlo\.(send|recv)")


def remembering(horizon, **parts):
    kernel = jebm.Gaussian(horizon / 2, horizon / 10, horizon=horizon)
    return jebm.ZonalEBM(
        albedo=jebm.SmoothAlbedo(), ice_memory=jebm.IceMemory(kernel), modes=32, **parts
    )


def megabytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_new_values_of_every_parameter_reuse_the_program(wrap):
    model = remembering(0.2, ocean_memory=jebm.OceanMemory(jebm.Exponential(5.0), 0.7))
    changed = jebm.replace(
        model, {p: 0.9 * v for p, v in jebm.core.paths.parameters(model).items()}
    )
    run = wrap(lambda m: m.run(0.5).global_mean)
    with CompileCounter() as cold:
        first = run(model)
    with CompileCounter() as warm:
        second = run(changed)
    assert (cold.count > 0, warm.count) == (True, 0)
    assert abs(first[-1] - second[-1]) > 0.1


def test_a_runs_memory_follows_the_lags_and_the_saved_steps_but_not_all_steps():
    """A million states would take 256 MB."""
    assert megabytes(lambda m: m.run(10_000, save_every=1000).global_mean, remembering(10.0)) < 40


@pytest.mark.slow
def test_the_spheres_factor_is_built_in_three_times_its_own_memory():
    """The factor takes 13 MB."""
    assert megabytes(lambda m: m.run(1, save_every=100).global_mean, jebm.SphereEBM(5)) < 40


@pytest.mark.slow(optimised=False)
def test_a_fits_jacobian_stores_no_steps():
    """The states and their six derivatives would take 72 MB."""
    paths = ["ice_memory.kernel.center", "ice_memory.kernel.width", "A", "B", "D", "S0"]

    def predict(values):
        model = jebm.replace(remembering(10.0), dict(zip(paths, values, strict=True)))
        return model.run(100, save_every=100).global_mean

    assert (
        megabytes(lambda z: Differentiable.of(predict, z).value_and_jacobian(z), jnp.ones(6)) < 30
    )


@pytest.mark.slow
@pytest.mark.parametrize(("years", "most"), [(100, 55), (1000, 550)])
def test_a_gradients_memory_is_linear_in_the_steps_with_as_many_lags(years, most):
    assert megabytes(jax.grad(lambda m: m.run(years).global_mean[-1]), remembering(years)) < most


def nonlinear(rate):
    return jebm.Equation(
        lambda s: rate + s.u**2, source=lambda s: -s.memory, memory=jebm.HeavyTail(rate, 0.5)
    )


def flux(rate):
    return jebm.Equation(rate, source=1.0, flux_memory=jebm.Exponential(rate))


def fractional(rate):
    return jebm.Equation(rate, source=lambda s: 1 - s.u**2, order=rate)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "space", "equation"),
    [
        (jebm.Theta(), jebm.Legendre(4), nonlinear),
        (jebm.Richardson(2), jebm.FourierLike(4), nonlinear),
        (jebm.ImplicitEuler(), jebm.Icosphere(1), nonlinear),
        (jebm.BDF2(), jebm.Icosphere(1), lambda rate: jebm.Equation(rate, source=1.0)),
        (jebm.Alikhanov(), jebm.Triangulation.unit_square(4), fractional),
        (jebm.SpaceTime(4), jebm.FourierLike(4), fractional),
        (jebm.ADICrankNicolson(), jebm.Splines(2), flux),
        (jebm.ADIBDF2(), jebm.Splines(2), flux),
    ],
    ids=lambda value: type(value).__name__,
)
def test_no_method_or_gradient_calls_the_host(method, space, equation):
    def total(rate):
        solution = jebm.solve(equation(rate), space, 0.0, jebm.TimeGrid(1, 500), method)
        return solution.coefficients.sum()

    assert not HOST.search(jax.jit(jax.value_and_grad(total)).lower(0.5).as_text())


def test_the_search_for_host_calls_finds_one():
    def printing(x):
        jax.debug.print("{}", x)
        return x

    assert HOST.search(jax.jit(printing).lower(0.5).as_text())
