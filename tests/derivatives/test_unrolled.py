"""Derivatives of the steps themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl

A = jnp.array


def valley(x, a):
    return 3 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def descend(x0, a, max_steps=7, **options):
    solver, rule = jl.Optax(optax.sgd(0.05, momentum=0.5)), jl.Unrolled()
    return jl.minimize(
        valley, x0, (a,), solver=solver, max_steps=max_steps, derivative=rule, **options
    )


def by_hand(x, a):
    velocity = jnp.zeros(2)
    for _ in range(7):
        velocity = jax.grad(valley)(x, a) + 0.5 * velocity
        x = x - 0.05 * velocity
    return valley(x, a)


def test_fixed_steps_match_a_plain_loop_to_second_order():
    orders = lambda f: jax.jit(jax.hessian(lambda p: f(p[:2], p[2])))(A([0.3, -0.2, 1.0]))
    assert_allclose(orders(lambda x0, a: descend(x0, a).fun), orders(by_hand), rtol=1e-10)


def test_each_lane_stops_at_its_own_step_and_a_failed_one_adds_nothing():
    starts = A([[0.3, -0.2], [1.0, 1.0], [jnp.nan, 0.0]])

    def total(a):
        s = jax.vmap(descend, (0, None))(starts, a)
        return jnp.nansum(s.fun + s.x[:, 0] * (s.steps == 0)), s.steps

    slope, steps = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert steps.tolist() == [7, 0, 0]
    assert_allclose(slope, jax.grad(by_hand, 1)(starts[0], 1.0), rtol=1e-10)


@pytest.mark.parametrize(
    ("solver", "limits"),
    [(jl.LBFGS(), {}), (jl.InteriorPoint(), {"upper": A([0.6, 9])})],
    ids=lambda value: type(value).__name__,
)
def test_steps_with_inner_loops(solver, limits):
    def x(p, max_steps):
        options = {"solver": solver, "max_steps": max_steps, "derivative": jl.Unrolled(), **limits}
        return (jl.minimize(valley, p[:2], (p[2],), **options).x,) * 2

    both, p = jax.jit(jax.jacrev(x, has_aux=True)), A([0.3, -0.2, 1.0])
    slopes = [(both(p + h, 3)[1] - both(p - h, 3)[1]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(both(p, 3)[0], np.transpose(slopes), rtol=1e-5, atol=1e-7)
    # At convergence the start is forgotten, and the answer is that of the implicit rule.
    right = np.zeros((2, 3)) if limits else [[0, 0, 1], [0, 0, 2]]
    assert_allclose(both(p, 100)[0], right, atol=1e-4)
