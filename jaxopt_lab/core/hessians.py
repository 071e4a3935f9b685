"""The Lagrangian's Hessian for a method that has none: exact, or from differences of gradients."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.linalg.vectors import max_abs, ratio

# Up to here the whole matrix takes fewer products than conjugate gradients may.
_FEW_VARIABLES = 32


def lagrangian_hessian(problem: Problem, x: Array, rows: Array, holds_matrices: bool) -> Matrix:
    """A matrix if that is cheap or the method `holds_matrices` anyway, and else its products."""
    is_dense = isinstance(problem.algebra, DenseAlgebra)
    is_formed = problem.size <= _FEW_VARIABLES or holds_matrices or problem.n_rows > 0
    lagrangian = lambda x: problem.lagrangian(x, rows)
    if problem.derivative_order() == 2:
        if is_formed and (is_dense or problem.n_rows):
            return problem.hessian(x, rows)
        return MatrixFreeAlgebra().hessian(lagrangian, x)

    # A variable at zero has no scale of its own, and a difference must rise above rounding.
    reach = precision.central_step(x) * jnp.maximum(jnp.abs(x), precision.central_step(x))
    reach = jnp.minimum(reach, (problem.upper - problem.lower) / 4)
    centre = jnp.clip(x, problem.lower + reach, problem.upper - reach)

    def product(v: Array) -> Array:
        length = max_abs(jnp.where(reach > 0, v / reach, 0.0))
        move = jnp.where(reach > 0, ratio(v, length), 0.0)
        points = jnp.stack([problem.clip(centre + move), problem.clip(centre - move)])
        ends = lax.map(jax.grad(lagrangian), points)
        return (ends[0] - ends[1]) * (length / 2)

    if not (is_formed and is_dense):
        return Operator(product, product, x)
    columns = lax.map(product, jnp.eye(x.size, dtype=x.dtype))
    return DenseMatrix((columns + columns.T) / 2)


def evaluations_per_product(problem: Problem) -> int:
    """How often the functions run for a product with the Hessian, beyond once at the point."""
    return 0 if problem.derivative_order() == 2 else 2
