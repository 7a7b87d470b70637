import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order
from scipy.integrate import solve_ivp

import jebm

LATITUDES = np.linspace(-80, 80, 9)
X = np.sin(np.radians(LATITUDES))


def absorbed(x):
    return 1365.2 / 4 * 0.7 * (1 - 0.48 * (1.5 * x**2 - 0.5))


def test_stefan_boltzmann_cools_a_thin_surface_without_instability():
    model = jebm.ZonalEBM(
        albedo=0.3, radiation=jebm.StefanBoltzmann(0.6), heat_capacity=0.005, modes=1
    )
    expected = (1365.2 / 4 * 0.7 / (0.6 * 5.670374419e-8)) ** 0.25 - 273.15
    np.testing.assert_allclose(model.run(1).global_mean[-1], expected)
    assert (model.A, model.B) == (None, None)


def test_budyko_transport_has_its_closed_form():
    model = jebm.ZonalEBM(albedo=0.3, transport=jebm.BudykoTransport(3.8), modes=4)
    mean = (1365.2 / 4 * 0.7 - 210) / 2
    expected = (absorbed(X) - 210 + 3.8 * mean) / 5.8
    np.testing.assert_allclose(model.run(30).temperature(LATITUDES)[-1], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("part", "diffusivity"),
    [
        (jebm.StoneDiffusivity, lambda T, slope: 0.555 * np.abs(slope) / 40),
        (jebm.ExponentialDiffusivity, lambda T, slope: 0.555 * np.exp(0.01 * T)),
    ],
)
def test_nonlinear_diffusion_matches_finite_volumes_at_the_default_step(part, diffusivity):
    edges = np.radians(np.linspace(-90, 90, 181))
    centers, width = (edges[1:] + edges[:-1]) / 2, np.radians(1)

    def rate(_, T):
        slope = np.diff(T) / width
        flux = np.pad(diffusivity((T[1:] + T[:-1]) / 2, slope) * slope * np.cos(edges[1:-1]), 1)
        return (
            np.diff(flux) / np.diff(np.sin(edges)) + absorbed(np.sin(centers)) - 210 - 2 * T
        ) / 1.325

    start = 12 - 40 * (1.5 * np.sin(centers) ** 2 - 0.5)
    peer = solve_ivp(rate, (0, 3), start, "LSODA", rtol=1e-7, lband=1, uband=1).y[:, -1]
    ours = jebm.ZonalEBM(albedo=0.3, D=part()).run(3).temperature(np.degrees(centers))[-1]
    np.testing.assert_allclose(ours, peer, atol=0.15)
    assert np.abs(ours - peer).mean() < 0.02


def test_a_remembering_capacity_keeps_second_order():
    memory = jebm.IceMemory(jebm.Exponential(0.5))
    model = jebm.ZonalEBM(
        albedo=0.45, heat_capacity=jebm.IceHeatCapacity(3, 1), ice_memory=memory, modes=1
    )

    def rate(_, state):
        T, seen = state
        return [
            (1365.2 / 4 * 0.55 - 210 - 2 * T) / (2 + np.tanh((seen + 10) / 4)),
            (T - seen) / 0.5,
        ]

    peer = solve_ivp(rate, (0, 3), [0, 0], rtol=1e-12, atol=1e-12).y[0, -1]
    errors = [abs(model.run(3, dt, initial=0).global_mean[-1] - peer) for dt in (0.01, 0.005)]
    assert_order(errors, 2)
    assert errors[-1] < 1e-4


class Greenhouse(eqx.Module):
    slope: float

    def __call__(self, x, T):
        return 210 + self.slope * T + 0.005 * T**2


@pytest.mark.slow(optimised=False)
def test_gradients_reach_every_part_and_the_users_own():
    model = jebm.ZonalEBM(
        albedo=jebm.SmoothAlbedo(),
        radiation=Greenhouse(2.0),
        D=jebm.StoneDiffusivity(),
        heat_capacity=jebm.IceHeatCapacity(),
        forcing=jebm.CO2Forcing(400),
        modes=8,
    )
    paths = ["radiation.slope", "D.D0", "D.exponent", "heat_capacity.ice", "forcing.concentration"]
    assert_gradients_agree(model, lambda m: m.run(10).temperature(60.0)[-1], paths)


def test_a_field_is_a_function_of_position_as_forcing_and_as_albedo():
    fields = {"forcing": jebm.Field(lambda x: 3 * x), "albedo": jebm.Field(lambda x: 0.3 + 0.1 * x)}
    plain = {"forcing": lambda x, t: 3 * x, "albedo": lambda x, T: 0.3 + 0.1 * x}
    np.testing.assert_allclose(
        *(jebm.ZonalEBM(**parts, modes=3).run(2).temperature(45) for parts in (fields, plain))
    )


@pytest.mark.slow(optimised=False)
def test_concentrations_become_forcing():
    series = jebm.CO2Forcing([280, 840], time=[2000, 2100])
    ramp = jebm.CO2Forcing(lambda t: 280 * 2 ** (t / 70))
    np.testing.assert_allclose([jebm.CO2Forcing(560)(3), series(2050), ramp(70)], 5.35 * np.log(2))
    runs = [jebm.ZonalEBM(forcing=f, modes=4).run(5).global_mean for f in (ramp, lambda t: ramp(t))]
    np.testing.assert_allclose(*runs)


def test_the_net_flux_warms_the_surface_and_the_deep_ocean():
    ocean = jebm.OceanMemory(jebm.Exponential(20.0), 0.7, efficacy=1.4)
    run = jebm.ZonalEBM(albedo=0.3, forcing=4, ocean_memory=ocean, modes=4).run(10, dt=0.001)
    heat = 1.325 * run.global_mean + 0.7 * 20 * run.solution.memory_coefficients["ocean"][:, 0]
    np.testing.assert_allclose(jnp.trapezoid(run.net_flux, run.time), heat[-1] - heat[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jebm.ZonalEBM(B=1.5, radiation=jebm.StefanBoltzmann()),
            "takes the place of A and B",
        ),
        (
            lambda: jebm.replace(jebm.ZonalEBM(), {"transport": jebm.BudykoTransport()}),
            "place of D",
        ),
        (lambda: jebm.ZonalEBM(B=lambda s: s.u), "number or a jebm.Field"),
        (
            lambda: jebm.ZonalEBM(noise=jebm.WhiteNoise(1)).run(
                1, method=jebm.SpaceTime(3), key=jax.random.key(0)
            ),
            "cannot handle noise",
        ),
        (lambda: jebm.CO2Forcing(-1), "concentration must be positive"),
        (lambda: jebm.CO2Forcing([280, 300]), "needs its years"),
        (lambda: jebm.ZonalEBM(noise=jebm.WhiteNoise(1)).run(1), "needs key"),
        (lambda: jebm.ZonalEBM().run(1, key=jax.random.key(0)), "takes no key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
