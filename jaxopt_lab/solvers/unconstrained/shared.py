"""What the line-search and trust-region methods have in common."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.vectors import extent, max_abs

# Up to here the derivative of the answer may form the Hessian even if the method does not.
_DENSE_UNKNOWNS = 500


def algebra_for(problem: Problem, dense_entries: int) -> Algebra:
    """Matrix-free for a large problem, unless the method holds square matrices anyway."""
    dense = problem.size <= _DENSE_UNKNOWNS or dense_entries >= problem.size**2
    return problem.algebra if dense else MatrixFreeAlgebra()


def with_curvature(
    old: Iterate, new: Iterate, convex: Array, decrease_left: Array | float
) -> Iterate:
    """`new`, with what the Hessian at `old` says about it if the two are close.

    Judging by the last Hessian saves evaluating, and compiling, a second one in each step.
    """
    near = max_abs(new.x - old.x) <= 1e-2 * extent(new.x)
    return new._replace(
        settled=convex & near, decrease_left=jnp.where(near, decrease_left, jnp.inf)
    )
