"""Plain loops and elementwise arithmetic for the operations that one CPU kernel cannot hold."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.xla import loops

# From 4096 entries on, XLA hands a reduction to a library, which a kernel cannot call.
SMALL_ARRAY = 4095
# Beyond this many entries XLA's own tiled loop, which a kernel can hold, multiplies a matrix with a
# vector faster than a sum of products does.
TILED_PRODUCT = 200
# Up to this many multiplications, a loop of those keeps up with a library's product of matrices.
_LOOPED_PRODUCT = 2**15

_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
    "scatter-min": lax.min,
    "scatter-max": lax.max,
}


# XLA cuts a reduction along a longer axis into a tree of padded windows.
_WINDOW = 32
_REDUCE: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def in_one_pass(equation: Any) -> Callable[[Array], Array] | None:
    """A function that computes a long reduction as one loop; None for anything else.

    The tree stores its operand first, which is slower both to run and to compile. XLA leaves
    alone a reduction of two operands, so this takes the same one twice.
    """
    name = equation.primitive.name
    if name not in _REDUCE:
        return None
    aval, axes = equation.invars[0].aval, equation.params["axes"]
    if jax.export.is_symbolic_dim(aval.size) or aval.ndim - 1 not in axes:
        return None
    # A long sum of floats needs the tree's accuracy.
    is_exact = aval.dtype in (bool, np.int32, np.int64) and name != "reduce_sum"
    is_short = aval.dtype in (np.float32, np.float64) and aval.size <= SMALL_ARRAY
    if aval.shape[-1] <= _WINDOW or not (is_exact or is_short):
        return None
    combine, dtype = _REDUCE[name], aval.dtype
    least, most = (-np.inf, np.inf) if is_short else (False, True)
    if dtype.kind == "i":
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    neutral = {"reduce_sum": 0, "reduce_min": most, "reduce_and": -1, "reduce_or": 0}
    start = np.asarray(neutral.get(name, least)).astype(dtype)
    both = lambda a, b: tuple(map(combine, a, b))
    return lambda v: lax.max(*lax.reduce((v, v), (start, start), both, axes))


def is_tiled(equation: Any) -> bool:
    """Whether this is such a product of a matrix and a vector."""
    if equation.primitive.name != "dot_general":
        return False
    vector, matrix = sorted((atom.aval for atom in equation.invars), key=lambda aval: aval.ndim)
    result = equation.outvars[0].aval
    is_plain = vector.dtype == matrix.dtype == result.dtype and result.dtype in (np.float32, float)
    is_large = (vector.ndim, matrix.ndim, result.ndim) == (1, 2, 1) and matrix.size > TILED_PRODUCT
    return is_plain and is_large and not equation.params["dimension_numbers"][1][0]


def substitute(equation: Any) -> Callable[..., Array] | None:
    """A function that computes the same as a small product or scatter; None for anything else."""
    name, params = equation.primitive.name, equation.params
    shapes = (
        [atom.aval.shape for atom in equation.invars] if name in (*_COMBINE, "dot_general") else []
    )
    if name == "dot_general" and not is_tiled(equation):
        result = equation.outvars[0].aval
        summed = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
        is_float = all(atom.aval.dtype in (np.float32, float) for atom in equation.invars)
        is_single = is_float and not params["dimension_numbers"][1][0]
        most = _LOOPED_PRODUCT if is_single else SMALL_ARRAY
        if result.size * summed <= most and result.dtype != bool:
            return lambda a, b: _product(a, b, params["dimension_numbers"], result.dtype)
    # `.at[].apply` is a scatter too, with a function of its own.
    if name in _COMBINE and not (name == "scatter" and params["update_jaxpr"] is not None):
        sizes = math.prod(shapes[0]), math.prod(shapes[2])
        if min(sizes) > 0 and sizes[1] <= SMALL_ARRAY:
            return lambda *operands: _scatter(*operands, combine=_COMBINE[name], params=params)
    return None


def _product(a: Array, b: Array, dimensions: Any, dtype: Any) -> Array:
    summed, batch = dimensions

    def arrange(v: Array, side: int) -> Array:
        """`v` with the axes (batch, kept, summed), each group as one."""
        kept = [axis for axis in range(v.ndim) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], kept, summed[side])
        shape.extend(v.shape[axis] for axis in (kept if side else (*batch[side], *kept)))
        moved = lax.transpose(v.astype(dtype), [axis for group in groups for axis in group])
        return moved.reshape([math.prod(v.shape[axis] for axis in group) for group in groups])

    shape: list[int] = []
    left, right = arrange(a, 0), arrange(b, 1)
    if left.size * right.shape[1] <= SMALL_ARRAY:
        return jnp.sum(left[:, :, None] * right[:, None], axis=3, dtype=dtype).reshape(shape)
    matrix = right[0].T
    is_large = matrix.size > TILED_PRODUCT and min(matrix.shape) > 1
    times = lambda row: row @ matrix if is_large else jnp.sum(row[:, None] * matrix, axis=0)
    return lax.map(times, left[0]).reshape(shape)


def _scatter(operand: Array, indices: Array, updates: Array, *, combine: Any, params: Any) -> Array:
    numbers = params["dimension_numbers"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    # The gather that mirrors this scatter says where each update goes; -1 means nowhere.
    places = lax.gather(
        jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.operand_batching_dims,
            numbers.scatter_indices_batching_dims,
        ),
        [1 if axis in single else next(windows) for axis in range(operand.ndim)],
        mode=params["mode"],
        fill_value=-1,
    ).ravel()

    def write(k: Array, flat: Array) -> Array:
        place = jnp.maximum(places[k], 0)
        new = jnp.where(places[k] >= 0, combine(flat[place], updates.ravel()[k]), flat[place])
        return lax.dynamic_update_index_in_dim(flat, new, place, 0)

    return loops.fori_loop(0, places.size, write, operand.ravel()).reshape(operand.shape)
