"""Saddle-point systems by products alone, and the constrained path that forms no matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxopt_lab as jl
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.krylov import solve_symmetric
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra

N, M = 40, 10


@jax.jit
def solve(hessian, jacobian, rhs):
    algebra, x = MatrixFreeAlgebra(), jnp.zeros(N)
    blocks = algebra.hessian(lambda x: x @ hessian @ x / 2, x), algebra.jacobian(jacobian.dot, x, M)
    system = Saddle(blocks[0], x, blocks[1], jnp.zeros(M), jnp.ones(N, bool))
    return jnp.concatenate(algebra.factor(system).solve(system, rhs[:N], rhs[N:]))


@example(1120, 5, 1e-8)
@given(st.integers(0, 10**6), st.sampled_from([0, 2, 5]), st.sampled_from([1e-8, 1.0, 1e8]))
def test_the_solution_survives_mixed_units(seed, decades, cost):
    rng = np.random.default_rng(seed)
    hessian = 3 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)
    jacobian = np.eye(M, N) + 0.3 * rng.normal(size=(M, N)) * (rng.random((M, N)) < 0.1)
    whole, rhs = np.block([[hessian, jacobian.T], [jacobian, np.zeros((M, M))]]), rng.random(N + M)
    units = 10 ** rng.uniform(-decades, decades, N + M) * np.sqrt(cost)
    scaled = units[:, None] * whole * units
    found = solve(scaled[:N, :N], scaled[N:, :N], units * rhs)
    np.testing.assert_allclose(units * found, np.linalg.solve(whole, rhs), atol=1e-8)


def test_singular_and_undefined_systems():
    run = jax.jit(lambda diagonal, rhs: solve_symmetric(lambda v: diagonal * v, rhs, rhs**0))
    diagonal, ones = np.array([0.0, -1.0, 2.0, 0.5]), np.ones(4)
    np.testing.assert_allclose(run(diagonal, diagonal), [0, 1, 1, 1], atol=1e-12)
    contradictory = run(diagonal, ones)
    np.testing.assert_allclose(contradictory[1:], 1 / diagonal[1:], atol=1e-9)
    np.testing.assert_array_equal(run(diagonal, 0 * ones), 0)
    assert np.isnan(run(diagonal, np.nan * ones)).all()


@pytest.mark.slow
def test_a_problem_with_no_pattern_is_solved_and_differentiated():
    """The nearest point to `target` whose lowest frequencies vanish, within a ball."""
    size, kept = 4096, 20
    target = np.cos(np.arange(size) ** 2.0)
    low = lambda x: jnp.fft.rfft(x, norm="ortho")[:kept].real

    def probe(radius):
        found = jl.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            np.zeros(size),
            eq=low,
            ineq=lambda x: radius**2 - x @ x,
            solver=jl.AugmentedLagrangian(),
        )
        return found.x @ target, found

    both = jax.jit(jax.value_and_grad(probe, has_aux=True)).trace(10.0)
    (_, found), slope = both.lower().compile()(10.0)
    rows = np.cos(2 * np.pi * np.outer(np.arange(kept), np.arange(size)) / size)
    rest = target - rows.T @ np.linalg.lstsq(rows.T, target)[0]
    assert found.success
    np.testing.assert_allclose(found.x, 10 * rest / np.linalg.norm(rest), atol=1e-7)
    np.testing.assert_allclose(slope, np.linalg.norm(rest), rtol=1e-6)
    for_cuda = both.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in for_cuda and f"{size}x{size}" not in for_cuda
