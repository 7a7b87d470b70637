"""A fit takes its Jacobian from JAX, by the mode that `predict` allows, in and out of `jit`."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import CompileCounter

import jebm
from jebm.inference.jacobian import Differentiable

X = np.linspace(0, 1, 40)
DATA = 2 * np.exp(-X / 0.3) + 0.05 * np.random.default_rng(0).normal(size=40)

backwards = jax.custom_vjp(jnp.exp)
backwards.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, change: (value * change,))
EXPONENTIALS = {
    "forward": jnp.exp,
    "reverse": backwards,
    "differences": lambda x: jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
}


def decay(p, exp=jnp.exp):
    return p["size"] * exp(-X / p["time"])


def fit(predict, data=DATA, **options):
    start = {"size": 1.0, "time": 1.0}
    return jebm.fit(start, predict, data, list(start), 0.05, progress=False, **options)


def exact_errors(values):
    size, time = values["size"], values["time"]
    jacobian = np.exp(-X / time)[:, None] * np.column_stack([1 + 0 * X, size * X / time**2]) / 0.05
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))


@pytest.mark.parametrize("mode", EXPONENTIALS)
@pytest.mark.parametrize("size", [1, 5, 70])
def test_each_mode_gives_all_columns_of_any_number(mode, size):
    matrix = np.random.default_rng(0).normal(size=(6, size)) / size
    z = np.linspace(0.5, 1, size)
    function = Differentiable.of(lambda z: EXPONENTIALS[mode](matrix @ z).reshape(2, 3), z)
    exact = (np.exp(matrix @ z)[:, None] * matrix).reshape(2, 3, size)
    assert function.mode == mode
    for call in (function.value_and_jacobian, jax.jit(lambda z: function.value_and_jacobian(z))):
        np.testing.assert_allclose(call(z)[1], exact, rtol=1e-7)


@pytest.mark.parametrize(
    "mode",
    [
        "forward",
        *(pytest.param(m, marks=pytest.mark.slow(optimised=False)) for m in list(EXPONENTIALS)[1:]),
    ],
)
def test_a_fit_is_the_same_under_jit_and_says_if_it_took_differences(mode):
    predict = lambda p: decay(p, EXPONENTIALS[mode])
    plain, jitted = fit(predict), jax.jit(lambda data: fit(predict, data))(DATA)
    np.testing.assert_allclose(list(plain.stderr.values()), exact_errors(plain.values), rtol=1e-7)
    assert plain.steps == jitted.steps
    np.testing.assert_allclose(plain.values["time"], jitted.values["time"], rtol=1e-11)
    for result in (plain, jitted):
        assert ("finite differences" in result.summary()) == (mode == "differences")
    first = plain.derived(lambda p: predict(p)[0])
    np.testing.assert_allclose(first.stderr, plain.stderr["size"], rtol=1e-7)


def bisected_root(square):
    def halved(_, ends):
        middle = ends.mean()
        return jnp.where(middle**2 > square, ends.at[1].set(middle), ends.at[0].set(middle))

    return jax.lax.fori_loop(0, 55, halved, jnp.array([0.0, 9.0]))[0]


@pytest.mark.parametrize(
    "root", [lambda p: jnp.sqrt(p["size"] * X), lambda p: bisected_root(p["size"]) * X**0.5]
)
def test_a_derivative_that_is_nan_or_falsely_zero_gives_way_to_differences(root):
    result = fit(lambda p: root(p) + p["time"], np.sqrt(2 * X) + 3)
    np.testing.assert_allclose(list(result.values.values()), [2, 3], rtol=1e-6)
    assert "finite differences" in result.summary()
    slopes = np.sqrt(X / 8)
    np.testing.assert_allclose(result.derived(root).stderr, slopes * result.stderr["size"], 1e-6)


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.adamw(0.05)])
def test_another_optimiser_does_not_converge_on_a_falsely_zero_derivative(optimizer):
    with pytest.warns(UserWarning, match="A parameter was not fitted"):
        result = fit(lambda p: bisected_root(p["size"]) * X + p["time"], optimizer=optimizer)
    assert not result.converged
    assert fit(lambda p: 0 * p["size"] * X + p["time"], optimizer=optimizer).converged


@pytest.mark.parametrize("optimizer", ["lbfgs", None])
def test_a_pickled_fit_without_jaxs_jacobian_keeps_its_density(optimizer):
    root = jnp.sqrt if optimizer else bisected_root
    result = fit(lambda p: root(p["size"]) * X + p["time"], 2 * X + 3, optimizer=optimizer)
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(copy.log_density({"time": 2.9}), result.log_density({"time": 2.9}))


@pytest.mark.slow(optimised=False)
def test_a_traced_fit_does_not_converge_on_errors_or_priors_that_a_plain_one_refuses():
    def converges(sigma, std, skew):
        joint = jebm.MultivariateNormal([2.0, 1.0], jnp.array([[1, skew], [0, 1]]))
        free = {("size", "time"): joint, "level": jebm.Normal(0, std)}
        start = {"size": 1.0, "time": 1.0, "level": 0.0}
        return jebm.fit(start, lambda p: decay(p) + p["level"], DATA, free, sigma).converged

    cases = jnp.array([[0.1, 1, 0], [-0.1, 1, 0], [0.1, -1, 0], [0.1, 1, 0.3]])
    assert jax.vmap(converges)(*cases.T).tolist() == [True, False, False, False]


def test_a_derived_number_cannot_take_the_name_of_a_parameter():
    with pytest.raises(ValueError, match="'size' is the name of two numbers"):
        fit(decay).sample(jax.random.key(0), method="smc", derived={"size": lambda p: p["time"]})


def test_a_fit_and_its_errors_follow_a_derivative_rule():
    steeper = jax.custom_jvp(lambda a: a)
    steeper.defjvp(lambda primals, tangents: (primals[0], 1.25 * tangents[0]))
    plain, ruled = fit(decay), fit(lambda p: decay(p | {"size": steeper(p["size"])}))
    np.testing.assert_allclose(ruled.stderr["size"], plain.stderr["size"] / 1.25, rtol=1e-3)
    derived = plain.derived(lambda p: steeper(p["size"]))
    np.testing.assert_allclose(derived.stderr, 1.25 * plain.stderr["size"])


def test_an_optax_optimiser_needs_only_reverse_mode():
    result = fit(lambda p: decay(p, backwards), optimizer=optax.adam(0.05))
    assert result.converged
    np.testing.assert_allclose(result.values["time"], fit(decay).values["time"], rtol=1e-3)


def test_a_first_fit_with_persistent_errors_compiles_only_the_model_and_the_filter():
    time = np.arange(37.0)
    data = 0.1 * time + np.random.default_rng(0).normal(size=37)
    fit(decay)  # The first program of a process also asks what XLA's options are.
    with CompileCounter() as counter:
        result = jebm.fit([0.0], lambda p: p[0] * time, data, "0", errors=jebm.AR1Errors())
        assert "Converged" in repr(result)
    assert 2 <= counter.count <= 4


@pytest.mark.slow(optimised=False)
def test_a_fit_that_reads_no_traced_number_is_the_same_under_a_transform():
    line = lambda: jebm.fit([0.0], lambda p: p[0] * X, DATA, "0", errors=jebm.AR1Errors())
    np.testing.assert_allclose(jax.grad(lambda w: w * line().values["0"])(2.0), line().values["0"])


def test_a_fit_survives_serialising_pickling_and_stacking():
    first, second = (fit(lambda p, k=k: k * decay(p)) for k in (1.0, 2.0))
    eqx.tree_serialise_leaves(file := io.BytesIO(), first)
    file.seek(0)
    copies = [pickle.loads(pickle.dumps(result)) for result in (first, second)]
    for copy in (eqx.tree_deserialise_leaves(file, second), copies[0]):
        assert copy.summary() == first.summary()
        np.testing.assert_allclose(copy.profile("size").interval, first.profile("size").interval)
    sizes = jax.tree.map(lambda *a: jnp.stack(a), *copies).values["size"]
    np.testing.assert_allclose(sizes, first.values["size"] / np.array([1, 2]), rtol=1e-4)
