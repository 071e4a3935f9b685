"""Derivatives as products only, and saddle-point systems by MINRES, for problems of any size."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.krylov import Linear, least_squares, row_sizes, solve_symmetric, transposed
from jaxopt_lab.linalg.svd import reciprocal
from jaxopt_lab.linalg.vectors import finite_or_zero, join


@dataclass(frozen=True)
class Operator:
    """A matrix known by its products. It holds functions, so a loop cannot carry it.

    Attributes:
        x: A vector like those that it multiplies.
        precondition: For a square matrix, a linear function that roughly undoes it.
    """

    mv: Linear
    rmv: Linear
    x: Array
    precondition: Linear | None = None

    def least_squares(self, factors: Array, b: Array, rtol: float) -> Array:
        """The `y` that minimises `|A (factors * y) - b|`. It is zero where its factor is."""
        if (undo := self.precondition) is None:
            scaled = lambda v: self.mv(v * factors), lambda v: self.rmv(v) * factors
            return least_squares(*scaled, b, rtol)
        move = lambda v: jnp.where(factors > 0, undo(v), 0.0)
        product = lambda v: self.mv(move(v))
        return reciprocal(factors) * move(least_squares(product, transposed(product, b), b, rtol))

    def row_norms(self) -> Array:
        return row_sizes(self.mv, self.x)

    def magnitudes(self) -> "Operator":
        """Products with random signs, the largest of which falls short of `|A| v` a little."""
        return Operator(
            lambda v: row_sizes(lambda signs: self.mv(signs * v), v),
            lambda v: row_sizes(lambda signs: self.rmv(signs * v), v),
            self.x,
        )

    def diagonal(self) -> Array:
        """The size of each row stands in for its diagonal entry."""
        return self.row_norms()

    def scale_rows(self, factors: Array) -> "Operator":
        products = lambda v: factors * self.mv(v), lambda v: self.rmv(factors * v)
        undo = self.precondition
        return Operator(*products, self.x, undo and (lambda v: undo(v * reciprocal(factors))))

    def finite_part(self) -> "Operator":
        """Entries cannot be told apart in a product, so a row goes whole."""
        cleaned = lambda product: lambda v: finite_or_zero(product(v))
        return Operator(cleaned(self.mv), cleaned(self.rmv), self.x)


class IterativeFactor(NamedTuple):
    """Stands in for a factorisation. It cannot see the inertia, and assumes that it is right."""

    has_minimum: Array
    #: The relative residual to stop at, if that is more than rounding.
    rtol: Array | None = None

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        halves = lambda v: (v[: top.size], v[top.size :])
        multiply = lambda v: join(system.mv(*halves(v)))
        rhs = join([jnp.where(system.free, top, 0.0), bottom])
        first, rtol = (
            lax.stop_gradient(_block_scale(system)),
            0.0 if self.rtol is None else self.rtol,
        )
        return halves(solve_symmetric(multiply, rhs, first, rtol))


def _block_scale(system: Saddle) -> Array:
    """Brings the two blocks to one size, or the smaller one would be solved loosely."""
    curvature = jnp.max(system.hessian.row_norms() + system.shift)
    column = 1 / jnp.sqrt(jnp.where(curvature > 0, curvature, 1.0))
    rows = jnp.maximum(column * system.jacobian.row_norms(), jnp.sqrt(system.dual_shift))
    columns = jnp.where(system.free, column, 1.0)
    return join([columns, 1 / jnp.where(rows > 0, rows, 1.0)])


@dataclass(frozen=True)
class MatrixFreeAlgebra:
    """`preconditioner` roughly undoes the Jacobian, which must then be square."""

    preconditioner: Linear | None = None

    def jacobian(self, fun: Linear, x: Array, rows: int) -> Operator:
        forward = jax.linearize(fun, x)[1]
        if self.preconditioner is not None:
            shape = np.shape(jax.eval_shape(self.preconditioner, x)) if rows == x.size else None
            if shape != x.shape:
                raise ValueError(
                    "preconditioner needs as many equations as unknowns, and must return a flat "
                    f"vector of that length. There are {rows} equations and {x.size} unknowns."
                )
        return Operator(forward, transposed(forward, x), x, self.preconditioner)

    def hessian(self, fun: Linear, x: Array) -> Operator:
        product = jax.linearize(jax.grad(fun), x)[1]
        return Operator(product, product, x)

    def factor(self, system: Saddle) -> IterativeFactor:
        return IterativeFactor(jnp.asarray(True))
