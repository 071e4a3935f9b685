"""Products and norms, at full precision, that keep small loops free of library calls."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core.precision import eps as eps
from jaxopt_lab.xla import faults, loops
from jaxopt_lab.xla.plain_ops import TILED_PRODUCT

# Up to this many multiplications a fused multiply-and-sum beats a call to a matrix kernel, and
# it lets XLA compile the enclosing loop as one kernel.
_FUSED_PRODUCT = 4095
_LONG = 4096
# Up to here rewriting all rows is cheaper than an indexed write, which is a scatter under vmap.
_MASKED_WRITE = 4096
# The default for float32 products on a GPU keeps only ten bits.
_FULL = jax.lax.Precision.HIGHEST


def tiny(like: Any) -> float:
    """The smallest normal number of an array's dtype, as a floor for a denominator.

    XLA turns `a / b / c` into `a / (b * c)`, so never divide by it twice.
    """
    return float(jnp.finfo(like.dtype).tiny)


def huge(like: Any) -> float:
    """The largest number of an array's dtype whose reciprocal is normal."""
    return 1 / tiny(like)


def dot(a: Array, b: Array) -> Array:
    if a.size <= _FUSED_PRODUCT or _is_split(a, b):
        return jnp.sum(a * b)
    return jnp.dot(a, b, precision=_FULL)


def _is_split(*arrays: Array) -> bool:
    """Whether any is split over an explicit mesh axis, which `dot` refuses to sum over."""
    return any(any(jax.typeof(array).sharding.spec) for array in arrays)


def norm(v: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    size = max_abs(v)
    size = jnp.where(size > 0, size, 1.0)
    return size * jnp.sqrt(jnp.sum(jnp.square(v / size)))


@functools.partial(jax.jit, static_argnames="axis", inline=True)
def max_abs(v: Array, axis: int | None = None) -> Array:
    """The largest magnitude; NaN if any entry is, and zero for an empty array."""
    return faults.max_abs_by_bits(v, axis)


def extent(x: Array) -> Array:
    """The length that counts as a large move of `x`: its largest entry, and at least one."""
    return jnp.maximum(1.0, max_abs(x))


def join(parts: Sequence[Array]) -> Array:
    """`jnp.concatenate` without the empty parts, for `faults.without_empty_slices`' reason."""
    kept = [part for part in parts if len(part)] or list(parts[:1])
    return jnp.concatenate(loops.vary(kept, loops.varying_axes(kept)))


def all_finite(*arrays: Array) -> Array:
    finite = jnp.asarray(True)
    for array in arrays:
        # The largest magnitude of a long array is usually needed anyway, which saves a pass.
        finite &= jnp.all(jnp.isfinite(max_abs(array) if jnp.size(array) > _LONG else array))
    return finite


def finite_or_zero(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0.0)


def positive_or(value: Array, fallback: Array | float) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero wherever `top` is."""
    return jnp.where(top == 0, 0.0, top / bottom)


def matvec(a: Array, v: Array) -> Array:
    """`a @ v`."""
    if a.size <= TILED_PRODUCT or _is_split(a, v):
        return jnp.sum(a * v[None, :], axis=1)
    return jnp.matmul(a, v, precision=_FULL)


def vecmat(v: Array, a: Array) -> Array:
    """`v @ a`."""
    if a.size <= TILED_PRODUCT:
        return jnp.sum(v[:, None] * a, axis=0)
    return jnp.matmul(v, a, precision=_FULL)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`."""
    if a.size * b.shape[1] <= _FUSED_PRODUCT:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.matmul(a, b, precision=_FULL)


def add_diagonal(a: Array, diagonal: Any) -> Array:
    row = jnp.asarray(diagonal).astype(a.dtype).reshape(1, jnp.size(diagonal))
    return a + jnp.where(jnp.eye(a.shape[0], dtype=bool), row, 0.0)


def diagonal(a: Array) -> Array:
    return jnp.sum(jnp.where(jnp.eye(a.shape[0], dtype=bool), a, 0.0), axis=1)


def with_row(rows: Array, k: Array, row: Array, wanted: Array | bool = True) -> Array:
    """`rows` with `row` in the place of row `k`, if that is `wanted`."""
    if rows.size <= _MASKED_WRITE:
        is_written = (jnp.arange(len(rows), dtype=k.dtype) == k) & wanted
        return jnp.where(is_written[:, None], row[None], rows)
    row = row if wanted is True else jnp.where(wanted, row, rows[k])
    return jax.lax.dynamic_update_index_in_dim(rows, row, k, 0)


def scatter_pattern(like: Array, seed: Any = 0) -> Array:
    """A fixed vector with entries of size 0.5 to 1 and mixed signs, shaped like `like`.

    It serves where a probe must share no symmetry with the problem, without needing a key.
    """
    # A short one is a constant, or XLA would compute it again in each kernel that reads it.
    xp: Any = np if isinstance(seed, int) and like.size <= _LONG else jnp
    bits = xp.arange(1, like.size + 1, dtype=np.uint32) * np.uint32(2654435761)
    bits += xp.asarray(seed).astype(np.uint32).reshape(1) * np.uint32(1013904223)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    bits = bits ^ (bits >> 13)
    size = 0.5 + (bits >> 16).astype(like.dtype) / 131072
    # The sum gives it the sharding of `like`.
    return jnp.zeros_like(like) + xp.where(bits & 64 == 0, size, -size).reshape(like.shape)
