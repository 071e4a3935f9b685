"""Problems beyond the dense limit, by sparse factorisation and by products alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lab as jl

SIDE, LENGTH = 24, 600
SOLVERS = pytest.mark.parametrize(
    "solver", [None, jl.LevenbergMarquardt(matrix_free=True)], ids=["default", "matrix-free"]
)


def bratu(u, source):
    """-Δu + 3 ∂u/∂x = source·exp(u) on the unit square, which is not symmetric."""
    wide, h = jnp.pad(u, 1), 1 / (SIDE + 1)
    around = wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]
    return (4 * u - around) / h**2 + 3 * (u - wide[:-2, 1:-1]) / h - source * jnp.exp(u)


@pytest.mark.slow
@SOLVERS
def test_a_root_and_its_adjoint(solver):
    def mean(source):
        solution = jl.root(bratu, jnp.zeros((SIDE, SIDE)), (source,), solver=solver)
        return jnp.mean(solution.x), solution

    run = jax.jit(jax.value_and_grad(mean, has_aux=True)).lower(5.0)
    assert ("callback" in run.as_text()) == (solver is None), "The default factorises on the host."
    run = run.compile()
    (_, solution), slope = run(5.0)
    assert solution.success and solution.steps <= 10, solution
    assert np.abs(jax.jit(bratu)(solution.x, 5.0)).max() < 1e-9
    assert_allclose(slope, (run(5.0001)[0][0] - run(4.9999)[0][0]) / 2e-4, rtol=1e-6)
    assert not run(20.0)[0][1].success, "There is no solution for so strong a source."


def smoothing(x, data):
    return x - data, 3 * jnp.diff(x)


@SOLVERS
def test_bounded_least_squares_and_its_gradient(solver):
    data = np.sin(np.arange(LENGTH) / 15) + np.random.default_rng(0).normal(0, 0.2, LENGTH)

    def total(data):
        solution = jl.least_squares(smoothing, jnp.ones(LENGTH), (data,), lower=0, solver=solver)
        return jnp.sum(solution.x), solution

    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(data)
    a = np.vstack([np.eye(LENGTH), 3 * np.diff(np.eye(LENGTH), axis=0)])
    right = scipy.optimize.nnls(a, np.r_[data, np.zeros(LENGTH - 1)])[0]
    assert solution.success, solution
    assert_allclose(solution.x, right, atol=1e-9)
    free = a[:, right > 0]
    slopes = free @ np.linalg.solve(free.T @ free, np.ones(free.shape[1]))
    assert_allclose(gradient, slopes[:LENGTH], atol=1e-7)
