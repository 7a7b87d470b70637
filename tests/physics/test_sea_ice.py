"""Sea ice against the paper's own method, and with the rest of the model."""

import jax
import numpy as np
import pytest

import jebm
from experiments.peers.ghost_layer import last_year


def small(**parts):
    return jebm.ZonalEBM.preset("sea-ice", modes=16, **parts)


def settled(forcing):
    model = jebm.ZonalEBM.preset("sea-ice", forcing=forcing)
    return model.run(1, 0.005, initial=model.run(60, 0.005, save_every=1000))


@pytest.mark.slow
def test_the_cycle_and_the_loss_of_ice_are_those_of_the_ghost_layer_method():
    run, reference = settled(0), last_year(cells=400, years=60)
    edge, thickness = run.ice_edge[:, 1], run.ice_thickness(90.0)
    assert abs(run.annual().global_mean[0] - reference.global_mean.mean()) < 0.2
    for end in (np.min, np.max):
        assert abs(end(edge) - end(reference.ice_edge)) < 1.5
        assert abs(end(thickness) - end(reference.polar_thickness)) < 0.3
    polar = {forcing: settled(forcing).ice_thickness(90.0) for forcing in (3, 4, 12, 13)}
    assert polar[3].min() > polar[4].min() == 0
    assert polar[12].max() > polar[13].max() == 0


@pytest.mark.slow(optimised=False)
def test_the_thickness_has_its_derivative_in_the_forcing():
    @jax.jit
    def thickness(forcing):
        run = jebm.ZonalEBM.preset("sea-ice", forcing=forcing, modes=32).run(20)
        return run.annual().ice_thickness(85.0)[-1]

    difference = (thickness(1.05) - thickness(0.95)) / 0.1
    np.testing.assert_allclose(jax.grad(thickness)(1.0), difference, rtol=0.02)
    np.testing.assert_allclose(jax.jvp(thickness, (1.0,), (1.0,))[1], difference, rtol=0.02)


@pytest.mark.slow(optimised=False)
def test_it_keeps_its_energy_and_continues_with_moisture_and_an_ocean(tmp_path):
    ocean = jebm.OceanMemory(jebm.Exponential(50), 0.7)
    model = small(D=jebm.MoistDiffusivity(), ocean_memory=ocean, heat_capacity=12)
    assert model.processes["sea_ice"].mixed_layer == 12
    first = model.run(1)
    jebm.save_run(first, tmp_path / "run.nc")
    stored = jebm.load_run(tmp_path / "run.nc")
    later, whole = stored.model.run(1, initial=stored), model.run(2)
    np.testing.assert_allclose(later.coefficients, whole.coefficients[100:], atol=1e-9)
    gaps = [
        abs(run.heat_content[-1] / 16.096 - np.trapezoid(run.net_flux, run.time))
        for run in (later, model.run(1, 0.0025, initial=model.run(1, 0.0025)))
    ]
    assert gaps[1] < gaps[0] / 8 < 0.01


@pytest.mark.slow(optimised=False)
def test_the_periodic_state_is_where_a_long_run_ends():
    state, run = small().equilibrium(), small().run(300, save_every=100)
    np.testing.assert_allclose(state.cycle.coefficients[-1], run.coefficients[-1], atol=1e-4)
    assert state.ice_thickness(90.0) > 2


@pytest.mark.slow
def test_a_fit_finds_the_ices_conductivity():
    predict, path = lambda m: m.run(3).ice_thickness(80.0), "processes.sea_ice.conductivity"
    fitted = jebm.fit(jebm.replace(small(), {path: 1.0}), predict, predict(small()), [path], 0.01)
    assert fitted.converged
    np.testing.assert_allclose(fitted.values[path], 2, rtol=1e-3)


def test_a_step_that_is_too_long_is_named_or_fails_the_run():
    with pytest.raises(
        ValueError, match=r"too long for the process 'sea_ice'; pass a dt of at most 0\.0122"
    ):
        small().run(1, dt=0.05)
    assert not jax.jit(lambda model: model.run(0.1, dt=0.05).ok)(small())
    with pytest.raises(ValueError, match="ice_memory would have no effect"):
        small(ice_memory=jebm.IceMemory(jebm.Exponential(1))).run(1)
