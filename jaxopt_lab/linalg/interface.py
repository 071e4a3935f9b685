"""What a solver may ask of linear algebra, whether it is dense, sparse or matrix-free."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import join, positive_or


class Matrix(Protocol):
    """A Jacobian or a Hessian."""

    def mv(self, v: Array) -> Array:
        """The product with a vector."""

    def rmv(self, v: Array) -> Array:
        """The product of the transpose with a vector."""

    def row_norms(self) -> Array:
        """The largest magnitude in each row, or an estimate of it."""

    def magnitudes(self) -> "Matrix":
        """The matrix of the entries' magnitudes, or one whose products are estimates of its."""

    def diagonal(self) -> Array:
        """The diagonal of a square matrix, or an estimate of it."""

    def scale_rows(self, factors: Array) -> "Matrix":
        """The matrix with each row multiplied by its factor."""

    def finite_part(self) -> "Matrix":
        """The matrix with zeros in the place of infinities and NaN.

        The Hessian of |x|^1.5 at zero is infinite, but the gradient can still lead the way.
        """


class Saddle(NamedTuple):
    """The symmetric system behind every Newton step and every derivative of a solution.

        [ hessian + diag(shift)    jacobianᵀ        ] [dx]   [top   ]
        [ jacobian                -diag(dual_shift) ] [ y] = [bottom]

    `dual_shift` is zero for a row that must hold exactly. `dx` is zero where `free` is false.
    `metric`, if it is known, is the curvature that counts as ordinary for each variable.
    `row_lift` replaces the usual regularisation of the equilibrated rows.
    """

    hessian: Matrix
    shift: Array
    jacobian: Matrix
    dual_shift: Array
    free: Array
    metric: Array | None = None
    row_lift: Array | None = None

    def lifts(self, is_variable: Any, of_variables: float = 0.01) -> Array:
        """Enough to lift dependent rows clear of rounding, and little enough to refine away."""
        usual = precision.noise(self.shift)
        of_rows = usual if self.row_lift is None else self.row_lift
        return jnp.where(is_variable, of_variables * usual, -of_rows).astype(self.shift.dtype)

    def scales(self) -> Array:
        """Factors that bring the matrix near to balance; whatever the units, given a `metric`."""
        if self.metric is None:
            return jnp.ones(self.shift.size + self.dual_shift.size, self.shift.dtype)
        sizes = jnp.abs(self.hessian.diagonal() + self.shift) + self.metric
        columns = jnp.where(self.free, 1 / jnp.sqrt(positive_or(sizes, 1.0)), 0.0)
        rows = self.jacobian.magnitudes().mv(columns) + jnp.sqrt(self.dual_shift)
        return join([jnp.where(self.free, columns, 1.0), 1 / positive_or(rows, 1.0)])

    def mv(self, dx: Array, y: Array) -> tuple[Array, Array]:
        """The product, with an identity block for the variables that are not free."""
        moved = jnp.where(self.free, dx, 0.0)
        top = self.hessian.mv(moved) + self.shift * moved + self.jacobian.rmv(y)
        return jnp.where(self.free, top, dx), self.jacobian.mv(moved) - self.dual_shift * y


class SaddleFactor(Protocol):
    """A factorised `Saddle`: a pytree of arrays, so that loops can carry it."""

    @property
    def has_minimum(self) -> Array:
        """Whether the inertia is right, so that `dx` minimises the quadratic model."""

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        """`(dx, y)` for the factorised `system`. Dependent rows share their multiplier."""


class Algebra(Protocol):
    """How derivatives are stored and systems solved. It is static, so it must be hashable."""

    def jacobian(self, fun: Callable[[Array], Array], x: Array, rows: int) -> Matrix:
        """The Jacobian of the constraints."""

    def hessian(self, fun: Callable[[Array], Array], x: Array) -> Matrix:
        """The Hessian of the Lagrangian."""

    def factor(self, system: Saddle) -> SaddleFactor:
        """Factorise a system built from this algebra's matrices."""
