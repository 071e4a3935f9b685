"""Fits and roots in people's own units, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_lab as jl

seeds = st.integers(0, 2**31)
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
T = np.linspace(0, 4, 20)


def curve(x, units, factor, t, y, far):
    """Three parameters in any units, and a fourth with a misfit of its own."""
    a, b, c, other = x * units
    return factor * (a * jnp.exp(-b * t) + c - y), other - far, other - 1.1 * far


fit_curve = jax.jit(lambda x0, *args: jl.least_squares(curve, x0, args))


def solve_curve(dtype, y, start=(1, 1, 1), units=(1, 1, 1, 1), factor=1, far=1):
    x0 = np.append(start, 2 * far) / units
    return fit_curve(*(np.asarray(v, dtype) for v in (x0, units, factor, T, y, far)))


@PRECISIONS
@given(seed=seeds)
def test_a_fit_ignores_units_and_an_unrelated_variable(dtype, rtol, seed):
    rng = np.random.default_rng(seed)
    y = rng.uniform(1, 3) * np.exp(-rng.uniform(0.7, 2) * T) + 1 + rng.normal(0, 0.02, T.size)
    units, factor, far = 10 ** rng.uniform(-6, 6, 4), *10 ** rng.uniform(-6, 6, 2)
    plain, scaled = solve_curve(np.float64, y), solve_curve(dtype, y, (1, 1, 1), units, factor, far)
    assert plain.success and scaled.success, scaled
    assert_allclose(np.asarray(scaled.x) * units, [*plain.x[:3], 1.05 * far], rtol=rtol)


@PRECISIONS
@pytest.mark.parametrize(
    "right",
    [
        (-4, 1, 20),
        (-30, 0.8, 50),
        (200, 3, -7),
        *((a, 1.3, a / 4) for a in (2e3, 6e8, 6e15, -2e-9)),
    ],
)
def test_curves_from_ones(dtype, rtol, right):
    solution = solve_curve(dtype, right[0] * np.exp(-right[1] * T) + right[2])
    assert solution.success, solution
    assert_allclose(solution.x[:3], right, rtol=rtol)


@PRECISIONS
def test_linear_variables_cross_a_line_to_the_other_sign(dtype, rtol):
    """With a positive amplitude the nearest to a saturation curve is a line, where `a` is inf."""
    solution = solve_curve(dtype, 10 - 20 * np.exp(-2 * T), start=(30, 0.1, -20))
    assert solution.success, solution
    assert_allclose(solution.x[:3], [-20, 2, 10], rtol=rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("level", [0, 3])
def test_constant_data_are_fitted_exactly(dtype, level):
    solution = solve_curve(dtype, np.full(T.size, level))
    assert solution.success, solution
    assert_allclose(solution.x[::2], [0, level], atol=1e-6)


def michaelis_menten(p, s, rates):
    return p[0] * s / (p[1] + s) - rates


def fit_from_ones(residual, size, dtype, *data):
    return jl.least_squares(residual, np.ones(size, dtype), tuple(v.astype(dtype) for v in data))


@PRECISIONS
@given(seed=seeds)
def test_michaelis_menten_from_ones(dtype, rtol, seed):
    top, half = 10 ** np.random.default_rng(seed).uniform([-9, -5], [12, 5])
    s = half * np.geomspace(0.1, 10, T.size)
    solution = fit_from_ones(michaelis_menten, 2, dtype, s, top * s / (half + s))
    assert solution.success, solution
    assert_allclose(solution.x, [top, half], rtol=rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_fit_that_runs_off_to_infinity_is_no_success(dtype):
    """The nearest saturation curve to convex data is a line, where both variables are infinite."""
    data = T.astype(dtype), (T + T**2 / 10).astype(dtype)
    solution = jl.least_squares(michaelis_menten, np.ones(2, dtype), data, lower=0.0)
    assert solution.status in (jl.Status.STALLED, jl.Status.MAX_STEPS), solution


def peak(p, t, y):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) - y


@PRECISIONS
def test_a_plateau_is_no_success_but_an_unread_variable_is(dtype, rtol):
    y = 5 * np.exp(-((T - 2) ** 2)) + 0.1 * np.cos(9 * T)
    assert fit_from_ones(peak, 4, dtype, T + 500, y).status == jl.Status.STALLED
    near = fit_from_ones(peak, 4, dtype, T, y)
    assert near.success and near.x[3] == 1, near


def test_a_simulation_that_runs_onto_a_plateau_is_no_success():
    def misfit(p, y):
        step = lambda _, t: (None, p[0] * jnp.exp(-p[1] * t) + p[2])
        return jax.lax.scan(step, None, T)[1] - y

    for size in 10.0 ** np.arange(-9, 16):
        solution = fit_from_ones(misfit, 3, np.float64, size * (np.exp(-2 * T) + 2))
        assert not solution.success or abs(solution.x[1] - 2) < 1e-9, solution


def test_an_amplitude_on_its_bound_is_no_plateau():
    solution = jl.least_squares(peak, np.ones(3), (T, -1 - T), lower=0.0)
    assert solution.success and solution.x[0] == 0, solution


def buffer(x, units, rows, total, constant, far):
    acid, base, h, oh, other = x * units
    balances = acid + base - total, h + total / 2 - base - oh
    return rows * jnp.stack([*balances, h * oh - 1e-14, base * h - constant * acid, other - far])


solve_buffer = jax.jit(lambda x0, *args: jl.root(buffer, x0, args))


@PRECISIONS
@given(seed=seeds)
def test_a_trace_root_ignores_units_and_an_unrelated_variable(dtype, rtol, seed):
    rng = np.random.default_rng(seed)
    total, constant, far = 10 ** rng.uniform([-2, -10, -9], [0, -4, 9])
    units, rows = 10 ** rng.uniform(-6, 6, (2, 5))
    given = np.append([0.1] * 4, 2 * far) / units, units, rows, total, constant, far
    solution = solve_buffer(*(np.asarray(v, dtype) for v in given))
    charge = lambda h: h + total / 2 - total * constant / (constant + h) - 1e-14 / h
    h = optimize.brentq(charge, 1e-14, 1, xtol=1e-30, maxiter=500)
    assert solution.success, solution
    assert_allclose((np.asarray(solution.x) * units)[2:], [h, 1e-14 / h, far], rtol=rtol)


def line(p, t, y):
    return p[0] * t + p[1] - y


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("spacing", [8, 16, 32, 64, 128, 256, 512, 86400])
def test_a_line_through_timestamps(start, spacing):
    """Below 256 the terms are so large that float32 counts them in halves, and may give up."""
    t, y = 1.7e9 + spacing * np.arange(20), 3 + 2 * T + 0.1 * np.cos(9 * T)
    solution = jl.least_squares(line, np.full(2, start, "f"), (t.astype("f"), y.astype("f")))
    is_right = 2 * solution.fun < (0.02 if spacing < 1e4 else 0.002) * np.sum((y - y.mean()) ** 2)
    assert is_right if solution.success else spacing < 256, solution


def test_a_line_through_huge_data():
    solution = jl.least_squares(line, np.ones(2, "f"), (T.astype("f"), 6e17 * (T + 1).astype("f")))
    assert solution.success, solution
    assert_allclose(solution.x, 6e17, rtol=1e-5)


def test_a_zero_in_the_data_spoils_neither_the_fit_nor_its_derivatives():
    def answers(y):
        hill = lambda p, t: p[0] / (1 + (t / p[1]) ** p[2])
        found = jl.fit(hill, np.array([90.0, 1, 1]), T, y)
        return found.params, found

    def by_scipy(y):
        hill = lambda t, top, half, slope: top / (1 + (t / half) ** slope)
        return optimize.curve_fit(hill, T, y, [100, 2, 0.7], xtol=1e-15, ftol=1e-15)

    y, change = 100 / (1 + (T / 2) ** 0.7) + 2 * np.cos(9 * T), 0.01 * np.cos(T)
    slopes, found = jax.jit(jax.jacrev(answers, has_aux=True))(y)
    params, covariance = by_scipy(y)
    assert found.success, found
    assert_allclose(found.params, params, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-4)
    difference = (by_scipy(y + change)[0] - by_scipy(y - change)[0]) / 2
    assert_allclose(slopes @ change, difference, rtol=1e-3)


def test_a_start_where_the_derivative_is_undefined():
    solution = jl.root(lambda x: (jnp.linalg.norm(x) - 5, 4 * x[0] - 3 * x[1]), np.zeros(2))
    assert solution.success, solution
    assert_allclose(np.abs(solution.x), [3, 4], rtol=1e-12)
