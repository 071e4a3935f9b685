"""What `solve_qp` and `duality_gap` accept, and what they say about the rest."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from qp.planted import plant, solve

import jaxopt_lab as jl

EYE, ONES = np.eye(2), np.ones(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"q": EYE}, "q must be a vector"),
        ({"P": ONES}, "P must have the shape"),
        ({"P": [[1, 0], [0]]}, "P must be an array of real numbers"),
        ({"q": 1j * ONES}, "q must be an array of real numbers"),
        ({"G": EYE}, "G was given without h"),
        ({"b": ONES}, "b was given without A"),
        ({"A": np.eye(3), "b": 0}, "A must have one column for each"),
        ({"G": EYE, "h": np.ones(3)}, "h must be a number, or a vector"),
        ({"G": EYE, "h": sp.csr_array(EYE)}, "h must be a dense vector"),
        ({"lower": 1, "upper": 0}, "lower"),
        ({"P": sp.csr_array(EYE), "solver": jl.qp.ActiveSet()}, "needs dense matrices"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.solve_qp(**{"P": EYE, "q": ONES} | arguments)


def test_qp_solvers_refuse_functions():
    with pytest.raises(TypeError, match="solve_qp"):
        jl.minimize(lambda x: x @ x, ONES, solver=jl.qp.ActiveSet())


def test_lists_empty_blocks_and_an_unsymmetric_hessian():
    solution = jl.solve_qp([[2, 2], [0, 2]], [-3, -3], G=np.zeros((0, 2)), h=[], A=[], b=[])
    assert solution.success
    assert_allclose(solution.x, 1)


def test_sparse_matrices_and_their_derivative():
    case = plant(1, rank=3)
    P, _, G, _, A, *_ = case.data
    rows, change = BCOO.fromdense(G), np.random.default_rng(0).normal(size=G.shape)

    def answer(entries):
        stored = BCOO((entries, rows.indices), shape=G.shape)
        solution = case.data._replace(P=sp.csr_array(P), G=stored, A=A).solve()
        return solution.x, solution.success

    slope_of = jax.jit(lambda *at: jax.jvp(answer, at[:1], at[1:], has_aux=True))
    x, slope, success = slope_of(rows.data, change.ravel())
    ends = [solve("active-set", case.data._replace(G=G + t * change)).x for t in (1e-6, -1e-6)]
    assert success
    assert_allclose(x, case.x, atol=1e-6)
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, atol=1e-5)


class TestDualityGap:
    def test_closes_at_the_solution(self):
        data = plant(2, rank=3).data
        solution = solve("active-set", data)
        found = jl.qp.duality_gap(solution, **data._asdict())
        assert_allclose([found.primal, found.dual], solution.fun)
        assert max(abs(found.gap), found.primal_residual, found.dual_residual) < 1e-10

    def test_brackets_the_optimum_from_other_points(self):
        case = plant(2)
        P, q, G, h, A, b, lower, upper = case.data
        best = solve("active-set", case.data)
        # Any multipliers of the right sign are dual feasible at the Lagrangian's minimiser.
        eq, ineq, on_lower, on_upper = weights = jax.tree.map(lambda v: 1.1 * v, best.multipliers)
        x = np.linalg.solve(P, A.T @ eq - G.T @ ineq + on_lower - on_upper - q)
        found = jl.qp.duality_gap(replace(best, x=x, multipliers=weights), **case.data._asdict())
        dual = -x @ P @ x / 2 + b @ eq - h @ ineq + lower[0] * on_lower[0] - upper[1] * on_upper[1]
        assert_allclose(found.dual, dual)
        assert found.dual < best.fun and found.dual_residual < 1e-10 < found.primal_residual

    def test_refuses_another_program(self):
        with pytest.raises(ValueError, match="solution holds"):
            jl.qp.duality_gap(solve("active-set", plant(2).data), EYE, ONES)
