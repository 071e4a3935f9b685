"""The property that defines each method, on its own iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import derivative_free as free
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.solvers.derivative_free import evolution, quadratics
from jaxopt_lab.solvers.derivative_free.ledger import Ledger
from jaxopt_lab.solvers.derivative_free.poll import take_poll
from jaxopt_lab.solvers.derivative_free.region import Region
from jaxopt_lab.solvers.derivative_free.stochastic import Scene

HESSIAN = np.array([[4.0, 1, 0.5], [1, 3, -1], [0.5, -1, 2]])
CENTRE = np.array([3.0, -2, 1.5])


def bowl(x):
    return (x - CENTRE) @ HESSIAN @ (x - CENTRE) / 2


def opened(fun, x0):
    problem = Problem(fun, jnp.asarray(1e-8), len(x0))
    return problem, Ledger.open(problem, jnp.asarray(x0), 10**6)


def iterate(solver, count, fun=bowl):
    """The ledger and the memory after each of `count` iterations from the origin."""

    def run():
        problem, ledger = opened(fun, np.zeros(3))
        move = lambda now, _: (solver.move(problem, *now, jnp.asarray(1e-12)),) * 2
        start = ledger, solver.begin(problem, ledger, jnp.asarray(0.25))
        return jax.lax.scan(move, start, length=count)[1]

    return jax.device_get(jax.jit(run)())


def jitter(x):
    """A number in (-1, 1) that has nothing to do with its value at any other point."""
    return 2 * (1e4 * jnp.sin(1e7 * x @ jnp.sqrt(2 + jnp.arange(x.size))) % 1) - 1


def test_nelder_mead_takes_the_classical_steps():
    ledgers, simplices = iterate(jl.NelderMead(), 41)
    options = {"initial_simplex": simplices.vertices[0], "maxiter": 41, "adaptive": True}
    peer = scipy.optimize.minimize(bowl, np.zeros(3), method="Nelder-Mead", options=options)
    assert_allclose(np.sort(simplices.values[-1]), peer.final_simplex[1], rtol=1e-9)
    assert ledgers.spent[-1] == peer.nfev


def test_multidirectional_simplex_keeps_its_shape():
    ledgers, simplices = iterate(free.Multidirectional(), 30)
    edges = np.linalg.norm(simplices.vertices[:, :, None] - simplices.vertices[:, None], axis=3)
    edges = np.sort(edges.reshape(30, -1))
    assert_allclose(edges / edges[:, -1:], np.tile(edges[0] / edges[0, -1], (30, 1)))
    assert ledgers.best.fun[-1] < 1e-3


def test_hooke_jeeves_stays_on_its_mesh_and_gathers_speed():
    ledgers, _ = iterate(jl.HookeJeeves(), 4, lambda x: -jnp.sum(x))
    assert_allclose(ledgers.best.x, 0.25 * np.outer([1, 3, 6, 10], np.ones(3)))


def test_alternating_variables_are_gauss_seidel():
    ledgers, _ = iterate(free.AlternatingVariables(), 1)
    assert_allclose(ledgers.best.x[0], np.linalg.solve(np.tril(HESSIAN), HESSIAN @ CENTRE))


def test_rotating_directions_stay_orthonormal_and_follow_the_move():
    ledgers, directions = iterate(free.RotatingDirections(), 2)
    move, rows = ledgers.best.x[1] - ledgers.best.x[0], directions.rows[1]
    assert_allclose(rows @ rows.T, np.eye(3), atol=1e-12)
    assert_allclose(rows[0], move / np.linalg.norm(move))


@pytest.mark.parametrize(("solver", "cycles"), [(jl.Powell(safeguard=None), 3), (free.Smith(), 1)])
def test_conjugate_directions_end_on_a_quadratic(solver, cycles):
    ledgers, directions = iterate(solver, cycles)
    products = directions.rows[-1] @ HESSIAN @ directions.rows[-1].T
    assert_allclose(products, np.diag(np.diag(products)), atol=1e-7)
    assert_allclose(ledgers.best.x[-1], CENTRE, atol=1e-8)


@pytest.mark.parametrize("safeguard", ["sargent", "zangwill"])
def test_safeguards_keep_the_dimension_that_plain_powell_loses(safeguard):
    # The first search does not move, so the first overall move has no part along the first axis.
    centre = np.array([1.0, -3.0, -2.0])
    fun = lambda x: bowl(x - centre + CENTRE)
    ledgers, directions = iterate(jl.Powell(safeguard=safeguard), 12, fun)
    assert (HESSIAN @ centre)[0] == 0 and np.abs(np.linalg.det(directions.rows)).min() > 1e-3
    assert_allclose(ledgers.best.x[-1], centre, atol=1e-6)


@jax.jit
def fitted(steps, values, level):
    blank = quadratics.Quadratics(jnp.zeros(1), jnp.zeros((1, 3)), jnp.zeros((1, 3, 3)))
    return quadratics.fit(blank, steps, values[:, None], jnp.isfinite(values), level)


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.01]))
def test_models_recover_a_quadratic_and_average_noise(seed, noise):
    random = np.random.default_rng(seed)
    steps = random.uniform(-1, 1, (60, 3))
    values = np.array([bowl(step) for step in steps]) + noise * random.standard_normal(60)
    values[0] = np.inf
    models = fitted(steps, values, noise)
    assert_allclose(models.hessian[0], HESSIAN, atol=1e-4 + 15 * noise)
    assert_allclose(models.slope[0], -HESSIAN @ CENTRE, atol=1e-4 + 5 * noise)


def test_model_based_sees_through_noise_and_claims_no_success():
    noisy = lambda x: 1 + bowl(x) + 0.01 * jitter(x)
    solution = jl.minimize(noisy, np.zeros(3), solver=free.ModelBased())
    assert solution.status == jl.Status.STALLED and solution.evaluations < 500
    assert bowl(solution.x) < 0.01


def test_poll_accepts_a_kink_but_neither_a_slope_nor_noise():
    @jax.jit
    def passes(kink, slope, noise):
        fun = lambda x: (
            kink * jnp.abs(x).sum() + slope * x.sum() + noise * (jitter(x) - 1) * x.any()
        )
        poll = take_poll(*opened(fun, np.zeros(3)), jnp.asarray(1e-5))[1]
        return poll.is_stationary(jnp.zeros(0), 1e-4)

    assert passes(1.0, 0.5, 0.0) and not passes(1.0, 2.0, 0.0) and not passes(1.0, 0.0, -0.01)


def test_annealing_at_a_fixed_temperature_samples_the_boltzmann_distribution():
    chains = 4000
    options = {"temperature": 0.5, "cooling": 1, "stages": 1, "max_evaluations": 200 * chains}
    solver = jl.SimulatedAnnealing(chains=chains, **options)

    @jax.jit
    def places():
        problem, ledger = opened(jnp.sum, np.zeros(1))
        scene = Scene(Region(jnp.zeros(1), jnp.ones(1)), 1.0, jax.random.key(0))
        start = ledger.sample(problem, jnp.full((chains, 1), 0.9))[1]
        return solver.move(problem, ledger, start, scene, jnp.asarray(0)).memory.x

    shares = np.histogram(places(), 4, (0, 1))[0] / chains
    expected = -np.diff(np.exp(-np.linspace(0, 1, 5) / 0.5))
    assert_allclose(shares, expected / expected.sum(), atol=0.025)


@pytest.mark.parametrize(
    ("schedule", "right"),
    [("geometric", [1, 0.5, 0.25]), ("fast", [1, 1 / 2, 1 / 3]), ("boltzmann", [1, 0.63093, 0.5])],
)
def test_schedules(schedule, right):
    solver = jl.SimulatedAnnealing(schedule=schedule, cooling=0.5)
    assert_allclose(solver.coolness(np.arange(3.0), 3), right, rtol=1e-5)


def test_evolution_mixes_three_other_members():
    draws = np.random.default_rng(0).uniform(size=(200, 4, 3))
    chosen = np.stack(jax.jit(jax.vmap(evolution.partners))(draws), axis=2)
    assert all({i, *row} == {0, 1, 2, 3} for rows in chosen for i, row in enumerate(rows))


@pytest.mark.parametrize("strategy", ["random", "best", "towards_best"])
def test_evolution_never_loses_a_better_member(strategy):
    solver = jl.DifferentialEvolution(strategy=strategy, mutation=(0.5, 1.0), crossover=0.9)

    @jax.jit
    def values(points):
        problem, ledger = opened(bowl, np.zeros(3))
        region, memory = Region(-5.0, 5.0), solver.begin(problem, *ledger.sample(problem, points))

        def breed(memory, key):
            new = solver.move(problem, ledger, memory, Scene(region, 1.0, key), 0).memory
            return new, new.members.fun

        return jax.lax.scan(breed, memory, jax.random.split(jax.random.key(0), 80))[1]

    history = values(np.random.default_rng(0).uniform(-5, 5, (20, 3)))
    assert np.all(np.diff(history, axis=0) <= 0) and history[-1].max() < 1e-3


def test_key_decides_the_search_and_the_budget_holds():
    calls = []

    def fun(x):
        calls.append(x)
        return np.sum(x**2 - 10 * np.cos(2 * np.pi * x))

    solver = jl.DifferentialEvolution(polish=None, max_evaluations=200)
    model = jl.external(fun)
    solve = jax.jit(lambda key: jl.minimize(model, np.full(3, 3.0), solver=solver, key=key))
    first = solve(jax.random.key(1))
    assert first.status == jl.Status.MAX_STEPS and len(calls) <= first.evaluations <= 200
    assert solve(jax.random.key(1)).fun == first.fun != solve(jax.random.key(2)).fun


def test_polish_may_use_derivatives():
    case, solver = jl.problems.rastrigin(10), jl.SimulatedAnnealing(polish=jl.LBFGSB())
    solution = jl.minimize(case.fun, case.x0, solver=solver, **case.constraints)
    assert solution.success and np.abs(solution.x).max() < 1e-7
    with pytest.raises(ValueError, match=r"polish=LBFGSB\(\) cannot take eq"):
        jl.minimize(case.fun, case.x0, solver=solver, eq=jnp.sum)


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        (jl.NelderMead, {"max_evaluations": 0}),
        (jl.HookeJeeves, {"radius": "big"}),
        (jl.Powell, {"safeguard": "none"}),
        (free.ModelBased, {"points": 2}),
        (jl.SimulatedAnnealing, {"polish": True}),
        (jl.SimulatedAnnealing, {"cooling": 1.5}),
        (jl.DifferentialEvolution, {"population": 3}),
        (jl.DifferentialEvolution, {"mutation": [0.5, 1]}),
    ],
)
def test_bad_setting_is_named(kind, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        kind(**bad)
