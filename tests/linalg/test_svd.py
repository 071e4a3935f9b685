"""The singular value decomposition on every path: short and tall, few and many columns."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxopt_lab.linalg import svd

SHAPES = [(9, 1), (5, 3), (200, 3), (40, 12), (40, 13), (300, 13), (3, 200), (15, 40), (70, 41)]


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_matrices_with_columns_that_are_zero_repeated_or_short(shape, dtype, platform, monkeypatch):
    monkeypatch.setenv("JAXOPT_LAB_ACCELERATOR", str(int(platform == "accelerator")))
    decompose, eps = jax.jit(lambda a: svd.decompose(a)), np.finfo(dtype).eps
    for seed in range(12):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=shape) / shape[0] ** 0.5
        a[:, -1] = a[:, 0] if seed % 2 else a[:, -1]
        a *= eps ** rng.uniform(0, 0.4, shape[1]) if seed % 3 == 1 else 1
        is_zero = rng.random(shape[1]) < seed % 4 / 3
        a = (a * ~is_zero).astype(dtype)
        left, values, right = map(np.asarray, decompose(a))

        assert values.size == svd.count_values(*shape)
        assert_allclose(left.T * values @ right, a, atol=100 * eps)
        expected = np.linalg.svd(a.astype(float), compute_uv=False)
        assert_allclose(np.sort(values)[::-1][: expected.size], expected, atol=100 * eps)
        assert np.all(right[values > 0][:, is_zero] == 0)
        clear = values > 1000 * eps * values.max()
        for vectors in (left[clear], right[clear]):
            assert_allclose(vectors @ vectors.T, np.eye(clear.sum()), atol=10 * eps**0.5)


def test_tall_columns_that_share_no_row_are_not_mixed():
    a = np.kron(np.diag([1, 1e-12]), np.random.default_rng(0).normal(size=(100, 2)))
    left, values, _ = svd.decompose(jax.numpy.asarray(a))
    assert np.all((left[:, :100] == 0).all(axis=1) ^ (left[:, 100:] == 0).all(axis=1))
    assert_allclose(np.sort(values)[:2] * 1e12, np.sort(values)[2:])
