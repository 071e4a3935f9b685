"""The examples that train a model through a solve. They run in float32, as for a new user."""

import jax
import numpy as np
import pytest

from examples import bilevel, cluster, constrained_layer, learned_control

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def test_the_constrained_layer_learns_and_is_feasible():
    layer, alone = constrained_layer.main(steps=120).values()
    assert layer["last error"] < min(layer["first error"] / 2, alone["last error"])
    assert layer["violation"] < 1e-4 and alone["violation"] > 0.05


def test_tuned_penalties_find_the_features_that_matter():
    found = bilevel.main()
    assert found["all solved"] and found["tuned"] < 0.85 * found["single"]
    assert np.median(found["penalties"][4:]) > 30 * found["penalties"][:4].max()


def test_the_controller_recovers_the_true_cost_with_warm_starts():
    found = learned_control.main()
    np.testing.assert_allclose(found["weights"], learned_control.TRUE_WEIGHTS, rtol=0.05)
    first, later = found["first"], found["later"]
    assert first.success and np.all(later.success) and later.success.size >= 60
    assert found["report"].agrees and found["at limit"] >= 10
    assert np.mean(later.steps) < first.steps / 2


def test_the_cluster_gives_its_force_field_back():
    report, found = cluster.main()
    assert report.agrees and found.success
    np.testing.assert_allclose(found.x, cluster.TRUE_STEEPNESS, rtol=1e-3)
