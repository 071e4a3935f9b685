"""Right answers in any units, and on ridges and saddles. The cases share compiled solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import derivative_free as free

BOWL, CANCELLING, MAXIMUM, L1, PRODUCT, WELLS, SADDLE = range(7)
ROWS = 20
POWELL = jl.Powell()
QUICK = [(POWELL, np.float32), (POWELL, np.float64), (jl.NelderMead(), np.float32)]
OTHERS = [
    (jl.NelderMead(), np.float64),
    (jl.HookeJeeves(), np.float32),
    (free.ModelBased(), np.float64),
    (free.Multidirectional(), np.float32),
    (free.AlternatingVariables(), np.float32),
    (free.RotatingDirections(), np.float64),
    (free.Smith(), np.float32),
    (jl.DifferentialEvolution(), np.float32),
    (jl.SimulatedAnnealing(), np.float64),
]
UNITS = {"one": 1.0, "nano": 1e-9, "mixed": np.array([1.0, 1e-9, 1e4])}
any_units = pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def case(solver, dtype):
    marks = [pytest.mark.slow] * ((solver, dtype) in OTHERS)
    return pytest.param((solver, dtype), id=f"{solver.name}-{dtype.__name__}", marks=marks)


@pytest.fixture(scope="module", params=[case(*each) for each in QUICK + OTHERS])
def method(request):
    return request.param


def objective(x, kind, units, centre, constant, matrix, data):
    z = x / units
    u = z - centre
    shapes = [
        lambda: jnp.sum(u**2),
        lambda: jnp.sum(jnp.exp(u) - 1 - u),
        lambda: jnp.max(jnp.abs(u)),
        lambda: jnp.sum(jnp.abs(matrix @ z - data)),
        lambda: (z[0] * z[1] - 1) ** 2 + jnp.sum(z[2:] ** 2),
        lambda: jnp.sum((z**2 - 1) ** 2),
        lambda: jnp.sum(z**2 + z**4) - 3 * z[0] * z[1],
    ]
    return constant + jax.lax.switch(kind, shapes)


@functools.partial(jax.jit, static_argnums=0)
def compiled(solver, x0, lower, *args):
    return jl.minimize(objective, x0, args, lower=lower, solver=solver)


def solve(method, kind, units=1.0, centre=0.0, constant=0.0, start=0.0, lower=-np.inf, **more):
    """The solution, and its `x` in the given units."""
    (solver, dtype), size = method, more.get("size", 3)
    matrix, data = more.get("table", (np.zeros((ROWS, size)), np.zeros(ROWS)))
    x0, lower, units, centre = (
        np.full(size, v, dtype) for v in (start * units, lower, units, centre)
    )
    rest = (np.asarray(v, dtype) for v in (constant, matrix, data))
    found = compiled(solver, x0, lower, kind, units, centre, *rest)
    assert found.status == jl.Status.CONVERGED, found
    return found, found.x / units


def accuracy(method):
    return 2e-3 if method[1] == np.float32 else 2e-6


@pytest.mark.parametrize("units", [1e-9, 1e9, UNITS["mixed"]], ids=["nano", "giga", "mixed"])
@pytest.mark.parametrize(("start", "constant"), [(0.0, 0.0), (3.0, 0.0), (0.0, 1.0)])
def test_minimum_in_any_units(method, units, start, constant):
    centre = [1.3, -0.7, 2.0]
    z = solve(method, BOWL, units, centre, constant, start)[1]
    assert_allclose(z, centre, atol=accuracy(method))


def test_start_that_is_nearly_zero(method):
    assert_allclose(solve(method, BOWL, centre=1.0, start=1e-12)[1], 1, atol=accuracy(method))


@pytest.mark.parametrize("kind", [BOWL, CANCELLING])
@pytest.mark.parametrize(("start", "constant"), [(0.0, 0.0), (0.7, 0.0), (0.7, 1.0)])
def test_minimum_at_zero(method, kind, start, constant):
    found, z = solve(method, kind, start=start, constant=constant)
    assert_allclose(z, 0, atol=accuracy(method))
    assert found.evaluations < 1000 or method not in QUICK


@any_units
def test_ridge_of_a_maximum(method, units):
    centre = [1.0, -1.0, 1.0]
    assert_allclose(solve(method, MAXIMUM, units, centre)[1], centre, atol=accuracy(method))


def test_ridge_that_leaves_the_bounds(method):
    assert_allclose(solve(method, MAXIMUM, centre=1.0, lower=0.0)[1], 1, atol=accuracy(method))


@both_precisions
@pytest.mark.parametrize("size", [2, 12])
def test_powell_on_a_ridge(dtype, size):
    method = POWELL, dtype
    assert_allclose(solve(method, MAXIMUM, centre=1.0, size=size)[1], 1, atol=accuracy(method))


@pytest.mark.parametrize("seed", range(4))
def test_l1_regression(method, seed):
    random = np.random.default_rng(seed)
    matrix, slack = random.normal(size=(ROWS, 3)), -np.eye(ROWS)
    data = matrix @ random.normal(size=3) + random.laplace(size=ROWS)
    rows, cost = np.block([[matrix, slack], [-matrix, slack]]), np.r_[np.zeros(3), np.ones(ROWS)]
    best = scipy.optimize.linprog(cost, rows, np.r_[data, -data], bounds=(None, None)).fun
    assert_allclose(
        solve(method, L1, table=(matrix, data))[0].fun, best, rtol=accuracy(method) / 10
    )


@any_units
@pytest.mark.parametrize(("kind", "minimum"), [(PRODUCT, 0.0), (WELLS, 0.0), (SADDLE, -0.125)])
def test_start_on_a_saddle_or_a_maximum(method, units, kind, minimum):
    assert_allclose(solve(method, kind, units)[0].fun, minimum, atol=accuracy(method) / 100)


@both_precisions
def test_saddle_inside_a_constraint_in_any_units(dtype):
    fun = lambda x, units: jnp.prod(x / units)
    disc = lambda x, units: 1 - jnp.sum((x / units) ** 2)
    run = jax.jit(lambda units: jl.minimize(fun, 0 * units, (units,), ineq=disc, solver=POWELL))
    for units in ([1, 1], [1e-9, 1e-9], [1e-9, 1]):
        found = run(np.asarray(units, dtype))
        assert found.success, found
        assert_allclose(found.fun, -0.5, atol=accuracy((POWELL, dtype)) / 10)


@pytest.mark.parametrize(
    ("solver", "status"),
    [
        (jl.Powell(max_evaluations=300), jl.Status.MAX_STEPS),
        (jl.SimulatedAnnealing(max_evaluations=300, polish=None), jl.Status.STALLED),
    ],
    ids=["Powell", "unpolished"],
)
def test_budget_holds_on_a_ridge(solver, status):
    calls = []

    def ridge(x):
        calls.append(x)
        return np.max(np.abs(x - 1))

    found = jl.minimize(jl.external(ridge), np.zeros(6), solver=solver)
    assert found.status == status and len(calls) <= found.evaluations <= 300


def test_unpolished_search_is_confirmed_by_its_own_test():
    solver = jl.DifferentialEvolution(polish=None)
    found = jl.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), solver=solver)
    assert found.success and found.optimality <= 1e-4
    assert_allclose(found.x, 1, atol=1e-3)
