"""Dense Jacobians, Hessians and saddle-point systems.

JAX has no pivoted LDLᵀ, so the two things that it would give come separately: the inertia from a
Cholesky test on the condensed matrix, and the solution from pivoted elimination of the whole
system, which stays accurate when the barrier spreads the entries over thirty decades.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    diagonal,
    eps,
    finite_or_zero,
    join,
    matmul,
    matvec,
    max_abs,
    vecmat,
)
from jaxopt_lab.xla import loops

EQUILIBRATION_PASSES = 3
_REFINEMENTS = 2
# Below this many directions, repeated work costs less than a loop that avoids it.
_MANY_DIRECTIONS = 32


class DenseMatrix(NamedTuple):
    array: Array

    def mv(self, v: Array) -> Array:
        return matvec(self.array, v)

    def rmv(self, v: Array) -> Array:
        return vecmat(v, self.array)

    def row_norms(self) -> Array:
        return max_abs(self.array, axis=1)

    def magnitudes(self) -> "DenseMatrix":
        return DenseMatrix(jnp.abs(self.array))

    def diagonal(self) -> Array:
        return diagonal(self.array)

    def scale_rows(self, factors: Array) -> "DenseMatrix":
        return DenseMatrix(jnp.where(factors[:, None] == 0, 0.0, factors[:, None] * self.array))

    def finite_part(self) -> "DenseMatrix":
        return DenseMatrix(finite_or_zero(self.array))


def as_array(matrix: Matrix) -> Array:
    """The entries of a matrix that came from `DenseAlgebra`."""
    assert isinstance(matrix, DenseMatrix)
    return matrix.array


class DenseFactor(NamedTuple):
    balanced: Array
    scale: Array
    lu: dense.LU | dense.InverseFactors
    has_minimum: Array

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        rhs = self.scale * join([jnp.where(system.free, top, 0.0), bottom])

        # Refining against the unregularised matrix takes the regularisation's error back out.
        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            guess = carry[0] + self.lu.solve(rhs - matvec(self.balanced, carry[0]))
            # Unscale inside the loop, where the product cannot fuse with the slices below: on
            # some AVX2 processors JAX 0.10 miscompiles that for a batch of four entries in six.
            return guess, self.scale * guess

        zero = jnp.zeros_like(rhs)
        both = loops.fori_loop(0, 1 + _REFINEMENTS, refine, (zero, zero))[1]
        return both[: top.size], both[top.size :]


@dataclass(frozen=True)
class DenseAlgebra:
    def jacobian(self, fun: Callable[[Array], Array], x: Array, rows: int) -> DenseMatrix:
        if rows == 0:
            return DenseMatrix(jnp.zeros((0, x.size), x.dtype))
        # A reverse pass costs about two forward passes.
        return DenseMatrix(jax.jacrev(fun)(x) if 2 * rows < x.size else _forward(fun, x))

    def hessian(self, fun: Callable[[Array], Array], x: Array) -> DenseMatrix:
        return DenseMatrix(_forward(jax.grad(fun), x))

    def factor(self, system: Saddle, singular: bool = False) -> DenseFactor:
        """A Hessian that may be `singular` is lifted as the rows are, with no test of inertia."""
        size = system.free.size
        matrix = _assemble(system)
        scale = system.scales()
        scale = _equilibrate(matrix, scale) if system.metric is None else scale
        balanced = scale[:, None] * matrix * scale[None, :]
        lift = system.lifts(jnp.arange(scale.size) < size, 1.0 if singular else 0.01)
        lu = (dense.stable_lu if singular else dense.lu)(add_diagonal(balanced, lift))
        has_minimum = jnp.asarray(True) if singular else _has_minimum(balanced, size)
        return DenseFactor(balanced, scale, lu, has_minimum)


def _forward(fun: Callable[[Array], Array], x: Array) -> Array:
    """`jax.jacfwd(fun)(x)`, in two halves if there are many directions.

    XLA takes sines and the like to be cheap, and recomputes them for every direction. It cannot
    move them into a loop.
    """
    if x.size < _MANY_DIRECTIONS:
        return jax.jacfwd(fun)(x)
    product, axes = jax.linearize(fun, x)[1], loops.varying_axes(x)
    column = lambda k: product(loops.vary((jnp.arange(x.size) == k).astype(x.dtype), axes))
    halves = jnp.arange(x.size + x.size % 2).reshape(2, -1)
    return lax.collapse(lax.map(jax.vmap(column), halves), 0, 2)[: x.size].T


def _assemble(system: Saddle) -> Array:
    free = system.free
    hessian = jnp.where(free[:, None] & free[None, :], as_array(system.hessian), 0.0)
    hessian = add_diagonal(hessian, jnp.where(free, system.shift, 1.0))
    jacobian = jnp.where(free[None, :], as_array(system.jacobian), 0.0)
    corner = add_diagonal(jnp.zeros((jacobian.shape[0],) * 2, jacobian.dtype), -system.dual_shift)
    return jnp.block([[hessian, jacobian.T], [jacobian, corner]])


def _equilibrate(matrix: Array, first: Array) -> Array:
    """Ruiz's symmetric scaling, which brings the largest entry of each row towards one."""

    def improve(_: Array, scale: Array) -> Array:
        largest = scale * max_abs(matrix * scale[None, :], axis=1)
        return jnp.where(largest > 0, scale / jnp.sqrt(largest), scale)

    return loops.fori_loop(0, EQUILIBRATION_PASSES, improve, first)


def _has_minimum(balanced: Array, size: int) -> Array:
    """Whether H + Jᵀ dual_shift⁻¹ J is positive definite, up to the rounding in forming it."""
    hessian, jacobian = balanced[:size, :size], balanced[size:, :size]
    weights = 1 / (precision.half_digits(balanced) - diagonal(balanced[size:, size:]))
    penalty = matmul(jacobian.T, weights[:, None] * jacobian)
    rounding = 4 * eps(balanced) * diagonal(penalty)
    return dense.is_positive_definite(add_diagonal(hessian + penalty, rounding))
