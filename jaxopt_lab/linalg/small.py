"""Dense kernels for a few unknowns, written as loops of elementwise operations.

They call neither LAPACK nor a matrix kernel, so XLA can compile a solver's whole loop into one
function. Pivots are picked with masks, since writes at an index that differs between lanes
become scatters under `vmap`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    diagonal,
    matmul,
    max_abs,
    positive_or,
    ratio,
    vecmat,
)
from jaxopt_lab.xla import loops

_MOST_SWEEPS = 20


def inverse(a: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting."""
    size = a.shape[0]
    rows = jnp.arange(size)

    def eliminate(k: Array, work: Array) -> Array:
        column = work[:, k]
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1.0))
        pivot_row = work[best][None, :] / column[best]
        swapped = jnp.where((rows == best)[:, None], work[k][None, :], work)
        factors = jnp.where(rows == best, column[k], column)
        return jnp.where((rows == k)[:, None], pivot_row, swapped - factors[:, None] * pivot_row)

    augmented = jnp.concatenate([a, jnp.eye(size, dtype=a.dtype)], axis=1)
    return loops.fori_loop(0, size, eliminate, augmented)[:, size:]


def inverse_factors(a: Array) -> tuple[Array, Array]:
    """`left` and `right` with `a⁻¹ = rightᵀ left`, by elimination with complete pivoting.

    A product with the inverse of a nearly singular matrix spreads its rounding over all
    directions. With these two it stays along the null space, since the small pivots come last.
    """
    size = len(a)
    places = jnp.arange(size)

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        work, rows, columns, left, right = carry
        i = jnp.argmax(max_abs(work, axis=1))
        j = jnp.argmax(jnp.abs(work[i]))
        pivot = work[i][j]
        down, across = work[:, j] / pivot, work[i] / pivot
        is_done = (places == i)[:, None] | (places == j)[None, :]
        put = lambda matrix, row: jnp.where((places == k)[:, None], row[None, :], matrix)
        return (
            jnp.where(is_done, 0.0, work - down[:, None] * work[i][None, :]),
            rows - down[:, None] * rows[i][None, :],
            columns - across[:, None] * columns[j][None, :],
            put(left, rows[i]),
            put(right, columns[j] / pivot),
        )

    eye = jnp.eye(size, dtype=a.dtype)
    start: tuple[Array, ...] = (a, eye, eye, eye, eye)
    *_, left, right = loops.fori_loop(0, size, eliminate, start)
    return left, right


def inverse_cholesky(a: Array) -> Array:
    """The inverse of the lower Cholesky factor; not finite unless `a` is positive definite."""
    return divide_by_cholesky(a, jnp.eye(len(a), dtype=a.dtype))


def divide_by_cholesky(a: Array, b: Array) -> Array:
    """That inverse times the matrix `b`."""
    return _eliminated(a, b)[1]


def is_positive_definite(a: Array) -> Array:
    # A pivot that fails spoils all later ones.
    return jnp.all(_eliminated(a)[0][-1:, -1:] > 0)


def _eliminated(*blocks: Array) -> list[Array]:
    """`L⁻¹` times each block, for the Cholesky factor `L` of the first, which becomes `Lᵀ`.

    Each row is one product with those above it, so nothing is written twice.
    """

    def add_row(k: Array, done: list[Array]) -> list[Array]:
        pairs = zip(blocks, done, strict=True)
        rows = [block[k] - vecmat(done[0][:, k], above) for block, above in pairs]
        root = jnp.sqrt(rows[0][k])
        put = lambda above, row: lax.dynamic_update_index_in_dim(above, row / root, k, 0)
        return list(map(put, done, rows))

    return loops.fori_loop(0, len(blocks[0]), add_row, list(map(jnp.zeros_like, blocks)))


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues, in no order, and eigenvectors as columns, by Jacobi rotations.

    In round k each index i turns with k - i modulo the size, so a sweep of `size` rounds meets
    every pair once, and the rotations of a round make one matrix.
    """
    size = a.shape[0]
    rows, columns = np.indices(a.shape, np.int32)
    rounds = np.where(rows == columns, -1, (rows + columns) % size).astype(np.int32)
    order = np.sign(columns - rows).astype(a.dtype)

    def rotate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        work, vectors, count, _ = carry
        paired, values = rounds == count % size, diagonal(work)
        gap, coupling = values[None, :] - values[:, None], jnp.where(paired, work + work.T, 0.0)
        side = jnp.where(gap == 0, order, jnp.sign(gap))
        tan = ratio(coupling, gap + side * jnp.sqrt(gap**2 + coupling**2))
        cos = lax.rsqrt(1 + jnp.sum(tan**2, axis=1))
        turn = cos[:, None] * add_diagonal(tan, 1.0)
        work = jnp.where(paired, 0.0, matmul(turn.T, matmul(work, turn)))
        floor = precision.least_scale(a) * (
            jnp.abs(values[:, None] * values[None, :]) + precision.least_scale(a)
        )
        return work, matmul(vectors, turn), count + 1, jnp.any((rounds >= 0) & (work**2 > floor))

    # With entries up to one, their squares do not overflow.
    unit = positive_or(max_abs(a), 1.0)
    going = lambda carry: carry[3] & (carry[2] < _MOST_SWEEPS * size)
    start: tuple[Array, ...] = (
        a / unit,
        jnp.eye(size, dtype=a.dtype),
        jnp.int32(0),
        jnp.asarray(True),
    )
    work, vectors, *_ = loops.while_loop(going, rotate, start)
    return unit * diagonal(work), vectors
