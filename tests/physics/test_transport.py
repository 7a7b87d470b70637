"""Moist diffusion beside climlab's."""

import pytest


@pytest.mark.slow
def test_the_moist_equilibrium_and_its_transport_are_climlabs():
    pytest.importorskip("climlab")
    from experiments.comparisons.moist import climlab_errors

    kelvins, petawatts, _ = climlab_errors(180, 360)
    assert kelvins < 0.05
    assert petawatts < 0.02
