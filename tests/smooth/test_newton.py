"""Newton's step and the ways to mend it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from smooth.shared import SIZE, definite, flat, indefinite, name, seeds, visit, walk

from jaxopt_lab import parts
from jaxopt_lab.extend import Quadratic
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra

REPAIRS = FLIP, SHIFT, CHOLESKY, CG = (
    parts.FlipEigenvalues(),
    parts.ShiftDiagonal(),
    parts.ModifiedCholesky(),
    parts.TruncatedCG(),
)


@jax.jit(static_argnums=0)
def solve(repair, matrix, g, accuracy=1e-12):
    by_products = MatrixFreeAlgebra().hessian(lambda x: x @ matrix @ x / 2, g)
    hessian = by_products if repair.matrix_free else DenseMatrix(matrix)
    return repair.solve(Quadratic.of(g, hessian, accuracy))


def added_diagonal(repair, rng):
    matrix, g = indefinite(rng), rng.normal(size=SIZE)
    step = np.asarray(solve(repair, matrix, g))
    return matrix, -(g + matrix @ step) / step


@pytest.mark.parametrize("repair", REPAIRS, ids=name)
@given(seeds)
def test_keeps_a_definite_hessian_and_descends_with_any_other(repair, rng):
    matrix, g = definite(rng), rng.normal(size=SIZE)
    assert_allclose(solve(repair, matrix, g), -np.linalg.solve(matrix, g), atol=1e-10)
    assert solve(repair, indefinite(rng), g) @ g < 0


@given(seeds)
def test_flip_takes_the_magnitudes_of_the_eigenvalues_at_a_unit_diagonal(rng):
    matrix, g = indefinite(rng), rng.normal(size=SIZE)
    scale = np.abs(np.diag(matrix)) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    right = -scale * (vectors / np.abs(values) @ vectors.T @ (scale * g))
    assert_allclose(solve(FLIP, matrix, g), right, rtol=1e-7)


@given(seeds)
def test_shift_adds_a_moderate_multiple_of_the_identity(rng):
    matrix, added = added_diagonal(SHIFT, rng)
    assert_allclose(added, added[0], rtol=1e-6)
    assert 1 < added[0] / -np.linalg.eigvalsh(matrix)[0] <= 4


@given(seeds)
def test_modified_cholesky_adds_a_bounded_diagonal_that_makes_it_definite(rng):
    matrix, added = added_diagonal(CHOLESKY, rng)
    assert np.all(added > -1e-7) and added.max() <= SIZE**2 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix + np.diag(added))[0] > 0


def test_newton_cg_solves_only_as_exactly_as_it_is_asked_to():
    matrix, g = definite(np.random.default_rng(0)), np.ones(SIZE)
    residual = np.linalg.norm(matrix @ solve(CG, matrix, g, 0.3) + g) / np.linalg.norm(g)
    assert 1e-3 < residual <= 0.3


@pytest.mark.parametrize("length, factor", [(1.0, 0.5), (0.5, 2.0)])
def test_marquardt_relaxes_its_damping_only_after_a_whole_step(length, factor):
    matrix = definite(np.random.default_rng(0))
    at, steps = marquardt(matrix, length)
    damping = -(at.gradient + steps @ matrix) / steps
    first = np.linalg.norm(at.gradient[0])
    assert_allclose(damping, np.outer(first * factor ** np.arange(4), np.ones(SIZE)))


@jax.jit
def marquardt(matrix, length):
    problem = flat(lambda x: x @ matrix @ x / 2)
    return walk(parts.Marquardt(subproblem=SHIFT), problem, jnp.ones(SIZE), 3, lambda *_: length)


def test_goldstein_price_is_newton_by_differences_or_else_the_gradient():
    @jax.jit
    def propose(matrix):
        problem, direction = flat(lambda x: x @ matrix @ x / 2), parts.GoldsteinPrice()
        at = visit(problem, jnp.ones(SIZE))
        return direction.propose(problem, at, direction.init(problem, at)), at.gradient

    matrix = definite(np.random.default_rng(0))
    proposal, _ = propose(matrix)
    assert_allclose(proposal.step, -1, rtol=1e-8)
    assert proposal.evaluations == SIZE
    proposal, g = propose(-matrix)
    assert_allclose(proposal.step, -g / np.linalg.norm(g))
