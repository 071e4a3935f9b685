"""Ordinary pytrees and types: empty leaves, mixed and half precision, and limits that are none."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import scipy as ours

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TARGET = np.array([1.0, -2.0])
flat = lambda tree: jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
distance = lambda x: jnp.sum((flat(x) - TARGET) ** 2)


def assert_solved(solution, expected=TARGET):
    assert solution.success
    assert_allclose(flat(solution.x), expected, atol=1e-3)


@pytest.mark.parametrize("term", [jl.prox.L1Ball(9.0), jl.prox.Projection(lambda x: x)])
def test_empty_leaves_under_a_term(term):
    start = {"a": np.zeros(0), "b": np.zeros(2), "c": np.zeros((3, 0))}
    assert_solved(jl.minimize(distance, start, prox=term))


def test_a_float32_leaf_among_float64_is_solved_to_its_last_digit():
    rng = np.random.default_rng(1)
    a, y = rng.normal(size=(30, 3)), rng.normal(size=30)
    start = {"a": np.float32(1), "b": np.zeros(2)}
    found = jl.minimize(lambda p: jnp.sum((a @ flat(p) - y) ** 2), start)
    assert found.success and (found.x["a"].dtype, found.x["b"].dtype) == (np.float32, np.float64)
    assert_allclose(flat(found.x), np.linalg.lstsq(a, y)[0], rtol=1e-7)


def test_a_function_that_needs_its_float32_leaf_gets_the_remedy():
    with pytest.raises(TypeError, match="Cast all of x0 to float32"):
        jl.minimize(lambda p: jax.lax.mul(p[0], np.float32(2)), (np.float32(1), np.zeros(2)))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_data_in_half_precision(half):
    t = np.arange(8.0).astype(half)
    a, y = np.stack([t**0, t], axis=1).astype(half), (1 - 2 * np.arange(8.0)).astype(half)
    with jax.enable_x64(False):
        assert_allclose(jl.linear_least_squares(a, y, ridge=half(1e-5)), TARGET, atol=1e-3)
        assert_solved(jl.fit(lambda p, t: p[0] + p[1] * t, [0.0, 0.0], t, y).solution)
        assert_solved(jl.root_scalar(lambda x: x - 1.001, t[0], t[5]), 1.001)
        assert_solved(jl.minimize_scalar(lambda x: (x - 1.001) ** 2, t[0], t[5]), 1.001)


def in_scipy(limit):
    rows = scipy.optimize.LinearConstraint(np.ones((1, 2)), -limit, limit)
    return ours.minimize(distance, np.zeros(2), constraints=rows)


LIMITED = {
    "qp": lambda m: jl.solve_qp(np.eye(2), -TARGET, G=np.ones((2, 2)), h=[m, 9], upper=m),
    "bounds": lambda m: jl.minimize(distance, np.zeros(2), lower=-m, upper=m, time_limit=m),
    "scipy": in_scipy,
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", LIMITED)
def test_the_largest_float_is_no_limit(name, x64):
    with jax.enable_x64(x64):
        for largest in (float(np.finfo(np.float32).max), sys.float_info.max):
            assert_solved(LIMITED[name](largest))


def test_scalar_searches_between_the_largest_floats():
    largest = sys.float_info.max
    assert_solved(jl.minimize_scalar(lambda x: (x - 1) ** 2, -largest, largest), 1)
    assert_solved(jl.root_scalar(lambda x: x - 1, -largest, largest), 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_row_with_a_huge_limit_is_only_inactive(dtype):
    rows = lambda x, limit: jnp.append(limit - x, x[1] + 1)
    cost = lambda x, _: jnp.sum((x - TARGET.astype(dtype)) ** 2)
    for limit in (1e20, 1e30, np.finfo(dtype).max):
        assert_solved(jl.minimize(cost, np.zeros(2, dtype), (dtype(limit),), ineq=rows), [1, -1])


@pytest.mark.parametrize("solver", [jl.DifferentialEvolution(), jl.SimulatedAnnealing()])
def test_a_global_search_survives_a_start_that_is_nan(solver):
    cost = lambda x: distance(x) + 0 * jnp.sqrt(x[0] + 3)
    assert_solved(jl.minimize(cost, [-4.0, 0.0], lower=-5.0, upper=5.0, solver=solver))
