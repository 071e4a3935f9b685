"""Which inputs of one linear operation reach which of its outputs.

Every rule labels the elements: an output depends on the inputs that bear its label. An operation
that only moves elements is simply applied to the labels. One without a rule has a single label,
and so is dense.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Shape = Sequence[int]
_Mode = lax.GatherScatterMode


class Link(NamedTuple):
    """Labels for the elements of an operand, and for those of all outputs. -1 matches nothing.

    `sources` is None if each element has its own position for a label.
    """

    sources: np.ndarray | None
    targets: np.ndarray


ELEMENTWISE = frozenset(
    """
    add add_any complex conj convert_element_type copy device_put div imag mul name neg pvary real
    reduce_precision reshard select_n sharding_constraint sub
    """.split()  # noqa: SIM905
)
_SCATTERS = ("scatter", "scatter-add", "scatter-sub", "scatter-mul")
# The operands that say where an operation reads or writes.
_INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None)}
_INDICES |= {"dynamic_update_slice": slice(2, None), **dict.fromkeys(_SCATTERS, slice(1, 2))}


def _broadcast(v: Any, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> Any:
    spans = dict(zip(broadcast_dimensions, np.shape(v), strict=True))
    v = np.transpose(v, np.argsort(broadcast_dimensions))
    return np.broadcast_to(v.reshape([spans.get(d, 1) for d in range(len(shape))]), shape)


def _pad(v: Any, fill: Any, padding_config: Sequence[Shape]) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + np.arange(v.shape[axis]) * (between + 1)
        length = (places[-1] + 1 if places.size else low) + high
        kept = (places >= 0) & (places < length)
        v = np.moveaxis(v, axis, 0)
        padded = np.full((length, *v.shape[1:]), fill, v.dtype)
        padded[places[kept]] = v[kept]
        v = np.moveaxis(padded, 0, axis)
    return v


def _slice(v: Any, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Any:
    return v[tuple(map(slice, start_indices, limit_indices, strides or [1] * v.ndim))]


# NumPy's forms of the operations that only move elements. JAX would compile each one.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *vs, dimension: np.concatenate(vs, dimension),
    "pad": _pad,
    "reshape": lambda v, new_sizes, dimensions, **_: (
        v if dimensions is None else v.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda v, dimensions: np.flip(v, dimensions),
    "slice": _slice,
    "split": lambda v, sizes, axis: np.split(v, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda v, dimensions: np.squeeze(v, dimensions),
    "stack": lambda *vs, axis: np.stack(vs, axis),
    "tile": lambda v, reps: np.tile(v, reps),
    "transpose": lambda v, permutation: v.transpose(permutation),
    "unstack": lambda v, axis: list(np.moveaxis(v, axis, 0)),
}
# And those of the operations with which JAX prepares an index.
ON_HOST: dict[str, Callable[..., Any]] = {
    **_MOVES,
    "add": np.add,
    "convert_element_type": lambda v, new_dtype, **_: v.astype(new_dtype),
    "lt": np.less,
    "pvary": lambda v, **_: v,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


def size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def index_operands(equation: Any) -> range:
    return range(len(equation.invars))[_INDICES.get(equation.primitive.name, slice(0))]


def evaluate(equation: Any, values: Sequence[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in ON_HOST and isinstance(equation.outvars[0].aval.dtype, np.dtype):
        typed = (np.asarray(v, a.aval.dtype) for v, a in zip(values, equation.invars, strict=True))
        results = ON_HOST[primitive.name](*typed, **params)
    else:
        with jax.ensure_compile_time_eval():
            results = primitive.bind(*values, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def moved(equation: Any, live: Sequence[int]) -> np.ndarray | None:
    """If the operation only moves elements, each output's place among the `live` operands."""
    if equation.primitive.name not in _MOVES:
        return None
    labels, used = [], 0
    for i, atom in enumerate(equation.invars):
        shape = atom.aval.shape
        labels.append(used + _labels(shape) if i in live else np.broadcast_to(-1, shape))
        used += size(atom) if i in live else 0
    results = _MOVES[equation.primitive.name](*labels, **equation.params)
    parts = results if equation.primitive.multiple_results else [results]
    return np.concatenate([np.ravel(part) for part in parts])


def links(equation: Any, operand: int, indices: Mapping[int, np.ndarray]) -> Iterator[Link]:
    """How `operand` reaches the outputs. `indices` has those index operands that are known."""
    name, params = equation.primitive.name, equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    shape, result = shapes[operand], equation.outvars[0].aval.shape
    if name in ELEMENTWISE and len(equation.outvars) == 1:
        yield Link(None, np.broadcast_to(_labels(shape), result))
    elif name in _INDICES and params.get("mode") != _Mode.ONE_HOT:
        yield _indexed(equation, operand, indices)
    elif name == "reduce_sum":
        yield Link(_labels(shape, params["axes"]), _labels(result))
    elif name == "dot_general":
        summed, batch = (side[operand] for side in params["dimension_numbers"])
        kept = [d for d in range(len(shape)) if d not in (*summed, *batch)]
        first = len(result) - len(kept) if operand else len(batch)
        places = [*range(len(batch)), *range(first, first + len(kept))]
        yield Link(_along(shape, [*batch, *kept]), _along(result, places))
    elif (mixed := _mixed_axes(name, params, operand, len(shape))) is not None:
        yield Link(_labels(shape, mixed), _labels(result, mixed))
    elif name == "conv_general_dilated" and operand == 0 and _slides(params, shapes[1], result):
        yield from _convolution(params, shape, shapes[1], result)
    else:
        yield Link(np.zeros(shape, int), np.zeros(sum(map(size, equation.outvars)), int))


def _along(shape: Shape, axes: Sequence[int]) -> np.ndarray:
    """Labels that count along `axes`, in that order, and are the same along the others."""
    spans = [shape[d] for d in axes]
    return _broadcast(np.arange(math.prod(spans)).reshape(spans), shape, axes)


def _labels(shape: Shape, mixed: Sequence[int] = ()) -> np.ndarray:
    if not mixed:
        return np.arange(math.prod(shape)).reshape(shape)
    return _along(shape, [d for d in range(len(shape)) if d not in mixed])


def _mixed_axes(name: str, params: Any, operand: int, rank: int) -> Sequence[int] | None:
    """For an operation that works along some axes and maps over the rest, those axes."""
    if name == "cumsum":
        return [params["axis"]]
    if name == "fft":
        return range(rank - len(params["fft_lengths"]), rank)
    if name == "triangular_solve" and operand == 1:
        return [rank - 2 if params["left_side"] else rank - 1]
    return None


def _slides(params: Any, kernel: Shape, result: Shape) -> bool:
    """Whether a convolution has more places for its window than the window has entries."""
    _, of_kernel, of_result = params["dimension_numbers"]
    window, places = (math.prod(s[d] for d in spec[2:]) for s, spec in
                      [(kernel, of_kernel), (result, of_result)])  # fmt: skip
    return params["batch_group_count"] == 1 and window <= max(places, 64)


def _convolution(params: Any, shape: Shape, kernel: Shape, result: Shape) -> Iterator[Link]:
    """A link for each entry of the window. All features count as mixed."""
    of_input, of_kernel, of_result = params["dimension_numbers"]
    sources = _labels(shape, [of_input[1]])
    gaps = [
        (*ends, d - 1) for ends, d in zip(params["padding"], params["lhs_dilation"], strict=True)
    ]
    padded = _pad(sources.transpose(of_input)[:, 0], -1, [(0, 0, 0), *gaps])
    axes = [of_result[0], *of_result[2:]]
    for entry in np.ndindex(*(kernel[d] for d in of_kernel[2:])):
        starts = [0, *np.multiply(entry, params["rhs_dilation"])]
        seen = _slice(padded, starts, padded.shape, [1, *params["window_strides"]])
        yield Link(sources, _broadcast(seen[tuple(slice(result[d]) for d in axes)], result, axes))


def _indexed(equation: Any, operand: int, indices: Mapping[int, np.ndarray]) -> Link:
    """A read or a write at indices. An unknown index may point anywhere along its axis."""
    name, params = equation.primitive.name, equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    whole, wanted = shapes[0], index_operands(equation)
    starts = [indices.get(i, np.zeros(shapes[i], int)).astype(np.int64) for i in wanted]
    if name.startswith("dynamic"):
        window = params.get("slice_sizes", shapes[1] if len(shapes) > 1 else ())
        mixed = [d for d, i in enumerate(wanted) if i not in indices and window[d] < whole[d]]
        low = np.clip(np.array(starts, int), 0, np.subtract(whole, window, dtype=int))
        read = lambda v: _slice(v, low.tolist(), (low + np.array(window, int)).tolist(), None)
    else:
        numbers, window, drops = _as_gather(name, params, shapes)
        mixed = [] if indices else list(numbers.start_index_map)
        read = lambda v: _gather(v, starts[0], numbers, window, drops)
    labels = _labels(whole, mixed)
    if name in ("gather", "dynamic_slice"):
        return Link(labels if mixed else None, read(labels))
    if operand:
        return Link(read(labels), labels)
    kept = _labels(whole).ravel()
    overwrites = name in ("scatter", "dynamic_update_slice") and not params.get("update_jaxpr")
    if overwrites and not mixed:
        kept[np.isin(kept, read(labels))] = -1
    return Link(None, kept)


def _as_gather(name: str, params: Any, shapes: Sequence[Shape]) -> tuple[Any, Shape, bool]:
    """The gather that reads where the operation works, and whether it drops what is outside."""
    numbers = params["dimension_numbers"]
    if name == "gather":
        return numbers, params["slice_sizes"], params["mode"] == _Mode.FILL_OR_DROP
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    spans = (shapes[2][d] for d in numbers.update_window_dims)
    window = [1 if d in single else next(spans) for d in range(len(shapes[0]))]
    return lax.GatherDimensionNumbers(*numbers), window, params["mode"] != _Mode.CLIP


def _gather(
    labels: np.ndarray, starts: np.ndarray, numbers: Any, window: Shape, drops: bool
) -> Any:
    batch, single = (
        starts.shape[:-1],
        (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims),
    )
    spanned = [d for d in range(labels.ndim) if d not in single]
    shape = (*batch, *(window[d] for d in spanned))
    first = dict(zip(numbers.start_index_map, np.moveaxis(starts, -1, 0), strict=True))
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    first |= {d: _along(batch, [axis]) for d, axis in pairs}
    places, is_inside = [], np.ones(batch, bool)
    for d in range(labels.ndim):
        start = first.get(d, np.zeros(batch, int))
        clipped = np.clip(start, 0, labels.shape[d] - window[d])
        is_inside &= (start == clipped) | (not drops)
        offsets = _along(shape, [len(batch) + spanned.index(d)]) if d in spanned else 0
        places.append(_broadcast(clipped, shape, range(len(batch))) + offsets)
    found = np.where(_broadcast(is_inside, shape, range(len(batch))), labels[tuple(places)], -1)
    return np.moveaxis(found, range(len(batch), len(shape)), numbers.offset_dims)


def in_plain_operations(equation: Any) -> Callable[..., Any] | None:
    """An operation on a `BCOO` or `BCSR` matrix as gathers and scatters, which have rules."""
    name, params = equation.primitive.name, equation.params
    if name not in ("bcoo_transpose", "bcoo_dot_general", "bcsr_dot_general"):
        return None
    shape = params.get("spinfo", params.get("lhs_spinfo")).shape
    if len(shape) != 2 or equation.invars[0].aval.ndim != 1:
        return None
    if name == "bcoo_transpose":
        return lambda data, places: (data, places[:, np.array(params["permutation"])])
    summed, batched = params["dimension_numbers"]
    if len(summed[0]) != 1 or batched[0]:
        return None

    def product(data: Any, places: Any, *rest: Any) -> Any:
        if name == "bcsr_dot_general":
            each = jnp.arange(data.size, dtype=rest[0].dtype)
            rows = jnp.searchsorted(rest[0], each, side="right") - 1
            places = jnp.stack([rows.astype(places.dtype), places], axis=1)
        inner, outer = summed[0][0], 1 - summed[0][0]
        read = jnp.moveaxis(rest[-1], summed[1][0], 0)[places[:, inner]]
        return jax.ops.segment_sum(
            jax.vmap(jnp.multiply)(data, read), places[:, outer], shape[outer]
        )

    return product
