"""Linear least squares by one factorisation, for a matrix of any shape and rank."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import Array

from jaxopt_lab.api.inputs import float_type
from jaxopt_lab.linalg.sparse import is_sparse
from jaxopt_lab.linalg.vectors import eps
from jaxopt_lab.tracing.layout import is_numeric, is_traced
from jaxopt_lab.xla import loops

_times = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def linear_least_squares(
    A: Any, b: Any, *, ridge: Any = None, method: Literal["qr", "cholesky", "svd"] = "qr"
) -> Array:
    """The shortest `x` that minimises `|A x - b|² + ridge |x|²`.

    It differentiates in both modes, also where A has lost rank or has equal singular values. For
    bounds, constraints, a robust loss or a sparse A, pass `lambda x: A @ x - b` to `least_squares`.

    Examples:
        >>> import jaxopt_lab as jl
        >>> print(jl.linear_least_squares([[1, 1], [1, 1]], [1, 3]).round(3))
        [1. 1.]

    Args:
        A: A real or complex matrix.
        b: A vector with an entry for each row of A, or a matrix of such columns.
        ridge: The weight of Tikhonov's penalty: one number, or one for each column of A.
        method: "qr", "cholesky" (of the normal equations) or "svd". The first two hand a matrix
            that is too ill-conditioned for them over to the third.
    """
    if method not in ("qr", "cholesky", "svd"):
        raise ValueError(f'method must be "qr", "cholesky" or "svd", not {method!r}.')
    if is_sparse(A):
        raise TypeError("A is sparse. Use jl.least_squares(lambda x: A @ x - b, x0) with a BCOO.")
    A, b = ((jnp if is_traced(v) else np).asarray(v) for v in (A, b))
    if not (is_numeric(A) and A.ndim == 2 and A.size):
        raise ValueError(f"A must be a matrix of numbers, not {A.dtype} with shape {A.shape}.")
    if not (is_numeric(b) and b.ndim in (1, 2) and len(b) == len(A)):
        raise ValueError(
            f"b must be numbers with {len(A)} rows like A, not {b.dtype} with shape {b.shape}."
        )
    if ridge is not None:
        ridge = (jnp if is_traced(ridge) else np).asarray(ridge)
        if ridge.shape not in ((), A.shape[1:]) or not (is_traced(ridge) or np.all(ridge >= 0)):
            raise ValueError(
                f"ridge must be one number or {A.shape[1]}, none negative, not {ridge!r:.80}."
            )
    return _solve(method, A, b, ridge)


@functools.partial(jax.jit, static_argnums=0)
def _solve(method: str, a: Array, b: Array, ridge: Array | None) -> Array:
    dtype = float_type(a, b)
    a, b = a.astype(dtype), b.astype(dtype)
    if ridge is not None:
        a = jnp.concatenate([a, jnp.diag(jnp.full(a.shape[1], jnp.sqrt(ridge.astype(dtype))))])
        b = jnp.concatenate([b, jnp.zeros((a.shape[1], *b.shape[1:]), dtype)])
    inverse = _pseudo_inverse(method, a)
    x = _times(inverse, b)
    # One refinement takes out the error of multiplying by an explicit inverse.
    return x + _times(inverse, b - _times(a, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pseudo_inverse(method: str, a: Array) -> Array:
    if a.shape[0] < a.shape[1]:
        return _pseudo_inverse(method, a.T).T
    noise = 4 * sum(a.shape) ** 0.5 * eps(a)
    by_svd = lambda: jnp.linalg.pinv(a, rtol=noise)
    if method == "svd":
        return by_svd()
    sizes = jnp.max(jnp.abs(a), axis=0)
    scaled = a / sizes[None, :]
    if method == "qr":
        q, r = jnp.linalg.qr(scaled)
        limit = 1 / noise
    else:
        r = jnp.linalg.cholesky(_times(_adjoint(scaled), scaled), upper=True)
        q, limit = None, 0.1 / noise**0.5
    r_inverse = jsl.solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    inverse = _times(r_inverse, _adjoint(_times(scaled, r_inverse) if q is None else q))
    condition = jnp.linalg.norm(r_inverse * jnp.linalg.norm(scaled, axis=0)[:, None])
    return loops.when(~(condition < limit), by_svd, inverse / sizes[:, None])


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(method: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    """The derivative at constant rank (Golub and Pereyra, 1973)."""
    (a,), (da,) = primals, tangents
    if a.shape[0] < a.shape[1]:
        inverse, tangent = _pseudo_inverse_jvp(method, (a.T,), (da.T,))
        return inverse.T, tangent.T
    inverse = _pseudo_inverse(method, a)
    moved = _times(inverse, da)
    out_of_range = _times(_times(inverse, _adjoint(inverse)), _adjoint(da))
    out_of_range -= _times(_times(out_of_range, a), inverse)
    into_null = _adjoint(moved) - _times(_times(inverse, a), _adjoint(moved))
    return inverse, out_of_range + _times(into_null - moved, inverse)


def _adjoint(a: Array) -> Array:
    return a.conj().T
