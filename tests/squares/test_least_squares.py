"""Least squares on the properties that define it: digits, rank, bounds, losses, derivatives."""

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

seeds = st.integers(0, 2**31)
T = np.linspace(0, 4, 12)
FREE = np.full(4, np.inf)


def linear(x, a, b):
    return a @ x - b


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def solve_linear(a, b, lower=-FREE, upper=FREE):
    return jl.least_squares(linear, np.zeros(4), (a, b), lower=lower, upper=upper)


@given(seeds)
def test_an_ill_conditioned_jacobian_is_not_squared(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 4)))[0] for rows in (7, 4))
    a, x = left * np.logspace(0, -9, 4) @ right, rng.uniform(1, 2, 4)
    solution = solve_linear(a, a @ x)
    assert solution.success, solution
    assert_allclose(solution.x, x, rtol=1e-5)


@given(seeds, st.integers(0, 3))
def test_lost_rank_still_gives_the_least_residual(seed, rank):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(7, rank)) @ rng.normal(size=(rank, 4)), rng.normal(size=7)
    solution = solve_linear(a, b)
    assert solution.success, solution
    assert_allclose(a @ solution.x, a @ np.linalg.lstsq(a, b)[0], atol=1e-10)


@given(seeds)
def test_bounds_agree_with_an_active_set_method(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(7, 4)), 3 * rng.normal(size=7)
    lower = rng.uniform(-1, 0.3, 4)
    solution = solve_linear(a, b, lower, lower + 1)
    assert solution.success, solution
    right = scipy.optimize.lsq_linear(a, b, (lower, lower + 1), method="bvls").x
    assert_allclose(solution.x, right, atol=1e-11)
    reaction = solution.multipliers.lower - solution.multipliers.upper
    assert_allclose(reaction, a.T @ (a @ right - b), atol=1e-9)


@given(st.integers(-100, 100), st.floats(0.3, 3))
def test_the_units_of_the_data_do_not_matter(power, rate):
    unit = 10.0**power
    y = unit * (2 * np.exp(-rate * T) + 0.5)
    solution = jl.least_squares(decay, np.array([unit, 1, unit]), (y,))
    assert solution.success, solution
    assert_allclose(solution.x, [2 * unit, rate, unit / 2], rtol=1e-12)


def test_noisy_data_gets_every_digit():
    y = 2 * np.exp(-T) + 0.3 * np.cos(7 * T)
    found = [jl.least_squares(decay, np.array(p), (y,)) for p in ([1.0, 3, 1], [9.0, 0.2, -1])]
    assert all(solution.success for solution in found)
    assert_allclose(found[0].x, found[1].x, rtol=1e-11)


def test_a_start_at_the_answer_stays_there():
    y = 2 * np.exp(-T) + 0.3 * np.cos(7 * T)
    first = jl.least_squares(decay, np.ones(3), (y,))
    again = jl.least_squares(decay, np.asarray(first.x), (y,))
    assert again.success and again.steps <= 3
    assert_allclose(again.x, first.x, rtol=1e-12)


def test_gauss_newton_solves_a_linear_problem_in_one_step():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(30, 14)), 100 * rng.normal(size=30)
    solution = jl.least_squares(linear, np.ones(14), (a, b), solver=jl.GaussNewton(), tol=1e-9)
    assert solution.success and solution.steps == 1
    assert_allclose(solution.x, np.linalg.lstsq(a, b)[0], rtol=1e-10)


def test_pytrees_with_fewer_residuals_than_unknowns():
    def residual(p):
        return {"sphere": p["u"] @ p["u"] + p["v"] ** 2 - 1, "plane": [p["u"].sum() - p["v"]]}

    solution = jl.least_squares(residual, {"u": jnp.arange(1.0, 5), "v": 2.0})
    assert solution.success and solution.fun < 1e-28


def test_a_minimum_where_the_jacobian_is_singular():
    solution = jl.least_squares(lambda x: jnp.stack([x[0] ** 2 + 1, x[1] - 2]), [1.0, 0.0])
    assert solution.success, solution
    assert_allclose(solution.x, [0, 2], atol=1e-6)


def freudenstein_roth(p):
    x, y = p
    return -13 + x + ((5 - y) * y - 2) * y, -29 + x + ((y + 1) * y - 14) * y, jnp.zeros(8, p.dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rank_that_is_lost_at_a_minimum(dtype):
    solution = jl.least_squares(freudenstein_roth, np.array([0.5, -2], dtype))
    assert solution.success, solution
    assert_allclose(solution.x, [11.41278, -0.896805], rtol=1e-3)


def on_a_pedestal(p, y):
    return jnp.sqrt(1e8 + p[0] + p[1] * T) - y


@given(seeds)
def test_rounding_that_the_jacobian_does_not_foretell(seed):
    noise = np.random.default_rng(seed).normal(0, 1e-9, T.size)
    solution = jl.least_squares(on_a_pedestal, np.ones(2), (np.sqrt(1e8 + 2 + 3 * T) + noise,))
    assert solution.success, solution
    assert_allclose(solution.x, np.polyfit(T, 2 + 3 * T + 2e4 * noise, 1)[::-1], atol=1e-6)


def test_values_refute_a_derivative_of_the_wrong_sign():
    wrong = lambda x: 2 * jax.lax.stop_gradient(x) - x - jnp.array([1.0, 2.0])
    solution = jl.least_squares(wrong, 5.0)
    assert solution.success, solution
    assert_allclose(solution.x, 1.5)


def test_general_constraints():
    target = jnp.array([3.0, 4.0])
    solution = jl.least_squares(lambda x: x - target, [1.0, 0.0], ineq=lambda x: 1 - x @ x)
    assert solution.success, solution
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-7)
    assert_allclose(solution.multipliers.ineq, 2, rtol=1e-6)


def test_the_derivative_uses_the_true_hessian():
    y = 2 * np.exp(-T) + 0.5 * np.cos(7 * T)
    along = jax.jit(lambda y: jax.jvp(solve, (y,), (np.sin(T),)))
    solve = lambda y: jl.least_squares(decay, np.ones(3), (y,)).x
    x, slope = along(y)
    step = 1e-5 * np.sin(T)
    assert_allclose(slope, (along(y + step)[0] - along(y - step)[0]) / 2e-5, rtol=1e-6)
    without_curvature = np.linalg.lstsq(jax.jit(jax.jacfwd(decay))(x, y), np.sin(T))[0]
    assert np.abs(without_curvature / slope - 1).max() > 1e-2


RHO = {
    jl.losses.Huber: lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    jl.losses.SoftL1: lambda z: 2 * np.expm1(np.log1p(z) / 2),
    jl.losses.Cauchy: np.log1p,
    jl.losses.Arctan: np.arctan,
}


@pytest.mark.parametrize("loss", RHO)
def test_a_loss_has_its_cost_and_a_slope_at_zero(loss):
    r = np.r_[0, np.logspace(-8, 4, 25) * (-1) ** np.arange(25)]
    values, slopes = jax.jit(lambda r: jax.jvp(loss(0.5), (r,), (jnp.ones_like(r),)))(r)
    assert_allclose(np.square(values), 0.25 * RHO[loss](4 * r**2), rtol=1e-12)
    assert slopes[0] == 1


def test_a_robust_fit_agrees_with_scipy():
    y = 20 * np.exp(-T) + np.cos(7 * T) + 30 * (np.arange(12) == 5)
    solution = jl.least_squares(decay, np.array([15.0, 1, 0]), (y,), loss="huber")
    residual = lambda p: p[0] * np.exp(-p[1] * T) + p[2] - y
    tight = functools.partial(scipy.optimize.least_squares, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    right = tight(residual, [15, 1, 0], "3-point", loss="huber")
    assert solution.success, solution
    assert_allclose(solution.x, right.x, rtol=1e-6)
    assert_allclose(solution.fun, right.cost, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jl.least_squares(jnp.sin, 1.0, loss="l7"), "loss must be"),
        (lambda: jl.least_squares(lambda x: x[:0], [1.0, 2.0]), "no numbers"),
        (lambda: jl.minimize(jnp.sin, 1.0, solver=jl.GaussNewton()), "jl.least_squares"),
        (lambda: jl.losses.Huber(-1.0), "scale"),
        (lambda: jl.LevenbergMarquardt(sparse=True, matrix_free=True), "sparse"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
