"""Sparse saddle-point systems, factorised on the host.

No handle passes through the compiled code. Each call sends the system's numbers, and the host
factorises again unless it still holds the factors of those very numbers. The calls are therefore
pure, whatever `vmap`, threads or XLA's scheduling do to their order, and nothing needs freeing.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.sparse.matrix import SparseMatrix
from jaxopt_lab.linalg.sparse.scaling import equilibrate
from jaxopt_lab.linalg.vectors import join
from jaxopt_lab.xla import callbacks, loops, memory, platforms

#: The name of the `jit` around each call.
ON_HOST = "call_host"
# The compiled code that calls a host keeps it alive, so its factors go when that code does.
_hosts: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


class SparseFactor(NamedTuple):
    has_minimum: Array

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        rhs = join([jnp.where(system.free, top, 0.0), bottom])
        halves = lambda v: (v[: top.size], v[top.size :])
        multiply = lambda v: join(system.mv(*halves(v)))
        solve = lambda _, rhs: _on_host(host_of(system).solve, rhs, *_numbers(system), rhs)
        # The host has no derivative, and one taken through the steps must not be cut here.
        rhs = loops.vary(rhs, loops.varying_axes(system))
        return halves(lax.custom_linear_solve(multiply, rhs, solve, symmetric=True))


def factorise(system: Saddle) -> SparseFactor:
    """Factorise a system whose Hessian and Jacobian are each a `SparseMatrix`."""
    verdict = _on_host(host_of(system).has_minimum, system.shift[:1], *_numbers(system))
    return SparseFactor(verdict[0] > 0)


def host_of(system: Saddle) -> Any:
    """The `SaddleHost` for the system's patterns, which are analysed only once."""
    from jaxopt_lab.linalg.sparse.host import SaddleHost, bytes_needed

    assert isinstance(system.hessian, SparseMatrix) and isinstance(system.jacobian, SparseMatrix)
    key = system.hessian.pattern, system.jacobian.pattern
    remedy = "Use a method that forms no matrix, such as jl.AugmentedLagrangian()."
    memory.require_memory(
        bytes_needed(*key), "The factors of this sparse system", remedy, on_host=True
    )
    return _hosts.get(key) or _hosts.setdefault(key, SaddleHost(*key))


def _numbers(system: Saddle) -> tuple[Array, ...]:
    hessian, jacobian = jax.tree.leaves((system.hessian, system.jacobian))
    unit = (
        jnp.ones((), system.shift.dtype)
        if system.metric is None
        else jnp.minimum(jnp.max(system.metric), 1.0)
    )
    dual_shift = system.dual_shift
    if system.row_lift is not None:
        # The host drops its own lift, if that helps, once every row has a shift.
        lift = jnp.where(system.row_lift < precision.noise(unit), system.row_lift, 0.0)
        dual_shift += lift / jnp.square(equilibrate(system)[system.shift.size :])
    return hessian, jacobian, system.shift, dual_shift, system.free, unit


def _on_host(function: Callable[..., Any], like: Array, *arrays: Array) -> Array:
    """`function` of NumPy arrays, whose result has the shape and the dtype of `like`."""
    result = jax.ShapeDtypeStruct(like.shape, like.dtype)

    def by_copy(*values: Any) -> np.ndarray:
        return np.asarray(function(*map(np.asarray, values)), result.dtype).reshape(result.shape)

    def in_place(_: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = by_copy(*buffers)

    # On a CPU the host reads XLA's own buffers. `pure_callback` would copy them on XLA's thread
    # pool, which can deadlock when concurrent solves already occupy all of its threads.
    def call_host(*arrays: Array) -> Array:
        copied = functools.partial(callbacks.pure, by_copy, result, vmap_method="sequential")
        shared = buffer_callback(in_place, result, vmap_method="sequential")
        return platforms.choose(shared, copied, *arrays)

    return loops.vary(jax.jit(call_host)(*lax.stop_gradient(arrays)), loops.varying_axes(arrays))
