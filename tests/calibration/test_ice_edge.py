"""The ice memory inside a seasonal model, against the observed ice edge."""

import pytest


@pytest.mark.slow
def test_memory_lets_the_model_follow_the_edge_and_keep_its_seasons(real_data):
    from experiments.fits import ice_edge

    fit = ice_edge.calibrated(real_data, "exponential")
    assert fit.converged
    assert fit.rmse["ice_edge"] < 0.5
    assert fit.rmse["zonal"] < 4.5
    assert fit.result.interval()["ice_memory.weight"][0] > 0.8
