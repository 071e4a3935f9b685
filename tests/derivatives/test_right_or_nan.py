"""Answers whose derivative is hard to get, or does not exist."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import solved
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxopt_lab as jl

A = jnp.array


def both(fun, at):
    """The Jacobians of forward and of reverse mode, from one solve."""

    def run(at):
        value, forward = jax.linearize(fun, at)
        unit = lambda v: jnp.eye(v.size, dtype=v.dtype).reshape(v.size, *v.shape)
        columns = jax.vmap(forward)(unit(at)).reshape(at.size, -1)
        rows = jax.vmap(jax.linear_transpose(forward, at))(unit(value))[0]
        return jnp.stack([columns.T, rows.reshape(value.size, -1)]).reshape(
            2, *value.shape, *at.shape
        )

    return np.asarray(jax.jit(run)(jnp.asarray(at)))


def test_a_minimum_at_a_kink_gets_nan_and_a_smooth_one_its_slope():
    x = lambda p: solved(jl.minimize_scalar(lambda x: (x - p) ** 2 / 2 + jnp.abs(x), -5.0, 9.0)).x
    slopes = both(jax.vmap(x), A([0.5, 3.0])).diagonal(axis1=1, axis2=2)
    assert np.isnan(slopes[:, 0]).all()
    assert_allclose(slopes[:, 1], 1)


@pytest.mark.parametrize(
    "answer",
    [
        lambda p: jl.root_scalar(lambda x: (x - p) ** 3, 0.0, 4.0).x,
        lambda p: jl.implicit_root(lambda x: (x - p) ** A([3, 1]), A([2.0, 2.0]))[0],
        lambda p: solved(jl.minimize(lambda x: (x[0] - p) ** 4 + (x[1] - p) ** 2, A([2.0, 2.0]))).x[
            0
        ],
    ],
)
def test_a_solution_of_higher_order_never_has_the_slope_zero(answer):
    assert np.isnan(both(answer, 2.0)).all()


@pytest.mark.parametrize(
    "solve",
    [
        lambda p: jl.minimize(lambda x: (x[0] - p) ** 2, A([1.0, 5.0])),
        lambda p: jl.root(lambda x: A([x[0] - p, 0]), A([1.0, 5.0])),
    ],
)
def test_an_unused_variable_stays(solve):
    assert_allclose(both(lambda p: solved(solve(p)).x, 2.0), [[1, 0], [1, 0]], atol=1e-9)


def test_a_system_that_has_no_solution_gives_nan():
    """Only `x[0] + x[1]` is determined, and a tilt along the valley would leave no minimum."""
    cost = lambda x, p: (x[0] + x[1] - p[0]) ** 2 + p[1] * (x[0] - x[1])

    def results(p):
        x = solved(jl.minimize(cost, A([1.0, 0.0]), (p,))).x
        return A([x[0] + x[1], x[0], (x[0] + x[1] - p[0]) / 3])

    forward, reverse = both(results, A([2.0, 0.0]))
    assert np.isnan(forward[:, 1]).all() and np.isnan(reverse[1]).all()
    assert_allclose([forward[::2, 0], reverse[::2, 0]], [[1, 0], [1, 0]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "weakest", "rtol"), [(32, 1e-4, 2e-2), (64, 1e-12, 1e-3)])
def test_weak_curvature_beside_a_symmetry_is_not_cut_off(bits, weakest, rtol):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    curvatures = np.array([1, weakest**0.5, weakest, 0])

    def coordinates(p):
        cost = lambda x: jnp.sum(curvatures * (turn @ x - p * np.arange(1, 5)) ** 2)
        return (turn @ jl.implicit_minimum(cost, turn.T @ np.arange(1.0, 5)))[:3]

    with jax.enable_x64(bits == 64):
        assert_allclose(both(coordinates, 1.0), [[1, 2, 3]] * 2, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "degree"), [(32, 4), (64, 9)])
def test_a_fit_does_not_square_its_condition_number(bits, degree):
    u = np.linspace(0, 1, 50)
    powers = np.vander(u, degree + 1)
    y = powers @ np.ones(degree + 1)
    with jax.enable_x64(bits == 64):
        x = lambda t: (
            solved(jl.least_squares(lambda x: powers @ x - t * y, jnp.zeros(degree + 1))).x
        )
        assert_allclose(both(x, 1.0), 1, atol=2e-3 if bits == 32 else 1e-7)


def test_constraints_that_are_pulled_apart_give_the_slope_of_one_side():
    def lowest(p):
        rows = lambda x: A([p[0] - x, 2 * (p[1] - x)])
        return solved(jl.minimize(lambda x: (x - 3) ** 2, 0.0, ineq=rows, upper=p[2])).x

    for slopes in both(lowest, jnp.ones(3)):
        assert_allclose(np.sort(slopes), [0, 0, 1], atol=1e-9)


def test_an_equality_takes_a_variable_off_its_bound():
    x = lambda p: solved(jl.solve_qp(jnp.eye(2), A([-3.0, 0]), A=jnp.eye(1, 2), b=p, upper=1.0)).x[
        0
    ]
    assert_allclose(both(x, jnp.ones(1)), 1)


@pytest.mark.slow
def test_a_class_whose_curvature_overflows_in_float32():
    def layer(scores):
        energy = lambda p: jnp.sum(p * jnp.log(p)) - p @ scores
        return solved(jl.minimize(energy, jnp.ones(3) / 3, eq=lambda p: p.sum() - 1, lower=0.0)).x

    p = softmax([0.5, 0.0, -60.0])
    with jax.enable_x64(False):
        assert_allclose(both(layer, A([0.5, 0, -60])), [np.diag(p) - np.outer(p, p)] * 2, atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_through_a_scan():
    def total(root, a, b):
        step = lambda carry, _: ((root(carry[0] + b), a * carry[0] * carry[1]), None)
        return sum(jax.lax.scan(step, (b, 1.0), length=3)[0])

    by_solve = lambda p: solved(jl.root(lambda x: x**2 - p, 1.0)).x

    def seconds(root):
        of_b = lambda k: jax.jacfwd(jax.grad(lambda a, b: total(root, a, b), k), 1)(1.0, 2.0)
        return [of_b(0), of_b(1)]

    assert_allclose(jax.jit(seconds, static_argnums=0)(by_solve), seconds(jnp.sqrt), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "size"), [(32, 300), (64, 30_000)])
def test_rows_of_a_fine_mesh_hold_for_smooth_changes_too(bits, size):
    """The optimal control of a Poisson equation is linear in its target."""

    def middle(target):
        eq = lambda z: jnp.diff(jnp.pad(z[:, 0], 1), 2) * (size + 1) ** 2 + z[:, 1]
        cost = lambda z: jnp.mean((z[:, 0] - target) ** 2 + 1e-3 * z[:, 1] ** 2)
        return solved(jl.minimize(cost, jnp.zeros((size, 2)), eq=eq)).x[size // 2, 0]

    with jax.enable_x64(bits == 64):
        assert_allclose(both(middle, 1.0), 1.116, rtol=1e-3)


@pytest.mark.slow
def test_a_smoothing_spline_with_many_weak_modes():
    size = 20_000
    wave = np.sin(np.linspace(0, 9, size))

    def middle(height):
        residuals = lambda u: (u - height * wave, 1e-2 * size**2 * jnp.diff(u, 2))
        return solved(jl.least_squares(residuals, jnp.zeros(size))).x[size // 2]

    assert_allclose(both(middle, 1.0), middle(1.0), rtol=1e-3)


def test_a_function_with_complex_numbers_inside():
    cost = lambda x, p: jnp.abs(jnp.exp(1j * x) - jnp.exp(1j * p) / 2) ** 2
    assert_allclose(jax.grad(lambda p: solved(jl.minimize(cost, 0.5, (p,))).x)(1.0), 1)
