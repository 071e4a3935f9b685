"""Refuse a constant index beyond the end of the unknowns, which JAX would clip without a word."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxopt_lab.linalg.sparse import operations
from jaxopt_lab.xla import jaxprs

# Gives a constant's value. It is called only if that serves as an index.
Constant = Callable[[], Any]
# Stands for a value that depends on the unknowns. Any other is a `Constant` or None.
_UNKNOWN = object()
_PROMISED = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS

_reads: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def check_indices(closed: Any, arguments: Sequence[Any]) -> None:
    """Check the trace of `fun(x, *arguments)`.

    Python's numbers and NumPy's arrays are constants. A JAX array is data, in which an index past
    the end is a common way to pad.
    """
    _walk(closed.jaxpr, closed.consts, [_UNKNOWN, *map(_constant, arguments)])


def _constant(value: Any) -> Constant | None:
    return None if isinstance(value, jax.Array) else lambda: value


def _walk(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any]) -> None:
    if jaxpr not in _reads:
        _reads[jaxpr] = not jaxprs.primitive_names(jaxpr).isdisjoint(("gather", "dynamic_slice"))
    if not _reads[jaxpr]:
        return
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*map(_constant, consts), *inputs], strict=True)
    )
    for equation in jaxpr.eqns:
        given = [
            _constant(a.val) if isinstance(a, Literal) else values.get(a) for a in equation.invars
        ]
        if any(value is _UNKNOWN for value in given):
            _check(equation, given)
            values.update(dict.fromkeys(equation.outvars, _UNKNOWN))
        elif all(given) and equation.primitive.name in operations.ON_HOST:
            results = functools.cache(functools.partial(_evaluate, equation, given))
            values.update(
                (v, lambda k=k, get=results: get()[k]) for k, v in enumerate(equation.outvars)
            )


def _evaluate(equation: Any, given: Sequence[Any]) -> list[Any]:
    return operations.evaluate(equation, [get() for get in given])


def _check(equation: Any, given: list[Any]) -> None:
    name, params = equation.primitive.name, equation.params
    for body, inputs in _bodies(equation, given):
        _walk(body.jaxpr, body.consts, inputs)
    if name == "dynamic_slice" and given[0] is _UNKNOWN:
        starts = {axis: get() for axis, get in enumerate(given[1:]) if callable(get)}
    elif name == "gather" and given[0] is _UNKNOWN and params["mode"] == _PROMISED:
        columns = np.moveaxis(given[1](), -1, 0) if callable(given[1]) else ()
        starts = dict(zip(params["dimension_numbers"].start_index_map, columns, strict=False))
    else:
        return
    for axis, start in starts.items():
        length, start = equation.invars[0].aval.shape[axis], np.ravel(start)
        outside = start[(start < 0) | (start >= length)]
        # A longer window is meant to be moved back inside.
        if outside.size and params["slice_sizes"][axis] == 1:
            # JAX has already added the length to a negative index.
            index = outside[0] - length * (outside[0] < 0)
            raise IndexError(
                f"Index {index} is beyond an axis of length {length}, in an array that the "
                "function takes from x. Check that x0 has an entry for each variable. To clip an "
                'index on purpose, write .at[index].get(mode="clip").'
            )


def _bodies(equation: Any, given: list[Any]) -> list[tuple[Any, list[Any]]]:
    """The programs that an equation runs, each with what is known of its inputs."""
    name, params = equation.primitive.name, equation.params
    changing = lambda values: [_UNKNOWN] * len(values)
    if name in jaxprs.CALLS:
        return [(jaxprs.called(equation), given)]
    if name == "cond":
        return [(branch, given[1:]) for branch in params["branches"]]
    if name == "scan":
        count = jaxprs.scan_counts(equation)[0]
        return [(params["jaxpr"], [*given[:count], *changing(given[count:])])]
    if name == "while":
        _, constants, state = jaxprs.while_operands(params, given)
        return [(params["body_jaxpr"], [*constants, *changing(state)])]
    return []
