"""Slips that users make get a warning or an error that names them."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jebm
from jebm.models.plausibility import warn_of_albedo

SPACE, GRID = jebm.Legendre(2), jebm.TimeGrid(1, 2)


def small(**parts):
    return jebm.ZonalEBM(modes=2, **parts)


@pytest.mark.parametrize(
    ("parts", "initial", "message"),
    [
        ({}, 288, "initial is 288, which looks like kelvin"),
        ({"albedo": jebm.StepAlbedo(Tf=263)}, 15, "albedo.Tf is 263"),
        ({"heat_capacity": 4e7}, 15, "heat_capacity looks like J"),
        ({"insolation": jebm.SeasonalInsolation()}, 15, "skips its seasons"),
    ],
)
def test_a_doubtful_run_warns_at_the_users_line(parts, initial, message):
    with pytest.warns(UserWarning, match=message) as caught:
        small(**parts).run(2, dt=1, initial=initial)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_sound_run_with_a_long_step_does_not_warn():
    assert small().run(2, dt=1, initial=15).ok


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(albedo=jebm.StepAlbedo), "albedo is the class StepAlbedo"),
        (lambda: jebm.replace(small(), {"D": jebm.StoneDiffusivity}), "D is the class"),
        (lambda: small(albedo=jebm.AnnualInsolation()), "AnnualInsolation is no albedo"),
        (lambda: small(insolation=jebm.StepAlbedo()), "StepAlbedo is no insolation"),
        (lambda: small().run(1, initial="run.nc"), "jebm.load_run"),
        (lambda: small().run(2, dt=1).temperature("65N"), "latitudes must be in numbers"),
        (lambda: jebm.save_run("run.nc", small()), "then a path; not a str"),
        (lambda: jebm.load_run("run.nc", model=jebm.ZonalEBM), "model must be like"),
        (lambda: jebm.fit_record(kernel=jebm.Exponential(5)), "kernel must be one of"),
        (lambda: jebm.plot.section(small()), "one Run, not a ZonalEBM"),
        (lambda: jebm.plot.bifurcation(small()), "one Branch"),
        (lambda: jebm.plot.sensitivity({"B": 1}), "one Sensitivity, not a dict"),
        (lambda: jebm.plot.kernel(None), "must be a kernel"),
        (lambda: jebm.plot.kernel(jebm.Exponential(5), until=-1), "until must be positive"),
    ],
)
def test_the_wrong_kind_of_thing_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("terms", "initial", "note"),
    [
        ({"source": lambda u: u * (1 - u)}, 0.0, r"calls source as f\(s\)"),
        ({"damping": jebm.Field(lambda x, t: x)}, 0.0, r"damping's Field as f\(x\)"),
        ({}, lambda x, t: x, "use jebm.History"),
        ({}, jebm.History(lambda x: x), r"the History as f\(x, t\)"),
    ],
)
def test_a_function_with_the_wrong_arguments_is_told_the_right_ones(terms, initial, note):
    with pytest.raises(TypeError, match=note):
        jebm.solve(jebm.Equation(**terms), SPACE, initial, GRID)


def test_a_fit_that_cannot_reach_its_data_says_so():
    shape = jnp.linspace(-1, 1, 20)
    result = jebm.fit({"a": 0.5}, lambda m: m["a"] * shape, jnp.full(20, 288.0), {"a": (-1, 1)})
    assert result.notes == ["a is not determined: the data allow all values between its bounds."]


def test_reprs_show_what_matters():
    assert "None" not in repr(jebm.ZonalEBM())
    assert repr(jebm.Forcing([0.5, 1.5], [1, 2])) == "Forcing(values=[1.0, 2.0]) over 0 to 2"
    with pytest.warns(UserWarning, match="not ok"):
        failed = jebm.solve(jebm.Equation(capacity=lambda s: 0.5 - s.t), SPACE, 1.0, GRID)
    assert "t from 0 to 1, 3 saved steps, blew up at t = 1" in repr(failed)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small(D=0.555, transport=jebm.BudykoTransport()), "D is ignored"),
        (lambda: small(B=2, radiation=jebm.StefanBoltzmann()), "B is ignored"),
        (lambda: jebm.Forcing([0, 1], [1, 2], aerosol_scale=1), "aerosol_scale needs"),
        (lambda: jebm.DailyInsolation(obliquity=0.41), "looks like radians"),
        (lambda: jebm.replace(jebm.AnnualMeanInsolation(), {"obliquity": 0.4}), "radians"),
        (lambda: small(albedo=lambda x, T: 30).run(2, 1), "albedo reaches 30"),
        (lambda: small(albedo=jebm.Field(lambda x: x)).run(2, 1), "albedo reaches -0.96"),
        (lambda: small(albedo=jebm.StepAlbedo(a2=0.8)).run(2, 1), "albedo reaches"),
        (lambda: small(D=lambda s: 1 + jnp.sin(s.t)).equilibrium(10.0), "as it is at t = 0"),
    ],
)
def test_a_number_that_is_ignored_or_out_of_place_is_named(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_the_defaults_and_presets_do_not_warn():
    assert small(transport=jebm.BudykoTransport(), radiation=jebm.StefanBoltzmann()).D is None
    for name in ("average-sky", "clear-sky", "reanalysis", "mountains", "currents"):
        warn_of_albedo(jebm.SphereEBM.preset(name, 0), None, None)


def test_a_year_of_another_length_has_no_yearly_equilibrium():
    model = small(insolation=lambda x, t: jebm.SeasonalInsolation()(x, t / 1.88), albedo=0.3)
    with pytest.raises(ValueError, match="does not repeat after one year"):
        model.equilibrium(dt=0.25)


def test_a_belt_of_ice_has_a_fraction_but_no_edges():
    run = jebm.ZonalEBM(modes=8).run(0.01, initial=lambda x: 40 * (x**2 - 0.3**2) - 10)
    np.testing.assert_allclose(run.ice_fraction[0], 0.3)
    with pytest.warns(UserWarning, match="a belt and not polar caps"):
        assert np.isnan(run.ice_edge).all()


@pytest.mark.slow(optimised=False)
def test_a_healthy_run_makes_no_nan():
    model = small(ice_memory=jebm.IceMemory(jebm.Gaussian(0.2, 0.1, horizon=0.4)))
    with jax.debug_nans(True):
        run = model.run(1, 0.1, initial=model.run(1, 0.1))
        slope = jax.grad(lambda m: m.run(1, 0.1).global_mean[-1])(model).S0
        assert np.isnan(run.solution.failure_time)
        assert run.message == "ok"
        assert np.isfinite([slope, *run.ice_edge[-1], run.net_flux[-1]]).all()


def test_a_step_in_seconds_warns_but_a_run_shorter_than_the_usual_step_does_not():
    with pytest.warns(UserWarning, match="dt is 86400, so the whole run is one step"):
        jebm.GlobalEBM().run(1, dt=86400)
    with warnings.catch_warnings(action="error"):
        jebm.GlobalEBM().run(0.005)


def test_a_scenarios_name_as_a_forcing_points_to_the_embedded_ones():
    with pytest.raises(ValueError, match="embedded_forcing"):
        jebm.GlobalEBM(forcing="ssp245")


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda: jebm.replace(small(), B=2), r'replace\(model, \{"B": value\}\)'),
        (lambda: small(Tf=-2), r"ZonalEBM has no argument 'Tf'; .*StepAlbedo\(Tf="),
        (lambda: jebm.GlobalEBM(water_depth=50), r"heat_capacity=0.1325 \* depth"),
        (lambda: jebm.SphereEBM(1, forcings=4), "did you mean 'forcing'"),
    ],
)
def test_an_unknown_keyword_says_what_to_write(slip, hint):
    with pytest.raises(TypeError, match=hint):
        slip()


class Branching(jebm.AbstractProcess):
    def heating(self, s):
        return 1.0 if s.t > 1 else 0.0


@pytest.mark.parametrize(
    "slip",
    [
        lambda: jebm.GlobalEBM(forcing=lambda t: np.sin(t)).run(1),
        lambda: small(albedo=lambda x, T: 0.6 if T.mean() < -10 else 0.3).run(1),
        lambda: jebm.GlobalEBM(processes={"own": Branching()}).run(1),
        lambda: jebm.GlobalEBM(processes={"own": Branching()}).equilibrium(),
        lambda: jebm.fit({"a": 1.0}, lambda m: np.exp(m["a"]) * np.ones(3), np.ones(3), ["a"]),
        lambda: jebm.sensitivity(jebm.GlobalEBM(), lambda m: float(m.B)),
    ],
)
def test_code_that_cannot_be_traced_is_told_once_what_to_write(slip):
    with pytest.raises(TypeError) as caught:
        slip()
    assert sum("jnp.where" in note for note in caught.value.__notes__) == 1


@pytest.mark.parametrize(
    ("equation", "method", "advice"),
    [
        (jebm.Equation(source=lambda s: -9 * s.u), jebm.ImplicitEuler(), "larger max_iterations"),
        (jebm.Equation(source=lambda s: jnp.cos(40 * s.t)), jebm.SpaceTime(2), "higher degree"),
        (
            eqx.tree_at(lambda e: e.diffusivity, jebm.Equation(), jnp.array(-1.0)),
            None,
            "Equation's diffusivity must be finite and not negative",
        ),
    ],
)
def test_a_failed_run_warns_once_with_advice_that_fits(equation, method, advice):
    with pytest.warns(UserWarning, match=advice) as caught:
        assert not jebm.solve(equation, SPACE, 1.0, GRID, method).ok
    assert [warning.filename for warning in caught] == [__file__]


def waves(offset):
    """A kernel whose mass is four times the offset."""
    return jebm.Kernel(lambda lag: jnp.cos(np.pi * lag / 2) + offset, horizon=4)


class Cancelling(jebm.AbstractKernel):
    def density(self, lag):
        return (1 - lag) * jnp.exp(-lag)

    def whole_mass(self):
        return 0.1 + 0.2 - 0.3


@pytest.mark.parametrize(
    "call",
    [
        lambda: jebm.OceanMemory(waves(0), 0.7),
        # The quadrature leaves far more than rounding of a jump.
        lambda: jebm.IceMemory(jebm.Kernel(lambda x: jnp.where(x < 0.7, 23.0, -7.0), horizon=3)),
        lambda: Cancelling().normalized(),
        lambda: jebm.convolve(jebm.Exponential(1, 0).normalized(), [1, 2], 1),
        lambda: jebm.GlobalEBM(ocean_memory=jebm.OceanMemory(jebm.Exponential(1, 0), 1)).run(2, 1),
    ],
)
def test_a_kernel_without_mass_cannot_be_normalised(call):
    with pytest.raises(ValueError, match="its mass is zero"):
        call()


def test_under_a_trace_only_the_member_without_mass_fails():
    def solution(offset):
        # The memory is only compared, so a NaN in it would not reach u.
        equation = jebm.Equation(source=lambda s: s.memory > 0, memory=waves(offset).normalized())
        return jebm.solve(equation, SPACE, 1.0, GRID)

    batch = jax.jit(jax.vmap(solution))(jnp.array([0, 1e-5, -0.5]))
    assert batch.ok.tolist() == [False, True, True]
    np.testing.assert_allclose(batch.memory_coefficients[1:, 0, 0], 1)


class Turning(jebm.AbstractProcess):
    factor: jax.Array

    def heating(self, s):
        return (self.factor * self.factor).real

    def fields(self, s):
        return {"angle": 0.0}

    def tendencies(self, s):
        return {"angle": self.factor}


class Spiral(jebm.AbstractKernel):
    def density(self, lag):
        return jnp.exp(1j * lag)


class ComplexLoad:
    def load(self, space, s):
        return space.load(1j * s.u)


def solved(initial=1.0, **terms):
    return jebm.solve(jebm.Equation(**terms), SPACE, initial, GRID)


@pytest.mark.parametrize(
    "call",
    [
        lambda: solved(source=lambda s: 1j * s.u),
        lambda: solved(source=ComplexLoad()),
        lambda: solved(capacity=jebm.Field(lambda x: 1 + 1j * x)),
        lambda: solved(lambda x: 1j * x),
        lambda: solved(jebm.History(lambda x, t: 1j * x)),
        lambda: solved(memory=jebm.Kernel(lambda lag: 1j * lag, horizon=1)),
        lambda: solved(memory=Spiral(horizon=1)),
        lambda: jax.jit(lambda damping: solved(damping=damping).ok)(1j),
        lambda: small(albedo=lambda x, T: 0.3 + 0j * T).run(2, 1),
        lambda: small(forcing=lambda t: jnp.exp(1j * t)).run(2, 1),
        lambda: small(forcing=pd.Series([1j, 2j], [2000, 2001])),
        lambda: small(processes={"own": Turning(jnp.array(1j))}).run(2, 1),
        lambda: small(noise=jebm.WhiteNoise(1, lambda x: 1j * x)).run(2, 1, key=jax.random.key(0)),
    ],
)
def test_no_imaginary_part_is_dropped(call):
    with pytest.raises(ValueError, match="must be real, but is complex"):
        call()


def test_a_part_may_hold_complex_numbers():
    assert Turning(jnp.array(2j)).heating(None) == -4
