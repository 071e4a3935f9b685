"""Saddle-point systems whose Hessian should be positive semidefinite along the constraints.

A singular minimum is told from a saddle by the least shift that gives the right inertia. Without
a matrix, conjugate gradients look for negative curvature instead: they cannot solve for a generic
vector without meeting every sign of curvature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.interface import Algebra, Saddle
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.linalg.vectors import add_diagonal, dot, max_abs, norm, positive_or, scatter_pattern
from jaxopt_lab.xla import loops

# The most products for a solution, and for the search for negative curvature.
_MOST_PRODUCTS, _MOST_PROBES = 20, 50
# A generic vector has a part of about one along each eigenvector; this much of it may be left.
_UNEXPLORED = 0.03


class Solution(NamedTuple):
    """`products` counts those with a Hessian that is not a matrix."""

    x: Array
    products: Array | int = 0


class Solver(NamedTuple):
    """`solve(top, bottom)` takes the right-hand side of a `Saddle`."""

    has_minimum: Array
    solve: Callable[[Array, Array], Solution]
    products: Array | int = 0

    @classmethod
    def of(cls, system: Saddle, algebra: Algebra, minimum: bool = True) -> "Solver":
        """The solver of a system that has a `metric`, relative to which the shifts are taken.

        Without `minimum` the inertia is taken for granted.
        """
        if not minimum:
            least = _shifted(system, precision.rounding(system.shift))
            solve_any = algebra.factor(least).solve
            return cls(jnp.asarray(True), lambda *rhs: Solution(solve_any(least, *rhs)[0]))
        if isinstance(system.hessian, Operator):
            return _by_products(system)
        like = system.shift
        levels = 2 * precision.rounding(like), precision.noise(like), precision.half_digits(like)
        shifted = lambda k: _shifted(system, jnp.asarray(levels, like.dtype)[k])
        is_plain = isinstance(system.hessian, DenseMatrix) and not system.dual_shift.size
        factorise: Callable[[Saddle], Any] = _Cholesky.of if is_plain else algebra.factor
        first = jnp.zeros((), jnp.int32), loops.placeholder(lambda: factorise(system))
        count, factor = loops.while_loop(
            lambda carry: ~carry[1].has_minimum & (carry[0] < len(levels)),
            lambda carry: (carry[0] + 1, factorise(shifted(carry[0]))),
            first,
        )
        solve = lambda top, bottom: Solution(factor.solve(shifted(count - 1), top, bottom)[0])
        return cls(factor.has_minimum, solve)


class _Cholesky(NamedTuple):
    """The factor of a dense system without rows."""

    factor: dense.Cholesky

    @classmethod
    def of(cls, system: Saddle) -> "_Cholesky":
        assert isinstance(system.hessian, DenseMatrix)
        scale = _scale(system)
        diagonal = jnp.where(system.free, scale * system.shift * scale, 1.0)
        matrix = scale[:, None] * system.hessian.array * scale[None, :]
        return cls(dense.cholesky(add_diagonal(matrix, diagonal)))

    @property
    def has_minimum(self) -> Array:
        return self.factor.ok

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        scale = _scale(system)
        return scale * self.factor.solve(jnp.where(system.free, scale * top, 0.0)), bottom


def _shifted(system: Saddle, level: Array | float) -> Saddle:
    assert system.metric is not None
    return system._replace(shift=system.shift + level * system.metric)


def _scale(system: Saddle) -> Array:
    assert system.metric is not None
    return jnp.where(system.free, lax.rsqrt(system.metric), 0.0)


def _by_products(system: Saddle) -> Solver:
    scale, jacobian, like = _scale(system), system.jacobian, system.shift
    weights = system.dual_shift
    if weights.size:
        # The rows become a penalty, as stiff as the few products can cope with.
        weights = 1 / positive_or(jacobian.magnitudes().mv(scale), jnp.inf)
        weights /= precision.nearby(like)

    def product(level: float) -> Callable[[Array], Array]:
        def multiply(v: Array) -> Array:
            shifted, v = _shifted(system, level), scale * v
            penalty = jacobian.rmv(weights * (weights * jacobian.mv(v))) if weights.size else 0.0
            return jnp.where(
                system.free, scale * (shifted.hessian.mv(v) + shifted.shift * v + penalty), 0
            )

        return multiply

    def solve(top: Array, bottom: Array) -> Solution:
        least = 2 * precision.rounding(like)
        if weights.size:
            shifted = _shifted(system, least)
            return Solution(MatrixFreeAlgebra().factor(shifted).solve(shifted, top, bottom)[0])
        rhs = jnp.where(system.free, scale * top, 0.0)
        goal = precision.half_digits(like) * norm(rhs)
        found, _ = _conjugate_gradients(product(least), rhs, goal, _MOST_PRODUCTS)
        return found._replace(x=scale * found.x)

    generic = jnp.where(system.free, scatter_pattern(like), 0.0)
    level = precision.secant_step(like) if weights.size else precision.half_digits(like)
    found, curves_up = _conjugate_gradients(product(level), generic, _UNEXPLORED, _MOST_PROBES)
    return Solver(curves_up, solve, found.products)


def _conjugate_gradients(
    multiply: Callable[[Array], Array], rhs: Array, goal: Array | float, most: int
) -> tuple[Solution, Array]:
    """The last iterate, and whether every direction had positive curvature."""
    # Squares of a vector of order one neither overflow nor underflow.
    size = positive_or(max_abs(rhs), 1.0)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, square, count, _ = carry
        image = multiply(direction)
        curvature = dot(direction, image)
        # Where there is no curvature, its magnitude still shows that the step is long.
        length = square / jnp.abs(curvature)
        residual -= length * image
        new = dot(residual, residual)
        following = residual + new / square * direction
        return x + length * direction, residual, following, new, count + 1, ~(curvature <= 0)

    going = lambda c: c[5] & (c[3] > jnp.square(goal / size)) & (c[4] < most)
    unit, count = rhs / size, jnp.zeros((), jnp.int32)
    start: tuple[Array, ...] = (0 * unit, unit, unit, dot(unit, unit), count, jnp.asarray(True))
    x, *_, count, curves_up = loops.while_loop(going, advance, start)
    return Solution(size * x, count), curves_up
