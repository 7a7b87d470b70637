import pickle

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jebm
from experiments.fits import layers
from jebm.calibration.design import Design
from jebm.models.budget import ZETTAJOULES

TIMESCALES = np.array([20.0, 90.0, 700.0])
CAPACITIES = 0.8 * 0.71 * 0.13 * np.array([600, 1200, 1700])


def exact_heat(times, forcing=4.0):
    """Of each layer, and of the Earth, in `GlobalEBM(B=1.2, heat_capacity=8)`."""
    couplings = CAPACITIES / TIMESCALES
    rates = -np.diag([(1.2 + couplings.sum()) / 8, *1 / TIMESCALES])
    rates[0, 1:], rates[1:, 0] = couplings / 8, 1 / TIMESCALES
    warming = np.array([forcing / 1.2 * (1 - expm(rates * t).sum(axis=1)) for t in times])
    surface, deep = 8 * warming[:, 0], warming[:, 1:] * CAPACITIES
    by_layer = deep + np.outer(surface, [0.8, 0, 0])
    return ZETTAJOULES * by_layer, ZETTAJOULES * (surface + deep.sum(axis=1))


def layered(**options):
    return jebm.GlobalEBM(
        forcing=4, ocean_memory=jebm.LayeredOcean(timescales=TIMESCALES), **options
    )


def test_the_heat_of_each_layer_converges_to_the_exact_one_however_few_steps_are_saved():
    errors = []
    for dt in (0.1, 0.05):
        run = layered().run(60, dt, save_every=round(20 / dt))
        by_layer, whole = exact_heat(run.times)
        gaps = run.heat_by_layer - by_layer, run.heat_content - whole
        errors.append([np.abs(gap).max() for gap in gaps])
    np.testing.assert_array_less(errors[1], 2e-5 * whole[-1])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 2, atol=0.25)


@pytest.mark.parametrize(
    "build",
    [
        lambda **parts: jebm.ZonalEBM(albedo=jebm.SmoothAlbedo(), modes=6, **parts),
        pytest.param(
            lambda **parts: jebm.SphereEBM(1, **parts), marks=pytest.mark.slow(optimised=False)
        ),
    ],
)
def test_layers_act_as_their_kernel_and_hold_what_it_takes_up(build):
    ocean = jebm.LayeredOcean(timescales=TIMESCALES, asymmetry=-1, efficacy=1.2)
    same = jebm.OceanMemory(ocean.kernel, ocean.coupling, -1, 1.2)
    run, other = (build(ocean_memory=o, forcing=4).run(5, 0.02) for o in (ocean, same))
    np.testing.assert_allclose(run.global_mean, other.global_mean, rtol=1e-10)
    scale = np.abs(other.heat_content).max()
    np.testing.assert_allclose(run.heat_content, other.heat_content, atol=1e-4 * scale)


@pytest.mark.slow(optimised=False)
def test_layers_have_the_sensitivity_map_of_their_kernel():
    ocean = layered().ocean_memory
    same = jebm.GlobalEBM(forcing=4, ocean_memory=jebm.OceanMemory(ocean.kernel, ocean.coupling))
    heat = lambda model: model.run(5, 0.05).heat_content[-1]
    maps = [
        jebm.sensitivity_map(m, heat, "ocean coupling", latitudes=[0]) for m in (layered(), same)
    ]
    np.testing.assert_allclose(*maps, rtol=1e-3)


def predictions(model, heat, **options):
    design = Design.of(model, jebm.Experiment(heat_content=heat, start=0, **options), ["B"])
    return design(design.model)


def test_gains_and_series_are_compared_with_the_layers_of_their_depths(tmp_path):
    file = tmp_path / "heat.csv"
    file.write_text("year,ocean_700-2000m (ZJ)\n" + "".join(f"{y},{y}\n" for y in range(10, 30)))
    records = [jebm.HeatGain(5, 25, 1, 1, (0, 700)), file, jebm.HeatGain(5, 25, 1, 1, (2000, None))]
    found = predictions(layered(), records, dt=0.05)
    exact = exact_heat(np.arange(30) + 0.5)[0]
    expected = {
        "heat_content 0-700 m": exact[25, 0] - exact[5, 0],
        "heat_content 700-2000 m": exact[10:, 1],
        "heat_content below 2000 m": exact[25, 2] - exact[5, 2],
    }
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(np.ravel(found[name]), values, rtol=2e-3)
    # Without layers, it is the assessed share of the whole.
    plain = jebm.GlobalEBM(forcing=4)
    part, whole = (predictions(plain, jebm.HeatGain(5, 25, 1, 1, d)) for d in ((0, 700), None))
    assert part / whole == pytest.approx(0.57)


def test_a_gain_is_still_a_tuple_of_four_and_keeps_its_depths():
    gain = jebm.HeatGain(1971, 2020, 270, 48, depths=(0, 700))
    assert tuple(gain) == (1971, 2020, 270, 48)
    assert gain != jebm.HeatGain(*gain) == (1971, 2020, 270, 48)
    assert pickle.loads(pickle.dumps(gain)).depths == gain._replace(sigma=1).depths == (0, 700)


def test_bad_depths_are_named():
    shallow, upper = (jebm.HeatGain(5, 25, 1, 1, (0, bottom)) for bottom in (300, 700))
    for model, heat, words in (
        (layered(), shallow, "depths that include the data's"),
        (jebm.GlobalEBM(), shallow, "share of the Earth's is not known"),
        (layered(), [upper, shallow], "count twice"),
        (layered(), [upper, jebm.HeatGain(20, 40, 1, 1)], "count twice"),
        (layered(), jebm.HeatGain(5, 25, 1, 1, (700, 0)), "increasing depths"),
    ):
        with pytest.raises(ValueError, match=words):
            predictions(model, heat)
    later = jebm.Experiment(heat_content=[upper, upper._replace(first=25, last=40)])
    assert len(later.series) == 2
    for options, words in (
        ({"depths": (700, 2000)}, "start at 0"),
        ({"depths": (0, None, 700)}, "increasing depths"),
        ({"timescales": [1, 2]}, "or 3 for the 3 layers"),
    ):
        with pytest.raises(ValueError, match=words):
            jebm.LayeredOcean(**options)


@pytest.mark.parametrize(
    "order", [None, pytest.param(0.8, marks=pytest.mark.slow(optimised=False))]
)
def test_the_noise_that_a_run_gives_back_closes_its_budget(order):
    noise = [jebm.RedNoise(1.0, 2.0), jebm.WhiteNoise(1.0, radiative=False)]
    run = layered(noise=noise, order=order).run(20, 0.01, key=jax.random.key(0))
    flux = 0.01 * ((run.net_flux[1:] + run.net_flux[:-1]) / 2 + run.noise[1:, 0])
    # The first steps also hold a part of the noise before the start. A year's noise is 16 ZJ.
    gaps = (run.heat_content[1:] - ZETTAJOULES * np.cumsum(flux))[10:]
    assert np.ptp(gaps) < 0.1
    if order is None:
        rest = 0.2 * ZETTAJOULES * 8 * run.global_mean
        np.testing.assert_allclose(
            run.heat_by_layer.sum(axis=1) + rest, run.heat_content, atol=1e-8
        )
    yearly = np.reshape(run.noise[1:], (20, 100, 2)).mean(axis=1)
    np.testing.assert_allclose(run.annual().noise, yearly, atol=1e-12)
    assert 0.5 < yearly[:, 1].std() < 1.5


@pytest.mark.slow
def test_the_assessed_gains_determine_the_timescales_and_predict_the_yearly_heat(real_data):
    fit = layers.fitted()
    assert (layers.variance_left(fit) < 0.25).all()
    # The errors of the three gains themselves.
    np.testing.assert_array_less(layers.yearly_errors(fit, real_data), [48, 21, 10])
    assert any("fed from the surface" in note for note in fit.notes)
    assert fit.plot(panel="heat_content.data").get_xticklabels()[2].get_text() == "below 2000 m"
