import numpy as np

from examples import pendulum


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
