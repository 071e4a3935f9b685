"""The certificate alone, on points whose rightness is known by construction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxopt_lab as jl
from jaxopt_lab.core.certificate import certify
from jaxopt_lab.core.hessians import lagrangian_hessian
from jaxopt_lab.core.problem import Problem

TOL = {np.dtype("f4"): 1e-4, np.dtype("f8"): 1e-8}
PRECISIONS = pytest.mark.parametrize("dtype", list(TOL), ids=str)
seeds = st.integers(0, 2**31)


def error(fun, x, rows=(), eq=None, ineq=None, lower=None):
    """The certificate's error over `tol`, so that one is the limit."""
    count = lambda side: 0 if side is None else side(x).size
    wrap = lambda side: None if side is None else Partial(side)
    tol, rows = jnp.asarray(TOL[x.dtype], x.dtype), jnp.asarray(rows, x.dtype)
    problem = Problem(wrap(fun), tol, x.size, wrap(eq), wrap(ineq), count(eq), count(ineq), lower)
    hessian = lagrangian_hessian(problem, x, rows, holds_matrices=False)
    return certify(problem, problem.linearise(x), rows, hessian).error / tol


class Planted(NamedTuple):
    """Six variables. Nothing depends on `basis[5]`, and the third equality is redundant.

    The equalities hold `basis[:2]`, and the first of the two inequalities holds `basis[2]`.
    """

    answer: np.ndarray
    basis: np.ndarray
    curvatures: np.ndarray
    multipliers: np.ndarray
    objective_unit: np.ndarray
    row_units: np.ndarray

    @classmethod
    def draw(cls, rng):
        basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
        answer = rng.uniform(0.5, 2, 6) * rng.choice([-1, 1], 6) * 10 ** rng.uniform(-1, 1)
        units = 10 ** rng.uniform(-12, 12, 6)
        multipliers = np.append(rng.uniform(0.3, 1, 4), 0)
        return cls(answer, basis, rng.uniform(0.3, 3, 5), multipliers, units[0], units[1:])

    @property
    def size(self):
        return abs(self.answer).max()

    def coordinates(self, x):
        return self.basis[:5] @ (x - self.answer) / self.size

    def rows(self, x):
        a, b, c, d, e = self.coordinates(x)
        return jnp.stack([a, b, a + b, c - d * d / 2, 1 + e])

    def fun(self, x):
        u, (first, second, both, third, _) = self.coordinates(x), self.multipliers
        slope = (first + both) * u[0] + (second + both) * u[1] + third * u[2]
        return self.objective_unit * (slope + self.curvatures @ jnp.cosh(u))


@jax.jit
def errors(case, points, multipliers):
    rows = lambda x: case.row_units * case.rows(x)
    sides = {"eq": lambda x: rows(x)[:3], "ineq": lambda x: rows(x)[3:]}
    one = lambda x, duals: error(case.fun, x, duals * case.objective_unit / case.row_units, **sides)
    return jax.lax.map(lambda pair: one(*pair), (points, multipliers))


def judge(case, dtype, moves, changes=0.0):
    """The errors at six points, given along the basis, with these changes of the multipliers."""
    points = case.answer + case.size * np.broadcast_to(moves, (6, 6)) @ case.basis
    multipliers = np.broadcast_to(case.multipliers + changes, (6, 5))
    return errors(*jax.tree.map(lambda v: np.asarray(v, dtype), (case, points, multipliers)))


SYMMETRY, CANCELLING = np.eye(6)[5], np.array([1, 1, -1, 0, 0])


@PRECISIONS
@given(seed=seeds)
def test_every_minimum_passes_with_any_of_its_multipliers(dtype, seed):
    rng = np.random.default_rng(seed)
    moves, changes = rng.normal(size=(6, 1)) * SYMMETRY, rng.normal(size=(6, 1)) * CANCELLING
    assert np.all(judge(Planted.draw(rng), dtype, moves, changes) <= 1)


@PRECISIONS
@given(seed=seeds)
def test_a_point_beside_the_minima_or_far_away_fails(dtype, seed):
    rng = np.random.default_rng(seed)
    case, axes = Planted.draw(rng), np.eye(6)[[0, 1, 2, 2, 3, 4]] * np.c_[[1, -1, 1, -1, 1, -1]]
    for distance in (100 * TOL[dtype], 0.1, 20):
        assert not np.any(judge(case, dtype, distance * axes + rng.normal() * SYMMETRY) <= 1)


@PRECISIONS
@given(seed=seeds)
def test_huge_multipliers_along_a_redundant_row_pass_no_wrong_point(dtype, seed):
    case = Planted.draw(np.random.default_rng(seed))
    changes = 10.0 ** np.c_[[2, 4, 6, 8, 11, 13]] * CANCELLING
    assert not np.any(judge(case, dtype, 0.1 * np.eye(6)[4], changes) <= 1)


@PRECISIONS
@given(seed=seeds)
def test_wrong_multipliers_and_negative_curvature_fail(dtype, seed):
    case = Planted.draw(np.random.default_rng(seed))
    assert not np.any(judge(case, dtype, 0.0, 0.1 * np.eye(5)[[0, 1, 2, 3, 3, 3]]) <= 1)
    saddle = case._replace(curvatures=case.curvatures * [1, 1, 1, 1, -1])
    assert not np.any(judge(saddle, dtype, 0.0) <= 1)


@PRECISIONS
def test_a_tiny_variable_is_zero_only_if_zero_is_its_answer(dtype):
    quartic = jax.jit(lambda x, centre: error(lambda x: jnp.sum(((x - centre) * 1e9) ** 4), x))
    at = lambda x, centre: quartic(np.full(2, x, dtype), np.asarray(centre, dtype))
    assert at(1e-9, 0) <= 1 < min(at(1e-9, 5e-10), at(3e-9, 1e-9), at(0, 1e-9), at(1e-3, 0))


@PRECISIONS
def test_observed_noise_passes_a_mean_near_zero(dtype):
    data = 1e3 * np.random.default_rng(0).normal(size=(40, 50))
    data = (data - data.mean(axis=1, keepdims=True)).astype(dtype)
    at = jax.jit(jax.vmap(lambda d, x: error(lambda x: jnp.sum((x - d) ** 2), x[None])))
    means = data.astype(np.longdouble).mean(axis=1).astype(dtype)
    assert np.all(at(data, means) <= 1)
    assert not np.any(at(data, means + dtype.type(100 * TOL[dtype])) <= 1)


@PRECISIONS
def test_a_kink_is_not_taken_for_noise(dtype):
    ridge = lambda x: 5 * jnp.abs(x[0] - x[1]) + jnp.sum((x - 3) ** 2)
    assert not error(ridge, np.ones(2, dtype)) <= 1


@PRECISIONS
@pytest.mark.parametrize("size", [3, 200])
def test_a_shallow_valley_beside_a_steep_wall_fails(dtype, size):
    """The larger one has only products with its Hessian."""
    weight = 0.1 / TOL[dtype] / size
    fun = lambda x: weight * jnp.sum(x - 1) ** 2 + jnp.sum((x - 1) ** 2)
    at = jax.jit(lambda x: error(fun, x.astype(dtype)))
    assert at(np.ones(size)) <= 1 < at(1 + np.linspace(-0.5, 0.5, size))


@pytest.mark.parametrize(
    "fun", [jnp.prod, lambda x: -jnp.sum(x**4), lambda x: jnp.sum(x**3)], ids=["xyz", "-x4", "x3"]
)
def test_a_saddle_that_second_derivatives_do_not_show_fails(fun):
    assert not error(fun, np.zeros(3)) <= 1


@PRECISIONS
def test_the_apex_of_a_squared_cone_passes_no_slope(dtype):
    def near_apex(apex, distance):
        cone = lambda x: jnp.stack([(x[2] - apex) ** 2 - jnp.sum((x[:2] - apex) ** 2)])
        x = apex + distance * jnp.array([1, 0, 1], dtype)
        return error(lambda x: x[1] - x[0] + x[2], x, 0.5 / distance[None], ineq=cone)

    pairs = np.array([[0, 1e-9], [1, TOL[dtype] / 10], [1, 4 * np.finfo(dtype).eps]], dtype)
    assert not np.any(jax.vmap(near_apex)(*pairs.T) <= 1)


def test_a_curved_valley_to_a_singular_minimum_at_zero_is_followed_to_its_end():
    valley = lambda x: (x[0] ** 2 - x[1] ** 3) ** 2 + (x[0] * x[1] ** 2) ** 2
    found = jl.minimize(valley, jnp.array([2.0, 3.0]))
    assert found.success and found.steps < 300 and np.all(np.abs(found.x) < 1e-8)


@PRECISIONS
def test_the_multiplier_of_an_inactive_row_lends_no_curvature(dtype):
    fun, ball = lambda x: jnp.sum((x - 3) ** 2), lambda x: 1 - jnp.sum(x**2, keepdims=True)
    assert error(fun, jnp.full(2, 0.7, dtype), [1e12], ineq=ball) > 1


def test_a_far_start_costs_a_method_without_a_hessian_no_accuracy():
    centres = jnp.linspace(300, 900, 4, dtype=jnp.float32)
    offsets = np.random.default_rng(0).uniform(-30, 30, (200, 4)).astype(np.float32)
    solve = lambda x0: jl.minimize(lambda x: jnp.sum(jnp.cosh(x - centres)), x0, solver=jl.LBFGS())
    found = jax.jit(jax.vmap(solve))(centres + offsets)
    assert found.success.mean() > 0.97 and np.abs(found.x - centres)[found.success].max() < 0.015
