"""Dense factorisations: hand-written loops for a few unknowns, LAPACK or cuSOLVER beyond."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array, lax

from jaxopt_lab.linalg import small
from jaxopt_lab.linalg.vectors import all_finite, matvec, vecmat
from jaxopt_lab.xla import loops, platforms

# The sizes up to which the loops in `small` beat a library call.
SMALL = 16
SMALL_CHOLESKY = 32
_SMALL_EIGH = 6
# On an accelerator the loops are unrolled, and every turn is a pass over the batch in memory.
_UNROLLED_CHOLESKY = 12

# Each library call needs a jit of its own. Written straight into a large loop body it can lose
# its calling convention on the way to XLA: "No registered implementation for untyped custom call".
_library_cholesky = jax.jit(lambda a: lax.linalg.cholesky(a, symmetrize_input=False))
_library_lu = jax.jit(lambda a: lax.linalg.lu(a)[:2])


class Cholesky(NamedTuple):
    """A factorisation of a symmetric matrix. `ok` is false unless it is positive definite."""

    factor: Array
    ok: Array

    def solve(self, b: Array) -> Array:
        if b.size <= SMALL_CHOLESKY:
            return vecmat(matvec(self.factor, b), self.factor)
        return jsl.cho_solve((self.factor, True), b)


class LU(NamedTuple):
    """A factorisation of a square matrix. For small sizes `factor` is the inverse."""

    factor: Array
    permutation: Array | None

    def solve(self, b: Array) -> Array:
        if self.permutation is None:
            return matvec(self.factor, b)
        half = jsl.solve_triangular(
            self.factor, b[self.permutation], lower=True, unit_diagonal=True
        )
        return jsl.solve_triangular(self.factor, half)


class InverseFactors(NamedTuple):
    """The inverse of a small matrix as `rightᵀ left`."""

    left: Array
    right: Array

    def solve(self, b: Array) -> Array:
        return vecmat(matvec(self.left, b), self.right)


def cholesky(a: Array) -> Cholesky:
    if len(a) <= _UNROLLED_CHOLESKY:
        factor = small.inverse_cholesky(a)
    elif len(a) <= SMALL_CHOLESKY:
        factor = platforms.choose(small.inverse_cholesky, _library_inverse_cholesky, a)
    else:
        factor = _library_cholesky(a)
    return Cholesky(factor, all_finite(factor))


def _library_inverse_cholesky(a: Array) -> Array:
    return jsl.solve_triangular(_library_cholesky(a), jnp.eye(len(a), dtype=a.dtype), lower=True)


def lu(a: Array) -> LU:
    if a.shape[0] <= SMALL:
        return LU(small.inverse(a), None)
    factor, swaps = _library_lu(a)
    # On a CPU the library's permutation is a loop that is dispatched one operation at a time.
    by_library = lambda swaps: lax.linalg.lu_pivots_to_permutation(swaps, swaps.size)
    return LU(factor, platforms.choose(_permutation, by_library, swaps))


def stable_lu(a: Array) -> LU | InverseFactors:
    """Factors that leave a small residual even if `a` is nearly singular."""
    return InverseFactors(*small.inverse_factors(a)) if len(a) <= SMALL else lu(a)


def _permutation(swaps: Array) -> Array:
    """Where each row came from, found by undoing the swaps from the last to the first."""

    def undo(done: Array, places: Array) -> Array:
        k = (swaps.size - 1 - done).astype(swaps.dtype)
        return jnp.where(places == k, swaps[k], jnp.where(places == swaps[k], k, places))

    return loops.fori_loop(0, swaps.size, undo, jnp.arange(swaps.size, dtype=swaps.dtype))


def is_positive_definite(a: Array) -> Array:
    by_library = lambda a: all_finite(_library_cholesky(a))
    if len(a) <= _UNROLLED_CHOLESKY:
        return small.is_positive_definite(a)
    if len(a) <= SMALL_CHOLESKY:
        return platforms.choose(small.is_positive_definite, by_library, a)
    return by_library(a)


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no promised order, and eigenvectors as columns."""
    by_library = lambda a: tuple(jnp.linalg.eigh(a))
    return platforms.choose(small.eigh, by_library, a) if len(a) <= _SMALL_EIGH else by_library(a)
