"""The factorisation of banded systems, against NumPy and through a whole solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.sparse import SparseMatrix, banded

pytestmark = pytest.mark.slow

generators = st.integers(0, 2**31).map(np.random.default_rng)

# A chain and one variable on its own, shuffled. The last two rows have the same pattern.
N, M = 25, 9
SHUFFLE = np.random.default_rng(0).permutation(N)
HESSIAN = np.pad(np.eye(N - 1, k=-1) + np.eye(N - 1) + np.eye(N - 1, k=1), (0, 1)) > 0
HESSIAN = HESSIAN[SHUFFLE][:, SHUFFLE]
JACOBIAN = (np.arange(N) // 3 == np.minimum(np.arange(M), M - 2)[:, None])[:, SHUFFLE]


def saddle(hessian, shift, jacobian, dual_shift, free):
    on = lambda mask, v: SparseMatrix.from_triplets(v[mask], *np.nonzero(mask), mask.shape)
    return Saddle(on(HESSIAN, hessian), shift, on(JACOBIAN, jacobian), dual_shift, free)


def random_blocks(rng):
    half = rng.normal(size=(N, N))
    return HESSIAN * (half + half.T) / 2, JACOBIAN * rng.normal(size=(M, N))


@pytest.fixture(autouse=True, scope="module", params=["in sequence", "cyclic"])
def method(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXOPT_LAB_ACCELERATOR", str(int(request.param == "cyclic")))
        jax.clear_caches()
        yield request.param


@jax.jit
def solve(system, top, bottom):
    factor = banded.factorise(system, banded.band_of(system))
    return *factor.solve(system, top, bottom), factor.has_minimum


@given(rng=generators, margin=st.sampled_from([-1e-3, 1e-3, 1.0]))
def test_solution_and_inertia_match_numpy(rng, margin):
    hessian, jacobian = random_blocks(rng)
    free, is_soft = np.arange(N) != rng.integers(N), np.arange(M) % 3 == 2
    dual_shift = is_soft * rng.uniform(0.1, 1, M)
    kept, rows = hessian[free][:, free], jacobian[:, free]
    # The shift puts the least curvature along the exact rows at `margin`.
    along = np.linalg.svd(rows[~is_soft])[2][np.sum(~is_soft) :]
    condensed = kept + rows[is_soft].T / dual_shift[is_soft] @ rows[is_soft]
    shift = margin - np.linalg.eigvalsh(along @ condensed @ along.T)[0]
    whole = np.block([[kept + shift * np.eye(N - 1), rows.T], [rows, -np.diag(dual_shift)]])
    top, bottom = rng.normal(size=N), rng.normal(size=M)
    system = saddle(hessian, np.full(N, shift), jacobian, dual_shift, free)
    dx, y, has_minimum = map(np.asarray, solve(system, top, bottom))
    expected = np.linalg.solve(whole, np.r_[top[free], bottom])
    assert_allclose(np.r_[dx[free], y], expected, atol=1e-9 * np.abs(expected).max())
    assert dx[~free] == 0 and has_minimum == (margin > 0)


@given(rng=generators, units=st.sampled_from([1e-6, 1.0, 1e6]))
def test_a_repeated_row_a_rescaled_row_and_a_stiff_barrier(rng, units):
    hessian, jacobian = random_blocks(rng)
    jacobian[-1], jacobian[0] = jacobian[-2], units * jacobian[0]
    shift = 8 + np.where(SHUFFLE % 3 == 0, 10 ** rng.uniform(0, 14, N), 0.0)
    dx, y = rng.normal(size=N) / shift, rng.normal(size=M) / np.r_[units, np.ones(M - 1)]
    system = saddle(hessian, shift, jacobian, np.zeros(M), np.ones(N, bool))
    top = hessian @ dx + shift * dx + y @ jacobian
    found, multipliers, has_minimum = solve(system, top, jacobian @ dx)
    assert has_minimum
    assert_allclose(shift * found, shift * dx, atol=1e-7)
    assert_allclose(multipliers @ jacobian, y @ jacobian, atol=1e-7)
    assert_allclose(multipliers[-1], multipliers[-2], atol=1e-2)


def test_a_nan_spoils_only_its_own_lane():
    hessian, jacobian = random_blocks(np.random.default_rng(0))
    system = saddle(hessian, np.full(N, 8.0), jacobian, np.zeros(M), np.ones(N, bool))
    lane = lambda shift: solve(system._replace(shift=shift), np.ones(N), np.ones(M))
    dx, _, has_minimum = jax.vmap(lane)(np.outer([1, np.nan], system.shift))
    assert_allclose(dx[0], lane(system.shift)[0], atol=1e-12)
    assert np.isnan(dx[1]).all() and has_minimum.tolist() == [True, False]


def staged(rng, stages, states=3, border=False):
    """The blocks of a control problem; with a border, it has a free final time and a budget."""
    own = np.c_[rng.normal(size=(states, 1)), -np.eye(states)]
    last = np.c_[np.zeros((states, 1)), np.eye(states) + 0.05 * rng.normal(size=(states, states))]
    jacobian = np.kron(np.eye(stages), own) + np.kron(np.eye(stages, k=-1), last)
    hessian = np.diag(rng.uniform(0.5, 2, jacobian.shape[1]))
    if border:
        hessian, jacobian = np.pad(hessian, (0, 1)), np.pad(jacobian, (0, 1), constant_values=0.1)
        hessian[-1] = hessian[:, -1] = rng.normal(size=len(hessian)) / 10
    return hessian, jacobian


def of_blocks(hessian, jacobian, shift=0.0, dtype=float):
    (m, n), read = jacobian.shape, lambda block: SparseMatrix.of(block, np.dtype(dtype))
    shifts = np.full(n, shift, dtype), np.zeros(m, dtype)
    return Saddle(read(hessian), shifts[0], read(jacobian), shifts[1], np.ones(n, bool))


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float32, 1e-3), (np.float64, 1e-9)])
@given(rng=generators, margin=st.sampled_from([-0.2, 0.2]), cost=st.sampled_from([1e-8, 1, 1e8]))
def test_a_full_row_and_column_in_any_units(dtype, allowed, rng, margin, cost):
    hessian, jacobian = staged(rng, 20, border=True)
    (m, n), along = jacobian.shape, np.linalg.svd(jacobian)[2][len(jacobian) :]
    shift = margin - np.linalg.eigvalsh(along @ hessian @ along.T)[0]
    whole = np.block([[hessian + shift * np.eye(n), jacobian.T], [jacobian, np.zeros((m, m))]])
    rhs, rows = rng.normal(size=n + m), 10 ** rng.uniform(-4, 4, m)
    system = of_blocks(cost * hessian, rows[:, None] * jacobian, cost * shift, dtype)
    dx, y, has_minimum = solve(system, dtype(cost * rhs[:n]), dtype(rows * rhs[n:]))
    expected = np.linalg.solve(whole, rhs)
    found = np.r_[dx, np.asarray(y) * rows / cost]
    assert_allclose(found, expected, atol=allowed * np.abs(expected).max())
    assert has_minimum == (margin > 0)


def test_the_band_and_the_program_hardly_grow_with_the_horizon(method):
    rng = np.random.default_rng(0)
    systems = [of_blocks(*staged(rng, stages, border=True)) for stages in (100, 400)]
    assert all(banded.band_of(system).rows.shape[1] <= 21 for system in systems)
    programs = [str(jax.make_jaxpr(solve)(s, s.shift, s.dual_shift)) for s in systems]
    assert programs[1].count(" = ") <= (1.3 if method == "cyclic" else 1) * programs[0].count(" = ")


@pytest.mark.parametrize("stages", [1, 2, 3, 5, 8])
def test_short_horizons_with_even_and_odd_counts_of_blocks(stages):
    hessian, jacobian = staged(np.random.default_rng(stages), stages, states=2)
    (m, n), rhs = jacobian.shape, np.cos(np.arange(5 * stages))
    whole = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]])
    dx, y, has_minimum = solve(of_blocks(hessian, jacobian), rhs[:n], rhs[n:])
    assert_allclose(np.r_[dx, y], np.linalg.solve(whole, rhs), atol=1e-10)
    assert has_minimum and not solve(of_blocks(hessian, jacobian, -2.0), rhs[:n], rhs[n:])[2]


def test_a_mesh_is_left_to_the_host():
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(50, 50))
    assert banded.band_of(of_blocks(sp.kronsum(line, line), np.zeros((0, 2500)))) is None


def test_a_default_solve_and_its_gradient_need_no_host():

    def steer(start):
        def gaps(z):
            before = jnp.r_[start, z[0, :-1]]
            return before + 0.2 * (jnp.sin(before) + z[1]) - z[0]

        cost, lower = lambda z: jnp.sum(z**2), np.outer([-np.inf, -1.5], np.ones(25))
        found = jl.minimize(cost, np.zeros((2, 25)), eq=gaps, lower=lower, tol=1e-11)
        return found.x[0].mean(), found

    traced = jax.jit(jax.value_and_grad(steer, has_aux=True)).trace(1.0)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    run = traced.lower().compile()
    (_, found), slope = run(1.0)
    assert found.success and found.multipliers.lower[1, 0] > 1e-3
    assert_allclose(slope, (run(1 + 1e-5)[0][0] - run(1 - 1e-5)[0][0]) / 2e-5, rtol=1e-5)


def test_a_band_is_traced_under_shard_map_and_without_leaks():
    def steer(start):
        links = lambda x: jnp.r_[x[0] - start, x[1:-1] * x[2:] - 1]
        return jl.minimize(lambda x: x @ x, np.ones(40), eq=links, lower=0.0).x[0]

    mesh, lanes = jax.sharding.Mesh(jax.devices(), "lanes"), jax.P("lanes")
    split = jax.shard_map(jax.vmap(jax.grad(steer)), mesh=mesh, in_specs=lanes, out_specs=lanes)
    with jax.checking_leaks():
        program = str(jax.make_jaxpr(split)(np.ones(4)))
    assert "callback" not in program and "79,79" not in program
