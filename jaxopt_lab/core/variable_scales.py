"""The scale of each variable, from `x` and the bounds alone.

Steps and tolerances are relative to `max(|x|, typical size)` (Dennis and Schnabel, 1983).
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import tiny


def variable_scales(problem: Problem, x: Array, typical: Array | float) -> Array:
    """The larger of `|x|` and `typical`, but no more than the width of the box."""
    size, width = jnp.maximum(jnp.abs(x), typical), problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(size, width), size)


def starting_scales(problem: Problem, start: Array) -> Array:
    """The scales of the first steps. A start at zero gives no size, so one is the first guess."""
    is_zero = jnp.abs(start) < _smallest(start)
    return variable_scales(problem, start, is_zero.astype(start.dtype))


def scale_floor(problem: Problem, start: Array) -> Array:
    """The `typical` of a convergence test, which no relative test of a zero could do without.

    A variable whose bounds exclude zero has none. A small start or a narrow box lowers it, and
    nothing raises it.
    """
    size = jnp.minimum(starting_scales(problem, start), 1.0)
    floor = jnp.maximum(size / precision.scale_range(start), _smallest(start))
    return jnp.where((problem.lower <= 0) & (problem.upper >= 0), floor, 0.0)


def _smallest(like: Array) -> float:
    """The smallest scale whose rounding error does not underflow."""
    return tiny(like) / precision.rounding(like)
