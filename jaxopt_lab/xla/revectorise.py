"""Turn the repeated work of a Python loop back into operations on arrays.

A loop over data points traces to one copy of its body for each point, and a solver compiles that
many copies of the gradient and the Hessian: minutes, for a few hundred points. Operations with the
same expression tree, whatever entries and numbers are at its leaves, can be done as one.

The results of one such group lie in a flat array, a pack. A value of the original program is known
by its places: an integer array of its shape, which gives each entry's pack and position. Slicing
and joining only rearrange places, so they cost nothing until a group reads its operands.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.xla import straight_line
from jaxopt_lab.xla.jaxprs import equations
from jaxopt_lab.xla.straight_line import Operation, Value

# Shorter programs compile quickly as they are.
_FEWEST_EQUATIONS = 150
_LEAST_GAIN = 2
# Larger arrays are worth an operation each.
_SMALL = 1024
# Over all values of a program, to bound the memory of their places.
_MOST_ENTRIES = 10_000_000
_POSITIONS = 2**32
_WIDE_FLOATS = (np.float32, np.float64)

# Only these are rewritten. Maxima and minima are not among them: on a CPU, JAX 0.10 drops a NaN
# from those of a long array, which a pack may be.
_PACKABLE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type cos cosh div dot_general eq erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real
    reduce_prod reduce_sum rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh total
    """.split()  # noqa: SIM905
)


def _broadcast(places: np.ndarray, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(places, new), shape)


def _slice(places: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return places[tuple(map(slice, start_indices, limit_indices, strides or [1] * places.ndim))]


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": lambda a, new_sizes, dimensions: a.transpose(dimensions or range(a.ndim)).reshape(
        new_sizes
    ),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}


def _rearranged(operation: Operation, operands: list[np.ndarray]) -> Any:
    """The places of the results, if the operation only moves entries, in a way that is known."""
    if operation.name not in _REARRANGEMENTS:
        return None
    move = _REARRANGEMENTS[operation.name]
    # No array here is sharded.
    params = {name: v for name, v in operation.params.items() if name != "sharding"}
    try:
        given = inspect.signature(move).bind(*operands, **params)
    except TypeError:
        return None
    return move(*given.args, **given.kwargs)


def revectorised(closed: Any) -> Any:
    """A closed jaxpr with one result, shortened if it repeats itself. Any other stays as it is."""
    return (packed(closed) if len(closed.out_avals) == 1 else None) or closed


def packed(closed: Any) -> Any:
    """A closed jaxpr for the first result of `closed`, or None if it would not be much shorter."""
    count = lambda program: sum(1 for _ in equations(program.jaxpr))
    if count(closed) < _FEWEST_EQUATIONS or not straight_line.is_plain(closed.jaxpr):
        return None
    inputs, operations, result = straight_line.of_first_result(closed)
    values = [*inputs, *(value for operation in operations for value in operation.results)]
    if sum(value.size for value in values) > _MOST_ENTRIES:
        return None
    # The derivative of a maximum looks for the entry that equals it. Fused with a pack's
    # arithmetic, XLA may compute that entry twice with different rounding, and find none.
    if any(o.name in ("reduce_max", "reduce_min") and o.is_smooth for o in operations):
        return None
    plan = _Plan(inputs, operations)
    if _LEAST_GAIN * len(plan.groups) > len(operations):
        return None
    shorter = jax.make_jaxpr(functools.partial(plan.evaluate, result))(*closed.in_avals)
    return shorter if _LEAST_GAIN * count(shorter) <= count(closed) else None


class _Group(NamedTuple):
    operation: Operation  # the first member, which stands for all
    packs: list[int]  # one for each result
    members: list[list[np.ndarray]]  # the places of their operands


class _Plan:
    """Sorts operations into groups, in an order in which the groups can run."""

    def __init__(self, inputs: Sequence[Value], operations: Sequence[Operation]) -> None:
        self.groups: dict[Hashable, _Group] = {}
        self._pack_count = len(inputs)
        self._places = {value: _span(pack, 0, value) for pack, value in enumerate(inputs)}
        self._known: dict[Hashable, list[np.ndarray]] = {}
        self._constants: dict[int, list[np.ndarray]] = {}
        self._constant_packs: dict[Any, int] = {}
        for operation in operations:
            found = self._results(operation, [self._places_of(v) for v in operation.operands])
            self._places.update(zip(operation.results, map(np.asarray, found), strict=True))

    def _new_pack(self) -> int:
        self._pack_count += 1
        return self._pack_count - 1

    def _places_of(self, value: Value) -> np.ndarray:
        if value.constant is None:
            return self._places[value]
        key = value.dtype, value.shape, value.constant.tobytes()
        if key not in self._known:
            if value.dtype not in self._constant_packs:
                self._constant_packs[value.dtype] = self._new_pack()
            pack = self._constant_packs[value.dtype]
            pool = self._constants.setdefault(pack, [])
            self._known[key] = [_span(pack, len(pool), value)]
            pool.extend(value.constant.ravel())
        return self._known[key][0]

    def _constant(self, places: np.ndarray) -> np.ndarray | None:
        found = [divmod(place, _POSITIONS) for place in places.ravel().tolist()]
        if not found or any(pack not in self._constants for pack, _ in found):
            return None
        return np.reshape([self._constants[pack][at] for pack, at in found], places.shape)

    def _results(self, operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
        is_small = all(value.size <= _SMALL for value in operation.results)
        if is_small and (moved := _rearranged(operation, operands)) is not None:
            return moved if isinstance(moved, list) else [moved]
        # `.at[].apply` is a scatter too, with a function of its own.
        is_assignment = operation.name == "scatter" and operation.params["update_jaxpr"] is None
        is_assignment = is_assignment and operation.results[0].dtype in _WIDE_FLOATS
        if is_small and is_assignment and (indices := self._constant(operands[1])) is not None:
            return [_assigned(operation, operands[0], indices, operands[2])]
        if operation.name == "total":
            shape = operation.results[0].shape
            operands = [np.stack([np.broadcast_to(term, shape) for term in operands], -1)]
        kind: Hashable = operation
        if operation.name in _PACKABLE and all(a.size <= _SMALL for a in operands) and is_small:
            # Members must also agree in which derivatives are left out: a zero in the place of
            # one would make NaN of an infinite slope.
            trees = tuple((a.shape, (a // _POSITIONS).tobytes()) for a in operands)
            params, dtype = tuple(operation.params.items()), operation.results[0].dtype
            kind = operation.name, params, dtype, operation.is_smooth, trees
        if kind not in self.groups:
            self.groups[kind] = _Group(operation, [self._new_pack() for _ in operation.results], [])
        group, same = self.groups[kind], (kind, *(a.tobytes() for a in operands))
        if same not in self._known:
            self._known[same] = [
                _span(pack, len(group.members) * value.size, value)
                for pack, value in zip(group.packs, operation.results, strict=True)
            ]
            group.members.append(operands)
        return self._known[same]

    def evaluate(self, result: Value, *inputs: Array) -> Array:
        places = self._places_of(result)
        packs: dict[int, Any] = dict(enumerate(inputs))
        packs |= {pack: np.array(pool) for pack, pool in self._constants.items()}
        for operation, targets, members in self.groups.values():
            operands, axes = [], []
            for index, column in enumerate(zip(*members, strict=True)):
                stacked, dtype = np.stack(column), operation.operands[index].dtype
                is_shared = bool(np.all(stacked == stacked[0]))
                operands.append(_read(packs, stacked[0] if is_shared else stacked, dtype))
                axes.append(None if is_shared else 0)
            apply = jax.vmap(operation.apply, tuple(axes)) if len(members) > 1 else operation.apply
            packs.update(zip(targets, apply(*operands), strict=True))
        return jnp.asarray(_read(packs, places, result.dtype))


def _span(pack: int, first: int, value: Value) -> np.ndarray:
    start = pack * _POSITIONS + first
    return np.arange(start, start + value.size, dtype=np.int64).reshape(value.shape)


def _assigned(scatter: Operation, old: np.ndarray, indices: np.ndarray, new: np.ndarray) -> Any:
    """The places after `.at[indices].set`, found by running it on serial numbers."""
    serials = np.arange(old.size + new.size, dtype=scatter.results[0].dtype)
    kept, fresh = serials[: old.size].reshape(old.shape), serials[old.size :].reshape(new.shape)
    with jax.ensure_compile_time_eval():
        (chosen,) = scatter.apply(kept, indices, fresh)
    return np.append(old, new)[np.asarray(chosen, int)]


def _read(packs: dict[int, Any], places: np.ndarray, dtype: Any) -> Any:
    """The array whose entries are at `places`."""
    if places.size == 0:
        return jnp.zeros(places.shape, dtype)
    owners, positions = np.divmod(np.ravel(places), _POSITIONS)
    parts = [_take(packs[pack], positions[owners == pack]) for pack in np.unique(owners).tolist()]
    if len(parts) == 1:
        return parts[0].reshape(places.shape)
    joined = lax.concatenate([part.ravel() for part in parts], 0)
    return _take(joined, np.argsort(np.argsort(owners, kind="stable"))).reshape(places.shape)


def _take(pack: Any, positions: np.ndarray) -> Any:
    """The entries at these flat positions, in any shape, by the simplest operation that serves."""
    if isinstance(pack, np.ndarray):
        return pack[positions]
    first, count = int(positions[0]), len(positions)
    if np.array_equal(positions, first + np.arange(count)):
        return pack if count == pack.size else lax.slice(pack.ravel(), [first], [first + count])
    if np.all(positions == first):
        return jnp.broadcast_to(_take(pack, positions[:1]).ravel(), count)
    entries = lax.GatherDimensionNumbers((), (0,), (0,))
    indices = positions.astype(np.int32)[:, None]
    return lax.gather(pack.ravel(), indices, entries, (1,), mode="promise_in_bounds")
