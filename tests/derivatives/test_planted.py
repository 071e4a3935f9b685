"""The rule alone, at planted solutions that are degenerate, badly scaled or large."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import solved
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra


class State(NamedTuple):
    iterate: Any


@dataclass(frozen=True)
class StayPut(Solver):
    """Declares its start the answer. It knows no multipliers, so the rule has to find them."""

    takes_bounds = takes_constraints = True
    derivative_order = 0

    def init(self, problem, start):
        return State(problem.report(start.x, problem.value(start.x), None, 1))

    def step(self, problem, state):
        return state

    def measure(self, problem, state, scale):
        return Errors(*[jnp.zeros_like(problem.tol)] * 3)


def plant(seed):
    """A QP in five variables with two strong rows, their sum, a slack row and an active bound."""
    rng = np.random.default_rng(seed)
    root, x = rng.normal(size=(5, 5)), rng.uniform(-1, 1, 5)
    hessian = root @ root.T / 5 + np.eye(5)
    rows = np.c_[rng.normal(size=4), np.linalg.qr(rng.normal(size=(4, 4)))[0]]
    rows[2] = rows[0] + rows[1]
    gradient = rng.uniform(0.5, 2, 2) @ rows[:2] + np.eye(5)[0]
    normals = np.r_[rows[:2], np.eye(5)[:1]]
    kkt = np.block([[hessian, normals.T], [normals, np.zeros((3, 3))]])
    # The parameters are the linear term, and the places of the two strong rows and the bound.
    return (hessian, gradient, rows, x), np.linalg.inv(kkt)[:5] * np.repeat([-1, 1], [5, 3])


@jax.jit
def slopes(hessian, gradient, rows, x, unit, row_units, sizes):
    def answer(p):
        move = lambda v: v / sizes - x
        fun = lambda v: unit * move(v) @ (hessian @ move(v) / 2 + gradient + p[:5])
        places = jnp.stack([p[5], p[6], p[5] + p[6], -1])
        ineq = lambda v: row_units * (rows @ move(v) - places)
        lower = jnp.full_like(x, -jnp.inf).at[0].set(sizes[0] * (x[0] + p[7]))
        return jl.minimize(fun, sizes * x, ineq=ineq, lower=lower, solver=StayPut()).x / sizes

    return jax.jacrev(answer)(jnp.zeros(8, x.dtype))


@pytest.mark.parametrize(("dtype", "decades", "tol"), [("f8", 16, 1e-6), ("f4", 8, 3e-3)])
@given(st.integers(0, 10_000))
def test_dependent_rows_in_any_units(dtype, decades, tol, seed):
    (data, right), rng = plant(seed), np.random.default_rng(seed)
    units = [10 ** rng.uniform(-decades, decades, shape) for shape in [(), 4]]
    sizes = 10 ** rng.uniform(-decades / 8, decades / 8, 5)
    found = slopes(*(np.asarray(v, dtype) for v in (*data, *units, sizes)))
    assert_allclose(found, right, atol=tol)


def test_second_order_in_every_pair_of_modes():
    fun = lambda x, t: (x - 1) ** 2 + t * x**2
    x = lambda t: jl.minimize(fun, 0.5, (t,), solver=StayPut()).x
    modes = jax.grad, jax.jacfwd
    pairs = jax.jit(lambda t: [outer(inner(x))(t) for outer in modes for inner in modes])
    assert_allclose(pairs(1.0), 0.25)


@dataclass(frozen=True)
class WithProducts(StayPut):
    """Its start is the answer, with the multiplier one for the only row."""

    derivative_order = 1

    def init(self, problem, start):
        at = problem.linearise(start.x)
        return State(problem.report_kkt(at, jnp.ones(1), None, 1))

    def algebra(self, problem):
        return MatrixFreeAlgebra()


@pytest.mark.slow
def test_matrix_free_to_second_order_where_no_dense_matrix_would_fit():
    size = 80_000
    held = np.arange(size) % 2 == 0

    def first_free(t):
        # The answer is 0 where the bound holds, and log(t) elsewhere.
        fun = lambda x: jnp.sum(jnp.exp(x) + held * x)
        eq = lambda x: jnp.sum(x) - size / 2 * jnp.log(t)
        lower = np.where(held, 0, -np.inf)
        return solved(
            jl.minimize(fun, np.zeros(size), eq=eq, lower=lower, solver=WithProducts())
        ).x[1]

    orders = jax.jit(functools.partial(jax.jvp, jax.grad(first_free)))((1.0,), (1.0,))
    assert_allclose(orders, [1, -1], rtol=1e-8)


def test_second_order_under_shard_map():
    fun = lambda x, p: jnp.sum(jnp.exp(x) - p * x)
    x = lambda p: jl.minimize(fun, jnp.log(p), (p,), solver=StayPut()).x
    spec, mesh = jax.sharding.PartitionSpec("i"), jax.sharding.Mesh(jax.devices()[:2], ("i",))
    slope = jax.grad(lambda p: jax.shard_map(x, mesh=mesh, in_specs=spec, out_specs=spec)(p).sum())
    p = np.array([2.0, 4.0])
    assert_allclose(jax.jit(lambda p: jax.jvp(slope, (p,), (p**0,)))(p), [1 / p, -1 / p**2])
