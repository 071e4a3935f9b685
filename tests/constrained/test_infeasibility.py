"""Rows that contradict each other, that only just do not, and that leave no interior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl

LANES = 100
precisions = pytest.mark.parametrize("dtype", ["f4", "f8"])
solvers = pytest.mark.parametrize(
    "solver", [jl.InteriorPoint(), jl.SQP()], ids=lambda solver: type(solver).__name__
)


def distance(x):
    return jnp.sum((x - 1) ** 2)


def draw(dtype):
    """Unit normals, gaps from 0.01 to 1, and starts up to 1e4 away."""
    rng = np.random.default_rng(0)
    normals, starts = rng.normal(size=(2, LANES, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    starts *= 10 ** rng.uniform(0, 4, (LANES, 1))
    return [v.astype(dtype) for v in (normals, 10 ** rng.uniform(-2, 0, LANES), starts)]


@functools.cache
def between(solver):
    """The point with `a·x >= low` and `b·x <= 1` that is nearest to (1, 1, 1)."""

    def solve(a, b, low, start):
        rows = lambda x: jnp.stack([a @ x - low, 1 - b @ x])
        return jl.minimize(distance, start, ineq=rows, solver=solver)

    return jax.jit(jax.vmap(solve))


def assert_infeasible(found):
    assert np.mean(found.status == jl.Status.INFEASIBLE) >= 0.97
    assert not np.any(found.success | (found.status == jl.Status.NON_FINITE))
    assert np.quantile(found.steps, 0.9) < 100


@solvers
@precisions
def test_contradictory_inequalities_from_far_starts(solver, dtype):
    a, gaps, starts = draw(dtype)
    found = between(solver)(a, a, 1 + gaps, starts)
    assert_infeasible(found)
    assert np.all(found.violation <= 1.1 * gaps)


@solvers
@precisions
@pytest.mark.parametrize("width", [0, 1])
def test_a_slab_of_any_width_is_feasible(solver, dtype, width):
    a, gaps, starts = draw(dtype)
    low = 1 - width * gaps
    found = between(solver)(a, a, low, starts)
    assert found.success.all()
    move = np.clip(a.sum(axis=1), low, 1) - a.sum(axis=1)
    assert_allclose(found.x, 1 + move[:, None] * a, atol={"f4": 1e-1, "f8": 1e-4}[dtype])


@precisions
def test_nearly_parallel_rows_that_meet_far_away_are_feasible(dtype):
    a, gaps, starts = draw(dtype)
    b = a + gaps[:, None] / 100 * np.cross(a, np.roll(a, 1, axis=0))
    found = between(jl.InteriorPoint())(a, b, np.full_like(gaps, 2), starts)
    assert not np.any(found.status == jl.Status.INFEASIBLE)
    assert found.success.mean() >= 0.9


@solvers
@precisions
def test_more_equations_than_unknowns(solver, dtype):
    def solve(a, gap, start):
        rows = lambda x: jnp.append(x - a, jnp.sum(x - a) - gap)
        return jl.minimize(distance, start, eq=rows, solver=solver)

    assert_infeasible(jax.jit(jax.vmap(solve))(*draw(dtype)))


@precisions
def test_disjoint_balls(dtype):
    def solve(a, gap, start):
        rows = lambda x: 1 - jnp.stack([x @ x, jnp.sum((x - (2 + gap) * a) ** 2)])
        return jl.minimize(distance, start, ineq=rows)

    assert_infeasible(jax.jit(jax.vmap(solve))(*draw(dtype)))


@precisions
def test_multipliers_stay_bounded_without_an_interior(dtype):
    """Only full braking stops the mass at the wall, which leaves one feasible plan until then."""
    advance = lambda x, u: jnp.stack([x[0] + 0.1 * x[1] + 0.005 * u, x[1] + 0.1 * u])

    def plan(speed):
        state = jnp.stack([1 - speed**2 / 2, speed])
        cost = lambda z: jnp.sum((z["x"][:, 0] - 2) ** 2) + 0.01 * jnp.sum(z["u"] ** 2)
        gaps = lambda z: jax.vmap(advance)(jnp.vstack([state, z["x"][:-1]]), z["u"]) - z["x"]
        guess = {"x": np.zeros((10, 2), dtype), "u": np.zeros(10, dtype)}
        lower, upper = {"x": None, "u": -1.0}, {"x": np.array([1, np.inf], dtype), "u": 1.0}
        return jl.minimize(cost, guess, eq=gaps, lower=lower, upper=upper)

    ticks = np.arange(1, 9)
    found = jax.jit(jax.vmap(plan))((ticks / 10).astype(dtype))
    assert found.success.all()
    left = np.maximum(ticks[:, None] - np.arange(1, 11), 0) / 10
    assert_allclose(found.x["x"][..., 0], 1 - left**2 / 2, atol=1e-3)
    assert np.abs(found.multipliers.eq).max() < 3e3


@precisions
def test_the_objective_chooses_the_side_of_a_kink_at_the_start(dtype):
    """The row holds on both positive half axes, and has no derivative where they meet."""

    def solve(target):
        cost, row = lambda x: jnp.sum((x - target) ** 2), lambda x: jnp.sqrt(x @ x) - x.sum()
        return jl.minimize(cost, np.zeros(2, dtype), eq=row)

    found = jax.jit(jax.vmap(solve))(np.array([[1, 0.5], [0.5, 1], [3, 1], [0.1, 0.4]], dtype))
    assert found.success.all()
    assert_allclose(found.x, [[1, 0], [0, 1], [3, 0], [0, 0.4]], atol=1e-3)


def test_far_start_on_an_objective_that_is_nearly_linear():
    """Newton's step overshoots by decades, and a little less violation must not justify that."""

    def solve(a, gap, start):
        rows = lambda x: jnp.stack([a @ x - 1 + gap, 1 - a @ x])
        return jl.minimize(lambda x: jnp.sum(jnp.sqrt(1 + (x - 1) ** 2)), start, ineq=rows)

    found = jax.jit(jax.vmap(solve))(*draw("f8"))
    assert np.mean(found.success & (found.fun < 6)) >= 0.97
