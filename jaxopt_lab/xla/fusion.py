"""Compile long stretches of small operations as single CPU kernels.

XLA's CPU backend compiles and dispatches every fused operation on its own. A solver's step has
hundreds of tiny ones, so that overhead is most of both its compile time and its run time. A call
marked `xla_cpu_small_call` becomes one function instead, loops and all. The mark is undocumented
and fails on library calls, so it goes only around stretches of operations known to be safe.
tests/xla/test_faults.py shows when it can go.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_lab.xla import jaxprs, loops, plain_ops
from jaxopt_lab.xla.simplify import PLAIN

_SHORTEST_STRETCH = 8


def in_kernels(jaxpr: Any) -> Any:
    # Under shard_map new equations would need the mesh's types.
    if loops.tracks_axes():
        return jaxpr
    # A solve that factorises on the host has long vectors, whose kernels are slow to compile.
    return _Fuser(marks="buffer_callback" not in jaxprs.primitive_names(jaxpr)).fuse(jaxpr)


class _Fuser:
    """Rewrites a jaxpr. Nested jaxprs are often shared, so what it learns of each is kept."""

    def __init__(self, marks: bool) -> None:
        self._marks = marks
        self._fused: dict[Any, Any] = {}
        self._is_safe: dict[Any, bool] = {}
        self._plain: dict[Any, Any] = {}
        self._written_out: dict[Any, Any] = {}

    def fuse(self, jaxpr: Any) -> Any:
        """`jaxpr` with each safe stretch replaced by a marked call."""
        if jaxpr not in self._fused:
            self._fused[jaxpr] = self._fuse(jaxpr)
        return self._fused[jaxpr]

    def _fuse(self, jaxpr: Any) -> Any:
        needed = set(jaxprs.variables(jaxpr.outvars))
        result: list[Any] = []
        for safe, group in itertools.groupby(reversed(jaxpr.eqns), self.is_safe):
            stretch = list(group)[::-1]
            if safe and self._marks and _is_long(stretch):
                stretch = self._kernel(jaxpr, stretch, needed)
            else:
                stretch = [self._rewrite(e, plain_ops.in_one_pass(e), self.fuse) for e in stretch]
            needed.update(jaxprs.variables(v for e in stretch for v in e.invars))
            result[:0] = stretch
        return jaxpr.replace(eqns=result)

    def is_safe(self, equation: Any) -> bool:
        name = equation.primitive.name
        atoms = (*equation.invars, *equation.outvars)
        if name == "scan" and isinstance(equation.params["length"], int):
            # However long it is, it works on one slice at a time.
            body = equation.params["jaxpr"].jaxpr
            atoms = (*body.invars, *body.outvars)
        if equation.effects or not all(map(_is_small, atoms)):
            return False
        if name not in jaxprs.CONTAINERS:
            is_plain = name in PLAIN or plain_ops.is_tiled(equation)
            return is_plain or plain_ops.substitute(equation) is not None
        for inner in jaxprs.inner(equation):
            if inner not in self._is_safe:
                self._is_safe[inner] = all(map(self.is_safe, inner.eqns))
            if not self._is_safe[inner]:
                return False
        return True

    def _kernel(self, jaxpr: Any, stretch: list[Any], needed: set[Any]) -> list[Any]:
        made = [v for equation in stretch for v in equation.outvars]
        local = set(made)
        read = jaxprs.variables(v for equation in stretch for v in equation.invars)
        inputs = [v for v in read if v not in local]
        outputs = [v for v in made if v in needed]
        if not outputs:
            return []
        body = jaxprs.assemble(jaxpr, inputs, outputs, list(map(self._plainly, stretch)))
        return [jaxprs.call(functools.partial(_marked, body), inputs, outputs)]

    def _plainly(self, equation: Any) -> Any:
        """A safe equation, with its products, scatters and long reductions written out."""

        def inside(jaxpr: Any) -> Any:
            if jaxpr not in self._plain:
                self._plain[jaxpr] = jaxpr.replace(eqns=list(map(self._plainly, jaxpr.eqns)))
            return self._plain[jaxpr]

        substitute = plain_ops.substitute(equation) or plain_ops.in_one_pass(equation)
        return self._rewrite(equation, substitute, inside)

    def _rewrite(self, equation: Any, substitute: Any, inside: Callable[[Any], Any]) -> Any:
        """A call of `substitute`, or without one the equation with `inside` applied within it."""
        if substitute is None:
            return jaxprs.map_inner(equation, inside)
        # A scatter's own jaxpr follows from its primitive, and is new each time.
        params = (v for name, v in equation.params.items() if name != "update_jaxpr")
        key = equation.primitive, *(atom.aval for atom in equation.invars), *params
        if key not in self._written_out:
            self._written_out[key] = jaxprs.call(substitute, equation.invars, equation.outvars)
        return self._written_out[key].replace(invars=equation.invars, outvars=equation.outvars)


def _marked(body: Any, *values: Array) -> list[Array]:
    """Evaluate `body` in a call that XLA compiles as one kernel.

    XLA aborts on a kernel that ignores one of its inputs, and its own simplifications can make
    one. So empty inputs are made inside, and a result that it cannot drop reads all the others.
    """

    def kernel(*given: Array) -> tuple[list[Array], Array]:
        remaining = iter(given)
        inputs = [next(remaining) if v.size else jnp.zeros_like(v) for v in values]
        witness = sum(v.ravel()[0].astype(jnp.float32) for v in given)
        return jax.core.eval_jaxpr(body, (), *inputs), jnp.asarray(witness)

    # Without the barrier XLA simplifies across the call, which can leave an input unread.
    results = jax.jit(kernel)(*lax.optimization_barrier([v for v in values if v.size]))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def _is_small(atom: Any) -> bool:
    aval = atom.aval
    is_number = getattr(getattr(aval, "dtype", None), "kind", "") in ("b", "i", "u", "f")
    is_known = is_number and not jax.export.is_symbolic_dim(aval.size)
    return is_known and aval.size <= plain_ops.SMALL_ARRAY


def _is_long(stretch: list[Any]) -> bool:
    enough = itertools.islice(jaxprs.nested(stretch), _SHORTEST_STRETCH)
    return len(list(enough)) == _SHORTEST_STRETCH
