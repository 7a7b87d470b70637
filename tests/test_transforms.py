"""Every transform works through every entry point, however a number got in."""

import functools
import gc
import itertools
import random
import re

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jebm
from jebm.staging.versions import enable_x64

# Each way makes the term a · sin(T / 20) from the number a. A rule is the only source of its
# function's derivative, so a result agrees with differences only if the rule was used.


def term(a, T):
    return a * jnp.sin(T / 20)


def hidden(a, T):
    return jax.lax.stop_gradient(term(a, T))


with_jvp = jax.custom_jvp(hidden)
with_jvp.defjvp(functools.partial(jax.jvp, term))
with_vjp = jax.custom_vjp(hidden)
with_vjp.defvjp(
    lambda a, T: (term(a, T), (a, T)), lambda given, change: jax.vjp(term, *given)[1](change)
)
# JAX has no reverse mode for a batching rule, so that needs a derivative rule too.
with_vmap = jax.custom_jvp(jax.custom_batching.sequential_vmap(term))
with_vmap.defjvp(lambda given, change: (with_vmap(*given), jax.jvp(term, given, change)[1]))


class Scaled(eqx.Module):
    a: jax.Array

    def __call__(self, T):
        return term(self.a, T)


WAYS = {
    "leaf": None,
    "closure": lambda a: lambda T: term(a, T),
    "module": Scaled,
    "custom_jvp": lambda a: lambda T: with_jvp(a, T),
    "custom_vjp": lambda a: lambda T: with_vjp(a, T),
    "custom_vmap": lambda a: lambda T: with_vmap(a, T),
}


class Cooling(jebm.AbstractProcess):
    function: object

    def heating(self, s):
        return -self.function(s.T)


def model(kind, way, a, **parts):
    if way is None:
        return kind(forcing=4 * a**2, **parts)
    return kind(forcing=4.0, processes={"own": Cooling(way(a))}, **parts)


box = functools.partial(model, jebm.GlobalEBM, heat_capacity=2.0)


def end(model):
    return model.run(2, 0.5).global_mean[-1]


def solved(way, a):
    terms = {"damping": a} if way is None else {"source": lambda s: -way(a)(s.u) - s.memory}
    equation = jebm.Equation(0.1, memory=jebm.Gaussian(0.3, 0.2, horizon=0.5), **terms)
    return jebm.solve(equation, jebm.Legendre(2), 9.0, jebm.TimeGrid(1, 4)).coefficients[-1, 0]


def fitted(way, a):
    # The data can be met exactly, so that the search ends at the optimum to rounding.
    predict = lambda m: end(box(way, a, B=m["B"]))[None]
    return jebm.fit({"B": 1.0}, predict, np.full(1, 1.5), ["B"], 1e-3, progress=False).values["B"]


ENTRIES = {
    "global": lambda way, a: end(box(way, a)),
    "zonal": lambda way, a: end(model(jebm.ZonalEBM, way, a, modes=3, albedo=0.3)),
    "sphere": lambda way, a: end(
        model(
            jebm.SphereEBM,
            way,
            a,
            refinements=0,
            albedo=0.3,
            insolation=jebm.AnnualMeanInsolation(),
        )
    ),
    "solve": solved,
    "equilibrium": lambda way, a: box(way, a).equilibrium(guess=1.0).global_mean,
    "ensemble": lambda way, a: jebm.ensemble(box(way, a), end, {"B": np.array([1.0, 2])})[0].sum(),
    "sensitivity": lambda way, a: jebm.sensitivity(box(way, a), end, "B")["B"],
    "fit": fitted,
}
AT, STEP = 0.8, 0.01
POINTS = AT + STEP * np.arange(-2, 3)


def without_jit(f):
    def call(a):
        with jax.disable_jit():
            return f(a)

    return call


# With each transform, the weights that give its result from plain calls at the five points.
SLOPE, CURVATURE = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12 / [[STEP], [STEP**2]]
TRANSFORMS = {
    "grad": (jax.grad, SLOPE),
    "jacfwd": (jax.jacfwd, SLOPE),
    "vmap": (lambda f: lambda a: jax.vmap(f)(a + POINTS - AT), np.eye(5)),
    "hessian": (jax.hessian, CURVATURE),
    "checkpoint": (lambda f: jax.grad(jax.checkpoint(f)), SLOPE),
}
TRANSFORMS |= {
    f"jit {name}": (lambda f, transform=transform: jax.jit(transform(f)), weights)
    for name, (transform, weights) in TRANSFORMS.items()
}
TRANSFORMS["disable_jit"] = without_jit, np.eye(5)[2]


def covering_every_pair():
    cases = list(itertools.product(WAYS, TRANSFORMS, ENTRIES))
    # JAX has no forward mode for a `custom_vjp`.
    cases = [case for case in cases if not (case[0] == "custom_vjp" and "jacfwd" in case[1])]
    random.Random(0).shuffle(cases)
    pairs = {case: set(itertools.combinations(case, 2)) for case in cases}
    left = set().union(*pairs.values())
    while left:
        best = max(cases, key=lambda case: len(pairs[case] & left))
        left -= pairs[best]
        yield best


@functools.cache
def plain_calls(way, entry):
    return np.array([ENTRIES[entry](WAYS[way], float(a)) for a in POINTS])


@pytest.mark.parametrize(
    ("way", "transform", "entry"),
    [
        pytest.param(*case, marks=[pytest.mark.slow(optimised=False)] * (index >= 6))
        for index, case in enumerate(covering_every_pair())
    ],
)
def test_a_transform_agrees_with_plain_calls(way, transform, entry):
    apply, weights = TRANSFORMS[transform]
    found = apply(functools.partial(ENTRIES[entry], WAYS[way]))(AT)
    expected = weights @ plain_calls(way, entry)
    assert np.all(np.abs(expected) > 1e-7)
    np.testing.assert_allclose(found, expected, rtol=1e-4 if weights is CURVATURE else 1e-6)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    "parts",
    [
        lambda a: {"albedo": lambda x, T: 0.3 + a * x**2 / 10},
        lambda a: {"D": jebm.Field(lambda x: a + 0 * x)},
        lambda a: {"ocean_memory": jebm.OceanMemory(jebm.Kernel(lambda s: a + s, horizon=1), 1.0)},
    ],
    ids=["albedo", "field", "kernel"],
)
def test_any_part_may_close_over_a_traced_number(parts):
    f = lambda a: end(jebm.ZonalEBM(modes=3, **{"albedo": 0.3} | parts(a)))
    values = np.array([f(float(a)) for a in POINTS])
    np.testing.assert_allclose(jax.vmap(f)(POINTS), values, rtol=1e-12)
    np.testing.assert_allclose(jax.grad(f)(AT), SLOPE @ values, rtol=1e-6, atol=1e-10)


@pytest.mark.slow(optimised=False)
def test_a_mixed_second_derivative_uses_a_rule_and_works_in_a_linear_model():
    def mixed(function):
        warming = lambda a, b: end(box(lambda a: lambda T: b * function(a, T), a))
        return jax.jacfwd(jax.grad(warming, 1))(AT, 2.0)

    np.testing.assert_allclose(mixed(with_jvp), mixed(term), rtol=1e-10)
    linear = lambda F: end(jebm.GlobalEBM(forcing=F))
    scaled = lambda weight: jax.grad(lambda F: weight * linear(F))(1.0)
    np.testing.assert_allclose(jax.grad(scaled)(2.0), linear(1.0), rtol=1e-12)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("chunk_size", [1, 2])
def test_a_second_derivative_of_an_ensemble_keeps_a_rule_that_calls_its_function(chunk_size):
    ruled = jax.custom_jvp(hidden)
    ruled.defjvp(lambda given, change: (ruled(*given), jax.jvp(term, given, change)[1]))

    def curvature(function):
        def loss(a):
            model, vary = box(lambda a: lambda T: function(a, T), a), {"B": np.array([1.0, 2])}
            return jnp.sum(jebm.ensemble(model, end, vary, chunk_size=chunk_size).values ** 2)

        return jax.hessian(loss)(AT)

    np.testing.assert_allclose(curvature(ruled), curvature(term), rtol=1e-10)


@pytest.mark.slow(optimised=False)
def test_a_failed_member_spoils_no_gradient_through_a_custom_vjp():
    def total(a, B):
        found = jebm.ensemble(box(WAYS["custom_vjp"], a), end, {"B": B}, chunk_size=2)
        return jnp.where(found.ok, found.values, 0).sum()

    slope = jax.jit(jax.grad(total))
    expected = SLOPE @ plain_calls("closure", "ensemble")
    np.testing.assert_allclose(slope(AT, np.array([1.0, np.nan, 2])), expected, rtol=1e-6)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    ("way", "transform"), [("closure", "jit hessian"), ("custom_vjp", "grad"), ("module", "vmap")]
)
def test_a_transform_of_a_linear_response_agrees_with_plain_calls(way, transform):
    def response(a):
        return jebm.linear_response(box(WAYS[way], a)).step(1.0)

    apply, weights = TRANSFORMS[transform]
    expected = weights @ np.array([response(float(a)) for a in POINTS])
    np.testing.assert_allclose(
        apply(response)(AT), expected, rtol=1e-3 if weights is CURVATURE else 1e-6
    )


def test_a_pullback_that_is_not_linear_is_applied_at_every_step():
    blocked = jax.custom_vjp(lambda T: T)
    blocked.defvjp(lambda T: (T, None), lambda _, change: (jnp.clip(change, 0.0, 0.0),))

    def slope(function):
        warming = lambda F: end(jebm.GlobalEBM(forcing=F, processes={"own": Cooling(function)}))
        return jax.grad(warming)(1.0)

    np.testing.assert_allclose(slope(blocked), slope(jax.lax.stop_gradient), rtol=1e-12)


def batch_of_fits(a):
    time = jnp.arange(8.0)[:, None] * jnp.ones((1, 2))

    def one(data):
        predict = lambda m: jnp.exp(-time / m["time"])
        result = jebm.fit({"time": a}, predict, data, ["time"], errors=jebm.AR1Errors(offset=True))
        return result.values, result.stderr, result.derived(lambda m: m["time"] ** 2)

    return jax.vmap(one)(a * jnp.ones((3, 8, 2)))


def diagnosed(a, D=0.5):
    memory = jebm.IceMemory(jebm.Gaussian(a, 0.2, horizon=1))
    run = jebm.ZonalEBM(modes=4, D=D, ice_memory=memory).run(1, 0.05)
    parts = run.temperature([0, 30]), run.band_means([(0, 30)]), run.heat_transport([30])
    return sum(part.sum() for part in (*parts, run.net_flux, run.ice_edge, run.annual().olr()))


def moist_batch(a):
    return jax.vmap(lambda a: diagnosed(a, jebm.MoistDiffusivity(a)))(jnp.stack([a, a]))


def sensitivity_of_zonal(a):
    return jebm.climate_sensitivity(jebm.ZonalEBM(modes=4, D=a))


def lowered(function, platform):
    with enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=[platform])(0.5).mlir_module()


@pytest.fixture
def changing_precision():
    """JAX keeps a NumPy table in the precision in which it first saw it, until this is done."""
    jax.clear_caches()
    gc.collect()
    yield
    jax.clear_caches()
    gc.collect()


@pytest.mark.usefixtures("changing_precision")
@pytest.mark.filterwarnings("ignore:jebm is running in float32")
@pytest.mark.parametrize(
    "function",
    [
        diagnosed,
        pytest.param(jax.grad(diagnosed), id="gradient", marks=pytest.mark.slow),
        pytest.param(moist_batch, marks=pytest.mark.slow),
        pytest.param(batch_of_fits, marks=pytest.mark.slow),
        *(
            pytest.param(jax.grad(functools.partial(f, None)), id=name, marks=pytest.mark.slow)
            for name, f in ENTRIES.items()
            if name in ("sphere", "solve")
        ),
        pytest.param(jax.grad(sensitivity_of_zonal), id="equilibrium", marks=pytest.mark.slow),
    ],
)
def test_it_lowers_for_cuda_with_full_precision_and_no_host(function):
    text = lowered(function, "cuda")
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert not [product for product in products if "HIGHEST" not in product]
    assert not re.search(r"callback|lapack_|infeed|outfeed", text)


def test_only_a_cpu_takes_a_batch_of_matrices_in_turn():
    solve = lambda a: jax.vmap(jebm.numerics.lapack.solve)(
        a * jnp.ones((3, 2, 2)), jnp.ones((3, 2))
    )
    assert ["stablehlo.while" in lowered(solve, name) for name in ("cpu", "cuda")] == [True, False]
