"""Which inputs of one linear operation reach which of its outputs, as asdex reports it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from jaxopt_lab.linalg.sparse.third_party import asdex

# A relation is a boolean sparse matrix: row i lists the columns on which element i depends.
Relation = Any

ELEMENTWISE = frozenset(
    """
    add add_any complex conj convert_element_type copy div imag mul neg pvary real reduce_precision
    select_n sharding_constraint sub
    """.split()  # noqa: SIM905
)
_SCATTERS = ("scatter", "scatter-add", "scatter-sub")
# The operands that say where an operation reads or writes.
_INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None)}
_INDICES |= {"dynamic_update_slice": slice(2, None), **dict.fromkeys(_SCATTERS, slice(1, 2))}
_LOCAL = frozenset(
    """
    broadcast_in_dim concatenate pad reduce_sum reshape rev slice split squeeze stack tile transpose
    unstack
    """.split()  # noqa: SIM905
).union(_INDICES)


def size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def index_operands(equation: Any) -> range:
    return range(len(equation.invars))[_INDICES.get(equation.primitive.name, slice(0))]


def entries(equation: Any) -> float:
    """About how many entries the operation's relation has; infinite if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    outputs = sum(map(size, equation.outvars))
    shapes = [atom.aval.shape for atom in equation.invars]
    if name in _LOCAL or name in ELEMENTWISE:
        return outputs + sum(map(size, equation.invars))
    if name == "dot_general":
        return outputs * math.prod(shapes[0][d] for d in params["dimension_numbers"][0][0])
    if name == "cumsum":
        return outputs * shapes[0][params["axis"]]
    if name == "triangular_solve":
        return outputs * shapes[0][-1]
    if name == "conv_general_dilated":
        return outputs * math.prod(shapes[1][d] for d in params["dimension_numbers"].rhs_spec[1:])
    return math.inf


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
            rows = jnp.searchsorted(rest[0], jnp.arange(data.size), side="right") - 1
            places = jnp.stack([rows, places], axis=1)
        inner, outer = summed[0][0], 1 - summed[0][0]
        read = jnp.moveaxis(rest[-1], summed[1][0], 0)[places[:, inner]]
        return jax.ops.segment_sum((data * read.T).T, places[:, outer], shape[outer])

    return product


def evaluate(equation: Any, values: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def relation(equation: Any, live: Sequence[int], indices: dict[int, np.ndarray]) -> Relation:
    """From all outputs, end to end, to the `live` operands, end to end."""
    name, params = equation.primitive.name, equation.params
    if name in _SCATTERS and params["mode"] == lax.GatherScatterMode.CLIP:
        indices = {1: _clipped(equation, indices[1])}

    def operation(*given: Any) -> Any:
        values = [indices.get(i, value) for i, value in enumerate(given)]
        if name == "triangular_solve":
            # It mixes the same entries as a product with the matrix.
            return values[0] @ values[1] if params["left_side"] else values[1] @ values[0]
        if name == "scatter-sub":
            return lax.scatter_add_p.bind(*values, **params)
        return evaluate(equation, values)

    samples = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    found = asdex.jacobian_sparsity(operation, *samples, argnums=tuple(live))
    return sp.csr_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)


def _clipped(equation: Any, starts: np.ndarray) -> np.ndarray:
    """A scatter's indices moved into range; asdex would drop those outside."""
    numbers = equation.params["dimension_numbers"]
    shape, _, updates = (atom.aval.shape for atom in equation.invars)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    spans = (updates[d] for d in numbers.update_window_dims)
    window = [1 if d in single else next(spans) for d in range(len(shape))]
    last = [shape[d] - window[d] for d in numbers.scatter_dims_to_operand_dims]
    return np.clip(starts, 0, last).astype(starts.dtype)
