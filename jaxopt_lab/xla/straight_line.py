"""A jaxpr as one flat list of the operations that its first result needs."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxopt_lab.xla import jaxprs

_SHORTEST_TOTAL = 8
_PASS_NO_DERIVATIVE = frozenset({"stop_gradient", "sign", "floor", "ceil", "round"})


@dataclass(frozen=True, eq=False)
class Value:
    shape: tuple[int, ...]
    dtype: Any
    constant: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Operation:
    """An equation, or a `total`: a running sum, whose `apply` takes the terms along a last axis.

    Attributes:
        is_smooth: Whether a derivative of the program's result passes through it.
    """

    name: str
    params: dict[str, Any]
    apply: Callable[..., list[Array]]
    operands: list[Value]
    results: list[Value]
    is_smooth: bool = False


def is_plain(jaxpr: Any) -> bool:
    """Whether the jaxpr has no effects, and only unsharded arrays of numbers."""
    atoms = (
        a for equation in jaxprs.equations(jaxpr) for a in (*equation.invars, *equation.outvars)
    )
    return not jaxpr.effects and all(
        isinstance(getattr(v.aval, "dtype", None), np.dtype)
        and v.aval.dtype.kind in "biufc"
        and v.aval.sharding.mesh.empty
        for v in (*jaxpr.invars, *atoms)
    )


def of_first_result(closed: Any) -> tuple[list[Value], list[Operation], Value]:
    """The inputs, the operations and the result."""
    inputs = [Value(aval.shape, aval.dtype) for aval in closed.in_avals]
    operations: list[Operation] = []
    result = _inline(closed, inputs, operations)[0]
    return inputs, _with_totals(_needed(operations, result), result), result


def _inline(closed: Any, inputs: Sequence[Value], operations: list[Operation]) -> list[Value]:
    jaxpr = closed.jaxpr
    constant = lambda v, aval: Value(aval.shape, aval.dtype, np.asarray(v, aval.dtype))
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {v: constant(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
    read = lambda a: constant(a.val, a.aval) if isinstance(a, Literal) else values[a]
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        operands = list(map(read, equation.invars))
        if name == "jit":
            results = _inline(params["jaxpr"], operands, operations)
        elif name == "convert_element_type" and params["new_dtype"] == operands[0].dtype:
            results = operands
        else:
            results = [Value(v.aval.shape, v.aval.dtype) for v in equation.outvars]
            apply = functools.partial(_apply, jaxpr, equation)
            operations.append(Operation(name, params, apply, operands, results))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(jaxpr: Any, equation: Any, *operands: Array) -> list[Array]:
    fresh = jax.make_jaxpr(lambda *_: ())(*(atom.aval for atom in equation.invars)).jaxpr.invars
    alone = jaxprs.assemble(jaxpr, fresh, equation.outvars, [equation.replace(invars=fresh)])
    return jaxprs.function(alone)(*map(jnp.asarray, operands))


def _needed(operations: list[Operation], result: Value) -> list[Operation]:
    needed, smooth, kept = {result}, {result}, []
    for operation in reversed(operations):
        if needed.isdisjoint(operation.results):
            continue
        needed.update(operation.operands)
        is_smooth = operation.name not in _PASS_NO_DERIVATIVE and any(
            value in smooth and value.dtype.kind in "fc" for value in operation.results
        )
        if is_smooth:
            smooth.update(operation.operands)
        kept.append(dataclasses.replace(operation, is_smooth=is_smooth))
    return kept[::-1]


def _with_totals(operations: list[Operation], result: Value) -> list[Operation]:
    """Make one operation of each long running sum.

    Its terms stay as they were written, so that a difference of close numbers is still taken first.
    """
    uses = Counter([result, *(value for operation in operations for value in operation.operands)])
    chains: dict[Value, list[Operation]] = {}
    for operation in operations:
        if operation.name in ("add", "sub") and operation.results[0].dtype.kind in "fc":
            sides = operation.operands if operation.name == "add" else operation.operands[:1]
            open_ends = [side for side in sides if side in chains and uses[side] == 1]
            chain = chains.pop(max(open_ends, key=lambda v: len(chains[v]))) if open_ends else []
            chain.append(operation)
            chains[operation.results[0]] = chain
    long = [chain for chain in chains.values() if len(chain) >= _SHORTEST_TOTAL]
    absorbed = {operation for chain in long for operation in chain[:-1]}
    totals = {chain[-1]: _total(chain) for chain in long}
    return [totals.get(each, each) for each in operations if each not in absorbed]


def _total(chain: list[Operation]) -> Operation:
    so_far = chain[0].operands[0]
    terms, signs = [so_far], [1]
    for operation in chain:
        left, right = operation.operands
        terms.append(right if left is so_far else left)
        signs.append(1 if operation.name == "add" else -1)
        so_far = operation.results[0]

    def apply(stacked: Array) -> list[Array]:
        signed = stacked if min(signs) > 0 else stacked * np.array(signs, stacked.dtype)
        return [jnp.sum(signed, axis=-1)]

    last = chain[-1]
    return Operation("total", {"signs": tuple(signs)}, apply, terms, last.results, last.is_smooth)
