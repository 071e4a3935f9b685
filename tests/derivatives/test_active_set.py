"""The active set, at points that an interior-point method has not quite brought to their ends."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.special import softmax

from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.sensitivity.minimum import Minimum
from jaxopt_lab.sensitivity.rule import Point, attach


def answer(problem, x, rows, status=Status.MAX_STEPS):
    """`x`, with the derivative of a solution that has these multipliers."""
    multipliers = Multipliers(*jnp.split(rows, [problem.n_eq]), 0 * x, 0 * x)
    return attach(Minimum(), problem, Point(x, x[0], multipliers), jnp.int32(status)).x


@jax.jit
@jax.jacrev
def log_shares(v, x, price):
    cost = Partial(lambda v, x: jnp.sum(x * jnp.log(x)) - v @ x, v)
    total = Partial(lambda x: jnp.sum(x, keepdims=True) - 1)
    problem = Problem(cost, 0 * v[0] + 1e-4, 3, eq=total, n_eq=1, lower_bound=0 * x)
    return jnp.log(answer(problem, x, price))


@pytest.mark.parametrize("last", [-8, -20, -40])
def test_a_trace_share_is_not_on_its_bound(last):
    v = np.array([0, -1.0, last])
    x = softmax(v)
    found = log_shares(*(np.float32(each) for each in (v, x, np.log(x[:1]) + 1)))
    assert_allclose(found, np.eye(3) - x, atol=1e-4)


@jax.jit
@jax.jacfwd
def clipped(p, x, multipliers, sizes, row_units, unit):
    """The projection of `p` on the positive orthant: two variables by bounds, and two by rows."""
    cost = Partial(lambda p, v: unit * jnp.sum((v / sizes - p) ** 2) / 2, p)
    rows = Partial(lambda v: row_units * (v / sizes)[2:])
    problem = Problem(cost, 0 * p[0] + 1e-4, 4, ineq=rows, n_ineq=2)
    problem = replace(problem, lower_bound=jnp.asarray([0, 0, -np.inf, -np.inf], p.dtype))
    return answer(problem, sizes * x, unit * multipliers[2:] / row_units) / sizes


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@given(st.integers(0, 10_000), st.sampled_from([1e-2, 1e-6, 1e-12]))
def test_a_central_point_has_the_slopes_of_its_solution_in_any_units(dtype, seed, barrier):
    rng = np.random.default_rng(seed)
    p = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-3, 1, 4)
    larger = (np.abs(p) + np.sqrt(p**2 + 4 * barrier)) / 2
    x, multipliers = np.where(p > 0, [larger, barrier / larger], [barrier / larger, larger])
    units = (10 ** rng.uniform(-4, 4, shape) for shape in [4, 2, ()])
    found = clipped(*(np.asarray(v, dtype) for v in (p, x, multipliers, *units)))
    assert_allclose(found, np.diag(p > 0), atol=1e-4)


def test_no_set_passes_next_to_a_maximum_and_a_mask_keeps_the_nan_out():
    def loss(p, weight):
        cost = Partial(lambda p, x: jnp.sum(p * (x - 1) - (x - 1) ** 2 / 2), p)
        problem = Problem(cost, 0 * p + 1e-8, 1, lower_bound=jnp.ones(1))
        return weight * answer(problem, jnp.ones(1), jnp.zeros(0))[0]

    slope = jax.jit(jax.grad(loss))
    assert np.isnan(slope(-1e-5, 1.0))
    assert slope(-1e-5, 0.0) == 0
    assert slope(1e-5, 1.0) == 0
