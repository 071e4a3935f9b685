"""Functions of a matrix's singular values, with a derivative even where those coincide."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import eps

_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(fun: Callable[[Array, Array], Array], a: Array, parameter: Array) -> Array:
    """`U diag(fun(s, parameter)) Vᵀ`, where `fun` acts on each value and keeps zero at zero."""
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return _product(left * fun(values, parameter)[..., None, :], right)


@map_singular_values.defjvp
def _map_jvp(fun: Callable[[Array, Array], Array], primals: Any, tangents: Any) -> Any:
    """Divided differences of `fun` (Candès, Sing-Long and Trzasko, 2013), which stay bounded."""
    (a, parameter), (da, d_parameter) = primals, tangents
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    mapped, moved = jax.jvp(lambda p: fun(values, p), (parameter,), (d_parameter,))
    slopes = jax.jvp(lambda s: fun(s, parameter), (values,), (jnp.ones_like(values),))[1]
    pairs = lambda v, sign: v[..., :, None] + sign * v[..., None, :]

    def ratio(top: Array, bottom: Array, limit: Array, level: Any = 0.0) -> Array:
        is_apart = jnp.abs(bottom) > level
        return jnp.where(is_apart, top / jnp.where(is_apart, bottom, 1.0), limit)

    limits, close = pairs(slopes, 1) / 2, precision.half_digits(a) * pairs(values, 1)
    symmetric = ratio(pairs(mapped, -1), pairs(values, -1), limits, close)
    skew = ratio(pairs(mapped, 1), pairs(values, 1), limits)
    gains = ratio(mapped, values, slopes)[..., None, :]

    # A thin decomposition leaves out part of one side, where each direction has its own gain.
    da_right, left_da = _product(da, right.mT), _product(left.mT, da)
    inner = _product(left.mT, da_right)
    core = (symmetric * (inner + inner.mT) + skew * (inner - inner.mT)) / 2
    if a.shape[-2] > a.shape[-1]:
        tangent = _product(_product(left, core - inner * gains) + da_right * gains, right)
    else:
        tangent = _product(left, _product(core - gains.mT * inner, right) + gains.mT * left_da)
    along = lambda diagonal: _product(left * diagonal[..., None, :], right)
    return along(mapped), tangent + along(moved)


@jax.custom_jvp
def nuclear_norm(a: Array) -> Array:
    """The sum of the singular values. Its derivatives hold along the matrices of the same rank."""
    return jnp.sum(jnp.linalg.svd(a, compute_uv=False), axis=-1)


@nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    sign = lambda values, share: (values > share * values[..., :1]).astype(values.dtype)
    polar = map_singular_values(sign, a, jnp.asarray(max(a.shape[-2:]) * eps(a), a.dtype))
    return nuclear_norm(a), jnp.sum(polar * da, axis=(-2, -1))
