"""Points, multipliers, derivatives and warm starts on random problems with known answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from constrained import planted
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl

EXACT = [jl.InteriorPoint(), jl.SQP(), jl.AugmentedLagrangian()]
seeds = st.integers(0, 10_000)


def name(solver):
    return type(solver).__name__ + "-BFGS" * (solver == jl.SQP(hessian=jl.parts.DampedBFGS()))


@functools.cache
def compiled(solver):
    """The solution, its well-scaled parts, and their derivatives in the parameter."""

    def answer(p, t):
        solution = planted.solve(solver, p, t)
        return planted.unscaled(solution, p), solution

    run = jax.jit(lambda p, t: jax.jvp(lambda t: answer(p, t), (t,), (1.0,), has_aux=True))

    def solve(p, t=0.0):
        parts, slopes, solution = jax.device_get(run(p, t))
        assert solution.success, solution
        return parts, slopes

    return solve


@pytest.mark.parametrize("kind", ["regular", "weak", "dependent", "scaled"])
@pytest.mark.parametrize("solver", [*EXACT, jl.SQP(hessian=jl.parts.DampedBFGS())], ids=name)
@given(seed=seeds)
def test_finds_the_planted_point_and_multipliers(solver, kind, seed):
    p = planted.plant(seed, kind)
    (x, rows, pressure), _ = compiled(solver)(p)
    assert_allclose(x, p.x, atol=1e-5)
    assert_allclose(pressure, p.pressure, atol=1e-4)
    assert np.all(rows[planted.N_EQ :] >= 0)
    if kind == "dependent":
        rows = rows + rows[4] * (np.eye(rows.size)[2] - np.eye(rows.size)[4])
    assert_allclose(rows, p.rows, atol=1e-4)


@pytest.mark.parametrize("kind", ["regular", "dependent", "scaled"])
@pytest.mark.parametrize("solver", EXACT, ids=name)
@given(seed=seeds)
@example(seed=672)  # The largest variable and the largest curvature are far apart.
def test_derivatives_match_finite_differences(solver, kind, seed):
    p, h = planted.plant(seed, kind), 1e-4
    # SQP's answers are exact to rounding on the active set, which differences need.
    ahead, behind = (compiled(jl.SQP())(p, t)[0] for t in (h, -h))
    slopes = compiled(solver)(p)[1]
    # Dependent rows share their multiplier in no particular way.
    for part in (0, 2) if kind == "dependent" else (0, 1, 2):
        difference = (ahead[part] - behind[part]) / (2 * h)
        assert_allclose(slopes[part], difference, atol=1e-3 * max(1, np.abs(difference).max()))


@pytest.mark.slow
@pytest.mark.parametrize("solver", EXACT, ids=name)
def test_warm_starts_in_scan_take_a_third_of_the_steps(solver):
    @jax.jit
    def follow(p):
        def step(previous, t):
            solution = planted.solve(solver, p, t, warm_start=previous)
            return solution, solution

        unsolved = planted.solve(solver, p, max_steps=0)
        return jax.lax.scan(step, unsolved, 0.01 * np.arange(4))[1]

    cold, warm = [], []
    for seed in range(10):
        p = planted.plant(seed)
        solutions = jax.device_get(follow(p))
        assert solutions.success.all()
        assert_allclose(solutions.x[-1], compiled(solver)(p, 0.03)[0][0], atol=1e-6)
        cold.append(solutions.steps[0])
        warm.extend(solutions.steps[1:])
    print(f"mean steps: cold {np.mean(cold):.1f}, warm {np.mean(warm):.1f}")
    assert np.mean(warm) <= np.mean(cold) / 3, (warm, cold)


def test_multipliers_that_overflow_on_contradictory_rows_do_not_end_the_solve():
    rng = np.random.default_rng(0)
    normal, mixing = rng.normal(size=5), rng.normal(size=(15, 5)) / 4

    def status(start):
        cost = lambda x: jnp.sum(jnp.cosh(mixing @ x)) + normal @ x
        rows = lambda x: jnp.array([normal @ x, -1 - normal @ x])
        return jl.minimize(cost, start, eq=lambda x: jnp.sinh(x[0]), ineq=rows).status

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(status))(rng.uniform(-1, 1, (1000, 5)))
    assert not np.any(found == jl.Status.NON_FINITE)
    assert np.mean(found == jl.Status.INFEASIBLE) > 0.95
