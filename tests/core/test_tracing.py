"""Programs follow what a user's function computes now, as cells of a notebook are run again."""

import copy
import functools
import pickle
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import CompileCounter

import jebm
from jebm.staging.capture import capture, compiled, holds_user_code
from jebm.staging.failures import watch

BOX = {"S0": 0, "A": 0, "B": 2, "albedo": 0, "modes": 1, "heat_capacity": 0.1}
GRID = jebm.TimeGrid(20, 40)
cell = {"level": 1.0, "table": np.ones(3)}


def level(*_):
    return cell["level"]


class Level(eqx.Module):
    def __call__(self, t):
        return cell["level"]


class PlainObject:
    def __call__(self, t):
        return cell["table"].mean() * jnp.asarray(cell["table"]).mean() ** 0


def box(forcing):
    return jebm.ZonalEBM(forcing=forcing, **BOX)


def final(model):
    return model.run(20, 0.5, initial=0).global_mean[-1]


def solved(method, grid=GRID, **terms):
    equation = jebm.Equation(**{"damping": 2, "source": level} | terms)
    return jebm.solve(equation, jebm.Legendre(1), 0.0, grid, method).coefficients[-1, 0]


def flat_kernel():
    kernel = jebm.Kernel(lambda lag: cell["level"] + 0 * lag, horizon=1)
    u = solved(jebm.BDF2(), damping=20, source=lambda s: 1 + s.memory, memory=kernel)
    return (20 - 1 / u) / 2


def late(model):
    return cell["level"] * final(model)


HALF_THE_LEVEL = {
    "function": lambda: final(box(level)),
    "retyped": lambda: final(box(lambda t: cell["level"] + 0 * t)),
    "module": lambda: final(box(Level())),
    "array changed in place": lambda: final(box(PlainObject())),
    "kernel": flat_kernel,
    "field": lambda: solved(jebm.BDF2(), source=jebm.Field(level)),
    "equilibrium": lambda: box(level).equilibrium(0.0).global_mean,
    "gradient": lambda: -2 * jax.grad(lambda m: final(m))(box(level)).B,
    "sensitivity": lambda: jebm.sensitivity(box(1.0), late, "forcing")["forcing"],
    "ensemble": lambda: jebm.ensemble(box(0.0), late, {"forcing": np.ones(2)}).values[1],
}
SLOW = {
    "iterated": lambda: solved(jebm.ImplicitEuler(), source=lambda s: cell["level"] + 0 * s.u),
    "graded": lambda: solved(jebm.Alikhanov(), jebm.TimeGrid(20, 90, grading=2)),
    "space-time": lambda: solved(jebm.SpaceTime(24), source=lambda s: cell["level"] + 0 * s.u),
}


@pytest.mark.parametrize(
    "compute",
    [pytest.param(f, id=name) for name, f in HALF_THE_LEVEL.items()]
    + [pytest.param(f, id=name, marks=pytest.mark.slow) for name, f in SLOW.items()],
)
def test_a_changed_variable_changes_the_result_and_compiles_nothing(compute):
    for value in (1.5, 4.0):
        cell["level"] = cell["table"][:] = value
        with CompileCounter() as compiled:
            np.testing.assert_allclose(compute(), value / 2, rtol=1e-4)
    assert compiled.count == 0


def test_a_variable_that_changes_the_operations_or_an_inner_loop_is_followed():
    def source(s):
        inner = jax.lax.fori_loop(0, 2, lambda _, total: total + addend, 0.0)
        return operation(inner)

    for operation, addend in ((jnp.exp, 0.5), (jnp.sin, 0.5), (jnp.sin, 0.25)):
        np.testing.assert_allclose(solved(jebm.BDF2(), source=source), operation(2 * addend) / 2)


def test_an_array_that_an_inner_jit_closes_over_is_followed():
    for value in (1.0, 3.0):
        total = jax.jit(lambda x, value=value: (x + np.full(2, value)).sum())
        u = solved(jebm.BDF2(), source=lambda s, total=total: total(0 * s.t))
        np.testing.assert_allclose(u, value)


def by_jvp(slope, primal=lambda a: a):
    identity = jax.custom_jvp(primal)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


def by_inner_rule(slope):
    """Only its second derivative depends on the slope."""
    half_square = jax.custom_jvp(lambda a: a * a / 2)
    half_square.defjvp(lambda a, change: (half_square(*a), by_jvp(slope)(*a) * change[0]))
    return half_square


def by_vmap(factor):
    identity = jax.custom_batching.custom_vmap(lambda a: a)
    identity.def_vmap(lambda size, batched, a: (factor * a, True))
    return identity


@pytest.mark.parametrize(
    ("transform", "make"),
    [
        (jax.grad, by_jvp),
        (jax.grad, lambda slope: by_jvp(slope, jnp.sign)),
        (jax.grad, lambda slope: jax.custom_gradient(lambda a: (a, lambda g: g * slope))),
        (jax.hessian, by_inner_rule),
        (lambda f: lambda a: jax.vmap(f)(a[None])[0], by_vmap),
    ],
)
def test_an_edited_rule_is_followed_and_a_retyped_one_compiles_nothing(transform, make):
    call = compiled(lambda function, a: function(a))
    for slope in (2.0, 3.0, 3.0):
        with CompileCounter() as counter:
            assert transform(functools.partial(call, make(slope)))(jnp.ones(())) == slope
    assert counter.count == 0


def test_a_captured_function_keeps_the_values_that_it_read():
    table = np.arange(3.0)
    captured = capture(lambda x: x * table, jnp.ones(3))
    table[:] = 7
    np.testing.assert_array_equal(captured(jnp.ones(3)), [0, 1, 2])


def test_only_a_model_with_code_of_its_user_is_traced_at_every_call():
    assert not any(holds_user_code(m.equation) for m in (box(1.0), jebm.SphereEBM(0)))
    assert all(holds_user_code(box(f).equation) for f in (level, Level(), PlainObject()))


def looped(a, count):
    body = lambda state: (state[0] + 1, state[1] + hiding(a) / count)
    return jax.lax.while_loop(lambda state: state[0] < count, body, (0, 0.0))[1]


def hiding(timescale):
    equation = jebm.Equation(source=lambda s: -s.memory, memory=jebm.Exponential(timescale))
    return jebm.solve(equation, jebm.Legendre(1), 1.0, jebm.TimeGrid(1, 2)).coefficients[0, 0]


@pytest.mark.parametrize(
    "function",
    [
        hiding,
        jax.jit(hiding),
        jax.checkpoint(hiding),
        lambda a: jax.vmap(hiding)(jnp.stack([a, 1.0]))[1],
        lambda a: jax.lax.map(hiding, jnp.stack([a, 1.0]))[1],
        lambda a: jax.lax.cond(a < 5, hiding, jnp.ones_like, a),
        lambda a: jebm.Exponential(a)(0.0) * a,
        lambda a: looped(a, 2),
        lambda a: jax.vmap(looped)(jnp.stack([a, 1.0]), jnp.array([1, 3]))[0],
        by_jvp(1.0, hiding),
    ],
)
def test_a_failure_is_seen_whatever_the_function_returns(function):
    watched = jax.jit(watch(function))
    assert [tuple(map(float, watched(a))) for a in (2.0, -2.0)] == [(1, True), (1, False)]


def test_a_jitted_function_is_watched_whatever_its_name_and_its_first_use():
    @jax.jit
    def jebm_loop(a):
        return jebm.Exponential(a).timescale

    jebm_loop(-1.0)
    assert not watch(jebm_loop)(jnp.asarray(-1.0))[1]


def test_a_run_whose_failure_cannot_be_seen_is_not_ok():
    def hidden(a):
        return jax.lax.custom_linear_solve(lambda x: x, a, lambda _, x: x * hiding(a))

    with pytest.warns(UserWarning, match="custom_linear_solve succeed, so they count as failed"):
        assert not jax.jit(watch(hidden))(2.0)[1]


def test_runs_and_fits_can_be_copied_and_pickled():
    run = box(level).run(20, 0.5, initial=0)
    fit = jebm.fit({"a": 1.0}, lambda m: m["a"] * jnp.ones(3), jnp.full(3, 2.0), ["a"], sigma=1)
    for copied in (copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copied(run).net_flux, run.net_flux)
        assert copied(fit).interval() == fit.interval()
    unpicklable = threading.Lock()
    fit = jebm.fit({"a": 1.0}, lambda m: unpicklable and m["a"], 2.0, ["a"], sigma=1)
    with pytest.raises(ValueError, match=r"Pickling drops.*has no pickle"):
        copied(fit).profile("a")
