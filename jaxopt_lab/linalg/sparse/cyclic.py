"""Band matrices by block cyclic reduction, for accelerators.

Each level merges pairs of neighbouring blocks at once, so the operations in sequence grow with the
logarithm of the length. The diagonal blocks of a saddle-point system may be singular. So the band
is read as block bidiagonal, and the unknowns between two block rows are eliminated with pivots
from both, as for a boundary value problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.linalg import small
from jaxopt_lab.linalg.sparse.matrix import take
from jaxopt_lab.linalg.vectors import add_diagonal, diagonal, eps, matmul
from jaxopt_lab.xla import loops


class BandMatrix(NamedTuple):
    """The entry `(i, j)` is `values[table[i, j % width]]`. `zero` and `one` index those numbers."""

    values: Array
    table: np.ndarray
    zero: int
    one: int

    def entries(self, i: np.ndarray, j: np.ndarray) -> Array:
        """Beyond its end the band goes on as an identity matrix."""
        count, width = self.table.shape
        is_inside = (i >= 0) & (i < count) & (j >= 0) & (j < count) & (abs(i - j) <= width // 2)
        outside = np.where((i == j) & (i >= count), self.one, self.zero)
        places = np.where(is_inside, self.table[np.clip(i, 0, count - 1), j % width], outside)
        return take(self.values, places.astype(np.int32))


def _elimination(panel: Array) -> Array:
    """The matrix T with `T @ panel = [I; 0]`, by Gauss-Jordan elimination with partial pivoting.

    It works in place: with the rows in the pivots' order `[A; B]`, the panel becomes
    `[A⁻¹; -B A⁻¹]`. Rows are picked by masks and reductions, which fuse where gathers do not.
    """
    height, width = panel.shape
    rows, columns = np.indices((height, width + 1), np.int32)

    def larger(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return loops.select((a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    def exchange(k: Array, work: Array) -> Array:
        pick = lambda v, axis: lax.dynamic_slice_in_dim(v, k, 1, axis, allow_negative_indices=False)
        sizes = jnp.where(rows >= k, jnp.abs(pick(work, 1)), -1.0)
        least = jnp.asarray(-1, work.dtype), np.int32(height), jnp.asarray(jnp.nan, work.dtype)
        _, best, chosen = lax.reduce((sizes, rows, work), least, larger, (0,))
        work = jnp.where(rows == best[None], pick(work, 0), work)
        row = jnp.where(columns == k, 1.0, chosen[None]) / pick(chosen[None], 1)
        new = jnp.where(rows == k, row, jnp.where(columns == k, 0.0, work) - pick(work, 1) * row)
        return jnp.where(columns < width, new, jnp.where(rows == k, chosen[None], work))

    # A last column says where each row came from.
    origins = np.arange(height, dtype=panel.dtype)
    start = jnp.concatenate([panel, origins[:, None]], axis=1)
    work = loops.fori_loop(np.int32(0), np.int32(width), exchange, start)
    order = (work[:, width:] == origins[None]).astype(panel.dtype)
    return matmul(work[:, :width], order[:width]) + jnp.where(rows[:, :1] < width, 0.0, order)


def solver(band: BandMatrix) -> Callable[[Array], Array]:
    """Factorise the band, and return the product with its inverse."""
    count, reach = len(band.table), band.table.shape[1] // 2
    size = 2 * reach
    # Block row k is `left z[k] + right z[k + 1]`. Each z is shifted by half a block against the
    # rows, and the first holds the halves that this leaves at both ends.
    first = size * np.arange(-(-count // size))[:, None, None]
    blocks = band.entries(first + np.arange(size)[:, None], first - reach + np.arange(2 * size))
    levels = []
    while len(blocks) > 1:
        upper, lower, odd = _in_pairs(blocks)
        panels = jnp.concatenate([upper[..., size:], lower[..., :size]], 1)
        transforms = jax.vmap(_elimination)(panels)
        left = jax.vmap(matmul)(transforms[..., :size], upper[..., :size])
        right = jax.vmap(matmul)(transforms[..., size:], lower[..., size:])
        outer = jnp.concatenate([left, right], 2)
        levels.append((transforms, outer[:, :size]))
        blocks = _join(outer[:, size:], odd)
    last = _elimination(blocks[0, :, :size] + blocks[0, :, size:])

    def solve(b: Array) -> Array:
        b, middles = jnp.pad(b, (0, first.size * size - count)).reshape(-1, size, 1), []
        for transforms, _ in levels:
            upper, lower, odd = _in_pairs(b)
            both = jax.vmap(matmul)(transforms, jnp.concatenate([upper, lower], 1))
            middles.append(both[:, :size])
            b = _join(both[:, size:], odd)
        z = matmul(last, b[0])[None]
        for (_, outer), middle in zip(levels[::-1], middles[::-1], strict=True):
            ends = jnp.concatenate([z, jnp.roll(z, -1, 0)], 1)[: len(middle)]
            between = middle - jax.vmap(matmul)(outer, ends)
            pairs = jnp.stack([z[: len(middle)], between], 1).reshape(-1, size, 1)
            z = _join(pairs, z[len(middle) :])
        return jnp.roll(z.ravel(), -reach)[:count]

    return solve


def is_positive_definite(band: BandMatrix, is_variable: np.ndarray, weights: Array) -> Array:
    """Whether `H + Jᵀ diag(weights) J` is, for the blocks H and J of a symmetric band.

    It is a sum of matrices that each join two neighbouring blocks of variables. Two of those make
    one, once the block between them has been eliminated.
    """
    variables, constraints = _spans(band.table != band.zero, is_variable)
    size = variables.shape[1] // 2
    hessians = band.entries(variables[:, :, None], variables[:, None, :])
    # A block's own entries count in the matrix that it begins, and the last one's in that before.
    is_next = np.arange(2 * size) >= size
    is_later = (
        np.outer(is_next, is_next) & (np.arange(len(variables)) < len(variables) - 1)[:, None, None]
    )
    jacobians = band.entries(constraints[:, :, None], variables[:, None, :])
    weighted = take(weights, np.maximum(constraints, 0))[:, :, None] * jacobians
    penalties = jax.vmap(matmul)(jacobians.mT, weighted)
    # What a row adds is rounded, and that must not count as negative curvature.
    with_rounding = lambda penalty: add_diagonal(penalty, 4 * eps(penalty) * diagonal(penalty))
    blocks = jnp.where(is_later, 0.0, hessians) + jax.vmap(with_rounding)(penalties)

    def merge(first: Array, second: Array) -> Array:
        couplings = jnp.concatenate([first[size:, :size], second[:size, size:]], 1)
        half = small.divide_by_cholesky(first[size:, size:] + second[:size, :size], couplings)
        outer = jnp.where(np.outer(~is_next, ~is_next), first, 0.0)
        return outer + jnp.where(np.outer(is_next, is_next), second, 0.0) - matmul(half.T, half)

    while len(blocks) > 1:
        first, second, odd = _in_pairs(blocks)
        blocks = _join(jax.vmap(merge)(first, second), odd)
    return small.is_positive_definite(blocks[0])


def _spans(is_stored: np.ndarray, is_variable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of each pair of blocks of variables, and of the rows that begin in its first."""
    places, ranks, width = (
        np.arange(is_variable.size),
        np.cumsum(is_variable) - 1,
        is_stored.shape[1],
    )
    i, slots = np.nonzero(is_stored)
    j = i - width // 2 + (slots - i + width // 2) % width
    i, j = i[is_variable[j]], ranks[j[is_variable[j]]]
    firsts, count = np.full(places.size, ranks[-1]), ranks[-1] + 1
    np.minimum.at(firsts, i, j)
    size = np.max(np.where(is_variable[i], ranks[i], j) - firsts[i], initial=1)
    blocks = max(-(-count // size), 2)
    # Places beyond the band stand for an identity matrix.
    padded = np.r_[places[is_variable], places.size + np.arange(blocks * size - count)]
    padded = padded.reshape(blocks, size)
    owners = np.minimum(firsts[~is_variable] // size, blocks - 2)
    counts = np.bincount(owners, minlength=blocks - 1)
    constraints = np.full((blocks - 1, max(counts.max(), 1)), -1)
    by_owner = places[~is_variable][np.argsort(owners, kind="stable")]
    constraints[np.arange(constraints.shape[1]) < counts[:, None]] = by_owner
    return np.hstack([padded[:-1], padded[1:]]), constraints


def _in_pairs(blocks: Array) -> tuple[Array, Array, Array]:
    """The first and the second of each pair, and the block that is left over, if there is one."""
    paired = len(blocks) // 2 * 2
    pairs = blocks[:paired].reshape(-1, 2, *blocks.shape[1:])
    return pairs[:, 0], pairs[:, 1], blocks[paired:]


def _join(blocks: Array, odd: Array) -> Array:
    return jnp.concatenate([blocks, odd]) if len(odd) else blocks
