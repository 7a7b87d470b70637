import equinox as eqx
import jax
import numpy as np
import pytest

import jebm


def model():
    return jebm.ZonalEBM(ice_memory=jebm.IceMemory(jebm.Gaussian(5.0, 1.0, horizon=10.0)))


def test_replace_changes_a_copy_and_keeps_the_structure():
    old = model()
    new = jebm.replace(old, {"albedo.ai": 0.6, "ice_memory.kernel.center": 4, "B": np.float32(1.5)})
    assert (new.albedo.ai, new.ice_memory.kernel.center, new.B, old.albedo.ai) == (
        0.6,
        4,
        1.5,
        0.62,
    )
    assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, old)


def test_replace_swaps_parts_and_reaches_into_them():
    changes = {"albedo.width": 2.0, "albedo": jebm.SmoothAlbedo(), "ice_memory": None}
    new = jebm.replace(model(), changes)
    assert (new.albedo.width, new.ice_memory) == (2, None)


def test_replace_works_on_any_pytree():
    new = jebm.replace({"a": [1.0, {"b": np.zeros(2)}], "name": "x"}, {"a.1.b": [1, 2], "a.0": 3})
    assert (new["a"][0], new["a"][1]["b"].tolist(), new["name"]) == (3, [1, 2], "x")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"albedo.ia": 0.6}, "did you mean 'albedo.ai'"),
        ({"center": 1}, "did you mean 'ice_memory.kernel.center'"),
        ({"s0": 1}, "did you mean 'S0'"),
        ({"ice_memory.kernel.horizon": 20}, "static"),
        ({"ice_memory.kernel.center": 11}, "inside its horizon"),
        ({"heat_capacity": -1}, "heat_capacity must be positive"),
        ({"B": [1, 2]}, "B must be one number"),
        ({"B": "two"}, "B must be a real number"),
        ({"ice_memory": jebm.PowerLaw(1)}, "must be a jebm.IceMemory"),
    ],
)
def test_bad_changes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jebm.replace(model(), changes)


def test_a_mask_picks_the_real_numbers_under_some_paths():
    network = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0))
    tree = {"model": jebm.ZonalEBM(), "network": network, "networks": 2.0, "count": 3}
    chosen = eqx.filter(tree, jebm.paths_mask(tree, ["model.albedo.ai", "network"]))
    layers = {f"network.layers.{i}.{name}" for i in (0, 1) for name in ("weight", "bias")}
    assert jebm.core.paths.parameters(chosen).keys() == {"model.albedo.ai", *layers}
    assert len(jax.tree.leaves(chosen)) == 5
    for path, message in [
        ("model.albedo.a", "did you mean"),
        ("count", "holds no real number"),
        ("network.layers.0.bias[1]", "whole arrays"),
    ]:
        with pytest.raises(ValueError, match=message):
            jebm.paths_mask(tree, path)


def test_elements_are_replaced_as_under_a_trace_and_compile_nothing(caplog):
    old = {"table": jax.device_put(np.arange(21.0).reshape(3, 7))}
    changes = {"table[2, 0]": -1.0, "table[0, -1]": -2.0}
    expected = np.arange(21.0).reshape(3, 7)
    expected[2, 0], expected[0, 6] = -1, -2
    with jax.log_compiles():
        new = jebm.replace(old, changes)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(new["table"], expected)
    np.testing.assert_array_equal(jax.jit(jebm.replace)(old, changes)["table"], expected)
    assert old["table"][2, 0] == 14
