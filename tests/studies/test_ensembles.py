import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jebm


def model(**parts):
    return jebm.ZonalEBM(albedo=jebm.SmoothAlbedo(), modes=4, **parts)


def noisy_run(model, key):
    return model.run(2, key=key)


def test_members_equal_single_runs_across_uneven_chunks():
    base, slopes = model(noise=jebm.WhiteNoise(1)), np.linspace(1.5, 2.5, 7)
    keys = jax.random.split(jax.random.key(0), 7)
    runs, ok = jebm.ensemble(base, noisy_run, {"B": slopes}, keys, chunk_size=3)
    singles = [
        noisy_run(jebm.replace(base, {"B": B}), key).global_mean
        for B, key in zip(slopes, keys, strict=True)
    ]
    np.testing.assert_allclose(runs.global_mean, singles, rtol=1e-12)
    assert ok.all()


def test_a_list_of_models_is_a_batch():
    result = jebm.ensemble([model(B=1.5), model(B=2.5)], lambda m: {"twice": 2 * m.B})
    assert result.values["twice"].tolist() == [3, 5]


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_failed_member_spoils_no_other_nor_a_shared_gradient(differentiate):
    def end(model):
        return model.run(2).global_mean[-1]

    def total(S0, capacities):
        values, ok = jebm.ensemble(model(S0=S0), end, {"heat_capacity": capacities}, chunk_size=2)
        return jnp.where(ok, values, 0).sum(), ok

    capacities = jnp.array([1.0, jnp.nan, 2.0, -50.0])
    (shared, own), ok = jax.jit(differentiate(total, (0, 1), has_aux=True))(1365.2, capacities)
    single = jax.jit(jax.grad(lambda S0, C: end(model(S0=S0, heat_capacity=C)), (0, 1)))
    (a, b), (c, d) = single(1365.2, 1.0), single(1365.2, 2.0)
    assert ok.tolist() == [True, False, True, False]
    np.testing.assert_allclose([shared, *own], [a + c, b, 0, d, 0], rtol=1e-10)


def test_a_parameter_that_the_output_closes_over_is_protected_too():
    def total(scale):
        values, ok = jebm.ensemble(
            {"a": 0.0}, lambda m: jnp.sqrt(scale * m["a"]), {"a": [4.0, -1.0]}
        )
        return jnp.where(ok, values, 0).sum()

    np.testing.assert_allclose(jax.grad(total)(1.0), 1)


WORKER = """
import functools, sys
import jax, numpy as np
from jax._src.lib import _jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
if len(sys.argv) > 1:
    # Gloo would listen on the address of the machine's name, which JAX has no setting for.
    collectives = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(collectives, hostname="127.0.0.1")
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import jebm

model, slopes = jebm.ZonalEBM(albedo=0.3, modes=1), np.array([1, 2, -1, 3, 4, 5, 6, 7, 8.0])
end = lambda m: m.run(20).global_mean[-1]
values, ok = jebm.ensemble(model, end, {"B": slopes}, chunk_size=2)
assert ok.tolist() == (slopes > 0).tolist()
np.testing.assert_allclose(np.asarray(values)[slopes > 0], 28.91 / slopes[slopes > 0], rtol=1e-6)
owners = jebm.ensemble(model, lambda m: jax.lax.axis_index("members"), {"B": slopes}).values
if len(sys.argv) == 1:
    memory = jebm.IceMemory(jebm.Gaussian(1.0, 0.2, horizon=2))
    model = jebm.ZonalEBM(ice_memory=memory, modes=8)
    scaled = lambda m, scale: scale * m.run(3).global_mean[-1]

    def total(model, scale, devices):
        output = lambda m: scaled(m, scale)
        return jebm.ensemble(model, output, {"B": [1.9, 2, 2.1]}, devices=devices).values.sum()

    one, two = (jax.grad(total, (0, 1))(model, 2.0, jax.devices()[:n]) for n in (1, 2))
    np.testing.assert_allclose(jax.tree.leaves(two), jax.tree.leaves(one), rtol=1e-9, atol=1e-12)
print(jax.process_count(), len(set(owners.tolist())))
"""


@pytest.mark.slow
def test_members_and_gradients_are_shared_between_two_devices():
    done = subprocess.run(
        [sys.executable, "-c", WORKER], capture_output=True, text=True, timeout=600
    )
    assert done.stdout.split() == ["1", "2"], done.stderr


@pytest.mark.slow
def test_two_processes_share_the_members_and_each_gets_all_results():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, rank],
            stdout=subprocess.PIPE,
            text=True,
            env=direct,
        )
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    # Nine members fill three of the four devices; the fourth only pads.
    assert [output.split()[-2:] for output in outputs] == [["2", "3"]] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "list of models, vary or keys"),
        ({"vary": {"A": [1, 2], "B": [1, 2, 3]}}, r"\[2, 3\]"),
        ({"vary": {"b": [1, 2]}}, "did you mean 'B'"),
        ({"keys": jax.random.key(0)}, "key for each member"),
        ({"keys": [0, 1]}, "keys must be like"),
        ({"model": [model(), jebm.ZonalEBM()]}, "alike but for their numbers"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jebm.ensemble(**{"model": model(), "output": lambda m: m.B, **arguments})


@pytest.mark.parametrize(
    "make", [jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")]
)
def test_members_get_keys_of_the_kind_that_was_given(make):
    keys = jax.random.split(make(0), 2)
    result = jebm.ensemble({}, lambda _, key: jax.random.key_data(key), keys=keys)
    np.testing.assert_array_equal(result.values, jax.random.key_data(keys))
