"""The implicit rule against finite differences and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import solved
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxopt_lab as jl

A = jnp.array


def everything(p):
    """All results of a problem that has every kind of input and constraint."""
    weight = p[0]

    def fun(x, target):
        return weight * jnp.sum(jnp.cosh(x - target)) + 0.1 * x[0] * x[3], {"y": weight * x[1:3]}

    s = jl.minimize(
        fun,
        jnp.zeros(5),
        (p[1:6],),
        eq=lambda x, _: x[0] + x[1] + x[4] - p[6],
        ineq=lambda x, _: A([2 + p[7] - x[:3] @ x[:3], x[2] - x[3] + 1]),
        lower=A([-jnp.inf, p[8] - 1, -3, -3, p[9]]),
        upper=A([3, 3, 3, p[8] + 1, p[9]]),
        has_aux=True,
        tol=1e-12,
    )
    # The fixed variable's two multipliers have a kink where its force changes sign.
    eq, ineq, lower, upper = s.multipliers
    return ravel_pytree((s.x, s.fun, s.aux, eq, ineq, lower - upper))[0]


@jax.jit
def value_and_jacobians(p):
    value, linear = jax.linearize(everything, p)
    transposed = jax.linear_transpose(linear, p)
    forward = jax.vmap(linear, out_axes=1)(jnp.eye(p.size))
    return value, forward, jax.vmap(transposed)(jnp.eye(value.size))[0]


@given(st.integers(0, 10_000))
def test_every_result_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    p = np.concatenate([rng.uniform(1, 2, 1), rng.normal(0, 2, 5), rng.uniform(-0.3, 0.3, 4)])
    move = 1e-5 * rng.normal(size=p.size)
    _, forward, reverse = value_and_jacobians(p)
    slope = (value_and_jacobians(p + move)[0] - value_and_jacobians(p - move)[0]) / 2
    assert_allclose(forward @ move * 1e5, slope * 1e5, rtol=1e-4, atol=1e-4)
    assert_allclose(reverse, forward, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_third_order_with_a_curved_constraint_given_twice():
    def answer(t):
        disc = lambda x: (t - x @ x) * A([1.0, 3.0])
        s = solved(
            jl.minimize(lambda x: -x[0] + x[1], A([0.1, 0.1]), ineq=disc, lower=A([-9, t / 2]))
        )
        return s.x[0] + s.fun * t + (s.multipliers.ineq @ A([1.0, 3.0])) + s.multipliers.lower[1]

    def right(t):
        x = jnp.sqrt(t - t**2 / 4)
        return x + (t / 2 - x) * t + 1 / (2 * x) + 1 + t / (2 * x)

    def orders(f):
        second = jax.value_and_grad(jax.grad(f))
        return jax.jit(lambda t: jax.jvp(second, (t,), (1.0,)))(1.3)

    assert_allclose(orders(answer), orders(right), rtol=1e-5)


@jax.jit
@jax.jacrev
def scaled_box(p, curvatures, size):
    fun = lambda x: jnp.sum(curvatures * (x / size - p) ** 2)
    rows = lambda x: size[2] - x[2]
    return jl.minimize(fun, jnp.zeros(3), upper=size * A([1, 1, 9]), ineq=rows).x / size


@pytest.mark.parametrize(
    ("curvatures", "size"),
    [
        ([1e-12] * 3, [1.0] * 3),
        ([1e12] * 3, [1.0] * 3),
        ([1e10, 1.0, 1.0], [1.0] * 3),
        ([1.0] * 3, [1e-5, 1.0, 1.0]),
        ([1.0] * 3, [1.0, 1e5, 1e5]),
    ],
)
def test_units_do_not_change_the_active_set(curvatures, size):
    slopes = lambda p: np.diag(scaled_box(A(p), A(curvatures), A(size)))
    assert_allclose(slopes([0.5, 1.1, 1.1]), [1, 0, 0], atol=1e-6)
    assert_allclose(slopes([0.5, 0.9, 0.9]), [1, 1, 1], atol=1e-6)


def test_an_equality_with_no_multiplier_and_a_bound_that_is_not_touched():
    x = lambda p: solved(jl.minimize(lambda x: 0 * x, 1.0, eq=lambda x: x**2 - p, lower=1.9)).x
    assert_allclose(jax.grad(x)(4.0), 0.25, rtol=1e-6)


def test_failed_lanes_leave_a_shared_parameter_finite_to_second_order():
    def solve(t, lane):
        curvature, top, inside = lane
        fun = lambda x: (curvature * x**2 - 2 * jnp.sqrt(t * inside) * x, jnp.log(t * inside) + x)
        return jl.minimize(fun, 0.0, ineq=lambda x: A([x, top - curvature * x]), has_aux=True)

    def total(t):
        s = jax.vmap(solve, (None, 0))(t, A([[1.0, 9, 1], [-1, 9, 1], [1, -1, 1], [1, 9, -1]]))
        return jnp.sum(jnp.where(s.success, s.x + s.aux, 0.0)), s.status

    both = jax.jit(jax.value_and_grad(jax.grad(total, has_aux=True), has_aux=True))
    (first, status), second = both(4.0)
    assert status.tolist() == [0, jl.Status.UNBOUNDED, jl.Status.INFEASIBLE, jl.Status.NON_FINITE]
    assert_allclose([first, second], [1 / 2 + 1 / 4, -1 / 16 - 1 / 16], rtol=1e-6)


def test_the_slope_changes_within_a_thousandth_of_the_kink():
    slopes = lambda p: np.diag(scaled_box(A([0.5, p, p]), jnp.ones(3), jnp.ones(3)))
    assert_allclose([slopes(0.999), slopes(1.001)], [[1, 1, 1], [1, 0, 0]], atol=1e-6)
    # On the kink itself, either side's slope will do, but nothing in between.
    assert set(slopes(1.0).round(6)) <= {0, 1}


@pytest.mark.slow
def test_solve_inside_an_objective():
    def best(t):
        inner = lambda u: solved(jl.minimize(lambda x: jnp.exp(x) - u * x, 0.0)).x
        return solved(jl.minimize(lambda u: (inner(u) - t) ** 2, 1.0)).x

    assert_allclose(jax.jit(jax.value_and_grad(best))(0.5), [np.exp(0.5)] * 2, rtol=1e-6)


def forward_only(v):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * v), (0, 1.0))[1]


@jax.custom_vjp
def reverse_only(v):
    return v**3


reverse_only.defvjp(lambda v: (v**3, v), lambda v, g: (3 * v**2 * g,))


def on_host(fun, v):
    return jax.pure_callback(fun, jax.ShapeDtypeStruct((), v.dtype), v, vmap_method="sequential")


@jax.custom_jvp
def first_order_only(v):
    return on_host(lambda v: v**3, v)


first_order_only.defjvps(lambda t, _, v: t * on_host(lambda v: 3 * v**2, v))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cube", "mode"),
    [(forward_only, jax.jacrev), (reverse_only, jax.jacfwd), (first_order_only, jax.jacrev)],
)
def test_functions_that_jax_can_differentiate_only_in_part(cube, mode):
    def answer(p):
        fun = lambda x: ((cube(x * p) - 8) ** 2, {"cube": cube(x), "count": 3})
        s = solved(jl.minimize(fun, 1.5, has_aux=True))
        return A([s.x, s.aux["cube"]])

    assert_allclose(jax.jit(mode(answer))(1.0), [-2, -24], rtol=1e-6)


def test_finite_differences_stay_in_the_box():
    def logged(v):
        seen.append(float(v))
        return 3 * v**2

    cube, seen = jax.custom_jvp(lambda v: on_host(lambda v: v**3, v)), []
    cube.defjvps(lambda t, _, v: t * on_host(logged, v))

    def answer(low):
        fun = lambda x: cube(x[0]) + (x[1] - x[0] ** 2) ** 2
        s = solved(jl.minimize(fun, A([2.0, 0]), lower=A([low, -9])))
        return A([s.x[1], s.multipliers.lower[0]])

    assert_allclose(jax.jit(jax.jacrev(answer))(1.0), [2, 6], rtol=1e-5)
    assert min(seen) >= 1
