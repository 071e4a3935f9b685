"""What `jax.vmap` makes of a solve.

Vectorised, every lane steps until the slowest has ended and takes both sides of every branch. An
accelerator has the width to hide that. A CPU does better to take the lanes in turn.

That uses one core. XLA gives independent loops of a program the same scratch memory, and so runs
them one after the other; `jl.batch` starts threads of its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxopt_lab.batching import lanes
from jaxopt_lab.linalg.sparse.factor import ON_HOST
from jaxopt_lab.xla import jaxprs, staging
from jaxopt_lab.xla.staging import Call

T = TypeVar("T")

_LOOPS = ("while", "scan")
# An operation on fewer numbers costs less than handing its result to each lane.
_WORTH_SHARING = 4096
# Shared data of this size no longer stay in a core's nearest caches.
_LARGE_DATA = 2**14
# Vectorising must save this factor in traffic to make up for the lanes' waiting.
_WAITING = 4


def lanewise(fun: Callable[..., T], *args: Any) -> T:
    """`fun(*args)`, for a computation of uneven length that is not differentiated."""
    return staging.deferred(_layout, fun, *args)


def _layout(call: Call, on_cpu: bool, *operands: Array) -> list[Array]:
    count = math.prod(call.sizes(operands))
    together = Call.on_cpu if on_cpu else Call.on_accelerator
    if not call.mapped or count == 0 or not _in_loops(call.jaxpr):
        return together(call, operands)
    lanes.require_room(count, [_stack_of(atom.aval) for atom in call.jaxpr.outvars])
    if not on_cpu:
        # The host keeps the factors of one sparse system at a time.
        in_turn = any(e.params.get("name") == ON_HOST for e in jaxprs.equations(call.jaxpr))
        return _in_turn(together, call, operands) if in_turn else together(call, operands)
    if _gathers_points(call) or _shares_much(call, operands):
        return together(call, operands)
    return _in_turn(together, *_with_shared_work_done(call, operands))


def _stack_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((1, *aval.shape), aval.dtype)


def _gathers_points(call: Call) -> bool:
    """Whether a host function takes all lanes' points at once, which it may run in parallel."""
    callbacks = (e for e in jaxprs.equations(call.jaxpr) if "callback" in e.primitive.name)
    methods = (equation.params.get("vmap_method") for equation in callbacks)
    return any(method and not method.startswith("sequential") for method in methods)


def _shared(call: Call) -> list[Any]:
    columns = zip(call.jaxpr.invars, *call.mapped, strict=True)
    return [variable for variable, *is_mapped in columns if not any(is_mapped)]


def _shares_much(call: Call, operands: Sequence[Array]) -> bool:
    """Whether the cost is in reading shared data, which a matrix product does once for all."""
    sizes = [math.prod(call.sizes(operands)), *(v.aval.size for v in _shared(call))]
    if any(map(jax.export.is_symbolic_dim, sizes)) or max(sizes[1:], default=0) < _LARGE_DATA:
        return False
    together = jax.make_jaxpr(call.vectorised())(*operands).jaxpr
    return _WAITING * _in_loops(together) < sizes[0] * _in_loops(call.jaxpr)


def _in_loops(jaxpr: Any) -> int:
    return jaxprs.traffic(e for e in jaxprs.equations(jaxpr) if e.primitive.name in _LOOPS)


def _with_shared_work_done(call: Call, operands: Sequence[Array]) -> tuple[Call, list[Array]]:
    """The rest of a call, after the costly work that is the same for all lanes."""
    jaxpr, shared = call.jaxpr, _shared(call)
    known, costly = set(shared), []
    for equation in jaxpr.eqns:
        if known.issuperset(jaxprs.variables(equation.invars)):
            known.update(equation.outvars)
            costly += equation.outvars * (jaxprs.traffic([equation]) >= _WORTH_SHARING)
    rest = jaxprs.part(jaxpr, [*jaxpr.invars, *costly], jaxpr.outvars)
    read = set(jaxprs.variables([*rest.outvars, *(v for e in rest.eqns for v in e.invars)]))
    costly = [variable for variable in costly if variable in read]
    values = dict(zip(jaxpr.invars, operands, strict=True))
    done = Call(jaxprs.part(jaxpr, shared, costly), ()).on_cpu([values[v] for v in shared])
    rest = jaxprs.assemble(jaxpr, [*jaxpr.invars, *costly], jaxpr.outvars, rest.eqns)
    mapped = tuple(level + (False,) * len(costly) for level in call.mapped)
    return Call(rest, mapped), [*operands, *done]


def _in_turn(run: Callable[..., list[Array]], call: Call, operands: Sequence[Array]) -> list[Array]:
    if not call.mapped:
        return run(call, operands)
    pairs = list(zip(operands, call.mapped[0], strict=True))

    def lane(own: list[Array]) -> list[Array]:
        remaining = iter(own)
        given = [next(remaining) if is_mapped else v for v, is_mapped in pairs]
        return _in_turn(run, Call(call.jaxpr, call.mapped[1:]), given)

    return lax.map(lane, [v for v, is_mapped in pairs if is_mapped])
