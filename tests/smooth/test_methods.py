"""Whole solvers assembled from parts, the test problems, and `compare`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import parts, problems
from jaxopt_lab.studies.compare import observed_order

VARIANTS = {
    "Newton": jl.Newton(parts.ShiftDiagonal()),
    "BFGS": jl.Descent(parts.QuasiNewton(parts.BFGSUpdate())),
    "steepest": jl.Descent(parts.SteepestDescent(), parts.Backtracking()),
    "Barzilai-Borwein": jl.Descent(parts.BarzilaiBorwein(), parts.Nonmonotone()),
    "Goldstein-Price": jl.Descent(parts.GoldsteinPrice(), parts.Goldstein()),
    "Zoutendijk": jl.Descent(parts.QuasiNewton(parts.Zoutendijk()), parts.Wolfe(curvature=0.1)),
    "SR1 region": jl.TrustRegion(parts.TruncatedCG(), parts.SR1Hessian()),
}


@pytest.fixture(scope="module")
def table():
    return jl.compare(VARIANTS, problems.fenton_eason(), max_steps=2000)


@pytest.mark.parametrize("label", VARIANTS)
def test_variant_finds_the_minimum(table, label):
    solution = table.solutions["fenton_eason", label]
    assert solution.success, solution
    assert_allclose(np.abs(solution.x), problems.fenton_eason().x, atol=1e-6)


def test_orders_of_convergence(table):
    order = {row.solver: row.order for row in table.rows}
    assert 1.8 < order["Newton"] < 2.2
    assert 1.1 < order["BFGS"] < 1.8
    assert 0.8 < order["steepest"] < 1.1


def test_comparison_prints_a_line_for_each_solve_and_gives_costs(table):
    heading, *lines = str(table).splitlines()
    assert heading.split()[:3] == ["problem", "solver", "status"] and len(lines) == len(VARIANTS)
    assert table.costs("steps")["BFGS"] == table.solutions["fenton_eason", "BFGS"].steps


@pytest.mark.parametrize("order", [1.0, 1.618, 2.0])
def test_observed_order_of_a_known_sequence(order):
    lengths = [1e-3]
    while lengths[-1] > 1e-13:
        lengths.append(lengths[-1] ** order * (0.5 if order == 1 else 10))
    assert_allclose(observed_order(np.cumsum([0, *lengths])[:, None]), order, atol=0.01)


def test_scaled_region_takes_the_same_steps_in_any_units():
    case, solver = problems.rosenbrock(), jl.TrustRegion(parts.Dogleg(), scaled=True)

    def path(units):
        fun = lambda x, units: case.fun(x / units)
        options = {"solver": solver, "history": True, "max_steps": 12}
        return jl.minimize(fun, case.x0 * units, (units,), **options).history.x / units

    plain = path(np.ones(2))
    assert_allclose(path(np.array([1e-3, 1e4])), plain, rtol=1e-6)
    assert case.fun(plain[-1]) < 1


@pytest.mark.parametrize("method", [jl.Newton, jl.TrustRegion])
def test_truncated_cg_leaves_a_saddle_of_a_problem_too_large_for_a_hessian(method):
    fun = lambda x: jnp.sum((x[:3] ** 2 - 1) ** 2) + jnp.sum((x[3:] - 1) ** 2)
    solution = jl.minimize(fun, np.zeros(200_000), solver=method(parts.TruncatedCG()))
    assert solution.success, solution
    assert_allclose(np.abs(solution.x), 1, atol=1e-7)


def test_optax_takes_the_optimisers_own_steps_projected_on_the_box():
    fun, adam, x = problems.rosenbrock().fun, optax.adam(0.1), np.array([-1.2, 1.0])
    options = {"solver": jl.Optax(adam), "history": True, "max_steps": 6, "upper": 1.2}
    found = jl.minimize(fun, x, **options)

    @jax.jit
    def step(x, state):
        update, state = adam.update(jax.grad(fun)(x), state)
        return jnp.minimum(x + update, 1.2), state

    state = adam.init(x)
    for point in found.history.x[1:]:
        x, state = step(x, state)
        assert_allclose(point, x)
    assert found.status == jl.Status.MAX_STEPS and found.history.x.max() == 1.2


def test_optax_line_searches_get_the_function():
    case = problems.rosenbrock()
    found = jl.minimize(case.fun, case.x0, solver=jl.Optax(optax.lbfgs()))
    assert found.success
    assert_allclose(found.x, case.x, atol=1e-7)


KINDS = problems.unconstrained, problems.bounded, problems.constrained, problems.multimodal


@pytest.mark.parametrize("case", [c for kind in KINDS for c in kind()], ids=lambda case: case.name)
def test_stated_answer_is_feasible_and_lowest_among_its_neighbours(case):
    @jax.jit
    @jax.vmap
    def judge(x):
        missed = [jnp.abs(case.eq(x))] if case.eq else []
        missed += [-case.ineq(x)] if case.ineq else []
        return case.fun(x), jnp.max(jnp.hstack([0.0, *missed]))

    moves = np.random.default_rng(0).normal(size=(500, case.x.size)) * 1e-3
    points = case.x + np.vstack([0 * case.x, moves])
    fun, missed = jax.device_get(judge(np.clip(points, case.lower, case.upper)))
    assert_allclose([fun[0], missed[0]], [case.minimum, 0], atol=1e-7)
    assert np.all(fun[missed == 0] >= fun[0] - 1e-12)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: jl.LBFGS(history=0), "LBFGS: history must be a positive integer"),
        (lambda: parts.LimitedMemory(cubic="yes"), "cubic must be True or False"),
        (lambda: jl.BFGS(line_search="wolfe"), r"line_search .* jl.parts.StrongWolfe\(\)"),
        (lambda: jl.Descent(parts.SteepestDescent), "direction must be a Direction"),
        (lambda: jl.Newton(parts.Dogleg()), "Newton: subproblem must be a NewtonStep"),
        (lambda: jl.TrustRegion(parts.Lanczos(), scaled=True), "scaled must be False"),
        (lambda: parts.Wolfe(decrease=0.3, curvature=0.2), "curvature must be between decrease"),
        (lambda: jl.Optax(optax.adam), "optimizer must be a transformation"),
        (lambda: jl.compare([jl.BFGS], problems.wood()), "solvers must be a list"),
        (lambda: jl.compare([jl.BFGS()], problems.wood), "problems must be cases"),
        (lambda: problems.rosenbrock(1), "size must be"),
    ],
)
def test_bad_settings_name_the_mend(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
