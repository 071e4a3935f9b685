"""Derivatives of invariant quantities, in problems with a planted degeneracy.

Each problem is posed in `z`, where it is regular and has the solution `path(t)`. A symmetry or a
redundant parameter then stands in for some entries of `z`, or a row is given twice over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl

LANES = 12
ACCURACY = {32: 2e-2, 64: 1e-5}


class Data(NamedTuple):
    coefficients: jax.Array
    coupling: jax.Array
    weights: jax.Array
    view: jax.Array
    offsets: jax.Array

    @classmethod
    def draw(cls, seed, size, lanes):
        rng = np.random.default_rng([seed, size])
        uniform = lambda low, high, *shape: rng.uniform(low, high, (lanes, *shape, size))
        coefficients = uniform(0.5, 1, 3) * [[1], [0.5], [0.25]]
        weights, view = 10 ** uniform(-0.5, 0.5), uniform(0.5, 1) / size
        return cls(coefficients, uniform(-0.3, 0.3), weights, view, uniform(0.8, 1.2, 2))

    def path(self, t):
        return self.coefficients[0] + t * (self.coefficients[1] + t * self.coefficients[2])

    def errors(self, z, t):
        """Zero on the path, with a regular Jacobian that is bidiagonal and changes with `t`."""
        mixed = lambda z: z + t * self.coupling * jnp.sin(jnp.append(0.0, z[:-1]))
        return mixed(z) - mixed(self.path(t))

    def cost(self, z, t):
        return jnp.sum(self.weights * jnp.cosh(self.errors(z, t)))

    def quantity(self, z):
        return jnp.sum(self.view * z**2)


class Split(NamedTuple):
    """The first entries of `z` are each a function of two unknowns."""

    combine: Callable

    def __call__(self, x):
        first, second = x
        return first.at[: second.size].set(self.combine(first[: second.size], second))

    def start(self, data):
        count = max(data.view.size // 4, 1)
        return data.path(1.0) * data.offsets[0], data.offsets[1, :count]


symmetry = Split(lambda a, b: jnp.sqrt(a**2 + b**2))
product = Split(lambda a, b: a * b)
total = Split(lambda a, b: a + b)


def with_repeat(rows, z):
    """One more row, which holds wherever the first two do."""
    return jnp.append(rows, (rows[0] + 2 * rows[1]) * (1 + z[0] ** 2))


def minimum(split, **options):
    def solve(data, t):
        found = jl.minimize(lambda x: data.cost(split(x), t), split.start(data), **options)
        return split(found.x), found

    return solve


def constrained(split, side, **options):
    def solve(data, t):
        rows = lambda z: data.errors(z, t)[::2]
        cost = lambda x: data.cost(split(x), t) + t * jnp.sum(rows(split(x)))
        sides = {side: lambda x: with_repeat(rows(split(x)), split(x))}
        found = jl.minimize(cost, split.start(data), **sides, **options)
        return split(found.x), found

    return solve


def quadratic(data, t):
    size = data.view.size
    merge = np.c_[np.eye(size), np.eye(size, max(size // 4, 1))]
    factor = jnp.eye(size) + t * data.coupling * jnp.eye(size, k=-1)
    rows = jnp.vstack([factor[::2], factor[0] + 2 * factor[2]])
    hessian = factor.T @ (data.weights[:, None] * factor)
    linear = t * rows.sum(0) - hessian @ data.path(t)
    limits = {"G": -rows @ merge, "h": -rows @ data.path(t)}
    found = jl.solve_qp(merge.T @ hessian @ merge, merge.T @ linear, **limits)
    return merge @ found.x, found


def fit(split, **options):
    def solve(data, t):
        def residuals(x):
            errors = data.weights * data.errors(split(x), t)
            return errors + t / 4, errors + errors**2 / 20 - t / 4

        found = jl.least_squares(residuals, split.start(data), **options)
        return split(found.x), found

    return solve


def equations(split, data, t, square):
    def residuals(x):
        errors, count = data.errors(split(x), t), x[1].size * square
        return jnp.append(errors, (errors[:count] + errors[1 : count + 1]) * x[1][:count])

    return residuals


def root(split, square=True, **options):
    def solve(data, t):
        found = jl.root(equations(split, data, t, square), split.start(data), **options)
        return split(found.x), found

    return solve


def fixed_point(split):
    def solve(data, t):
        def image(x):
            z, pull_back = jax.vjp(split, x)
            return jax.tree.map(lambda v, g: v - g / 5, x, pull_back(data.errors(z, t))[0])

        found = jl.fixed_point(image, split.start(data))
        return split(found.x), found

    return solve


def lasso(data, t):
    cost = lambda x: data.cost(total(x), t) - t * jnp.sum(total(x)) / 4
    found = jl.minimize(cost, total.start(data), prox=jl.prox.L1(t / 4))
    return total(found.x), found


def given(split, call):
    def solve(data, t):
        cost = lambda x, t: data.cost(split(x), t)
        found = jl.minimize(cost, split.start(data), (jax.lax.stop_gradient(t),))
        if call is jl.implicit_root:
            return split(call(equations(split, data, t, True), found.x)), found
        return split(call(cost, found.x, (t,))), found

    return solve


# The larger problems take long to compile, and so run in one precision each.
BOTH = 32, 64
CASES = {
    "minimum": (minimum(symmetry), 4, BOTH),
    "minimum of a product": (minimum(product), 4, [32]),
    "minimum by L-BFGS": (minimum(symmetry, solver=jl.LBFGS()), 40, [32]),
    "minimum without a matrix": (minimum(symmetry), 440, [64]),
    "minimum in a box": (minimum(product, lower=0.0), 100, [64]),
    "equalities": (constrained(symmetry, "eq"), 4, [64]),
    "inequalities": (constrained(product, "ineq"), 4, [32]),
    "banded inequalities": (constrained(symmetry, "ineq"), 80, [64]),
    "quadratic program": (quadratic, 6, BOTH),
    "fit": (fit(product), 4, BOTH),
    "sparse fit": (fit(product), 440, [64]),
    "root": (root(symmetry), 4, BOTH),
    "root with fewer equations": (root(product, square=False), 4, [32]),
    "sparse root": (root(product), 440, [64]),
    "fixed point": (fixed_point(symmetry), 4, BOTH),
    "large fixed point": (fixed_point(product), 40, [32]),
    "lasso": (lasso, 8, [32]),
    "given minimum": (given(symmetry, jl.implicit_minimum), 4, [64]),
    "given root": (given(product, jl.implicit_root), 4, [32]),
}


def cases():
    for name, (_, _, precisions) in CASES.items():
        for bits in precisions:
            is_slow = (name, bits) != ("minimum", 32)
            marks = [pytest.mark.xdist_group(name), *[pytest.mark.slow] * is_slow]
            yield pytest.param(name, bits, marks=marks)


def both_modes(fun, t):
    """The derivative of `fun`'s first result in forward and in reverse mode, from one call."""
    value, forward, aux = jax.linearize(fun, t, has_aux=True)
    pull_back = jax.linear_transpose(forward, t)
    basis = jnp.eye(value.size, dtype=value.dtype).reshape(value.size, *value.shape)
    reverse = jax.vmap(pull_back)(basis)[0].reshape(value.shape)
    return jnp.stack([forward(jnp.ones_like(t)), reverse]), aux


def derivatives(solve, data):
    """Two first derivatives and four second ones, for each pair of modes."""

    def quantity(t):
        z, found = solve(data, t)
        return data.quantity(z), found.success

    def slopes(t):
        first, success = both_modes(quantity, t)
        return first, (first, success)

    second, (first, success) = both_modes(slopes, jnp.ones((), data.view.dtype))
    return jnp.append(first, second), success


def expected(data):
    slope = jax.grad(lambda t: data.quantity(data.path(t)))
    return jnp.repeat(jnp.stack([slope(1.0), jax.grad(slope)(1.0)]), np.array([2, 4]))


@pytest.mark.parametrize(("name", "bits"), list(cases()))
def test_an_invariant_has_the_derivatives_of_the_regular_problem(name, bits):
    solve, size, _ = CASES[name]
    with jax.enable_x64(bits == 64):
        data = jax.tree.map(jnp.asarray, Data.draw(0, size, LANES))
        found, success = jax.jit(jax.vmap(lambda data: derivatives(solve, data)))(data)
        right = jax.vmap(expected)(data)
    assert np.all(success)
    assert_allclose(found, right, rtol=ACCURACY[bits])
