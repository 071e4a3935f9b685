"""Smooth problems without constraints, most from Moré, Garbow and Hillstrom (1981)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.problems.case import Case, require_size


def rosenbrock(size: int = 2) -> Case:
    """A curved valley: `Σ 100·(xᵢ₊₁ - xᵢ²)² + (1 - xᵢ)²`."""
    require_size(size, 2)

    def fun(x: Array) -> Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Case("rosenbrock", fun, np.resize([-1.2, 1.0], size), np.ones(size), 0.0)


def quadratic(size: int = 10, condition: float = 100.0) -> Case:
    """`Σ λᵢ·(xᵢ - 1)²/2`, with eigenvalues spread geometrically from one to `condition`."""
    require_size(size, 1)
    if not condition >= 1:
        raise ValueError(f"condition must be one or more, not {condition!r}.")
    values = np.geomspace(1.0, condition, size)
    fun = lambda x: jnp.sum(values.astype(x.dtype) * (x - 1) ** 2) / 2
    return Case("quadratic", fun, np.zeros(size), np.ones(size), 0.0)


def wood() -> Case:
    """Two coupled Rosenbrock valleys, with a saddle point near the way."""

    def fun(x: Array) -> Array:
        a, b, c, d = x
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    return Case("wood", fun, [-3, -1, -3, -1], np.ones(4), 0.0)


def fenton_eason() -> Case:
    """The inertia of a gear train (Eason and Fenton, 1974). It has poles on both axes."""

    def fun(x: Array) -> Array:
        a, b = x**2
        return (12 + a + (1 + b) / a + (a * b + 100) / (a * b) ** 2) / 10

    return Case("fenton_eason", fun, [0.5, 0.5], [1.7434520869, 2.0296947100], 1.7441520056)


def beale() -> Case:
    """A narrow valley between steep walls."""

    def fun(x: Array) -> Array:
        a, b = x
        terms = (y - a * (1 - b**k) for k, y in enumerate([1.5, 2.25, 2.625], 1))
        return jnp.sum(jnp.stack(list(terms)) ** 2)

    return Case("beale", fun, [1, 1], [3, 0.5], 0.0)


def helical_valley() -> Case:
    """Fletcher and Powell's valley, which winds around the third axis."""

    def fun(x: Array) -> Array:
        # The angle jumps on the negative second axis, away from the start and the answer.
        turns = 0.25 - jnp.arctan2(x[0], x[1]) / (2 * jnp.pi)
        return 100 * ((x[2] - 10 * turns) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    return Case("helical_valley", fun, [-1, 0, 0], [1, 0, 0], 0.0)


def powell_singular() -> Case:
    """The Hessian is singular at the answer, so even Newton's method converges only linearly."""

    def fun(x: Array) -> Array:
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    return Case("powell_singular", fun, [3, -1, 0, 1], np.zeros(4), 0.0)


def brown_badly_scaled() -> Case:
    """The two entries of the answer are twelve decades apart."""
    fun = lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2
    return Case("brown_badly_scaled", fun, [1, 1], [1e6, 2e-6], 0.0)
