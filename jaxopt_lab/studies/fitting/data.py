"""Measurements as people hold them, checked and turned into weighted residuals.

Concrete data stays in NumPy, which spares small compilations and lets an error name its row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from jaxopt_lab.linalg.vectors import matvec
from jaxopt_lab.tracing.layout import Layout, is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Misfit:
    """Maps flat predictions to residuals whose errors are independent and of one size.

    Attributes:
        measured: The flat data; complex data has its real parts first.
        weights: `1 / sigma`, or the inverse of the covariance's Cholesky factor.
        kept: False where a measurement is left out.
        noise: Simulated errors, in the units of the residuals.
    """

    measured: Array
    weights: Array
    kept: Array
    noise: Array | None = None

    def __call__(self, predicted: Array) -> Array:
        miss = jnp.where(self.kept, predicted - self.measured, 0.0)
        weighted = matvec(self.weights, miss) if self.weights.ndim == 2 else self.weights * miss
        return weighted if self.noise is None else weighted - jnp.where(self.kept, self.noise, 0.0)


def read_data(
    xdata: Any, ydata: Any, sigma: Any, nan_policy: Any, params: Layout, model: Callable[..., Any]
) -> tuple[Any, Any, Misfit]:
    """`xdata` for the model, `ydata` as an array, and the map from predictions to residuals."""
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
    x, y = _read_x(xdata), _numbers(ydata, "ydata")
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"ydata must hold one or more rows of measurements, not shape {y.shape}.")
    errors, is_matrix = _read_sigma(sigma, y.shape)
    xp: Any = jnp if is_traced((y, errors)) else np
    deviations = xp.diagonal(errors).reshape(y.shape) if is_matrix else errors
    gaps = {"ydata": _gaps(y), "sigma": _gaps(deviations), "xdata": _gaps_in_rows(x, len(y))}
    if nan_policy == "omit" if is_traced(x) else gaps["xdata"].any():
        gaps["xdata"] = _gaps_in_rows(_columns_read(model, params, x, len(y)), len(y))
    if nan_policy == "raise":
        _refuse_gaps(gaps, ydata)
        kept: Any = np.ones(y.shape, bool)
    else:
        x = _fill_rows(x, gaps["xdata"])
        in_rows = gaps["xdata"].reshape(-1, *[1] * (y.ndim - 1))
        kept = ~(gaps["ydata"] | gaps["sigma"] | in_rows)
        if not is_traced(kept) and not kept.any():
            raise ValueError("Every row of the data holds NaN, so there is nothing to fit.")

    xp = jnp if is_traced((y, errors, kept)) else np
    kept, measured = kept.reshape(-1), xp.where(kept, y, 0).reshape(-1)
    weights = (_whitener if is_matrix else _reciprocals)(errors, kept, xp)
    if np.iscomplexobj(y):
        measured, kept = xp.concatenate([measured.real, measured.imag]), xp.tile(kept, 2)
        weights = xp.kron(np.eye(2), weights) if is_matrix else xp.tile(weights, 2)
    return x, y, Misfit(measured.astype(params.dtype), weights.astype(params.dtype), kept)


def _numbers(value: Any, name: str) -> Any:
    """An array, in which None, a masked entry and pandas' NA have become NaN."""
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value, 1.0)), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number):
            return array
        if array.dtype.hasobject:
            is_pandas = hasattr(value, "to_numpy")
            return value.to_numpy(float, na_value=np.nan) if is_pandas else array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"{name} must be a list, an array or a column of numbers, not {value!r:.80}. Convert text "
        "and dates to numbers, and stack several outputs as the columns of one array."
    )


def _read_x(xdata: Any) -> Any:
    """A pytree of arrays. A data frame becomes a dict of its columns."""
    if hasattr(xdata, "columns"):
        return {name: _numbers(xdata[name], f"xdata[{name!r}]") for name in xdata.columns}

    def is_array_like(node: Any) -> bool:
        if type(node) not in (list, tuple):
            return hasattr(node, "__array__") and not isinstance(node, jax.Array | np.generic)
        is_plain = lambda v: v is None or (np.isscalar(v) and not isinstance(v, str))
        rows = len(node) > 0 and all(type(v) is type(node[0]) and is_array_like(v) for v in node)
        is_table = rows and type(node[0]) in (list, tuple) and len(set(map(len, node))) == 1
        return len(node) > 0 and (is_table or all(map(is_plain, node)))

    read = lambda node: _numbers(node, "xdata") if is_array_like(node) else node
    return jax.tree.map(read, xdata, is_leaf=is_array_like)


def _read_sigma(sigma: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """The deviations shaped like the data, or the covariance matrix; and which it is."""
    errors, size = _numbers(1.0 if sigma is None else sigma, "sigma"), int(np.prod(shape))
    if np.iscomplexobj(errors):
        raise TypeError("sigma must be real. It applies to both parts of complex data.")
    if errors.shape == (size, size) != shape:
        return errors, True
    try:
        return (jnp if is_traced(errors) else np).broadcast_to(errors, shape), False
    except ValueError:
        raise ValueError(
            f"sigma has shape {errors.shape}. Give one number, deviations of shape {shape} like "
            f"ydata, or a covariance matrix of shape {(size, size)}."
        ) from None


def _reciprocals(deviations: Any, kept: Any, xp: Any) -> Any:
    flat = xp.where(kept, deviations.reshape(-1), 1.0)
    if xp is np and np.any(flat <= 0):
        place = np.unravel_index(np.argmax(flat <= 0), deviations.shape)
        raise ValueError(
            f"sigma must be positive, but is {deviations[place]} in row {place[0]}. Give that "
            'measurement its real error, or NaN and nan_policy="omit" to leave it out.'
        )
    return 1 / flat


def _whitener(covariance: Any, kept: Any, xp: Any) -> Any:
    # Rows of the identity leave the covariance of the remaining measurements as it is.
    matrix = xp.where(kept[:, None] & kept, covariance, np.eye(kept.size, dtype=covariance.dtype))
    if xp is jnp:
        return jnp.linalg.inv(jnp.linalg.cholesky(matrix))
    sizes = np.sqrt(np.abs(np.diagonal(matrix)))
    try:
        if np.all(np.abs(matrix - matrix.T) <= 1e-5 * np.outer(sizes, sizes)):
            return np.linalg.inv(np.linalg.cholesky(matrix.astype(float)))
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        "sigma, as a covariance matrix, must be finite, symmetric and positive definite. For "
        "independent errors pass the vector of their standard deviations."
    )


def _gaps(array: Any) -> Any:
    return ~(jnp if is_traced(array) else np).isfinite(array)


def _row_axis(leaf: Any, rows: int) -> int | None:
    """Where a leaf of `xdata` has one entry for each row: first, or last as in SciPy."""
    shape = getattr(leaf, "shape", ())
    if not shape or not jax.dtypes.issubdtype(leaf.dtype, jnp.inexact):
        return None
    return 0 if shape[0] == rows else len(shape) - 1 if shape[-1] == rows else None


def _gaps_in_rows(x: Any, rows: int) -> Any:
    gaps = np.zeros(rows, bool)
    for leaf in jax.tree.leaves(x):
        if (axis := _row_axis(leaf, rows)) is not None:
            gaps = gaps | _gaps(leaf).any(tuple(k for k in range(leaf.ndim) if k != axis))
    return gaps


def _columns_read(model: Callable[..., Any], params: Layout, x: Any, rows: int) -> list[Any]:
    """The columns of `x` on which the prediction depends; all of them if that cannot be told."""
    leaves, structure = jax.tree.flatten(x)
    columns = {i: leaf for i, leaf in enumerate(leaves) if _row_axis(leaf, rows) is not None}
    if len(columns) < 2:
        return list(columns.values())

    def predict(traced: dict[int, Array], flat: Array) -> Any:
        merged = (traced.get(i, leaf) for i, leaf in enumerate(leaves))
        return model(params.unflatten(flat), jax.tree.unflatten(structure, merged))

    try:
        jaxpr = jax.make_jaxpr(predict)(columns, np.zeros(params.size, params.dtype)).jaxpr
    except Exception:  # It needs concrete data, or has a fault that the solve will explain.
        return list(columns.values())
    used = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(columns) - 1 : -1]
    return [column for column, is_used in zip(columns.values(), used, strict=True) if is_used]


def _fill_rows(x: Any, gaps: Any) -> Any:
    """Repeat the row before each gap, so that the model sees numbers, and times stay in order."""
    xp: Any = jnp if is_traced(gaps) else np
    whole = xp.where(gaps, xp.argmin(gaps), xp.arange(gaps.size))
    source = np.maximum.accumulate(whole) if xp is np else jax.lax.cummax(whole)

    def fill(leaf: Any) -> Any:
        axis = _row_axis(leaf, gaps.size)
        if axis is None:
            return leaf
        return xp.where(_gaps(leaf), xp.take(leaf, source, axis), leaf)

    return jax.tree.map(fill, x)


def _refuse_gaps(gaps: dict[str, Any], ydata: Any) -> None:
    for name, missing in gaps.items():
        if is_traced(missing) or not missing.any():
            continue
        rows = np.flatnonzero(missing.reshape(len(missing), -1).any(axis=1))
        label = ydata.index[rows[0]] if hasattr(ydata, "iloc") else rows[0]
        known_as = "" if str(label) == str(rows[0]) else f" (index {label})"
        others = f" and {rows.size - 1} more" if rows.size > 1 else ""
        raise ValueError(
            f"{name} is NaN or infinite in row {rows[0]}{known_as}{others}. Mend the data, or pass "
            'nan_policy="omit" to leave such measurements out.'
        )
