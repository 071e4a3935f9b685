"""Bracketing, golden section and Brent's method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl

BRENT, GOLDEN = jl.scalar.Brent(), jl.scalar.GoldenSection()
SMOOTH, KINK, FLAT, SLOPE, WALL, BARRIER = range(6)
both = pytest.mark.parametrize("solver", [BRENT, GOLDEN], ids=["Brent", "GoldenSection"])


def shape(x, kind, centre):
    t = x - centre
    smooth = t**2 + jnp.sin(t) ** 3 / 2
    shapes = [smooth, jnp.abs(t), t**8, -t, jnp.sqrt(t), t - jnp.log(t)]
    return jnp.stack(shapes)[kind]


@functools.cache
def compiled(solver):
    options = {"solver": solver, "history": True, "max_steps": 200}
    return jax.jit(lambda low, high, *args: jl.minimize_scalar(shape, low, high, args, **options))


def solve(solver, kind, centre, lower=-np.inf, upper=np.inf):
    return compiled(solver)(np.float64(lower), np.float64(upper), kind, np.float64(centre))


@both
@given(st.sampled_from([SMOOTH, KINK, FLAT]), st.floats(-9, 9), st.floats(-5, 5), st.floats(0, 9))
def test_finds_the_minimum_of_any_interval(solver, kind, centre, lower, width):
    found = solve(solver, kind, centre, lower, lower + width)
    assert found.success, found
    assert_allclose(found.x, np.clip(centre, lower, lower + width), atol=1e-7)
    assert lower <= found.x <= lower + width


@both
@pytest.mark.parametrize("centre", [-1e6, -0.01, 0.0, 37.0])
def test_brackets_a_minimum_without_bounds(solver, centre):
    found = solve(solver, SMOOTH, centre)
    assert found.success and found.evaluations < 75
    assert_allclose(found.x, centre, rtol=2e-8, atol=2e-8)


def test_golden_section_shrinks_by_the_golden_ratio():
    history = solve(GOLDEN, KINK, 0.3, 0, 1).history
    widths = np.asarray(history.optimality * history.x)[:25]
    assert_allclose(widths[1:] / widths[:-1], (5**0.5 - 1) / 2, rtol=1e-6)


def test_brent_takes_no_more_evaluations_than_scipy():
    centres, fun = [0.3, 1.1, 2.5, 3.9], jax.jit(shape)
    bounded = {"bounds": (0, 4), "options": {"xatol": 1e-8}}
    theirs = [scipy.optimize.minimize_scalar(fun, args=(SMOOTH, c), **bounded) for c in centres]
    ours = [solve(BRENT, SMOOTH, c, 0, 4) for c in centres]
    assert all(s.success for s in ours)
    assert sum(s.evaluations for s in ours) <= sum(s.nfev for s in theirs) + len(centres)


@both
def test_minimum_on_a_bound_is_exact_and_has_its_multiplier(solver):
    found = solve(solver, SLOPE, 0, -1, 2)
    assert found.success and found.x == 2
    assert_allclose([found.multipliers.lower, found.multipliers.upper], [0, 1], atol=1e-6)
    assert solver == GOLDEN or found.evaluations <= 6


@both
def test_failures_and_infinite_ends(solver):
    assert solve(solver, SLOPE, 0, lower=0).status == jl.Status.UNBOUNDED
    assert solve(solver, WALL, 0, -1, 9).status == jl.Status.STALLED
    assert solve(solver, WALL, 0, -9, 1).status == jl.Status.NON_FINITE
    assert solve(solver, KINK, 0, 2, 1).status == jl.Status.INFEASIBLE
    assert_allclose(solve(solver, BARRIER, 0, lower=0).x, 1, atol=1e-7)


def test_derivatives_in_float32_inside_and_on_a_bound():
    fun = lambda x, p: (x - p) ** 2
    x = lambda p, upper: jl.minimize_scalar(fun, 0, upper, (p,)).x
    slopes = jax.jit(jax.vmap(jax.grad(x, (0, 1))))(np.float32([1, 3]), np.float32([2, 2]))
    assert_allclose(slopes, np.eye(2), atol=1e-5)
    assert jax.eval_shape(x, np.float32(1), np.float32(2)).dtype == np.float32


def test_bad_input():
    with pytest.raises(TypeError, match="lower must be one number"):
        jl.minimize_scalar(jnp.cos, (0, 5))
    with pytest.raises(ValueError, match="lower exceeds upper"):
        jl.minimize_scalar(jnp.cos, 5, 0)
    with pytest.raises(ValueError, match="one variable"):
        jl.minimize(jnp.sum, np.ones(2), solver=BRENT)
    with pytest.raises(ValueError, match="stride"):
        jl.scalar.Brent(stride=0)


BOWL, VEE, LOGARITHM = range(3)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def in_units(x, kind, units, centre, constant):
    z = x / units
    return constant + jnp.stack([(z - centre) ** 2, jnp.abs(z - centre), jnp.log(z) ** 2])[kind]


@functools.partial(jax.jit, static_argnums=0)
def compiled_in_units(solver, lower, upper, x0, *args):
    return jl.minimize_scalar(in_units, lower, upper, args, x0=x0, solver=solver)


def solve_in_units(solver, dtype, kind, units, centre, ends, constant=0.0, x0=None):
    x0, numbers = None if x0 is None else dtype(x0), map(dtype, (units, centre, constant))
    found = compiled_in_units(solver, *map(dtype, ends), x0, kind, *numbers)
    assert found.status == jl.Status.CONVERGED, found
    assert_allclose(found.x / units, centre, atol=1e-3 if dtype == np.float32 else 1e-7)
    return found


@both
@both_precisions
@pytest.mark.parametrize("units", [3e-11, 3e-6, 3e8])
def test_minimum_in_any_units(solver, dtype, units):
    wide = max(1.0, 10 * units)
    solve_in_units(solver, dtype, LOGARITHM, units, 1.0, (1e-12, wide))
    for kind in (BOWL, VEE):
        for ends in [(-np.inf, np.inf), (0, np.inf), (-wide, wide), (-1e20, 1e20)]:
            solve_in_units(solver, dtype, kind, units, 1.3, ends)


@both
@both_precisions
@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_minimum_at_zero(solver, dtype, constant):
    for kind in (BOWL, VEE):
        for ends in [(-np.inf, np.inf), (0, 1), (-1, 3)]:
            assert solve_in_units(solver, dtype, kind, 1.0, 0.0, ends, constant).evaluations < 75


@both
@both_precisions
@pytest.mark.parametrize("ends", [(-np.inf, np.inf), (-3, 3)])
def test_start_that_is_nearly_zero(solver, dtype, ends):
    solve_in_units(solver, dtype, BOWL, 1.0, 1.0, ends, x0=1e-12)
