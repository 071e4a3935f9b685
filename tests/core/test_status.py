"""The status is true both ways, on the kinds of problem that trip a test with absolute floors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxopt_lab as jl


class State(NamedTuple):
    iterate: jl.extend.Iterate


def reaches(solution, right, rtol, atol=0.0):
    assert solution.success, solution
    assert_allclose(solution.x, right, rtol=rtol, atol=atol)


def test_a_large_price_loosens_no_other_variable():
    centre, weights = np.linspace(0.2, 1, 6, dtype="f"), np.linspace(1, 5, 6, dtype="f")
    cost = lambda x: jnp.sum(weights * (x[1:] - centre) ** 2) + 1e8 * x[0]
    lower = np.r_[0, np.full(6, -np.inf)]
    found = jl.minimize(cost, np.zeros(7, "f"), lower=lower, solver=jl.LBFGSB())
    reaches(found, np.r_[0, centre], 1e-3)


def test_an_answer_many_decades_from_its_start():
    data = np.random.default_rng(1).gamma(2, 5e8, 200).astype("f")

    def cost(p):
        norm = p[0] * jnp.log(p[1]) + jax.scipy.special.gammaln(p[0])
        return norm + jnp.mean(data / p[1] - (p[0] - 1) * jnp.log(data))

    shape, _, scale = stats.gamma.fit(data.astype(float), floc=0)
    reaches(jl.minimize(cost, np.ones(2, "f"), lower=1e-6), [shape, scale], 1e-3)


def test_a_share_next_to_its_bound_keeps_its_digits():
    logits = np.array([0, -2, -27], "f")
    cost = lambda x: jnp.sum(x * jnp.log(x)) - logits @ x
    found = jl.minimize(cost, np.ones(3, "f") / 3, eq=lambda x: x.sum() - 1, lower=0.0)
    reaches(found, special.softmax(logits), 1e-2)


def test_terms_that_vanish_together():
    reaches(jl.minimize(lambda x: jnp.sum(x**4), np.array([1.0, -3.0])), [0, 0], 0, atol=1e-6)


def test_a_distant_minimum_is_not_unbounded():
    far = lambda x: jnp.sum(x * (x - 2e25))
    reaches(jl.minimize(far, np.ones(2)), [1e25, 1e25], 1e-8)


@pytest.mark.parametrize("solver", [jl.InteriorPoint(), jl.SQP()], ids=["InteriorPoint", "SQP"])
def test_a_start_without_derivatives_is_stepped_away_from(solver):
    target = np.array([3.0, -4.0])
    ball = lambda x: 1 - jnp.linalg.norm(x)
    found = jl.minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(2), ineq=ball, solver=solver)
    reaches(found, target / 5, 1e-6)


def test_a_global_search_needs_no_finite_start():
    cost = lambda x: jnp.sum(x - 2 * jnp.log(x))
    solver = jl.DifferentialEvolution()
    reaches(jl.minimize(cost, np.zeros(2), lower=0.0, upper=7.0, solver=solver), [2, 2], 1e-4)


def test_a_failure_returns_the_best_point_seen():
    # Steps this long are unstable, so the first iterates are the best.
    bowl, solver = lambda x: x[0] ** 2 + 11 * x[1] ** 2, jl.Optax(optax.sgd(0.1))
    found = jl.minimize(bowl, [1.0, 0.01], solver=solver, history=True, max_steps=30)
    assert found.status == jl.Status.MAX_STEPS
    assert found.fun == found.history.fun.min() < found.history.fun[-1] / 100
    assert_allclose(found.fun, bowl(found.x))


def test_infeasible_is_not_said_once_a_feasible_point_was_seen():
    @dataclasses.dataclass(frozen=True)
    class Astray(jl.extend.Solver):
        takes_constraints = True

        def init(self, problem, start):
            return State(problem.report_kkt(problem.linearise(start.x), jnp.zeros(1), None, 1))

        def step(self, problem, state):
            at = self.init(problem, jl.extend.Start(state.iterate.x - 5)).iterate
            return State(at._replace(status=jnp.int32(jl.Status.INFEASIBLE)))

    found = jl.minimize(jnp.sum, np.ones(1), ineq=lambda x: x, solver=Astray())
    assert found.status == jl.Status.STALLED and found.x == 1 and found.violation == 0


def test_a_minimum_of_the_summed_violation_alone_is_not_infeasible():
    """Wächter and Biegler's example (2000), where that sum has a local minimum at x = -1."""
    rows = lambda v: jnp.array([v[0] ** 2 - v[1] - 1, v[0] - v[2] - 0.4])
    for solver in (jl.SQP(), jl.InteriorPoint()):
        options = {"eq": rows, "lower": [None, 0, 0], "solver": solver}
        reaches(jl.minimize(lambda v: v[0], [-3.0, 2, 1], **options), [1, 0, 0.6], 0, atol=1e-7)


def test_a_solver_that_never_steps_is_ended():
    @dataclasses.dataclass(frozen=True)
    class Waiting(jl.extend.Solver):
        def init(self, problem, start):
            at = problem.report(start.x, *problem.value_and_gradient(start.x), 1)
            return State(at._replace(pending=jnp.asarray(True)))

        def step(self, problem, state):
            return state

    assert jl.minimize(jnp.square, 1.0, solver=Waiting()).status == jl.Status.STALLED


def test_a_variable_that_never_leaves_zero_costs_no_steps():
    def solve(origin):
        cost = lambda x: jnp.sum(jnp.cosh(jnp.diff(x) - jnp.arange(5) / 3))
        rows = lambda x: [x[0] - origin, x[1] + x[2] - 2 * x[0] - 1]
        return jl.minimize(cost, jnp.full(6, origin), eq=rows)

    at_zero, at_one = map(jax.jit(solve), (0.0, 1.0))
    reaches(at_zero, at_one.x - 1, 1e-6, 1e-9)
    assert at_zero.steps <= at_one.steps + 1


def test_runaway_multipliers_excuse_no_residual():
    def limacon(x):  # Its pole is an isolated solution, at which the gradient vanishes.
        offset = x[:2] - x[2:]
        return (offset @ offset + offset[0]) ** 2 - 4 * offset @ offset

    aim = np.array([1.2, 1.1, 1.0, 1.05])
    found = jl.minimize(lambda x: jnp.sum((x - aim) ** 2), aim, eq=limacon)
    assert found.status == jl.Status.STALLED
    assert_allclose(found.x, np.tile([1.1, 1.075], 2), rtol=1e-4)


def test_an_infimum_at_infinity_is_no_success():
    t, y = np.arange(1.0, 4), np.array([0.032, 0.056, 0.099])
    squares = lambda x: jnp.sum((x[0] + x[1] * x[2] ** t - y) ** 2)
    solution = jl.minimize(squares, jnp.array([1.2, -1.2, 0.98]), max_steps=3000)
    # As x[2] goes to one from below, the curve becomes the best line.
    line = np.polyfit(t, y, 1, full=True)[1][0]
    assert not solution.success and line < solution.fun <= 1.01 * line


@pytest.mark.parametrize("solver", [None, jl.BFGS(), jl.ProximalGradient()], ids=str)
def test_a_start_on_a_maximum_goes_on_downhill(solver):
    size = 501 if solver is None else 3
    found = jl.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), np.zeros(size), solver=solver)
    assert found.success, found
    assert_allclose(abs(found.x), 1, rtol=1e-7)


def test_a_fit_leaves_the_saddle_of_equal_starts():
    t = np.linspace(0, 4, 30)
    curve = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)
    found = jl.least_squares(lambda p: curve(p) - curve([2, 3, 1, 0.5]), np.ones(4))
    assert found.success, found
    assert_allclose(np.sort(found.x[1::2]), [0.5, 3], rtol=1e-8)


def test_a_function_on_the_host_leaves_its_saddle():
    wells = jl.external(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    found = jl.minimize(wells, np.array([1.0, 0.0]))
    assert found.success, found
    assert_allclose(abs(found.x), [0, 1], atol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_far_start_on_a_steep_valley_loosens_nothing(dtype):
    starts = 300 + np.random.default_rng(0).uniform(-30, 30, (50, 4)).astype(dtype)
    solve = lambda x0: jl.minimize(lambda x: jnp.sum(jnp.cosh(x - 300)), x0, solver=jl.LBFGS())
    found = jax.vmap(solve)(starts)
    assert found.success.all()
    assert_allclose(found.x, 300, rtol={"f4": 2e-4, "f8": 2e-8}[dtype])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_direction_fitted_by_a_normalised_vector_neither_stalls_nor_drifts(dtype):
    seen = np.random.default_rng(0).normal(0.5, 0.1, (50, 8, 3)).astype(dtype)
    misfit = lambda v, seen: v / jnp.linalg.norm(v) - seen
    found = jax.vmap(lambda y: jl.least_squares(misfit, np.eye(3, dtype=dtype)[0], (y,)))(seen)
    unit = lambda v: v / np.linalg.norm(v, axis=1, keepdims=True)
    assert found.success.all() and abs(found.x).max() < 100
    assert_allclose(unit(found.x), unit(seen.mean(axis=1)), atol={"f4": 1e-4, "f8": 1e-8}[dtype])
