"""The hand-written factorisations and the saddle-point solver against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix
from jaxopt_lab.linalg.interface import Saddle

generators = st.integers(0, 2**31).map(np.random.default_rng)


@jax.jit
def factorise(a, b):
    symmetric = a + a.T
    solutions = dense.lu(a).solve(b), dense.cholesky(a @ a.T).solve(b)
    return *solutions, dense.is_positive_definite(symmetric), *dense.eigh(symmetric)


@pytest.mark.parametrize("size", [1, 5, dense.SMALL + 1, dense.SMALL_CHOLESKY + 1])
@given(rng=generators, lift=st.sampled_from([0.0, 10.0]))
def test_factorisations(size, rng, lift):
    a, b = rng.normal(size=(size, size)) + lift * np.eye(size), rng.normal(size=size)
    by_lu, by_cholesky, positive, values, vectors = factorise(a, b)
    rounding = 1e-13 * np.linalg.cond(a)
    assert_allclose(a @ by_lu, b, atol=rounding)
    assert_allclose(a @ a.T @ by_cholesky, b, atol=rounding * np.linalg.cond(a))
    assert positive == (np.linalg.eigvalsh(a + a.T).min() > 0)
    assert_allclose((vectors * values) @ vectors.T, a + a.T, atol=1e-12)
    assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-13)


@jax.jit
def solve_saddle(system, top, bottom):
    factor = DenseAlgebra().factor(system)
    return *factor.solve(system, top, bottom), factor.has_minimum


@pytest.mark.parametrize("size", [5, 20])
@given(rng=generators, least=st.sampled_from([-0.5, 0.5]), units=st.sampled_from([1e-6, 1.0, 1e6]))
def test_saddle_with_a_repeated_and_a_rescaled_row(size, rng, least, units):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    # Curvature is negative across the rows, and `least` is the smallest along them.
    hessian = (basis * np.r_[-3.0, -1.0, least, rng.uniform(1, 5, size - 3)]) @ basis.T
    rows = np.stack([basis[:, 0], units * basis[:, 1], basis[:, 0]])
    dx, y = rng.normal(size=size), rng.normal(size=3) / [1, units, 1]
    matrices = DenseMatrix(hessian), np.zeros(size), DenseMatrix(rows)
    system = Saddle(*matrices, np.zeros(3), np.ones(size, bool))
    found, multipliers, has_minimum = solve_saddle(system, hessian @ dx + y @ rows, rows @ dx)
    assert has_minimum == (least > 0)
    assert_allclose(found, dx, atol=1e-8)
    assert_allclose(multipliers @ rows, y @ rows, atol=1e-8)


def test_derivatives_in_an_odd_number_of_many_directions():
    a = np.random.default_rng(0).normal(size=(20, 33))
    x, algebra = np.linspace(-1, 1, 33), DenseAlgebra()
    waves = lambda x: jax.numpy.sin(a @ x)
    both = lambda x: (algebra.jacobian(waves, x, 20), algebra.hessian(lambda x: waves(x).sum(), x))
    jacobian, hessian = jax.jit(both)(x)
    assert_allclose(jacobian.array, np.cos(a @ x)[:, None] * a, atol=1e-12)
    assert_allclose(hessian.array, -(a.T * np.sin(a @ x)) @ a, atol=1e-12)
