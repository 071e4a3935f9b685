"""Make a function that supports one mode of differentiation support both.

A `while_loop` allows only forward mode, and a `custom_vjp` that `xla.custom_rules` could not
transpose only reverse mode. Solvers and the implicit rule mix the two, so such a function gets a
rule that forms its Jacobian in the mode that works and multiplies by it, which any transformation
can follow.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_lab.xla import jaxprs, memory
from jaxopt_lab.xla.full_precision import at_full_precision

Flat = Callable[..., Array]

_MAY_LIMIT_MODES = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}
# Whether a mode exists does not depend on the memory that it would take.
_is_probing = contextvars.ContextVar("is_probing", default=False)


def may_limit_modes(jaxpr: Any) -> bool:
    return bool(_limits(jaxpr))


def _limits(jaxpr: Any, depth: int = 2) -> set[str]:
    """The operations that may lack a mode; if there are none, those in the forward rules."""
    found = jaxprs.primitive_names(jaxpr) & _MAY_LIMIT_MODES
    if found or depth == 0:
        return found
    for equation in jaxprs.equations(jaxpr):
        if jaxprs.RULE in equation.params:
            try:
                found |= _limits(jaxprs.forward_rule(equation), depth - 1)
            except Exception:  # A rule may refuse in any way.
                found.add(equation.primitive.name)
    return found


def with_both_modes(fun: Flat, jaxpr: Any, inputs: Sequence[Any]) -> Flat:
    """`fun`, whose trace on `inputs` is `jaxpr`, differentiable in both modes if it is in one."""
    if not may_limit_modes(jaxpr):
        return fun
    floats = tuple(i for i, v in enumerate(inputs) if jnp.issubdtype(v.dtype, jnp.floating))
    reverses = _traces(jax.jacrev(fun, floats), inputs)
    # Forward mode through a custom_vjp traces well and fails only when it is compiled.
    if "custom_vjp_call" in _limits(jaxpr):
        jacobian = jax.jacrev if reverses or _traces(jax.jacrev(fun), inputs) else jax.jacfwd
    elif not reverses and _traces(jax.jacfwd(fun), inputs):
        jacobian = jax.jacfwd
    else:
        return fun
    return by_jacobian(fun, jacobian)


def derivative_order(fun: Flat, inputs: Sequence[Any], at_most: int) -> int:
    """How many derivatives of `fun` in its first argument can be traced."""
    total = lambda *values: jnp.sum(fun(*values))
    for order, derivative in enumerate([jax.grad(total), jax.hessian(total)][:at_most]):
        if not _traces(derivative, inputs):
            return order
    return at_most


def _traces(fun: Callable[..., Any], inputs: Sequence[Any]) -> bool:
    token = _is_probing.set(True)
    try:
        jax.eval_shape(fun, *inputs)
    except Exception:  # JAX and other libraries refuse a mode with errors of many types.
        return False
    finally:
        _is_probing.reset(token)
    return True


def _require_room(blocks: list[Array]) -> None:
    needed = sum(block.size * block.dtype.itemsize for block in blocks)
    if not jax.export.is_symbolic_dim(needed):
        memory.require_memory(
            needed,
            "The dense Jacobian of a function with only one mode of differentiation",
            "Replace a while_loop by a scan, and a custom_vjp whose backward pass cannot be "
            "transposed by a custom_jvp.",
        )


def by_jacobian(fun: Callable[..., Any], jacobian: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with a rule that forms its Jacobian by `jax.jacfwd` or `jax.jacrev`."""
    wrapped = jax.custom_jvp(fun)

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        live = tuple(
            i
            for i, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        )
        twice = lambda *values: (fun(*values),) * 2
        both = at_full_precision(jacobian(twice, live, has_aux=True))
        blocks, value = by_jacobian(both, jacobian)(*primals)
        if not _is_probing.get():
            _require_room(jax.tree.leaves(blocks))

        def apply(out: Array, row: tuple[Array, ...]) -> Array:
            products = (
                jnp.sum(
                    block * jnp.broadcast_to(tangents[i], block.shape),
                    axis=tuple(range(out.ndim, block.ndim)),
                )
                for block, i in zip(row, live, strict=True)
            )
            return sum(products, jnp.zeros_like(out)).astype(out.dtype)

        return value, jax.tree.map(apply, value, blocks)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
