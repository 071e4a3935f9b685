"""One method for CPUs and another for accelerators, chosen when the program is lowered.

This is `lax.platform_dependent`, but for one thing: the accelerator's method is not traced until it
is needed, so it adds nothing to a first call on a CPU.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxopt_lab.xla import jaxprs, loops

T = TypeVar("T")


def is_emulated() -> bool:
    """Whether a CPU is to take the accelerator's path, in order to test it."""
    return os.environ.get("JAXOPT_LAB_ACCELERATOR") == "1"


def choose(on_cpu: Callable[..., T], on_accelerator: Callable[..., T], *args: Any) -> T:
    """Either function of `args`. They close over no traced value, and return the same shapes."""
    if is_emulated():
        return on_accelerator(*args)
    leaves, structure = jax.tree.flatten(args)
    axes = loops.varying_axes(args)
    flat = lambda fun: lambda *v: loops.vary(fun(*jax.tree.unflatten(structure, v)), axes)
    closed, shapes = jax.make_jaxpr(flat(on_cpu), return_shape=True)(*leaves)
    other = lambda *v: jax.tree.leaves(flat(on_accelerator)(*v))
    results = _choice.bind(*leaves, jaxpr=closed, on_accelerator=other)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def device_of(tree: Any = None) -> Any:
    """Where work on `tree` runs: on a device of its committed arrays, or on the default one."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices or leaf.sharding.device_set))
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def specialised(outermost: Any, on_cpu: bool) -> Any:
    """The jaxpr with each such choice made, so that later rewrites see the method that runs."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive is not _choice:
            return jaxprs.map_inner(equation, visit)
        closed = equation.params["jaxpr"]
        if not on_cpu:
            closed = jax.make_jaxpr(equation.params["on_accelerator"])(*closed.in_avals)
        run = jaxprs.closed_function(jaxprs.map_jaxprs(closed, visit))
        return jaxprs.call(run, equation.invars, equation.outvars)

    @functools.cache
    def visit(jaxpr: Any) -> Any:
        if _choice.name not in jaxprs.primitive_names(jaxpr):
            return jaxpr
        return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))

    return visit(outermost)


def _both(*operands: Array, jaxpr: Any, on_accelerator: Callable[..., Any]) -> list[Array]:
    on_cpu = jaxprs.closed_function(jaxpr)
    return lax.platform_dependent(*operands, cpu=on_cpu, default=on_accelerator)


def _batch(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    results = jax.vmap(functools.partial(_both, **params), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_both, **params), tuple(primals), dense)


_choice = Primitive("by_platform")
_choice.multiple_results = True
_choice.def_impl(_both)
_choice.def_abstract_eval(lambda *_, jaxpr, on_accelerator: jaxpr.out_avals)
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _jvp
mlir.register_lowering(_choice, mlir.lower_fun(_both, multiple_results=True))
