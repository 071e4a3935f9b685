"""Sparse Jacobians and Hessians, from a few passes of differentiation each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.interface import Matrix, Saddle, SaddleFactor
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.sparse import banded
from jaxopt_lab.linalg.sparse.factor import factorise
from jaxopt_lab.linalg.sparse.matrix import SparseMatrix, is_sparse, take
from jaxopt_lab.linalg.sparse.pattern import Pattern
from jaxopt_lab.linalg.vectors import max_abs, scatter_pattern
from jaxopt_lab.xla import loops

# Passes run together until their tangents hold this many numbers.
_BATCH_ENTRIES = 2**21
# Up to here the seeds need no barrier, which would cut a single CPU kernel in two.
_SMALL_ENTRIES = 4095


@dataclass(frozen=True, init=False)
class Sparsity:
    """Where the derivatives of a problem can be other than zero, for every `x` and `args`.

    Pass it as a solver's `sparse` where detection cannot see the pattern. Columns follow the
    flattened `x`. A pattern that misses an entry turns the derivative into NaN, so the solve fails
    rather than giving a wrong answer.

    Args:
        jacobian: A row for each result of `eq` and then of `ineq`, or of the residual. It is a
            SciPy or JAX sparse matrix, whose stored entries count, or an array, whose nonzero
            entries do. None detects it.
        hessian: Likewise for the Hessian of the Lagrangian. One triangle is enough.
    """

    jacobian: Pattern | None
    hessian: Pattern | None

    def __init__(self, *, jacobian: Any = None, hessian: Any = None) -> None:
        for name, given in [("jacobian", jacobian), ("hessian", hessian)]:
            if not (given is None or isinstance(given, Pattern)):
                matrix = given if is_sparse(given) else np.asarray(given)
                given = SparseMatrix.of(matrix, name=f"Sparsity: {name}").pattern
            object.__setattr__(self, name, given)


class Colouring:
    """How to evaluate a matrix of this pattern.

    Attributes:
        forward: The pass in which each column is evaluated, or -1.
        reverse: The reverse pass in which each row is evaluated, or -1.
        places: Where each entry is among the results of all the passes, end to end.
    """

    def __init__(
        self, pattern: Pattern, forward: np.ndarray, reverse: np.ndarray, places: np.ndarray
    ) -> None:
        self.pattern = pattern
        self.forward, self.reverse = forward.astype(np.int32), reverse.astype(np.int32)
        self.places = places.astype(np.int32)
        self.passes = int(forward.max(initial=-1) + reverse.max(initial=-1)) + 2

    # The colours follow from the pattern.
    def __hash__(self) -> int:
        return hash(self.pattern)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Colouring) and self.pattern == other.pattern

    def evaluate(self, fun: Callable[[Array], Array], x: Array, verify: bool) -> SparseMatrix:
        """The Jacobian of `fun`. If `verify`, it is NaN unless it agrees with one more product."""
        value, forward = jax.linearize(fun, x)
        assert (value.size, x.size) == self.pattern.shape, "The pattern is another function's."
        results = [x[:0]]
        if self.forward.max(initial=-1) >= 0:
            results.append(_passes(forward, self.forward, x))
        if self.reverse.max(initial=-1) >= 0:
            backward = jax.linear_transpose(forward, x)
            results.append(_passes(lambda v: backward(v)[0], self.reverse, value))
        matrix = SparseMatrix(take(jnp.concatenate(results), self.places), self.pattern)
        if not verify:
            return matrix
        probe = loops.vary(scatter_pattern(x), loops.varying_axes(x))
        sizes = matrix.row_norms()
        allowed = precision.mismatch(x) * (sizes + precision.secant_step(x) * max_abs(sizes))
        agrees = jnp.all(jnp.abs(forward(probe) - matrix.mv(probe)) <= allowed)
        return SparseMatrix(jnp.where(agrees, matrix.data, jnp.nan), self.pattern)


@dataclass(frozen=True)
class SparseAlgebra:
    """The algebra of one problem, whose patterns have been coloured.

    Attributes:
        rows: Of the Jacobian of the constraints or, for a least-squares method, of the residual.
        curvature: Of the Hessian of the Lagrangian. A least-squares method needs it only for the
            derivative of its answer, and does that by products if this is None.
        verify: Whether a pattern is the user's word, and so must be checked.
    """

    rows: Colouring
    curvature: Colouring | None
    verify: bool = False

    def jacobian(self, fun: Callable[[Array], Array], x: Array, rows: int) -> SparseMatrix:
        if rows == 0:
            return SparseMatrix.zeros((0, x.size), x.dtype)
        return self.rows.evaluate(fun, x, self.verify)

    def hessian(self, fun: Callable[[Array], Array], x: Array) -> Matrix:
        if self.curvature is None:
            return MatrixFreeAlgebra().hessian(fun, x)
        return self.curvature.evaluate(jax.grad(fun), x, self.verify)

    def factor(self, system: Saddle) -> SaddleFactor:
        if not isinstance(system.hessian, SparseMatrix):
            return MatrixFreeAlgebra().factor(system)
        if (band := banded.band_of(system)) is not None:
            return banded.factorise(system, band)
        return factorise(system)


def _passes(product: Callable[[Array], Array], colours: np.ndarray, like: Array) -> Array:
    """The products with the indicator of each colour, end to end."""
    axes, count = loops.varying_axes(like), int(colours.max()) + 1
    is_small = count * like.size <= _SMALL_ENTRIES
    # Without the barrier XLA would spend seconds folding many seeds into constants.
    hidden = jnp.asarray(colours) if is_small else lax.optimization_barrier(jnp.asarray(colours))
    one = lambda colour: product(loops.vary((hidden == colour).astype(like.dtype), axes))
    if is_small:
        # A loop keeps XLA from recomputing what the passes share, such as sines, for every entry.
        return lax.map(one, jnp.arange(count, dtype=jnp.int32)).ravel()
    batches = -(-count * like.size // _BATCH_ENTRIES)
    if batches == 1:
        return jax.vmap(one)(jnp.arange(count, dtype=jnp.int32)).ravel()
    padded = jnp.arange(count + -count % batches, dtype=jnp.int32).reshape(batches, -1)
    return lax.map(jax.vmap(one), padded).reshape(padded.size, -1)[:count].ravel()
