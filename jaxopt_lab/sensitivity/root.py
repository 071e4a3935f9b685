"""The conditions of a root: `J dx = -dF`, which takes no second derivative of F."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.batching.rule import lanewise
from jaxopt_lab.core.certificate import certify_root
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import krylov
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.krylov import Linear, transposed
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.linalg.vectors import dot, finite_or_zero, join, scatter_pattern
from jaxopt_lab.sensitivity import linear
from jaxopt_lab.sensitivity.gates import Change, nan_unless, zero_unless
from jaxopt_lab.sensitivity.linear import Factors, Tolerances
from jaxopt_lab.sensitivity.polish import displaced
from jaxopt_lab.sensitivity.rule import Conditions, Point
from jaxopt_lab.solvers.least_squares.jacobian import linear_system, linearise
from jaxopt_lab.solvers.least_squares.objective import count_residuals, residual_of
from jaxopt_lab.xla import loops


@dataclass(frozen=True)
class Root(Conditions):
    """With fewer equations than unknowns, `dx` is the shortest.

    Attributes:
        is_given: Whether the point is the user's, and gets NaN unless it has the certificate.
    """

    is_given: bool = False

    def tangent(self, change: Change, point: Point, status: Array, operand: Any) -> Point:
        if not self.is_given:
            return point.moved(response(change.tree, change, point.x))
        is_root = lanewise(_is_root, *lax.stop_gradient((change.tree, point.x)))
        dx = response(change.tree, change.nan_unless(is_root), point.x)
        return point.moved(nan_unless(is_root, dx))


def response(problem: Problem, change: Change, x: Array) -> Array:
    """The tangent of a root of the residual. A fixed variable follows its bound."""
    d_values, d_lower = change.of(lambda p: (residual_of(p)(x), p.lower))
    product = jax.linearize(residual_of(problem), x)[1]
    if not problem.has_bounds:
        return _solve(problem, x, product, -d_values)
    carried = zero_unless(problem.lower == problem.upper, d_lower)
    return carried + _solve(problem, x, product, -d_values - product(carried))


def _solve(problem: Problem, x: Array, product: Linear, b: Array) -> Array:
    if b.size == x.size and not problem.has_bounds:
        if x.size == 1:
            return _divide(b, product(jnp.ones_like(x)))
        if isinstance(problem.algebra, MatrixFreeAlgebra):
            return _solve_by_products(problem, x, product, b)
    constants = lax.stop_gradient((problem, x))
    is_explicit = not isinstance(problem.algebra, MatrixFreeAlgebra)
    factors, is_simple = lanewise(_factorise, *constants) if is_explicit else _factorise(*constants)
    is_free, is_wide, backward = factors.system.free, b.size < x.size, transposed(product, x)

    def multiply(v: Array) -> Array:
        dx, y = jnp.split(v, [x.size])
        moved = zero_unless(is_free, dx)
        top = backward(y) + moved if is_wide else backward(y)
        return join([jnp.where(is_free, top, dx), product(moved)])

    rhs = jnp.pad(b, (x.size, 0))
    dx = linear.solve_symmetric(problem, x, factors, multiply, Factors.solve, rhs)[: x.size]
    return nan_unless(is_simple, zero_unless(is_free, dx))


def _divide(b: Array, slope: Array) -> Array:
    """A zero slope gives NaN, except for a zero cotangent, so that a masked lane does no harm."""
    forward = lambda _, b: b / jnp.where(slope == 0, jnp.nan, slope)
    backward = lambda _, b: jnp.where(b == 0, b, forward(_, b))
    b = loops.vary(b, loops.varying_axes(slope))
    return lax.custom_linear_solve(lambda v: slope * v, b, forward, backward, symmetric=True)


def _solve_by_products(problem: Problem, x: Array, product: Linear, b: Array) -> Array:
    """An iteration on the augmented system would square the condition number."""
    assert isinstance(problem.algebra, MatrixFreeAlgebra)
    undo, backward = problem.algebra.preconditioner, transposed(product, x)
    rows = 1 / jnp.maximum(krylov.row_sizes(product, x), jnp.finfo(x.dtype).tiny)
    ones = jnp.ones_like(x)
    solvers = (
        linear.by_iteration(lambda b: krylov.solve_square(product, b, undo), rows),
        linear.by_iteration(
            lambda b: krylov.solve_square(backward, b, undo and transposed(undo, x)), ones
        ),
    )
    return linear.solve(product, b, Tolerances.at(problem, x, ones), *solvers)


def _factorise(problem: Problem, x: Array) -> tuple[Factors, Array]:
    """The factors of the augmented system, and whether the root may be simple.

    An unknown with a zero column is held if it is unused. If the column appears nearby, the root
    is multiple.
    """
    values, jacobian = linearise(problem, x)
    is_free = problem.lower < problem.upper
    is_flat = is_free & (jacobian.magnitudes().rmv(jnp.ones_like(values)) == 0)

    def is_unused() -> Array:
        mixed = lambda x: dot(scatter_pattern(values), residual_of(problem)(x))
        return jnp.all(~is_flat | (jax.grad(mixed)(displaced(problem, x, is_flat)) == 0))

    is_simple = jnp.asarray(True)
    if values.size >= x.size:
        is_simple = loops.when(jnp.any(is_flat), is_unused, is_simple)
    return _augmented(problem, jacobian, is_free & ~is_flat), is_simple


def _augmented(problem: Problem, jacobian: Matrix, is_free: Array) -> Factors:
    zeros = jnp.zeros(count_residuals(problem), problem.dtype)
    shift = jnp.full(problem.size, zeros.size < problem.size, problem.dtype)
    return Factors.of(problem, linear_system(jacobian, shift, zeros, is_free))


def _is_root(problem: Problem, x: Array) -> Array:
    values, jacobian = linearise(problem, x)
    if isinstance(jacobian, Operator) and values.size == x.size:
        step = krylov.solve_square(jacobian.mv, -values)
    else:
        factors = _augmented(problem, jacobian, jnp.ones_like(x, bool))
        step = factors.solve(jnp.pad(-values, (x.size, 0)))[: x.size]
    sizes = jacobian.magnitudes()
    terms = sizes.mv(jnp.abs(x))
    coupled = finite_or_zero(1 / sizes.rmv(finite_or_zero(1 / terms)))
    scales = jnp.maximum(jnp.abs(x), jnp.minimum(coupled, 1.0))
    return (
        certify_root(problem, x, values, terms, (step, problem.tol * scales)).error <= problem.tol
    )
