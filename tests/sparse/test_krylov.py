"""Square systems by products alone, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_lab as jl
from jaxopt_lab.linalg.krylov import solve_square

N = 200
RING = np.roll(np.eye(N), 1, 1)


@jax.jit
def both_ways(matrix, b, weights):
    """The solution, and that of the transposed system for `weights`."""
    return solve_square(lambda v: matrix @ v, b), solve_square(lambda v: v @ matrix, weights)


def bellman(rng, discount):
    jumps = rng.random((N, N)) ** 8
    moves = 0.5 * RING + 0.499 * RING.T + 0.001 * jumps / jumps.sum(1)[:, None]
    return np.eye(N) - discount * moves


KINDS = {
    "bellman": lambda rng: bellman(rng, 0.999),
    "convection": lambda rng: 2.1 * np.eye(N) - 1.9 * np.eye(N, k=1) - 0.1 * np.eye(N, k=-1),
    "dense": lambda rng: np.eye(N) - 0.9 * rng.normal(size=(N, N)) / N**0.5,
    "permutation": lambda rng: RING,
}


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float32, 2e-3), (np.float64, 1e-8)])
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(list(KINDS)), span=st.sampled_from([0, 3]))
def test_the_solution_and_its_transpose_in_any_units(dtype, allowed, seed, kind, span):
    rng = np.random.default_rng(seed)
    matrix, (b, weights) = KINDS[kind](rng), rng.normal(size=(2, N))
    rows, columns = 10 ** rng.uniform(-span, span, (2, N))
    given = rows[:, None] * matrix * columns, rows * b, columns * weights
    x, slope = both_ways(*(v.astype(dtype) for v in given))
    for found, exact in [
        (columns * np.asarray(x), np.linalg.solve(matrix, b)),
        (rows * np.asarray(slope), np.linalg.solve(matrix.T, weights)),
    ]:
        assert np.linalg.norm(found - exact) < allowed * np.linalg.norm(exact)


def test_no_solution_is_nan_and_no_right_hand_side_is_zero():
    ones = np.ones(N)
    assert np.isnan(both_ways(np.eye(N) - RING, ones, ones)).all()
    assert not np.any(both_ways(np.nan * RING, 0 * ones, 0 * ones))


def test_a_preconditioner_takes_the_place_of_many_steps():
    size, calls = 2000, []
    x = np.sin(np.arange(size) ** 2.0)
    spectrum = 1e-6 + 2 - 2 * np.cos(2 * np.pi * np.arange(size // 2 + 1) / size)

    def mv(v):
        jax.debug.callback(lambda: calls.append(1))
        return (2 + 1e-6 * (1.5 + x)) * v - jnp.roll(v, 1) - jnp.roll(v, -1)

    rough = lambda v: jnp.fft.irfft(jnp.fft.rfft(v) / spectrum.astype(complex))
    found = jax.jit(lambda: solve_square(mv, mv(x), rough))()
    np.testing.assert_allclose(found, x, atol=1e-6)
    assert len(calls) < 150


def test_a_stiff_root_and_its_derivative_take_the_users_preconditioner():
    size = 4096
    waves, stiff = np.sin(2 * np.pi * np.arange(size) / size), size**2 / 100
    spectrum = 1 + stiff * (2 - 2 * np.cos(2 * np.pi * np.arange(size // 2 + 1) / size))
    heat = lambda u: u + u**3 + stiff * (2 * u - jnp.roll(u, 1) - jnp.roll(u, -1))
    rough = lambda v: jnp.fft.irfft(jnp.fft.rfft(v) / spectrum.astype(complex))
    solver = jl.LevenbergMarquardt(preconditioner=rough)

    def solve(source):
        found = jl.root(lambda u: heat(u) - source, np.zeros(size), solver=solver, max_steps=12)
        return found.x, found.success

    both = jax.jit(lambda *v: jax.jvp(solve, v[:1], v[1:], has_aux=True))
    x, moved, success = both(*jax.jvp(heat, (waves,), (1 + waves,)))
    assert success
    np.testing.assert_allclose([x, moved], [waves, 1 + waves], atol=1e-7)
    with pytest.raises(ValueError, match="preconditioner needs as many equations"):
        jl.root(lambda u: u[1:], np.zeros(size), solver=solver)
