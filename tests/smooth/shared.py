"""Flat problems and a bare loop, with which a part is tested without compiling a whole solver."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

from jaxopt_lab.extend import Move, Problem

SIZE = 5
seeds = st.integers(0, 2**16).map(np.random.default_rng)


def name(part):
    return type(part).__name__


def symmetric(rng, values):
    """A random matrix with these eigenvalues."""
    vectors = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T


def definite(rng, size=SIZE):
    return symmetric(rng, np.geomspace(1, rng.uniform(5, 30), size))


def indefinite(rng, size=SIZE):
    return symmetric(rng, np.append(-rng.uniform(0.1, 3), rng.uniform(-3, 9, size - 1)))


def flat(fun, size=SIZE, lower=None, upper=None):
    return Problem(fun, jnp.asarray(1e-8), size, lower_bound=lower, upper_bound=upper)


def visit(problem, x):
    return problem.report(x, *problem.value_and_gradient(x), 1)


def walk(direction, problem, x0, steps, length):
    """The iterates and proposals of `direction`, going `length(at, step)` along each proposal."""

    def advance(carry, _):
        old, memory = carry
        step = direction.propose(problem, old, memory).step
        share = jnp.asarray(length(old, step), float)
        new = visit(problem, old.x + share * step)
        return (new, direction.update(problem, Move(old, new, share), memory)), (old, step)

    start = visit(problem, x0)
    return jax.lax.scan(advance, (start, direction.init(problem, start)), length=steps + 1)[1]


@jax.jit(static_argnums=(0, 3))
def on_quadratic(direction, matrix, x0, steps=SIZE, exactness=1.0):
    """`walk` on `x·Ax/2`, going `exactness` times the way to the minimum on each line."""
    length = lambda at, step: -exactness * (at.gradient @ step) / (step @ matrix @ step)
    return walk(direction, flat(lambda x: x @ matrix @ x / 2, x0.size), x0, steps, length)


def unit(v):
    return v / np.linalg.norm(v, axis=-1, keepdims=True)
