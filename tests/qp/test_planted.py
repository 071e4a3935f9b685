"""Random programs with known solutions, degenerate and badly scaled ones among them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qp.planted import SIZE, SOLVERS, Data, plant, solve

import jaxopt_lab as jl

both = pytest.mark.parametrize("name", SOLVERS)
seeds, ranks = st.integers(0, 10**6), st.sampled_from([SIZE, 3, 0])
decades = st.sampled_from([0, 2, 4])


def answer(solution):
    return solution.x, *solution.multipliers


def agree(found, right, units, tol):
    """Compare as many leading parts of two answers as there are `units`."""
    for one, other, unit in zip(found, right, units, strict=False):
        assert_allclose(one / unit, other / unit, atol=tol, rtol=tol)


@both
@given(seeds, ranks, decades)
def test_point_and_multipliers(name, seed, rank, decades):
    case = plant(seed, rank, decades=decades)
    solution = solve(name, case.data, 1e-10)
    assert solution.success
    agree(answer(solution), (case.x, *case.multipliers), case.units, 1e-6)


@both
@given(seeds, ranks, decades, st.booleans())
def test_degenerate_programs(name, seed, rank, decades, weak):
    case = plant(seed, rank, dependent=True, weak=weak, decades=decades)
    solution, (P, q, G, _, A, *_) = solve(name, case.data, 1e-10), case.data
    assert solution.success
    agree([solution.x], [case.x], case.units, 1e-6)
    # The multipliers are not unique, but they must balance the gradient and have their signs.
    eq, ineq, lower, upper = map(np.asarray, solution.multipliers)
    agree([A.T @ eq - G.T @ ineq + lower - upper], [P @ solution.x + q], case.units[-1:], 1e-6)
    assert min(ineq.min(), lower.min(), upper.min()) >= 0


@both
@given(seeds, ranks, st.booleans(), st.sampled_from([0, 1]))
def test_float32(name, seed, rank, dependent, decades):
    case = plant(seed, rank, dependent=dependent, decades=decades)
    solution = solve(name, Data(*(v.astype(np.float32) for v in case.data)), 1e-4)
    assert solution.success
    assert {part.dtype for part in answer(solution)} == {np.dtype("float32")}
    agree([solution.x], [case.x], case.units, 2e-2)


@jax.jit
def both_modes(data, change, weights):
    def results(data):
        solution = data.solve(tol=1e-10)
        return *answer(solution), solution.fun

    linear = jax.linearize(results, data)[1]
    return linear(change), jax.linear_transpose(linear, data)(weights)[0]


def difference(ahead, behind, span):
    """Infinite bounds stay where they are."""
    finite = lambda v: np.where(np.isinf(v), 0.0, v)
    return jax.tree.map(lambda a, b: (finite(a) - finite(b)) / span, ahead, behind)


@given(seeds, ranks, decades, st.booleans())
def test_derivatives_match_finite_differences(seed, rank, decades, dependent):
    at = lambda time: plant(seed, rank, dependent=dependent, decades=decades, time=time)
    case, ahead, behind = at(0.0), at(1e-5).data, at(-1e-5).data
    # The active-set method is exact to rounding, as a difference quotient needs.
    ends = [solve("active-set", data) for data in (ahead, behind)]
    right = difference(*((*answer(end), end.fun) for end in ends), 2e-5)
    units = (*case.units, case.units[0][0] * case.units[-1][0])
    rng, change = np.random.default_rng(seed), difference(ahead, behind, 2e-5)
    weights = tuple(rng.normal(size=np.shape(unit)) / unit for unit in units)
    forward, backward = both_modes(case.data, change, weights)

    agree(forward, right, units[:1] if dependent else units, 1e-4)
    agree(forward[-1:], right[-1:], units[-1:], 1e-4)
    product = lambda a, b: sum(map(np.vdot, a, b))
    # The multipliers of dependent equalities are not unique, and so have no gradient.
    if not dependent:
        assert_allclose(product(backward, change), product(forward, weights), rtol=1e-6, atol=1e-6)
    unique = (weights[0], *(0 * v for v in weights[1:-1]), weights[-1])
    backward = both_modes(case.data, change, unique)[1]
    assert_allclose(product(backward, change), product(forward, unique), rtol=1e-9, atol=1e-9)


def test_failed_solve_has_zero_derivative():
    case = plant(0)
    data = case.data._replace(h=np.full_like(case.data.h, -1e3), lower=np.full(SIZE, -9.0))
    data = data._replace(upper=np.full(SIZE, 9.0))
    assert solve("interior", data).status == jl.Status.INFEASIBLE
    slopes = both_modes(data, jax.tree.map(np.ones_like, data), (*case.units, 1.0))
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(slopes))


@both
def test_warm_start_after_a_small_change(name):
    again = jax.jit(lambda data, old: data.solve(solver=SOLVERS[name], warm_start=old))
    cold = warm = 0
    for seed in range(30):
        rank = (SIZE, 3, 0)[seed % 3]
        moved = plant(seed, rank, time=0.01)
        solution = again(moved.data, solve(name, plant(seed, rank).data))
        assert solution.success
        assert_allclose(solution.x, moved.x, atol=1e-5)
        cold, warm = cold + solve(name, moved.data).steps, warm + solution.steps
    assert warm <= cold / 3, (warm, cold)


@both
def test_batched_gradient_lowers_for_cuda(name):
    loss = lambda data: data.solve(solver=SOLVERS[name]).x.sum()
    stacked = jax.tree.map(lambda v: np.stack([v, v]), plant(0).data)
    text = jax.export.export(jax.jit(jax.vmap(jax.grad(loss))), platforms=["cuda"])(stacked)
    assert "callback" not in text.mlir_module() and "xla_cpu" not in text.mlir_module()
