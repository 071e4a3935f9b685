"""Whether two traced programs compute the same thing, derivatives included.

Whatever is not understood is compared by identity, so a doubt costs a compile and never an answer.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from jaxopt_lab.tracing.layout import Opaque
from jaxopt_lab.xla import jaxprs
from jaxopt_lab.xla.custom_rules import DEEPEST_RULE, RULED

# Larger arrays on a device are not fetched to be compared.
_MOST_FETCHED = 4096
_PACKAGE = str(Path(__file__).parents[1])

# The custom rules inside which a jaxpr lies. None is inside `jit`, where JAX keeps the trace, so
# that the same function brings the very same rules.
Enclosing = tuple[Hashable, ...] | None


class Fingerprint:
    """A nested tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


def fingerprint(jaxpr: Any, enclosing: Enclosing = ()) -> Fingerprint:
    """A value that is equal for two jaxprs only if they compute the same thing.

    The values of the outermost constants are left out: callers pass those as operands.
    """
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (a.aval, _constant(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms
        )

    inputs = len(jaxpr.constvars), define([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (e.primitive, e.ctx, use(e.invars), _parameters(jaxpr, e, enclosing), define(e.outvars))
        for e in jaxpr.eqns
    )
    return Fingerprint(inputs, body, use(jaxpr.outvars))


def parameters_key(value: Any, enclosing: Enclosing = None) -> Hashable:
    """A value that is equal only for equations' parameters that mean the same."""
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr, enclosing), tuple(map(_constant, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value, enclosing)
    if isinstance(value, dict):
        return tuple(
            (name, Callback(item) if name == "callback" else parameters_key(item, enclosing))
            for name, item in value.items()
        )
    if isinstance(value, tuple | list):
        return tuple(parameters_key(item, enclosing) for item in value)
    return Opaque(value)


_jitted: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _parameters(jaxpr: Any, equation: Any, enclosing: Enclosing) -> Hashable:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        inner = params["jaxpr"]
        if (key := _jitted.get(inner)) is None:
            key = _jitted[inner] = parameters_key(inner)
        return key, parameters_key(params | {"jaxpr": None})
    if name not in RULED or enclosing is None:
        return parameters_key(params, enclosing)
    # Each trace wraps a rule in a new closure, so it is known by what it traces to.
    sources = {k: _source(v) for k, v in params.items() if callable(v) or isinstance(v, WrappedFun)}
    primal = parameters_key(params | sources, enclosing)
    if primal in enclosing:
        return primal
    # A rule with symbolic zeros is traced again for each set of tangents, and so cannot be fixed
    # now. The library's own read nothing that can change.
    is_own = all(_PACKAGE in str(source) for source in sources.values())
    if len(enclosing) == DEEPEST_RULE or (params["symbolic_zeros"] and not is_own):
        return parameters_key(params)
    try:
        rule = _derivative(jaxpr, equation)
    except Exception:  # A rule may refuse in any way, and the solve may never need it.
        return parameters_key(params)
    return primal, parameters_key(rule, (*enclosing, primal))


def _source(rule: Any) -> str | None:
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def _derivative(jaxpr: Any, equation: Any) -> Any:
    """The trace of an equation's custom rule."""
    is_real = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    inputs, outputs = jaxprs.variables(equation.invars), list(filter(is_real, equation.outvars))
    closed_over = jaxprs.variables(equation.invars[: equation.params["num_consts"]])
    live = [v for v in inputs if is_real(v) and v not in closed_over]
    held = [v for v in inputs if v not in live]
    apply = jaxprs.function(jaxprs.assemble(jaxpr, [*held, *live], outputs, [equation]))
    is_forward = equation.primitive.name == "custom_jvp_call"

    def derivative(held: list[Any], live: list[Any], seeds: list[Any]) -> Any:
        if is_forward:
            return jax.jvp(functools.partial(apply, *held), live, seeds)
        value, pullback = jax.vjp(functools.partial(apply, *held), *live)
        return value, pullback(seeds)

    groups = held, live, live if is_forward else outputs
    with equation.ctx.manager:
        return jax.make_jaxpr(derivative)(*([v.aval for v in group] for group in groups))


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Array) and (
        isinstance(value, jax.core.Tracer)
        or value.size > _MOST_FETCHED
        or not (isinstance(value.dtype, np.dtype) and value.is_fully_addressable)
    ):
        return Opaque(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


class Callback:
    """A host function. Whatever its `==` says, it stands only for itself.

    A function that is defined again, with the same code and variables, counts as itself.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _is_same(self.function, other.function)


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, str | jax.tree_util.PyTreeDef | types.BuiltinMethodType):
        return bool(a == b)
    first, second = _parts(a), _parts(b)
    return bool(first) and len(first) == len(second) and all(map(_is_same, first, second))


def _parts(value: Any) -> list[Any]:
    """All that a function, or a known wrapper of one, consists of; nothing for another value."""
    if isinstance(value, tuple):
        return [tuple, *value]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith(
        ("jax.", "jaxopt_lab.")
    ):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if not isinstance(value, types.FunctionType):
        return []
    defaults = value.__defaults__, *(value.__kwdefaults__ or {}).items()
    return [value.__code__, value.__globals__, defaults, *(value.__closure__ or ())]
