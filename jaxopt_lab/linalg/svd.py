"""The thin singular value decomposition that least squares needs.

A tall matrix is first reduced by QR. Then comes a loop of Jacobi rotations (Hestenes, 1958), in
which each column keeps its own relative accuracy, and columns that share no row are never mixed.
For many columns, a CPU calls LAPACK instead. A GPU's library would take a batch one matrix at a
time, so there the rotations start from the eigenvectors of the Gram matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    dot,
    eps,
    finite_or_zero,
    matmul,
    matvec,
    tiny,
    vecmat,
)
from jaxopt_lab.xla import loops, platforms

# Beyond this rank a library call is quicker than rotations alone.
SMALL_RANK = 12
# Up to this many rows for each column, rotating the whole columns costs less than QR.
TALL = 16
_MOST_SWEEPS = 20


class Spectrum(NamedTuple):
    """A matrix as `left.T @ diag(values) @ right`.

    The values come in no promised order. Where one is zero, its vectors may be zero too. A column
    of zeros enters no right vector whose value is positive.
    """

    left: Array
    values: Array
    right: Array


def decompose(a: Array) -> Spectrum:
    """The spectrum of `a`, whose columns should be from `resolution` to about one in length."""
    if min(a.shape) <= SMALL_RANK:
        return _by_rotations(a)
    return platforms.choose(_by_library, _by_rotations, finite_or_zero(a))


def resolution(like: Array, rank: int) -> float:
    """How much shorter than the rest a column may be, and still have digits in the spectrum."""
    return eps(like) if rank <= SMALL_RANK else precision.half_digits(like)


def count_values(rows: int, columns: int) -> int:
    """The length of the spectrum of such a matrix. Rotations take the columns in pairs."""
    rank = min(rows, columns)
    return rank + rank % 2 if rank > 1 else rank


def reciprocal(v: Array) -> Array:
    """`1 / v` where `v` is positive, and zero elsewhere. A GPU keeps subnormal numbers."""
    return jnp.where(v >= tiny(v), 1 / jnp.where(v >= tiny(v), v, 1.0), 0.0)


def safe_sqrt(v: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(v > 0, jnp.sqrt(jnp.where(v > 0, v, 1.0)), 0.0)


def _by_library(a: Array) -> Spectrum:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    # LAPACK gives a column of zeros a value of the size of rounding, and rounding in other vectors.
    right = jnp.where(jnp.any(a != 0, axis=0)[None, :], right, 0.0)
    values = jnp.where(jnp.sum(jnp.square(right), axis=1) > 0.5, values, 0.0)
    kept = lambda vectors: jnp.where((values > 0)[:, None], vectors, 0.0)
    return _padded(Spectrum(kept(left.T), values, kept(right)), count_values(*a.shape))


def _padded(tree: Spectrum, count: int) -> Spectrum:
    pad = lambda v: jnp.pad(v, [(0, count - len(v))] + [(0, 0)] * (v.ndim - 1))
    return Spectrum(*map(pad, tree))


def _by_rotations(a: Array) -> Spectrum:
    rows, columns = a.shape
    if rows < columns:
        return Spectrum(*reversed(_by_rotations(a.T)))
    if rows > TALL * columns > TALL:
        basis, triangle = _gram_schmidt(a.T)
        spectrum = _by_rotations(triangle)
        return spectrum._replace(left=matmul(spectrum.left, basis))
    images, right = a.T, jnp.eye(columns, dtype=a.dtype)
    if columns > SMALL_RANK:
        right = _gram_eigenvectors(a)
        images = matmul(right, images)
    count = count_values(rows, columns)
    both = jnp.pad(jnp.concatenate([images, right], axis=1), ((0, count - columns), (0, 0)))
    images, right = jnp.split(_orthogonalise(both, rows) if count > 1 else both, [rows], axis=1)
    values = jnp.sqrt(jnp.sum(jnp.square(images), axis=1))
    return Spectrum(images * reciprocal(values)[:, None], values, right)


def _gram_eigenvectors(a: Array) -> Array:
    """As rows. Those that belong to columns of zeros are zero."""
    gram, is_zero = matmul(a.T, a), jnp.all(a == 0, axis=0)
    # A negative eigenvalue sets these apart from the other null vectors.
    apart = jnp.maximum(jnp.max(gram), tiny(a) ** 0.5)
    values, vectors = jnp.linalg.eigh(add_diagonal(gram, jnp.where(is_zero, -apart, 0.0)))
    return jnp.where((values < -apart / 2)[:, None] | is_zero[None, :], 0.0, vectors.T)


def _gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """Rows Q that are orthonormal or zero, and the triangle R with `vectors = Rᵀ Q`.

    Each vector is orthogonalised twice. One that shrinks again the second time lies in the span of
    the others, up to rounding.
    """
    places = jnp.arange(len(vectors), dtype=jnp.int32)

    def add(k: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, columns = done
        first = matvec(basis, vectors[k])
        once = vectors[k] - vecmat(first, basis)
        second = matvec(basis, once)
        twice = once - vecmat(second, basis)
        square = dot(twice, twice)
        length = jnp.where(square < dot(second, second), 0.0, jnp.sqrt(square))
        new = twice * reciprocal(length), jnp.where(places == k, length, first + second)
        put = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, k, 0)
        return put(basis, new[0]), put(columns, new[1])

    blank = jnp.zeros_like(vectors), jnp.zeros_like(vectors, shape=(places.size,) * 2)
    basis, columns = loops.fori_loop(np.int32(0), np.int32(places.size), add, blank)
    return basis, columns.T


def _orthogonalise(vectors: Array, length: int) -> Array:
    """Rotate pairs of vectors until their first `length` entries are orthogonal.

    They meet as in a round-robin tournament: all pairs of a round turn at once.
    """
    half, rounds, ulp = len(vectors) // 2, len(vectors) - 1, eps(vectors)

    # After a round the first vector keeps its seat, and the others move on by one.
    circle = np.r_[1:half, rounds : half - 1 : -1]
    sources = np.arange(2 * half, dtype=np.int32)
    sources[circle] = np.roll(circle, 1)
    pairs, partners = sources % half, (sources + half) % (2 * half)
    signs = np.where(sources < half, -1, 1).astype(vectors.dtype)
    pick = lambda v, places: v.at[places].get(mode="promise_in_bounds")

    def play(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, was_coupled = carry
        both = vectors[:, :length].reshape(2, half, length)
        (first, coupling), (_, second) = jnp.sum(both[:, None] * both[None], axis=3)
        gap = (second - first) / 2
        reach = jnp.sqrt(jnp.square(gap) + jnp.square(coupling))
        # A vector that is all rounding error keeps shrinking and never settles.
        least = precision.least_scale(coupling) * precision.least_scale(coupling)
        coupled = jnp.square(coupling) > ulp * (first + least) * (second + least)
        tan = jnp.where(reach > 0, coupling / (gap + jnp.where(gap < 0, -reach, reach)), 0.0)
        tan = (signs * pick(tan, pairs))[:, None]
        turned = lax.rsqrt(1 + jnp.square(tan)) * (
            pick(vectors, sources) + tan * pick(vectors, partners)
        )
        return turned, was_coupled | coupled

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        vectors, coupled = loops.fori_loop(0, rounds, play, (carry[0], jnp.zeros(half, bool)))
        # Rotations square the couplings, so a sweep that finds half the digits leaves them all.
        return vectors, carry[1] + 1, jnp.any(coupled) & (carry[1] < _MOST_SWEEPS)

    start: tuple[Array, ...] = (vectors, jnp.int32(1), jnp.asarray(True))
    return loops.while_loop(lambda carry: carry[2], sweep, start)[0]
