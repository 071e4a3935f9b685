import jax
import numpy as np
import pytest

from examples import pendulum


@pytest.mark.slow
def test_the_plan_swings_the_pendulum_up():
    solution, many, gradient = pendulum.main()
    assert solution.success and many.success.all()
    torque, state = np.asarray(solution.x["torque"]), (0.0, 0.0)
    for value in torque:
        state = pendulum.advance(*state, value, sin=np.sin)
    np.testing.assert_allclose(state, [np.pi, 0], atol=1e-5)
    np.testing.assert_allclose(np.abs(torque).max(), 0.55, atol=1e-6)
    # A stronger motor never needs more energy.
    assert np.all(np.diff(many.fun) < 1e-7) and abs(gradient) > 1e-3


def test_no_start_trades_the_objective_for_the_violation_without_end():
    starts = np.random.default_rng(0).uniform([-0.2, 0.08], [-0.1, 0.14], (64, 2))
    found = jax.jit(jax.vmap(lambda start: pendulum.swing_up(0.8, start)))(starts)
    assert found.success.all() and found.steps.max() < 200
