"""A plain call takes a run in legs of one program, and gives what a traced call gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import CompileCounter
from own_processes import DeepLayer

import jebm
from jebm.solver import legs

YEARS = np.arange(-1, 40) + 0.37
ROUGH = jebm.Forcing(YEARS, np.random.default_rng(0).normal(size=len(YEARS)))
SMALL = {"modes": 6, "albedo": jebm.SmoothAlbedo()}


def remembering(horizon):
    return jebm.IceMemory(jebm.Gaussian(horizon / 2, horizon / 5, horizon=horizon))


@pytest.fixture
def short_legs(monkeypatch):
    monkeypatch.setattr(legs, "_USUAL_STEPS", 48)


def assert_same(plain, traced):
    assert jax.tree.structure(plain) == jax.tree.structure(traced)
    for ours, theirs in zip(*map(jax.tree.leaves, (plain, traced)), strict=True):
        assert isinstance(ours, jax.Array)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


CASES = {
    "forcing between steps": (jebm.ZonalEBM(forcing=ROUGH, **SMALL), {"start": 0.0}),
    "both memories": (
        jebm.ZonalEBM(
            ice_memory=remembering(3.0),
            ocean_memory=jebm.OceanMemory(jebm.Exponential([2.0, 9.0]), 0.7),
            **SMALL,
        ),
        {"save_every": 7},
    ),
    "a field and noise": (
        jebm.GlobalEBM(processes={"deep": DeepLayer(0.7, 9.0)}, noise=jebm.WhiteNoise(1.0)),
        {"key": jax.random.key(0), "start": 3.0},
    ),
    "a long history": (
        jebm.ZonalEBM(ice_memory=remembering(45.0), **SMALL),
        {"initial": jebm.History(lambda x, t: 12 - 30 * x**2 + jnp.sin(t)), "years": 101.3},
    ),
    "heavy steps": (
        jebm.ZonalEBM(D=jebm.ExponentialDiffusivity(), ice_memory=remembering(1.0), **SMALL),
        {"method": jebm.Theta(), "save_every": 200},
    ),
    "a sphere": (jebm.SphereEBM(1), {}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (i > 1)) for i, n in enumerate(CASES)]
)
def test_legs_give_the_unbroken_run_with_all_that_continues_it(name, short_legs):
    model, options = CASES[name]

    def run(model):
        return model.run(**({"years": 13.1, "dt": 0.1} | options)).solution

    assert_same(run(model), jax.jit(run)(model))


def test_a_new_length_or_a_retyped_lambda_compiles_nothing(short_legs):
    def means(years, level, **options):
        model = jebm.GlobalEBM(B=2, heat_capacity=4, forcing=lambda t: level + 0 * t)
        run = model.run(years, **options)
        return np.asarray(run.time), np.asarray(run.global_mean)

    means(1, 1.0)
    with CompileCounter() as counter:
        for years, start in ((0.01, 0), (0.48, 0), (0.49, 1850), (3.07, 1850.3)):
            time, found = means(years, 3.0, start=start, save_every=5)
            exact = 1.5 * (1 - np.exp((start - time) / 2))
            np.testing.assert_allclose(found, exact, atol=1.5 * (0.01 / 2) ** 2)
    assert counter.count == 0


@pytest.mark.filterwarnings("ignore:The run is not ok")
@pytest.mark.parametrize("end", [0.3, 1.5])
def test_only_a_failure_within_the_run_counts(end, short_legs):
    equation = jebm.Equation(source=lambda s: jnp.sqrt(1.002 - s.t))
    solution = jebm.solve(equation, jebm.Legendre(1), 0.0, jebm.TimeGrid(end, round(100 * end)))
    np.testing.assert_allclose(solution.failure_time, 1.01 if end > 1 else np.nan)
    assert jebm.solve(equation, jebm.Legendre(1), 0.0, jebm.TimeGrid(1, 100)).ok


def test_a_short_run_with_a_vast_horizon_allocates_no_row_for_every_lag(monkeypatch):
    """A leg would hold 160 MB for each of several arrays."""
    monkeypatch.setattr(legs, "_start", None)
    equation = jebm.Equation(source=lambda s: s.memory, memory=jebm.Delay(1.0, horizon=2000))
    solution = jebm.solve(equation, jebm.Legendre(100), 1.0, jebm.TimeGrid(0.1, 10))
    np.testing.assert_allclose(solution.coefficients[-1, 0], 1.1)


class Counting(jebm.AbstractProcess):
    """Its rows count the steps, which would start again in each leg."""

    def heating(self, s):
        return 0.0 if s.row is None else s.row

    def prepare(self, space, schedule):
        return self, jnp.arange(len(schedule.times), dtype=float)


def test_a_users_own_rows_are_prepared_for_the_whole_run(short_legs):
    model = jebm.GlobalEBM(B=0, heat_capacity=1, processes={"counting": Counting()})
    run = model.run(100, 1, method=jebm.Theta())
    np.testing.assert_allclose(run.global_mean[-1], sum(range(100)))


def test_a_long_run_reports_its_progress_and_can_be_interrupted(short_legs, monkeypatch):
    seen = []

    def update(bar, steps):
        seen.append(steps)
        if len(seen) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", update)
    with pytest.raises(KeyboardInterrupt):
        jebm.GlobalEBM().run(100)
    assert seen == [48] * 3
