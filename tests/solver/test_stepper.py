"""Single steps in a user's loop, against whole runs and exact solutions."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import CompileCounter, assert_gradients_agree, assert_order
from own_processes import DeepLayer

import jebm
from experiments.studies import tracking

slow = pytest.mark.slow(optimised=False)
KEY = jax.random.key(3)
KERNELS = {
    "exponential": jebm.Exponential(0.3),
    "gaussian": jebm.Gaussian(0.2, 0.1, horizon=0.43),
    "delay": jebm.Delay(0.22, horizon=0.5),
    "singular": jebm.PowerLaw(0.5, horizon=0.3),
    "function": jebm.Kernel(lambda lag: 1 / (1 + lag), horizon=0.4),
}


def taken(stepper, state, steps, heating=0.0):
    def step(state, _):
        state = stepper.step(state, heating)
        return state, state.coefficients

    return jax.lax.scan(step, state, length=steps)


def icy(**more):
    memory = jebm.IceMemory(jebm.Gaussian(0.5, 0.2, horizon=1.0))
    return jebm.ZonalEBM(**{"modes": 6, "ice_memory": memory} | more)


@pytest.mark.parametrize(
    ("method", "kernel"),
    [
        (jebm.BDF2(), "gaussian"),
        pytest.param(jebm.Theta(), "exponential", marks=slow),
        pytest.param(jebm.Theta(0.7, "rectangle"), "singular", marks=slow),
        pytest.param(jebm.DouglasDupont(), "delay", marks=slow),
        pytest.param(jebm.ImplicitEuler(1e-14), "function", marks=slow),
    ],
)
def test_steps_equal_a_run_in_value_and_gradient(method, kernel):
    space, weights = jebm.Legendre(4), np.random.default_rng(0).normal(size=(30, 4))

    def problem(p):
        memory = KERNELS[kernel].changed(amplitude=p[0])
        source = lambda s: jnp.sin(s.memory) + s.t
        equation = jebm.Equation(lambda s: p[1] * (2 + jnp.tanh(s.u)), 1.0, source, memory=memory)
        return equation, p[2] * jnp.array([1.0, 0.5, -0.3, 0.1])

    def whole(p):
        equation, start = problem(p)
        grid = jebm.TimeGrid(1.5, 30)
        return (weights * jebm.solve(equation, space, start, grid, method).coefficients[1:]).sum()

    def stepped(p):
        equation, start = problem(p)
        stepper = jebm.stepper(equation, space, 0.05, method)
        return (weights * taken(stepper, stepper.init(start), 30)[1]).sum()

    at = jnp.array([0.8, 0.1, 1.2])
    for found, wanted in zip(*(jax.jit(jax.value_and_grad(f))(at) for f in (stepped, whole))):  # noqa: B905
        np.testing.assert_allclose(found, wanted, rtol=1e-11)


FORCING = jebm.Forcing(np.arange(2000.5, 2010), np.sin(np.arange(10.0)))
ORBIT = jebm.Orbit([0, 1, 3], [0.01, 0.02, 0.03], [22, 23, 24.5], [90, 100, 120])
MODELS = {
    "global": lambda: jebm.GlobalEBM(
        forcing=FORCING,
        ocean_memory=jebm.OceanMemory(jebm.Exponential([2.0, 20.0]), 0.7),
        noise=[jebm.WhiteNoise(0.5), jebm.RedNoise(0.3, 1.0)],
    ),
    "seasons": lambda: icy(
        insolation=jebm.DailyInsolation(), processes={"deep": DeepLayer(0.7, 9.0)}
    ),
    "orbit": lambda: icy(insolation=jebm.AnnualMeanInsolation(orbit=ORBIT)),
    "sea ice": lambda: jebm.ZonalEBM(
        modes=6,
        heat_capacity=0.1,
        albedo=jebm.SeaIceAlbedo(),
        processes={"ice": jebm.SeaIce(contact=200)},
    ),
    "sphere": lambda: jebm.SphereEBM(1, noise=jebm.WhiteNoise(1.0)),
}


@pytest.mark.parametrize(
    "name", [name if name == "global" else pytest.param(name, marks=slow) for name in MODELS]
)
def test_runs_and_steps_follow_each_other_as_one_unbroken_run(name):
    model = MODELS[name]()
    key, stepper = KEY if model.noises else None, model.stepper(dt=0.05)
    whole = model.run(1.5, dt=0.05, key=key)
    state, rows = taken(stepper, stepper.init(key=key), 10)
    middle = model.run(0.5, dt=0.05, initial=state)
    last, later = taken(stepper, stepper.init(middle, key=key), 10)
    found = np.vstack([rows, middle.coefficients[1:], later])
    np.testing.assert_allclose(found, whole.coefficients[1:], atol=1e-11)
    assert last.ok
    np.testing.assert_allclose(last.time, whole.time[-1], rtol=1e-14)
    np.testing.assert_allclose(last.global_mean, whole.global_mean[-1], atol=1e-11)
    place = (40.0, 10.0) if name == "sphere" else (40.0,)
    np.testing.assert_allclose(last.temperature(*place), whole.temperature(*place)[-1], atol=1e-10)
    np.testing.assert_allclose(stepper.climate(last).net_flux, whole.net_flux[-1], atol=1e-9)
    unstepped = model.run(1.5, dt=0.05, initial=stepper.init(key=key))
    np.testing.assert_allclose(unstepped.coefficients, whole.coefficients, atol=1e-11)


def test_a_constant_heating_is_a_forcing_in_any_form():
    model, forced = icy(), icy(forcing=3.0).run(1, dt=0.05)
    stepper = model.stepper(dt=0.05)
    for heating in (3.0, lambda x: 3 + 0 * x, 3 * model.space.uniform):
        last, rows = taken(stepper, stepper.init(), 20, heating)
        np.testing.assert_allclose(rows, forced.coefficients[1:], atol=1e-12)
    np.testing.assert_allclose(stepper.climate(last).ice_edge, forced.ice_edge[-1])


def test_a_heating_that_jumps_gives_all_its_energy_and_keeps_the_order():
    model, errors = jebm.GlobalEBM(B=1.0, heat_capacity=2.0), []
    for steps in (10, 20, 40):
        stepper = model.stepper(dt=1 / steps)
        heated = taken(stepper, stepper.init(), steps, 3.0)[0]
        cooled = taken(stepper, heated, steps)[0].global_mean
        errors.append(abs(cooled - 3 * (1 - np.exp(-0.5)) * np.exp(-0.5)))
    assert_order(errors, 2, tolerance=0.2)
    np.testing.assert_allclose(model.run(1, 1 / 40, initial=heated).global_mean[-1], cooled, 1e-13)


def test_a_shift_is_the_edit_of_a_run_and_leaves_the_past():
    model, change = icy(), jnp.array([0.5, -1, 0.2, 0, 0, 0])
    stepper, run = model.stepper(dt=0.05), model.run(1, dt=0.05)
    edited = eqx.tree_at(
        lambda r: r.solution.coefficients, run, run.coefficients.at[-1].add(change)
    )
    shifted = stepper.shift(stepper.init(run), change)
    np.testing.assert_array_equal(shifted.past, stepper.init(run).past)
    wanted = model.run(1, dt=0.05, initial=edited).coefficients[1:]
    np.testing.assert_allclose(taken(stepper, shifted, 20)[1], wanted, atol=1e-12)
    assert stepper.shift(shifted, 2.0).global_mean == pytest.approx(shifted.global_mean + 2)


def test_a_state_meets_another_kernel_as_a_run_does():
    stepper = icy().stepper(dt=0.05)
    state, other = taken(stepper, stepper.init(), 27)[0], {"ice_memory.kernel.center": 0.2}
    model = jebm.replace(icy(), other)
    run, stepper = model.run(0.05, dt=0.05, initial=state), model.stepper(dt=0.05)
    np.testing.assert_allclose(stepper.step(state).coefficients, run.coefficients[1], atol=1e-12)
    np.testing.assert_allclose(stepper.climate(state).ice_edge, run.ice_edge[0], atol=1e-10)
    assert stepper.climate(state)._repr_html_() is None


@slow
def test_runs_from_states_in_mid_year_draw_the_unbroken_noise_and_have_dates():
    model = jebm.GlobalEBM(noise=jebm.WhiteNoise(1.0))
    stepper, whole = model.stepper(dt=1), model.run(4, dt=1, start=2000.5, key=KEY)
    state = stepper.step(stepper.init(start=2000.5, key=KEY))
    np.testing.assert_allclose(model.run(3, 1, initial=state).noise[1:], whole.noise[2:])
    runs = jax.vmap(lambda s: model.run(3, 1, initial=s))(jax.tree.map(lambda a: a[None], state))
    np.testing.assert_allclose(runs.annual().global_mean[0], whole.annual().global_mean[1:])
    calm = model.changed(noise=None)
    assert calm.stepper(dt=1).step(state).ok
    assert calm.equilibrium(state).global_mean == pytest.approx(0, abs=1e-12)


def test_steps_trace_once_and_new_values_compile_nothing():
    def walk(model):
        stepper = model.stepper(dt=0.05)
        return stepper.shift(stepper.step(stepper.step(stepper.init(), 1.0)), 0.1).coefficients

    first = walk(icy())
    with CompileCounter() as counter:
        second = walk(icy(B=2.2))
    assert counter.count == 0
    assert np.abs(first - second).max() > 1e-3

    stepper, traces = icy().stepper(dt=0.05), []
    step = jax.jit(lambda state: traces.append(1) or stepper.step(state))
    step(step(step(stepper.init())))
    assert len(traces) == 1


def test_a_stepper_never_goes_stale():
    """Neither when a variable that a function reads changes, nor when its numbers are replaced."""
    rate = 1.0
    equation = jebm.Equation(damping=jebm.Field(lambda x: rate + 0 * x), capacity=2.0)
    stepper = jebm.stepper(equation, jebm.Legendre(1), 0.1)
    after = lambda stepper: stepper.step(stepper.init(1.0)).global_mean
    crank_nicolson = lambda k: pytest.approx((1 - k / 20) / (1 + k / 20), rel=1e-14)
    assert after(stepper) == crank_nicolson(0.5)
    rate = 3.0
    assert after(stepper) == crank_nicolson(1.5)
    assert after(jebm.replace(stepper, {"subject.capacity": 1.0})) == crank_nicolson(3.0)
    plain = jebm.stepper(jebm.Equation(damping=1.0), jebm.Legendre(1), 0.1)
    assert plain.init(3.0).temperature(45) == pytest.approx(3)
    assert after(pickle.loads(pickle.dumps(plain))) == crank_nicolson(1.0)


@slow
def test_gradients_over_many_steps_and_a_batch_with_a_failed_member():
    def output(model, heating=1.0):
        stepper = model.stepper(dt=0.05)
        state = stepper.shift(stepper.init(key=KEY), model.B / 10)
        last = taken(stepper, state, 200, heating)[0]
        return stepper.climate(last).ice_edge[1], last.ok

    model = icy(noise=jebm.WhiteNoise(1.0), albedo=jebm.SmoothAlbedo())
    paths = ["B", "D", "ice_memory.kernel.center", "noise.std"]
    assert_gradients_agree(model, lambda m: output(m)[0], paths, rtol=1e-5)
    edges, ok = jax.vmap(lambda C: output(model.changed(heat_capacity=C)))(jnp.array([-1.0, 5.0]))
    assert ok.tolist() == [False, True]
    assert edges[1] == pytest.approx(output(model.changed(heat_capacity=jnp.array(5.0)))[0])
    curvature = jax.jit(jax.hessian(lambda q: output(model, q)[0]))(1.0)
    slope = jax.jit(jax.grad(lambda q: output(model, q)[0]))
    assert curvature == pytest.approx(float(slope(1.001) - slope(0.999)) / 0.002, rel=1e-4)


def test_a_traced_start_gives_the_runs_of_plain_ones_and_fails_outside_the_forcing():
    model, start = MODELS["global"](), np.array([0.3])

    def run(year):
        return model.run(2, dt=0.25, start=year, initial=start, key=KEY)

    runs, plain = jax.vmap(run)(jnp.array([2001.0, 2004.5, 2009.0])), run(2004.5)
    assert runs.ok.tolist() == [True, True, False]
    assert "1 of 3 members failed; the first failed at the start" in repr(runs)
    for name in ("time", "global_mean", "noise", "net_flux", "heat_content"):
        np.testing.assert_allclose(getattr(runs, name)[1], getattr(plain, name), atol=1e-11)
    with pytest.raises(ValueError, match="dates as plain numbers"):
        runs.annual()
    one = jax.tree.map(lambda a: a[1], runs)
    np.testing.assert_allclose(one.annual().global_mean, plain.annual().global_mean)
    assert model.run(1, dt=0.25, initial=one, key=KEY).time[0] == 2006.5


def test_a_solution_is_differentiable_in_its_start():
    equation, past = jebm.Equation(source=lambda s: jnp.cos(s.t)), jebm.History(lambda x, t: t**2)

    def last(start):
        grid = jebm.TimeGrid(1, 200)
        return jebm.solve(equation, jebm.Legendre(1), past, grid, start=start).coefficients[-1, 0]

    assert jax.grad(last)(0.5) == pytest.approx(1 + np.cos(1.5) - np.cos(0.5), abs=1e-5)


def test_a_state_fails_where_its_forcing_ends():
    stepper = jebm.GlobalEBM(forcing=FORCING).stepper(dt=0.5)
    state = taken(stepper, stepper.init(), 20)[0]
    assert state.ok
    assert not jax.jit(lambda s: stepper.step(s).ok)(state)
    with pytest.raises(ValueError, match="covers only 2000 to 2010"):
        stepper.step(state)
    with pytest.warns(UserWarning, match="not ok: it blew up at t = 2000.5"):
        stepper.step(stepper.init(), np.inf)


def test_bad_input_is_named_with_the_fix():
    model = icy()
    stepper = model.stepper(dt=0.05)
    state, noisy = stepper.init(), jebm.GlobalEBM(noise=jebm.WhiteNoise(1.0))
    bounded = icy(D=lambda s: 0.5 + s.T / 200).stepper(0.05, jebm.DouglasDupont())
    endless = jebm.IceMemory(jebm.Gamma(2.0, 1.0))
    for call, message in [
        (lambda: icy(ice_memory=endless).stepper(), "Gamma needs a horizon"),
        (lambda: model.stepper(method=jebm.SpaceTime(8)), "takes no single steps.*BDF2"),
        (lambda: icy(order=0.5).stepper(), "fractional order; use run"),
        (lambda: model.stepper(dt=0.1).step(state), "steps of 0.05, but the step is 0.1"),
        (lambda: model.run(1, initial=state), "steps of 0.05, but the step is 0.01"),
        (lambda: icy(modes=8).stepper(0.05).step(state), "another model, in Legendre"),
        (lambda: icy(ice_memory=None).stepper(0.05).step(state), "holds the kernel 'ice', 20 past"),
        (lambda: stepper.shift(state, np.ones(5)), r"change must be the 6 coeff.*shape \(5,\)"),
        (lambda: stepper.step(state, np.ones(7)), "heating must be the 6 coefficients"),
        (lambda: stepper.step(model), "must come from stepper.init"),
        (lambda: stepper.step(jax.tree.map(lambda a: a[None], state)), "batch.*jax.vmap"),
        (lambda: stepper.step(jax.tree.map(lambda a: a * 1.0, state)), "only its real numbers"),
        (lambda: bounded.step(state), r"another method; go on from stepper.init\(state\)"),
        (lambda: noisy.stepper().init(), "needs key="),
        (lambda: stepper.init(key=KEY), "take no key"),
        (lambda: model.run(1, initial=np.ones(90)), "6 coefficients.*function of x"),
        (lambda: state.temperature(0, 0), "longitudes on the sphere"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
def test_a_filter_holds_the_true_lag_in_most_twins():
    low, high = tracking.ranges().T
    assert ((low < tracking.LAG) & (high > tracking.LAG)).sum() >= 8
    assert (high - low).max() < 2  # The prior's range is 4.2 years wide.
