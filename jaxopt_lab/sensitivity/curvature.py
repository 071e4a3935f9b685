"""Second derivatives of the Lagrangian: exact, or by differences if JAX has only the first."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix
from jaxopt_lab.linalg.interface import Matrix

# Differences cost two gradients for each variable, and a dense matrix.
_MOST_DIFFERENCED = 2000


def with_curvature(problem: Problem, purpose: str) -> Problem:
    """`problem` with an algebra that suits `hessian`. Raises if `purpose` is out of reach."""
    order = problem.derivative_order()
    if order == 0:
        raise ValueError(
            f"{purpose} needs derivatives of fun, eq and ineq, and JAX cannot take any. Give them "
            "a jax.custom_jvp rule, or wrap them with jl.external for finite differences."
        )
    if order == 1 and problem.size > _MOST_DIFFERENCED:
        raise ValueError(
            f"{purpose} needs second derivatives of fun, eq and ineq. JAX can take only the first, "
            f"and {problem.size} variables are too many for finite differences. Make their "
            "derivative rules differentiable."
        )
    return problem if order == 2 else dataclasses.replace(problem, algebra=DenseAlgebra())


def hessian(problem: Problem, x: Array, rows: Array, weight: Array | float = 1.0) -> Matrix:
    """The Hessian of the Lagrangian."""
    if problem.derivative_order() == 2:
        return problem.hessian(x, rows, weight)
    slopes = _differences(problem, lambda x: jax.grad(problem.lagrangian)(x, rows, weight), x)
    # A fixed variable cannot be moved; its row follows from symmetry.
    moves = problem.lower < problem.upper
    return DenseMatrix((slopes + slopes.T) / jnp.where(moves[:, None] & moves[None, :], 2, 1))


def differenced_gradient(problem: Problem, x: Array, rows: Array) -> Array:
    """The Lagrangian's gradient, in a form that has a derivative if only the first ones exist."""
    return _differences(problem, lambda x: problem.lagrangian(x, rows), x)


def _differences(problem: Problem, fun: Callable[[Array], Array], x: Array) -> Array:
    """The slope along each variable of the parabola through three points of the box."""
    box = lax.stop_gradient(problem)
    below, above = x - box.lower, box.upper - x
    reach = precision.central_step(x) * jnp.maximum(1.0, jnp.abs(x))
    is_central = jnp.minimum(below, above) >= reach
    inward = jnp.minimum(reach, jnp.maximum(below, above) / 2) * jnp.where(above >= below, 1, -1)
    offsets = jnp.where(is_central, jnp.stack([-reach, reach]), jnp.stack([inward, 2 * inward]))
    here = fun(x)

    def slope(entry: tuple[Array, Array]) -> Array:
        place, pair = entry
        unit = jnp.arange(x.size) == place
        first, second = lax.map(lambda t: fun(box.clip(jnp.where(unit, x + t, x))) - here, pair)
        a, b = jnp.where(pair[0] == 0, jnp.asarray([1, 2], x.dtype), pair)
        return (first * (b / a) - second * (a / b)) / (b - a)

    return lax.map(slope, (jnp.arange(x.size), offsets.T))
