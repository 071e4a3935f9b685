"""Checks of the matrices and vectors of a quadratic program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lab.api import choice, inputs
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.sparse import SparseMatrix, is_sparse
from jaxopt_lab.tracing.layout import is_traced


class Given(NamedTuple):
    """A program in one dtype, its matrices all dense or all sparse. Empty blocks are None."""

    P: Any
    q: Any
    G: Any
    h: Any
    A: Any
    b: Any


def read(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> Given:
    """Check the arguments of `solve_qp` against each other."""
    raw = Given(P, q, G, h, A, b)
    data = Given(*(_numbers(value, name) for name, value in raw._asdict().items()))
    dtype = _common_dtype(raw, data)
    if data.q is None or data.q.ndim != 1 or data.q.size == 0:
        raise ValueError(
            f"q must be a vector with one entry for each variable, not {_describe(data.q)}. "
            "Pass zeros if there is no linear term, and use jax.vmap for a batch."
        )
    size, any_sparse = data.q.size, any(map(is_sparse, data))
    if data.P is not None and data.P.shape != (size, size):
        raise ValueError(
            f"P must have the shape {(size, size)} to match q, not {data.P.shape}. Pass None for "
            "a linear program, jnp.diag(d) for a diagonal, and use jax.vmap for a batch."
        )

    def matrix(value: Any, name: str) -> Any:
        if any_sparse:
            empty = SparseMatrix.zeros((size, size), dtype)
            return empty if value is None else SparseMatrix.of(value, dtype, name)
        if value is None:
            what = f"A dense linear program with {size} variables"
            choice.require_memory(3 * size**2 * dtype.itemsize, what, "Pass sparse matrices.")
            return DenseMatrix(np.zeros((size, size), dtype))  # type: ignore[arg-type]
        return DenseMatrix(value.astype(dtype))

    def block(rows: Any, limits: Any, names: str) -> tuple[Any, Any]:
        rows, limits = _read_block(rows, limits, names, size)
        return (
            (None, None)
            if rows is None
            else (matrix(rows, names[0]), inputs.read_limits(limits, dtype))
        )

    inequalities, equalities = block(data.G, data.h, "Gh"), block(data.A, data.b, "Ab")
    return Given(matrix(data.P, "P"), data.q.astype(dtype), *inequalities, *equalities)


def _numbers(value: Any, name: str) -> Any:
    """An array or a sparse matrix of real numbers. It stays in NumPy if it can."""
    if value is None:
        return None
    if is_sparse(value) and name in "qhb":
        raise TypeError(f"{name} must be a dense vector. Only P, G and A may be sparse.")
    try:
        if not (is_sparse(value) or isinstance(value, jax.Array)):
            value = (jnp if is_traced(value) else np).asarray(value)
        real = jnp.issubdtype(value.dtype, jnp.floating) or value.dtype.kind in "iub"
    except (TypeError, ValueError):
        real = False
    if not real:
        raise TypeError(
            f"{name} must be an array of real numbers whose rows have one length, not "
            f"{value!r:.80}."
        )
    return value


def _common_dtype(raw: Given, data: Given) -> np.dtype:
    # Python's lists and numbers have no precision of their own.
    typed = [v for was, v in zip(raw, data, strict=True) if hasattr(was, "dtype")]
    strong = [v.dtype for v in typed if not getattr(v, "weak_type", False)]
    floats = [jax.dtypes.canonicalize_dtype(d) for d in strong if jnp.issubdtype(d, jnp.floating)]
    widest = np.float64 if np.float64 in floats else np.float32
    return np.dtype(widest if floats else jnp.result_type(float))


def _read_block(rows: Any, limits: Any, names: str, size: int) -> tuple[Any, Any]:
    matrix, vector = names[0], names[1]
    if (rows is None) != (limits is None):
        has, lacks = (vector, matrix) if rows is None else (matrix, vector)
        raise ValueError(f"{has} was given without {lacks}. Pass both, or neither.")
    if rows is None or (rows.shape[:1] == (0,) and limits.size <= 1):
        return None, None
    rows = rows.reshape((1, size)) if rows.shape == (size,) else rows
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(
            f"{matrix} must have one column for each of the {size} entries of q, not the shape "
            f"{rows.shape}. Each row is one constraint; use jax.vmap for a batch."
        )
    if limits.shape not in ((), rows.shape[:1]):
        raise ValueError(
            f"{vector} must be a number, or a vector with one entry for each of the "
            f"{rows.shape[0]} rows of {matrix}, not {_describe(limits)}."
        )
    xp: Any = jnp if isinstance(limits, jax.Array) else np
    return rows, xp.broadcast_to(limits, rows.shape[:1])


def _describe(value: Any) -> str:
    return "None" if value is None else f"an array of shape {value.shape}"
