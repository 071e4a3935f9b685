"""The methods for programs with equalities alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl

pytestmark = pytest.mark.parametrize(
    "solver", [jl.qp.NullSpace(), jl.qp.DirectElimination()], ids=lambda s: type(s).__name__
)
FIRST_TWO = np.array([[1.0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [1, 1, 0, 0, 0]])


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0, 3]))
def test_one_step_although_the_hessian_is_indefinite(solver, seed, dependent, decades):
    rng = np.random.default_rng(seed)
    A, root, x, eq = (rng.normal(size=shape) for shape in ((3, 5), (5, 5), 5, 3))
    A[2] = A[0] - A[1] if dependent else A[2]
    P = root @ root.T + np.eye(5) - 50 * A.T @ A
    columns, rows = (10 ** rng.uniform(-decades, decades, size) for size in (5, 3))
    objective = P / np.outer(columns, columns), (A.T @ eq - P @ x) / columns
    solution = jl.solve_qp(
        *objective, A=rows[:, None] * A / columns, b=rows * (A @ x), solver=solver
    )
    assert solution.success and solution.steps <= (2 if decades else 1)
    assert_allclose(solution.x / columns, x, atol=1e-8)
    assert_allclose(A.T @ (rows * solution.multipliers.eq), A.T @ eq, atol=1e-6)


@pytest.mark.parametrize(
    ("last_curvature", "last_slope", "last_value", "status"),
    [
        (1, 0, 4, "INFEASIBLE"),
        (-1, 0, 3, "UNBOUNDED"),
        (0, 1, 3, "UNBOUNDED"),
        (0, 0, 3, "CONVERGED"),
    ],
)
def test_verdicts(solver, last_curvature, last_slope, last_value, status):
    P, q = np.diag([1.0, 1, 1, 1, last_curvature]), np.array([1.0, 1, 1, 1, last_slope])
    solution = jl.solve_qp(P, q, A=FIRST_TWO, b=np.array([1.0, 2, last_value]), solver=solver)
    assert jl.Status(int(solution.status)).name == status


def test_refuses_inequalities(solver):
    with pytest.raises(ValueError, match="ActiveSet"):
        jl.solve_qp(np.eye(2), np.ones(2), lower=0, solver=solver)
