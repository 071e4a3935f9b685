"""The examples of least squares and equations, run as a user would run them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import hardening, matrix_completion, ode_parameters, sensitivities

pytestmark = pytest.mark.slow


def test_hardening():
    fits, curve, spreads = hardening.main(repeats=50)
    for name, (_, c, n) in hardening.SAMPLES.items():
        assert fits[name].success, fits[name]
        assert_allclose(fits[name].params["C"], c, rtol=0.03)
        assert_allclose(fits[name].params["n"], n, rtol=0.1)
    assert curve.success, curve
    assert_allclose(curve.params, 1271 * hardening.KNOTS**0.1186, rtol=0.05)
    for error, published in hardening.SPREADS.items():
        assert spreads[error].success.mean() >= 0.95
        ratios = np.array(jax.tree.leaves(spreads[error].std)) / published
        assert np.all((ratios > 0.5) & (ratios < 3)), (error, ratios)
    assert_allclose(spreads[0.01].std["C"], fits["1.1"].stderr["C"], rtol=0.3)


def test_sensitivities():
    slopes, design, areas = sensitivities.main()
    assert slopes.keys() == {"steady", "transient", "coupled"}
    for ways in slopes.values():
        assert np.all(ways["direct"] < 0), "More material helps everywhere."
        assert_allclose(ways["adjoint"], ways["direct"], rtol=1e-11)
        assert_allclose(ways["differences"], ways["direct"], rtol=1e-7)
    assert design.success
    assert design.fun < 0.95 * sensitivities.analyse(sensitivities.steady, np.ones(8))[0]
    # At the optimum, material is worth the same wherever it goes.
    worth = sensitivities.three_ways(sensitivities.steady, areas)["differences"]
    assert_allclose(worth, worth.mean(), rtol=1e-4)


def test_ode_parameters():
    found = ode_parameters.main()
    assert found.success
    for name, truth in ode_parameters.TRUTH.items():
        miss, stderr = np.asarray(found.params[name]) - truth, np.asarray(found.stderr[name])
        assert np.all((np.abs(miss) < 3 * stderr) & (stderr < 0.1 * np.asarray(truth))), name


def test_matrix_completion():
    solution, error = matrix_completion.main()
    assert solution.success and error < matrix_completion.NOISE
