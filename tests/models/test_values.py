"""Results are values: they outlive their variables, and can be stored, stacked and edited."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jebm

cell = {}
slow = pytest.mark.slow(optimised=False)


@pytest.fixture(autouse=True)
def fresh_cell():
    cell.update(level=1.0, shape=jnp.cos)


def level(t):
    return cell["level"] * cell["shape"](0 * t)


class Feedback(jebm.AbstractProcess):
    def heating(self, s):
        return -cell["level"] * s.T


class Layer(jebm.AbstractProcess):
    heating = lambda self, s: s.fields["deep"] - s.T
    fields = lambda self, s: {"deep": 0.0}
    tendencies = lambda self, s: {"deep": (s.T - s.fields["deep"]) / 10}


def for_levels(compute, levels=(1.0, 4.0)):
    """Results from a loop, after which the variable holds yet another value."""
    results = [cell.update(level=value) or compute() for value in levels]
    cell["level"] = 9.0
    return results


def pickled(result):
    return pickle.loads(pickle.dumps(result))


def stacked(results):
    return jax.tree.map(lambda *a: jnp.stack(a), *results)


def test_an_equilibrium_keeps_its_diagnostics_and_its_stability():
    model = jebm.GlobalEBM(B=1, heat_capacity=2, forcing=level, processes={"own": Feedback()})
    for k, state in zip((1, 4), for_levels(model.equilibrium), strict=True):
        np.testing.assert_allclose(state.net_flux, 0, atol=1e-10)
        np.testing.assert_allclose(state.heating("own", [0, 40]), -k * k / (1 + k))
        np.testing.assert_allclose(state.growth_rate, -(1 + k) / 2)


def test_a_run_keeps_the_noise_that_it_drew():
    noise = jebm.WhiteNoise(1.0, pattern=lambda x: cell["level"] + 0 * x)
    model = jebm.GlobalEBM(noise=noise)
    weak, strong = for_levels(lambda: model.run(1, 0.5, key=jax.random.key(0)))
    np.testing.assert_allclose(strong.noise[1:] / weak.noise[1:], 4)
    assert weak.of_states(scaled := lambda model, s: cell["level"] + 0 * s.t)[0] == 9
    cell["level"] = 2.0
    assert weak.of_states(scaled)[0] == 2


def test_a_class_from_exec_is_a_users_code_too():
    names = {"jebm": jebm, "k": 1.0}
    exec("class Own(jebm.AbstractProcess):\n  heating = lambda self, s: k + 0 * s.T", names)
    model = jebm.GlobalEBM(processes={"own": names["Own"]()})
    ends = [names.update(k=k) or model.run(1, 0.5).global_mean[-1] for k in (1.0, 3.0)]
    np.testing.assert_allclose(ends[1], 3 * ends[0])


def test_runs_survive_pickling_stacking_and_serialising():
    runs = for_levels(lambda: jebm.GlobalEBM(forcing=level).run(1, 0.5))
    np.testing.assert_allclose(pickled(runs[0]).heating("forcing", 0.0), 1)
    np.testing.assert_allclose(stacked(map(pickled, runs)).net_flux[:, 0], [1, 4])
    eqx.tree_serialise_leaves(file := io.BytesIO(), runs[0])
    file.seek(0)
    assert eqx.tree_deserialise_leaves(file, runs[1]).net_flux[0] == 1

    copy, cell["shape"] = pickled(runs[0]), jnp.sin
    assert runs[0].net_flux[0] == 1
    with pytest.raises(ValueError, match="has changed since this result was computed"):
        _ = copy.net_flux


def test_a_result_leaves_jit_and_vmap_with_what_its_closure_read():
    run = lambda F: jebm.GlobalEBM(forcing=lambda t: F * level(t)).run(1, 0.5)
    batch = jax.jit(jax.vmap(run))(jnp.array([2.0, 3.0]))
    cell["level"] = 9.0
    np.testing.assert_allclose(batch.heating("forcing", 0.0)[:, 0], [2, 3])
    np.testing.assert_allclose(jax.jit(jax.grad(lambda F: run(F).net_flux[0]))(2.0), 9)


def test_the_numbers_of_a_results_model_stay_its_inputs():
    run = jebm.GlobalEBM(forcing=level).run(1, 0.5)
    np.testing.assert_allclose(jebm.replace(run, {"model.B": 3}).net_flux, 1 - 3 * run.global_mean)
    with pytest.raises(ValueError, match="was replaced"):
        _ = jebm.replace(run, {"model.forcing": 2}).net_flux


@slow
@pytest.mark.parametrize(
    ("make", "where"),
    [
        (lambda **p: jebm.ZonalEBM(modes=4, **p), ([0, 50],)),
        (lambda **p: jebm.ZonalEBM(modes=4, insolation=jebm.SeasonalInsolation(), **p), ([0, 50],)),
        (lambda **p: jebm.SphereEBM(0, **p), ([0, 50], [10, 200])),
    ],
)
def test_each_model_gives_the_diagnostics_of_one_with_plain_numbers(make, where):
    own = make(albedo=0.3, forcing=level, D=lambda s: 0.5 * cell["level"])
    (state,) = for_levels(lambda: own.equilibrium(10.0, dt=0.1), [2.0])
    plain = make(albedo=0.3, forcing=2, D=1).equilibrium(10.0, dt=0.1)
    for read in (
        lambda one: one.net_flux,
        lambda one: one.ice_fraction,
        lambda one: one.heat_transport([30]),
        lambda one: one.heating("transport", *where),
        lambda one: (one.cycle or one).heating("forcing"),
    ):
        np.testing.assert_allclose(read(state), read(plain), atol=1e-5)
    if isinstance(state, jebm.Equilibrium) and state.cycle is not None:
        with pytest.raises(ValueError, match="has changed since"):
            _ = state.stable
        with pytest.raises(ValueError, match="was edited"):
            own.run(1, 0.1, initial=jebm.replace(state, {"coefficients": 0.0}))


@slow
def test_a_branch_keeps_its_states_and_their_stability():
    model = jebm.GlobalEBM(B=1, heat_capacity=2, forcing=1, processes={"own": Feedback()})
    follow = lambda: jebm.continuation(model, "B", (1, 2), step=0.5, search=False)
    (branch,) = for_levels(follow, [4.0])
    for one in (pickled(branch), branch):
        np.testing.assert_allclose(one.growth_rate, -(branch.values + 4) / 2)
        np.testing.assert_allclose(one[-1].net_flux, 0, atol=1e-8)


def test_an_edit_counts_once_wherever_it_is_made_and_is_saved(tmp_path):
    model = jebm.GlobalEBM(forcing=4)
    run = model.run(1, 0.5)
    saved = {"solution.coefficients": run.solution.coefficients.at[-1].add(0.5)}
    rows = {"solution.restart.rows": run.solution.restart.rows + 0.5}
    edited = [jebm.replace(run, changes) for changes in (saved, rows, saved | rows)]
    jebm.save_run(edited[0], tmp_path / "run.nc")
    for initial in (*edited, jebm.load_run(tmp_path / "run.nc")):
        start = model.run(1, 0.5, initial=initial).global_mean[0]
        np.testing.assert_allclose(start, run.global_mean[-1] + 0.5)


def test_runs_of_other_methods_and_of_plain_floats_have_one_structure():
    model = jebm.GlobalEBM(processes={"own": Feedback()})
    runs = [
        jax.eval_shape(lambda: model.run(1, 0.5, method=jebm.ImplicitEuler())),
        jax.eval_shape(lambda: model.changed(forcing=1.0).run(1, 0.5)),
    ]
    assert jax.tree.structure(runs[0]) == jax.tree.structure(runs[1])


@slow
def test_a_model_with_another_transport_is_not_the_stored_one(tmp_path):
    zonal = lambda D: jebm.ZonalEBM(modes=3, albedo=0.3, D=jebm.Field(lambda x: D + 0 * x))
    jebm.save_run(zonal(0.5).run(1, 0.5), tmp_path / "run.nc")
    with pytest.raises(ValueError, match="is not that of the run"):
        jebm.load_run(tmp_path / "run.nc", zonal(0.5001))


def test_an_edited_memory_is_refused():
    model = jebm.GlobalEBM(ocean_memory=jebm.OceanMemory(jebm.Exponential(5), 1), forcing=1)
    edited = jebm.replace(model.run(1, 0.5), {"solution.memory_coefficients.ocean": 3.0})
    with pytest.raises(ValueError, match="memory_coefficients were edited"):
        model.run(1, 0.5, initial=edited)
    assert not jax.jit(lambda run: model.run(1, 0.5, initial=run).ok)(edited)


def test_an_edited_state_is_continued_from():
    model = jebm.GlobalEBM(B=1, heat_capacity=1, processes={"layer": Layer()})
    run = model.run(1, 0.01)

    def after(change):
        u, deep = run.solution.coefficients, run.solution.field_coefficients["deep"]
        changes = {
            "solution.coefficients": u.at[-1].add(change[0]),
            "solution.field_coefficients.deep": deep.at[-1].add(change[1]),
        }
        return model.run(1, 0.01, initial=jebm.replace(run, changes)).global_mean[-1]

    exact = jax.scipy.linalg.expm(jnp.array([[-2, 1], [0.1, -0.1]]))[0]
    change = jnp.array([5.0, 2.0])
    np.testing.assert_allclose(after(change), exact @ change, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(after))(0 * change), exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("build", "kind", "memories"),
    [
        (jebm.GlobalEBM, "global", ["ocean"]),
        (lambda **parts: jebm.ZonalEBM(modes=1, **parts), "global", ["ocean", "ice"]),
        (jebm.ZonalEBM, "zonal", ["ocean", "ice"]),
        (lambda **parts: jebm.SphereEBM(0, **parts), "sphere", ["ocean", "ice"]),
    ],
)
def test_a_model_declares_its_geometry_and_its_memories(build, kind, memories):
    parts = {
        "ocean": jebm.OceanMemory(jebm.Exponential(100), 0.7),
        "ice": jebm.IceMemory(jebm.Exponential(1)),
    }
    model = build(**{f"{name}_memory": parts[name] for name in memories})
    declared = {"global": model.is_global, "zonal": model.is_zonal, "sphere": model.has_longitudes}
    assert [name for name, holds in declared.items() if holds] == [kind]
    assert model.memories == {name: getattr(model, f"{name}_memory") for name in memories}
    assert build().memories == {}
