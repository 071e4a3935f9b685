"""Smoothed derivatives are those of the barrier problem's minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import solved
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl

A = jnp.array


def objective(x, p):
    return jnp.sum(jnp.sqrt(1 + (x - p[:4]) ** 2)) + 0.1 * x[0] * x[3]


def gaps(x, p):
    return A([2 + p[4] - x[:2] @ x[:2], x[0] - p[5] + 1, 1 + p[5] - x[1]])


@jax.jit
def smoothed(p, mu):
    def results(p):
        s = jl.minimize(
            objective,
            jnp.zeros(4),
            (p,),
            eq=lambda x, p: x[2] - x[0] * x[3] - p[6],
            ineq=lambda x, p: gaps(x, p)[0],
            lower=A([p[5] - 1, -jnp.inf, -jnp.inf, p[7]]),
            upper=A([jnp.inf, p[5] + 1, jnp.inf, p[7]]),
            derivative=jl.Implicit(smoothing=mu),
        )
        duals = [s.multipliers.ineq, s.multipliers.lower[0], s.multipliers.upper[1]]
        return A([*s.x, s.fun, *duals]), s.x

    return jax.jacrev(results, has_aux=True)(p)


@jax.jit
@jax.jacfwd
def barrier_minimiser(p, mu):
    whole = lambda v: A([v[0], v[1], v[0] * p[7] + p[6], p[7]])
    fun = lambda v: objective(whole(v), p) - mu * jnp.sum(jnp.log(gaps(v, p)))
    x = whole(jl.minimize(fun, jnp.zeros(2), tol=1e-11).x)
    return A([*x, objective(x, p), *(mu / gaps(x, p))])


@given(st.integers(0, 10_000), st.sampled_from([1e-4, 1e-2, 1.0, 30.0]))
def test_derivative_is_that_of_the_central_point_and_the_value_is_exact(seed, mu):
    rng = np.random.default_rng(seed)
    p = np.concatenate([rng.normal(0, 2, 4), rng.uniform(-0.3, 0.3, 4)])
    slopes, x = smoothed(p, mu)
    assert_allclose(slopes, barrier_minimiser(p, mu), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(x, smoothed(p, 0.0)[1])


def relu(p, mu):
    rule = jl.Implicit(smoothing=mu)
    return jl.minimize(lambda x: (x - p) ** 2 / 2, jnp.ones_like(p), lower=0, derivative=rule).x


@pytest.mark.slow
def test_second_order_across_the_kink_in_float32_with_batched_smoothing():
    softplus = lambda p, mu: (p + jnp.sqrt(p**2 + 4 * mu)) / 2
    p = A([-3, -0.1, 0, 0.1, 3, jnp.nan, -1.5, -1.5], jnp.float32)
    mu = A([0.01] * 6 + [1, 0], jnp.float32)
    orders = lambda f: jax.jit(jax.vmap(jax.value_and_grad(jax.grad(f))))(p, mu)
    found = np.array(orders(relu))
    assert found.dtype == np.float32
    assert_allclose(found, np.nan_to_num(orders(softplus)), rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_without_an_interior_the_derivative_is_the_exact_one():
    def x(p):
        pinch = lambda x: A([x[0] - p, p - x[0]])
        fun = lambda x: x[0] + (x[1] - 2 * p) ** 2
        return solved(
            jl.minimize(fun, A([0.0, 0]), ineq=pinch, derivative=jl.Implicit(smoothing=0.1))
        ).x

    assert_allclose(jax.jit(jax.jacfwd(x))(1.0), [1, 2], rtol=1e-5)


@pytest.mark.parametrize("bad", [-1.0, np.nan, "a little", np.ones(2), True])
def test_bad_smoothing(bad):
    with pytest.raises(ValueError, match="smoothing must be"):
        jl.Implicit(smoothing=bad)
