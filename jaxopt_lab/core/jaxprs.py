"""Questions about traced programs: what is in them, and whether two are the same."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxopt_lab.core.layout import Opaque


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, nested ones included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def primitive_names(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def work(jaxpr: Any) -> float:
    """The sum of each operation's largest array; infinite if it loops or calls the host."""
    total = 0
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name in ("while", "scan", "ffi_call") or "callback" in name:
            return math.inf
        total += max(
            (getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)),
            default=0,
        )
    return total


def fingerprint(jaxpr: Any) -> Hashable:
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
            (a.aval, np.asarray(a.val).tobytes()) if isinstance(a, Literal) else numbers[a]
            for a in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (e.primitive, use(e.invars), parameters_key(e.params), define(e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, body, use(jaxpr.outvars)


def parameters_key(value: Any) -> Hashable:
    """A value that is equal only for equations' parameters that mean the same."""
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), tuple(map(Opaque, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, dict):
        return tuple((name, parameters_key(item)) for name, item in value.items())
    if type(value) in (tuple, list):
        return tuple(map(parameters_key, value))
    return Opaque(value)
