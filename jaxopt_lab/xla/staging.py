"""A call whose layout is chosen when it is lowered, where the platform and the batch are known.

The function is traced once. `vmap` only notes which operands it maps, so no layout is traced
that is not compiled; `custom_vmap` with `platform_dependent` would trace every one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from jaxopt_lab.xla import jaxprs, pipeline, platforms
from jaxopt_lab.xla.pipeline import Stage

T = TypeVar("T")
# For each enclosing `vmap`, outermost first, which operands have its axis. These axes come first.
Mapped = tuple[tuple[bool, ...], ...]


class Call(NamedTuple):
    """The program of one lane, which has no constants and no effects, and how it is mapped."""

    jaxpr: Any
    mapped: Mapped

    def vectorised(self) -> Callable[..., list[Array]]:
        fun = jaxprs.function(self.jaxpr)
        for level in reversed(self.mapped):
            fun = jax.vmap(fun, tuple(0 if is_mapped else None for is_mapped in level))
        return fun

    def on_cpu(self, operands: Sequence[Array]) -> list[Array]:
        """The results, vectorised on one CPU device."""
        # `vmap` turns operations that one kernel can hold into some that it cannot.
        vectorised = jax.make_jaxpr(self.vectorised())
        closed = vectorised(*operands) if self.mapped else jaxprs.close(self.jaxpr)
        jaxpr = pipeline.apply(Stage.CPU, closed.jaxpr)
        return jax.core.eval_jaxpr(jaxpr, closed.consts, *operands)

    def on_accelerator(self, operands: Sequence[Array]) -> list[Array]:
        """The results, vectorised on one accelerator."""
        jaxpr = pipeline.apply(Stage.ACCELERATOR, self.jaxpr)
        if self.mapped:
            jaxpr = pipeline.apply(
                Stage.LANES, jaxpr, list(map(any, zip(*self.mapped, strict=True)))
            )
        return Call(jaxpr, self.mapped).vectorised()(*operands)

    def sizes(self, operands: Sequence[Any]) -> list[int]:
        """The length of each mapped axis."""
        firsts = [level.index(True) for level in self.mapped]
        outside = lambda k: sum(level[firsts[k]] for level in self.mapped[:k])
        return [operands[first].shape[outside(k)] for k, first in enumerate(firsts)]


# `(call, on_cpu, *operands)`: computes what `call.vectorised()` does, on one device.
Layout = Callable[..., list[Array]]


def deferred(layout: Layout, fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)`, for a computation that is not differentiated."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fun(*args)
    closed, shapes = jax.make_jaxpr(lambda: fun(*args), return_shape=True)()
    is_opaque = closed.jaxpr.effects or any(map(_may_be_split, closed.jaxpr.constvars))
    jaxpr = pipeline.apply(Stage.SOLVE, closed.jaxpr, optimise=not is_opaque)
    if is_opaque:
        leaves = jax.core.eval_jaxpr(jaxpr, closed.consts)
    else:
        opened = jaxprs.assemble(jaxpr, jaxpr.constvars, jaxpr.outvars, jaxpr.eqns)
        leaves = _deferred.bind(*closed.consts, jaxpr=opened, mapped=(), layout=layout)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def fused(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)` in few kernels, for a computation that is not differentiated."""
    return deferred(_vectorised, fun, *args)


def _vectorised(call: Call, on_cpu: bool, *operands: Array) -> list[Array]:
    return call.on_cpu(operands) if on_cpu else call.on_accelerator(operands)


def _may_be_split(atom: Any) -> bool:
    aval = atom.aval if hasattr(atom, "aval") else jax.typeof(atom)
    mesh = getattr(getattr(aval, "sharding", None), "mesh", None)
    return mesh is not None and any(
        size > 1 and axis not in mesh.manual_axes for axis, size in mesh.shape.items()
    )


def _plainly(*operands: Array, jaxpr: Any, mapped: Mapped, layout: Layout) -> list[Array]:
    return Call(jaxpr, mapped).vectorised()(*operands)


def _shapes(*operands: Any, jaxpr: Any, mapped: Mapped, layout: Layout) -> list[Any]:
    avals = [atom.aval for atom in jaxpr.outvars]
    for size in reversed(Call(jaxpr, mapped).sizes(operands)):
        avals = [unmapped_aval(size, 0, aval) for aval in avals]
    return avals


def _batch(operands: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    pairs = zip(operands, axes, strict=True)
    operands = [v if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs]
    params["mapped"] = (tuple(axis is not None for axis in axes), *params["mapped"])
    run = _plainly if any(map(_may_be_split, operands)) else _deferred.bind
    results = run(*operands, **params)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_plainly, **params), tuple(primals), dense)


def _lower(
    on_cpu: bool, context: Any, *values: Any, jaxpr: Any, mapped: Mapped, layout: Any
) -> Any:
    def laid_out(*operands: Array) -> list[Array]:
        call = Call(pipeline.apply(Stage.PLATFORM, jaxpr, on_cpu), mapped)
        return layout(call, on_cpu and not platforms.is_emulated(), *operands)

    # Among devices XLA may split any array, and it splits only plain vectorised code well.
    is_alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    fun = laid_out if is_alone else Call(jaxpr, mapped).vectorised()
    return mlir.lower_fun(fun, multiple_results=True)(context, *values)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_impl(_plainly)
_deferred.def_abstract_eval(_shapes)
batching.primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = _jvp
mlir.register_lowering(_deferred, functools.partial(_lower, False))
mlir.register_lowering(_deferred, functools.partial(_lower, True), platform="cpu")
