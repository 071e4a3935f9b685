"""Problems too large for dense matrices, through the ordinary calls."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxopt_lab as jl

STAGES, STEP = 1000, 1 / 250


def steer(start):
    """Bring a nonlinear system to rest with a bounded control and a limit on the state's speed."""

    def gaps(z):
        before = jnp.r_[start, z["state"][:-1]]
        return before + STEP * (jnp.sin(before) + z["control"]) - z["state"]

    found = jl.minimize(
        lambda z: STEP * jnp.sum(z["state"] ** 2 + z["control"] ** 2),
        {"state": np.zeros(STAGES), "control": np.zeros(STAGES)},
        eq=gaps,
        ineq=lambda z: jnp.diff(z["state"]) / STEP + 0.7,
        lower={"state": None, "control": -1.5},
        tol=1e-11,
    )
    return jnp.mean(found.x["state"]), found


STARTS = np.array([1.0, 1.0 - 1e-5, 1.0 + 1e-5, np.nan])


@pytest.fixture(scope="module")
def controller():
    return jax.jit(jax.vmap(jax.value_and_grad(steer, has_aux=True))).lower(STARTS).compile()


def test_a_batch_of_control_problems_and_its_gradients(controller):
    (mean, found), slopes = controller(STARTS)
    np.testing.assert_array_equal(found.status, [jl.Status.CONVERGED] * 3 + [jl.Status.NON_FINITE])
    assert (
        found.multipliers.ineq[0].max() > 1e-5 and found.multipliers.lower["control"][0, 0] > 1e-5
    )
    np.testing.assert_allclose(slopes[0], (mean[2] - mean[1]) / 2e-5, rtol=1e-4)
    assert slopes[3] == 0
    # A dense matrix of either pass would take 128 MB for each lane.
    assert controller.memory_analysis().temp_size_in_bytes < 16e6


def test_threads_share_a_compiled_solve(controller):
    starts = [STARTS, STARTS / 2]
    alone = [np.array(controller(each)[1]) for each in starts]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda each: np.array(controller(each)[1]), starts))
    np.testing.assert_array_equal(together, alone)


SIDE = 64
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
LAPLACIAN = sp.kronsum(LINE, LINE, "csc")


def bratu(u, heat):
    v = jnp.pad(u, 1)
    around = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
    return 4 * u - around - heat / (SIDE + 1) ** 2 * jnp.exp(u)


def test_the_root_of_a_discretised_equation_and_its_derivative():
    def total(heat):
        found = jl.root(bratu, np.zeros((SIDE, SIDE)), (heat,))
        return found.x.sum(), found

    (_, found), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(5.0)
    source = np.exp(np.ravel(found.x)) / (SIDE + 1) ** 2
    assert found.success
    np.testing.assert_allclose(LAPLACIAN @ np.ravel(found.x), 5 * source, atol=1e-13)
    expected = spsolve(LAPLACIAN - sp.diags_array(5 * source), source).sum()
    np.testing.assert_allclose(slope, expected, rtol=1e-8)


def test_least_squares_and_its_derivative():
    size = 5000
    data, second = np.sin(np.arange(size) ** 2.0), np.diff(np.eye(3), 2)[:, 0]

    def smooth(weight):
        found = jl.least_squares(lambda x: (x - data, weight * jnp.diff(x, 2)), np.zeros(size))
        return found.x @ data, found

    (_, found), slope = jax.jit(jax.value_and_grad(smooth, has_aux=True))(30.0)
    bend = sp.diags_array(second, offsets=[0, 1, 2], shape=(size - 2, size))
    expected = spsolve((sp.eye(size) + 900 * bend.T @ bend).tocsc(), data)
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=1e-10)
    np.testing.assert_allclose(slope, -60 * np.sum((bend @ expected) ** 2), rtol=1e-7)


def test_a_callback_sees_a_sparse_solve_with_equalities_alone():
    seen, products = [], lambda x: x[1:] * x[:-1] - 4
    found = jl.minimize(lambda x: x @ x, np.ones(1000), eq=products, callback=seen.append)
    assert found.success and len(seen) == found.steps
    np.testing.assert_array_equal(seen[-1].x, found.x)


def test_a_given_pattern_is_used_and_checked_in_float32():
    """The indices are traced, so no pattern can be detected."""
    size = 50
    band = sp.eye(size - 1, size) + sp.eye(size - 1, size, 1)
    solver = jl.InteriorPoint(sparse=jl.Sparsity(jacobian=band, hessian=sp.triu(band.T @ band)))

    @jax.jit
    def solve(partners):
        products = lambda x: x[:-1] * x[partners] - 4
        return jl.minimize(lambda x: x @ x, np.ones(size, "f4"), eq=products, solver=solver)

    found = solve(np.arange(1, size))
    assert found.success and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, 2.0, rtol=1e-3)
    assert solve(np.arange(1, size)[::-1]).status == jl.Status.NON_FINITE


def test_the_host_factorises_for_an_accelerator_too_and_one_lane_at_a_time(
    accelerator, monkeypatch
):
    from jaxopt_lab.linalg.sparse import host

    first, second = (np.random.default_rng(seed).permutation(400) for seed in range(2))
    cost = lambda y: jnp.sum(jnp.cosh(y) + (y - y[first]) ** 2 + (y - y[second]) ** 2)
    options = {"lower": -9.0, "solver": jl.InteriorPoint(sparse=True)}
    solve = lambda p: jl.minimize(lambda x: cost(x - p), np.zeros(400), **options)
    loads, load = [], host._Workspace.load
    monkeypatch.setattr(host._Workspace, "load", lambda *given: loads.append(0) or load(*given))
    accelerator()
    found = jax.block_until_ready(jax.jit(jax.vmap(solve))(np.array([1.0, 2.0, 3.0])))
    # One factorisation for each trial, and one for the certificate.
    assert found.success.all() and 0 < len(loads) <= np.sum(found.evaluations + 1)
    np.testing.assert_allclose(found.x, np.outer([1, 2, 3], np.ones(400)), atol=1e-6)
