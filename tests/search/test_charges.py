"""The example of charges in a disc."""

import numpy as np
import pytest

from examples import charges


@pytest.mark.slow
def test_charges_settle_in_distinct_equilibria():
    minima = charges.main()
    energies = [float(minimum.fun) for minimum in minima]
    assert len(minima) >= 3 and np.all(np.diff(energies) > 1e-6)
    for minimum in minima:
        points = np.asarray(minimum.x)
        gaps = points[:, None] - points
        distances = np.linalg.norm(gaps, axis=2) + np.eye(27)
        forces = np.sum(gaps / distances[..., None] ** 3, axis=1)
        on_rim = np.linalg.norm(points, axis=1) > 1 - 1e-6
        outward = np.sum(forces * points, axis=1) * on_rim
        assert np.all(np.linalg.norm(points, axis=1) <= 1 + 1e-8) and np.all(outward >= 0)
        np.testing.assert_allclose(forces, outward[:, None] * points, atol=1e-5)
