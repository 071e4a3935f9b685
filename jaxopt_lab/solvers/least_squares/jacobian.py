"""The Jacobian of the residuals, dense, sparse or matrix-free, and its spectrum.

A dense one is decomposed whole. The others are restricted to the plane of the gradient and the
Gauss-Newton step (Byrd, Schnabel and Shultz, 1988), which comes from the augmented system or a
Krylov method. Either way the steps and the stopping test see the same few numbers.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import svd
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.matrix_free import Operator
from jaxopt_lab.linalg.sparse import SparseMatrix
from jaxopt_lab.linalg.svd import Spectrum, reciprocal
from jaxopt_lab.linalg.vectors import dot, matmul, norm, tiny
from jaxopt_lab.solvers.least_squares.mending import fill_gaps
from jaxopt_lab.solvers.least_squares.objective import count_residuals, residual_of
from jaxopt_lab.xla import loops


def is_dense(problem: Problem) -> bool:
    return isinstance(problem.algebra, DenseAlgebra)


def linearise(problem: Problem, x: Array) -> tuple[Array, Matrix]:
    function = residual_of(problem)
    if not is_dense(problem):
        residual = function(x)
        return residual, problem.algebra.jacobian(function, x, residual.size)
    # A reverse pass costs about two forward passes.
    mode = jax.jacrev if 2 * count_residuals(problem) < x.size else jax.jacfwd
    array, residual = mode(lambda x: (function(x),) * 2, has_aux=True)(x)
    return residual, DenseMatrix(array)


def mend(problem: Problem, x: Array, jacobian: Matrix, wanted: Array) -> Matrix:
    """If `wanted`, a dense Jacobian with differences for the entries that are not finite."""
    if not isinstance(jacobian, DenseMatrix):
        return jacobian
    array, box = jacobian.array, (problem.lower_bound, problem.upper_bound)
    filled = lambda: fill_gaps(residual_of(problem), box, x, array)
    return DenseMatrix(loops.when(wanted & ~jnp.all(jnp.isfinite(array)), filled, array))


def column_norms(jacobian: Matrix, residual: Array) -> Array:
    """The lengths of the columns; unless the matrix is dense, in the 1-norm or estimated."""
    if not isinstance(jacobian, DenseMatrix):
        return jacobian.magnitudes().rmv(jnp.ones_like(residual))
    largest = jnp.max(jnp.abs(jacobian.array), axis=0, initial=tiny(residual))
    return largest * jnp.sqrt(jnp.sum(jnp.square(jacobian.array / largest[None, :]), axis=0))


def count_values(problem: Problem) -> int:
    return svd.count_values(count_residuals(problem), problem.size if is_dense(problem) else 2)


def decompose(problem: Problem, jacobian: Matrix, residual: Array, factors: Array) -> Spectrum:
    """The spectrum of the Jacobian with its columns times `factors`, which may be zero."""
    if isinstance(jacobian, DenseMatrix):
        return svd.decompose(jacobian.array * factors[None, :])
    newton = _scaled_newton(problem, jacobian, residual, factors)
    normalise = lambda v: v * reciprocal(norm(v))
    first = normalise(jnp.where(jnp.all(jnp.isfinite(newton)), newton, 0.0))
    second = normalise(jacobian.rmv(residual) * factors)
    second -= dot(second, first) * first
    is_new = norm(second) > precision.half_digits(second)
    basis = jnp.stack([first, normalise(jnp.where(is_new, second - dot(second, first) * first, 0))])
    spectrum = svd.decompose(jnp.stack([jacobian.mv(v * factors) for v in basis], axis=1))
    return spectrum._replace(right=matmul(spectrum.right, basis))


def _scaled_newton(problem: Problem, jacobian: Matrix, residual: Array, factors: Array) -> Array:
    if isinstance(jacobian, Operator):
        return jacobian.least_squares(factors, -residual, precision.half_digits(residual))
    zeros, free = jnp.zeros_like(factors), factors > 0
    # With as many equations as unknowns the step can satisfy them all, and J is not squared.
    is_square = (residual.size == factors.size) & jnp.all(free)
    system = linear_system(jacobian, zeros, jnp.where(is_square, 0, jnp.ones_like(residual)), free)
    return reciprocal(factors) * problem.algebra.factor(system).solve(system, zeros, -residual)[0]


def linear_system(jacobian: Matrix, shift: Array, dual_shift: Array, free: Array) -> Saddle:
    """The augmented system of `jacobian`: a saddle system whose Hessian is zero."""
    shape, zero = (shift.size, shift.size), lambda v: 0 * v
    hessian: Matrix = Operator(zero, zero, shift)
    if isinstance(jacobian, DenseMatrix):
        hessian = DenseMatrix(jnp.zeros(shape, shift.dtype))
    elif isinstance(jacobian, SparseMatrix):
        hessian = SparseMatrix.zeros(shape, shift.dtype)
    return Saddle(hessian, shift, jacobian, dual_shift, free)
