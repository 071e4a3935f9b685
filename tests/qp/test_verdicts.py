"""Programs without a solution, with many, or with an indefinite Hessian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qp.planted import ROWS, SIZE, SOLVERS, padded, plant, solve
from scipy.linalg import null_space

import jaxopt_lab as jl

both = pytest.mark.parametrize("name", SOLVERS)
seeds, ranks = st.integers(0, 10**6), st.sampled_from([SIZE, 3, 0])
ZERO, EYE = np.zeros((2, 2)), np.eye(2)


def infeasible(seed, rank, decades, margin=0.1):
    """The last row asks for the opposite of what a mix of the others implies."""
    case = plant(seed, rank, decades=decades)
    G, h = case.data.G.copy(), case.data.h.copy()
    weights = np.random.default_rng(seed).uniform(0, 1, ROWS - 1)
    weights /= np.abs(G[:-1] * case.units[0]).max(axis=1)
    G[-1], h[-1] = -weights @ G[:-1], -weights @ h[:-1] - margin
    return case.data._replace(G=G, h=h)


def unbounded(seed, rank, decades):
    """One variable has no bounds, no curvature and a slope, and no row resists it."""
    case = plant(seed, rank, decades=decades)
    P, q, G, h, A, b, lower, upper = (v.copy() for v in case.data)
    h += 2 * np.abs(G[:, 6] * case.x[6])
    b -= A[:, 6] * case.x[6]
    P[6], P[:, 6], A[:, 6], G[:, 6], q[6] = 0, 0, 0, -np.abs(G[:, 6]), -case.units[-1][6]
    return case.data._make((P, q, G, h, A, b, lower, upper))


@both
@given(seeds, ranks, st.sampled_from([0, 2]))
def test_random_infeasible(name, seed, rank, decades):
    assert solve(name, infeasible(seed, rank, decades)).status == jl.Status.INFEASIBLE


@both
@given(seeds, ranks, st.sampled_from([0, 2]))
def test_random_unbounded(name, seed, rank, decades):
    assert solve(name, unbounded(seed, rank, decades)).status == jl.Status.UNBOUNDED


FAILURES = {
    "clashing equalities": (padded(EYE, [0, 0], A=[[1, 1], [2, 2]], b=[1, 3]), "INFEASIBLE"),
    "row against bounds": (padded(ZERO, [1, 1], [[1, 1]], [-1], lower=0), "INFEASIBLE"),
    "empty row": (padded(EYE, [1, 1], [[0, 0]], [-1]), "INFEASIBLE"),
    "crossed bounds": (padded(EYE, [1, 1], lower=1, upper=0), "INFEASIBLE"),
    "no feasible point on a slope": (
        padded(ZERO, [-1, 0], [[0, 1], [0, -1]], [0, -1]),
        "INFEASIBLE",
    ),
    "open slope": (padded(ZERO, [-1, -1], [[1, -1]], [1], lower=0), "UNBOUNDED"),
    "sloping valley": (padded([[1, -1], [-1, 1]], [-1, 0]), "UNBOUNDED"),
    "saddle": (padded([[1, 0], [0, -1]], [0, 0]), "UNBOUNDED"),
    "NaN": (padded(EYE, [np.nan, 0]), "NON_FINITE"),
}


@both
@pytest.mark.parametrize("case", FAILURES)
def test_failures_are_named(name, case):
    data, status = FAILURES[case]
    assert jl.Status(int(solve(name, data).status)).name == status


DIAMOND = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
ANSWERS = {
    "zero multiplier": (padded(2 * EYE, [-3, -1], DIAMOND, [1] * 4), [1, 0]),
    "no interior": (padded(EYE, [-1, -1], [[1, 0], [-1, 0]], [0, 0]), [0, 1]),
    "fixed variable": (padded(EYE, [-1, -1], lower=[3, -9], upper=[3, 9]), [3, 1]),
    "huge bounds": (padded(EYE, [-1, -2], lower=-1e20, upper=1e20), [1, 2]),
    "far away": (padded(ZERO, [-1, -2], [[1, 1]], [1e9], lower=0), [0, 1e9]),
    "tiny objective": (padded(1e-12 * EYE, [-3e-12, -1e-12], upper=2), [2, 1]),
    # Beale's program, on which the textbook simplex method cycles.
    "cycling": (
        padded(
            np.zeros((4, 4)),
            [-0.75, 150, -0.02, 6],
            [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
            [0, 0, 1],
            lower=0,
        ),
        [0.04, 0, 1, 0],
    ),
}


@both
@pytest.mark.parametrize("case", ANSWERS)
def test_awkward_programs(name, case):
    data, right = ANSWERS[case]
    solution = solve(name, data)
    assert solution.success
    assert_allclose(solution.x[: len(right)], right, atol=2e-4 * np.max(right))


@both
def test_any_point_of_an_optimal_edge(name):
    solution = solve(name, padded(ZERO, [-1, -1], [[1, 1]], [1], lower=0))
    assert solution.success
    assert_allclose(solution.fun, -1, atol=1e-7)


def indefinite(seed):
    data = plant(seed).data
    noise = np.random.default_rng(seed).normal(size=(SIZE, SIZE))
    return data._replace(
        P=noise + noise.T, lower=np.maximum(data.lower, -6), upper=np.minimum(data.upper, 6)
    )


@both
@given(seeds)
def test_success_on_an_indefinite_program_is_a_local_minimum(name, seed):
    P, _, G, h, A, _, lower, upper = data = indefinite(seed)
    solution = solve(name, data)
    assert solution.success or name == "interior"
    if solution.success:
        x = np.asarray(solution.x)
        on_bound = np.minimum(x - lower, upper - x) < 1e-6
        free = null_space(np.vstack([A, G[h - G @ x < 1e-6], np.eye(SIZE)[on_bound]]))
        assert np.all(np.linalg.eigvalsh(free.T @ P @ free) > -1e-8)


@pytest.mark.parametrize("lower", [-1.0, 0.0])
def test_active_set_leaves_a_stationary_maximum(lower):
    solution = solve("active-set", padded(-EYE, [0, 0], lower=lower, upper=1))
    assert solution.success
    assert_allclose(np.abs(solution.x[:2]), 1)


def test_rows_that_clash_by_rounding_are_met():
    # The first two rows force three variables to zero, and the last digit of `b` forbids that.
    A = np.array([[1.0, 1, 0, 0, 0, 0], [0, -1, 1, 0, 0, 0], [1, 0, 1, 1, 1, 1]])
    cost = np.array([1, -1, 1, 1, 1 + 1e-7, 2])
    for clash in (1e-16, 4e-16):
        found = jl.solve_qp(None, cost, A=A, b=np.array([0, -clash, 1]), lower=0.0, max_steps=50)
        assert found.success
        assert_allclose(found.x, np.eye(6)[3], atol=1e-6)
