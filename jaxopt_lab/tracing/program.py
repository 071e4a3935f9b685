"""Turn a user's function into a pytree: a static program, and the arrays that it reads.

The arrays are `args` and everything the function closes over. With them in the open, the implicit
rule can differentiate with respect to each, and new values reuse the compiled solver.
Every call traces anew, since nothing short of running a function shows all that it reads.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.tracing import modes
from jaxopt_lab.tracing.fingerprint import fingerprint
from jaxopt_lab.tracing.indices import check_indices
from jaxopt_lab.tracing.layout import Layout, is_array
from jaxopt_lab.xla import jaxprs, loops, pipeline
from jaxopt_lab.xla.pipeline import Stage

# Takes what the user's function returned; checks it and gives the value and the aux.
Reader = Callable[[Any], tuple[Any, Any]]

# These decide what a program's derivatives trace to, and whether they trace at all.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_disable_jit",
)


class Program:
    """A function of `(x, *operands)`. Programs are equal if they compute the same thing."""

    def __init__(self, jaxpr: Any, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)
        #: The first operands are closed-over values; the rest are `args`.
        self.constant_count = count = len(jaxpr.constvars)
        x, *arguments = (_abstract(variable.aval) for variable in jaxpr.invars)
        self._inputs = (x, *(_abstract(variable.aval) for variable in jaxpr.constvars), *arguments)
        # Traced again with the constants as inputs, so that a cached program keeps none alive.
        opened = jax.make_jaxpr(
            lambda x, *rest: jax.core.eval_jaxpr(jaxpr, rest[:count], x, *rest[count:])
        )(*self._inputs)
        self._jaxpr = pipeline.apply(Stage.TRACE, opened)
        self._orders: dict[int, int] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def as_written(self, x: Array, *operands: Array) -> list[Array]:
        """The flat value, then the leaves of the aux."""
        return jaxprs.closed_function(self._jaxpr)(x, *operands)

    @functools.cached_property
    def outputs(self) -> Callable[..., list[Array]]:
        """The same, as a solve computes them."""
        return jaxprs.closed_function(pipeline.apply(Stage.FUNCTION, self._jaxpr, optimise=False))

    @functools.cached_property
    def value(self) -> modes.Flat:
        """The flat value, differentiable in both modes."""
        closed = self._jaxpr
        if len(closed.out_avals) > 1:
            closed = jax.make_jaxpr(lambda *inputs: self.as_written(*inputs)[0])(*self._inputs)
        closed = pipeline.apply(Stage.FUNCTION, closed)
        first = lambda *inputs: jaxprs.closed_function(closed)(*inputs)[0]
        return modes.with_both_modes(first, closed.jaxpr, self._inputs)

    def order(self, at_most: int) -> int:
        """How many derivatives the program has, looking no further than `at_most`."""
        if not modes.may_limit_modes(self._jaxpr.jaxpr):
            return at_most
        if at_most not in self._orders:
            self._orders[at_most] = modes.derivative_order(self.value, self._inputs, at_most)
        return self._orders[at_most]

    @functools.cached_property
    def work(self) -> float:
        """A rough cost of one evaluation, in operations on numbers; infinite if not known."""
        names = jaxprs.primitive_names(self._jaxpr.jaxpr)
        is_open = any(name in ("while", "scan", "ffi_call") or "callback" in name for name in names)
        return math.inf if is_open else jaxprs.traffic(self._jaxpr.jaxpr.eqns)

    @functools.cached_property
    def calls_external(self) -> bool:
        return "black_box" in jaxprs.primitive_names(self._jaxpr.jaxpr)

    @property
    def axes(self) -> frozenset[Any]:
        """The mesh axes over which the value varies, under `shard_map`."""
        return loops.varying_axes(self._jaxpr.out_avals[0])

    def conform(self, x: Array) -> Array:
        return loops.vary(x, loops.varying_axes(self._inputs[0]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A user's function of the flat `x`, returning a flat vector laid out as `output`."""

    operands: tuple[Array, ...]
    program: Program = field(metadata={"static": True})
    output: Layout = field(metadata={"static": True})
    aux_structure: Any = field(metadata={"static": True})

    def __call__(self, x: Array) -> Array:
        return self.program.value(self.program.conform(x), *self.operands)

    def aux(self, x: Array) -> Any:
        if self.aux_structure.num_leaves == 0:
            return self.aux_structure.unflatten([])
        leaves = self.program.outputs(self.program.conform(x), *self.operands)[1:]
        return self.aux_structure.unflatten(leaves)


@dataclass(frozen=True)
class _Keyed:
    key: Hashable
    jaxpr: list[Any] = field(compare=False)


@functools.lru_cache(maxsize=64)
def _first_program(keyed: _Keyed) -> Program:
    # Taken out, so that the cache keeps none of the jaxpr's constants alive.
    return Program(keyed.jaxpr.pop(), keyed.key)


def program_of(jaxpr: Any) -> Program:
    """The program of a trace: an earlier one, with all that is known of it, if that is the same."""
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    key = fingerprint(jaxpr), jax.sharding.get_abstract_mesh(), settings, pipeline.settings()
    return _first_program(_Keyed(key, [jaxpr]))


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    read: Reader,
    axes: frozenset[Any] = frozenset(),
) -> Traced:
    """Trace `fun(x, *args)` for an `x` of this layout that varies over the mesh `axes`."""
    leaves, structure = jax.tree.flatten(args)
    leaves = [loops.vary(v, axes) if isinstance(v, jax.core.Tracer) else v for v in leaves]
    # An integer may be a shape, and a plain number may meet an `if` or NumPy. So as many
    # arguments become operands as the function allows, and the rest stay constants.
    *hopeful, last = dict.fromkeys(
        tuple(_is_operand(leaf) and lifts(leaf) for leaf in leaves)
        for lifts in (
            lambda leaf: True,
            lambda leaf: not isinstance(leaf, int),
            lambda leaf: isinstance(leaf, jax.core.Tracer),
        )
    )
    for lifted in hopeful:
        with contextlib.suppress(TypeError, IndexError, ValueError, OverflowError):
            traced = _trace(fun, layout, leaves, structure, lifted, read, axes)
            # An operand is narrowed to 32 bits, and a `jl.external` takes a constant whole.
            if jax.enable_x64.value or not traced.program.calls_external:
                return traced
    return _trace(fun, layout, leaves, structure, last, read, axes)


def _is_operand(leaf: Any) -> bool:
    if is_array(leaf):
        return isinstance(leaf, jax.Array) or leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _trace(
    fun: Callable[..., Any],
    layout: Layout,
    leaves: list[Any],
    structure: Any,
    lifted: tuple[bool, ...],
    read: Reader,
    axes: frozenset[Any],
) -> Traced:
    shapes: dict[str, Any] = {}

    def flat(x: Array, *arguments: Any) -> list[Any]:
        remaining = iter(arguments)
        merged = (next(remaining) if up else leaf for leaf, up in zip(leaves, lifted, strict=True))
        # A leaf that kept a lower precision would make the function a staircase in its entries.
        value, aux = read(fun(layout.widened().unflatten(x), *structure.unflatten(merged)))
        shapes["output"] = Layout.of(value, layout.dtype)
        aux_leaves, shapes["aux"] = jax.tree.flatten(aux)
        return [loops.vary(jnp.asarray(shapes["output"].flatten(value)), axes), *aux_leaves]

    x = jax.eval_shape(lambda: loops.vary(jnp.zeros(layout.size, layout.dtype), axes))
    arguments = [leaf for leaf, up in zip(leaves, lifted, strict=True) if up]
    closed = jax.make_jaxpr(flat)(x, *arguments)
    check_indices(closed, arguments)
    operands = (*closed.consts, *arguments)
    return Traced(operands, program_of(closed.jaxpr), shapes["output"], shapes["aux"])


def _abstract(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        aval.shape,
        aval.dtype,
        sharding=None if aval.sharding.mesh.empty else aval.sharding,
        weak_type=aval.weak_type,
        manual_axis_type=aval.manual_axis_type if aval.manual_axis_type.varying else None,
    )
