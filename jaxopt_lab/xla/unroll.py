"""Write out short loops of a known length, for accelerators.

There the host launches each turn of a loop, which takes several times as long as a kernel in a
straight run of them. And a turn's kernels can be fused neither with each other's nor with the rest.
"""

import functools
from typing import Any

import jax

from jaxopt_lab.xla import jaxprs
from jaxopt_lab.xla.simplify import PLAIN

# These bound the time to compile: the operations of all turns, and the turns of a long loop.
_MOST_OPERATIONS, _MOST_TURNS = 800, 16
# The turns of a map run side by side unless its arrays would be larger. Then it saves memory.
_MOST_ENTRIES = 2**16
_VECTORISABLE = PLAIN | {"jit", "custom_jvp_call", "dot_general", "scatter", "scatter-add"}


def unrolled(outermost: Any) -> Any:
    def rewrite(equation: Any) -> Any:
        equation = jaxprs.map_inner(equation, visit)
        if equation.primitive.name != "scan" or not isinstance(equation.params["length"], int):
            return equation
        body, length = equation.params["jaxpr"], equation.params["length"]
        inside = list(jaxprs.equations(body.jaxpr))
        if length == 0 or equation.params["unroll"] != 1 or any(map(_waits_for_host, inside)):
            return equation
        constants, carries = jaxprs.scan_counts(equation)
        largest = max((jaxprs.entries(v) for e in inside for v in e.outvars), default=0)
        is_map = carries == 0 and all(e.primitive.name in _VECTORISABLE for e in inside)
        if is_map and length * largest <= _MOST_ENTRIES:
            axes = [None] * constants + [0] * (len(equation.invars) - constants)
            mapped = jax.vmap(jaxprs.closed_function(body), axes, axis_size=length)
            return jaxprs.call(mapped, equation.invars, equation.outvars)
        most = min(_MOST_OPERATIONS // max(_operations(body.jaxpr), 1), _MOST_TURNS)
        # With a remainder the body would be compiled nearly twice as often.
        turns = max((k for k in range(1, min(most, length) + 1) if length % k == 0), default=1)
        return equation.replace(params=equation.params | {"unroll": turns})

    @functools.cache
    def visit(jaxpr: Any) -> Any:
        if "scan" not in jaxprs.primitive_names(jaxpr):
            return jaxpr
        return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))

    return visit(outermost)


def _waits_for_host(equation: Any) -> bool:
    return equation.primitive.name in ("while", "cond") or "callback" in equation.primitive.name


def _operations(jaxpr: Any) -> int:
    """How many are compiled, those of unrolled loops once for each copy."""
    each = (
        e.params.get("unroll", 1) * sum(map(_operations, jaxprs.inner(e))) or 1 for e in jaxpr.eqns
    )
    return sum(each)
