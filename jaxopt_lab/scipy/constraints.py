"""SciPy's forms of bounds and constraints, turned into `lower`, `upper`, `eq` and `ineq`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array
from scipy.optimize import NonlinearConstraint

from jaxopt_lab.api import inputs
from jaxopt_lab.api.inputs import read_limits
from jaxopt_lab.linalg.vectors import matvec
from jaxopt_lab.scipy.functions import Function, as_array, with_derivatives
from jaxopt_lab.scipy.options import Options
from jaxopt_lab.tracing.layout import is_traced


class Bounds(scipy.optimize.Bounds):
    """SciPy's `Bounds`, whose sides may also be traced. They always hold at every evaluation."""

    def __init__(self, lb: Any = -np.inf, ub: Any = np.inf, keep_feasible: Any = False) -> None:
        if is_traced((lb, ub)):
            self.lb, self.ub, self.keep_feasible = lb, ub, keep_feasible
        else:
            super().__init__(lb, ub, keep_feasible)


class LinearConstraint(scipy.optimize.LinearConstraint):
    """SciPy's `lb <= A @ x <= ub`, whose arrays may also be traced.

    Traced sides cannot be compared, so state an equality by passing the same object as both.
    """

    def __init__(
        self, A: Any, lb: Any = -np.inf, ub: Any = np.inf, keep_feasible: Any = False
    ) -> None:
        if is_traced((A, lb, ub)):
            self.A, self.lb, self.ub, self.keep_feasible = A, lb, ub, keep_feasible
        else:
            super().__init__(A, lb, ub, keep_feasible)


def read_bounds(bounds: Any, size: int) -> dict[str, Any]:
    """`lower` and `upper`, from `Bounds` or from a pair for each variable."""
    if bounds is None:
        return {}
    if isinstance(bounds, scipy.optimize.Bounds):
        return read_sides(bounds, size)
    pairs = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pairs) not in (1, size) or not all(_is_pair(pair) for pair in pairs):
        raise ValueError(
            f"bounds must be Bounds(lower, upper), or a pair (low, high) for each of the {size} "
            f"variables with None for no bound, not {bounds!r:.80}."
        )
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return read_sides((lower, [np.inf if high is None else high for _, high in pairs]), size)


def read_sides(bounds: Any, size: int) -> dict[str, Any]:
    """`lower` and `upper`, from `Bounds` or from the pair of them."""
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, scipy.optimize.Bounds) else bounds
    if not _is_pair(sides) or any(as_array(side).size not in (1, size) for side in sides):
        raise ValueError(
            f"bounds must have two sides, each one number or one for each of the {size} variables, "
            f"not {bounds!r:.80}."
        )
    return {"lower": as_array(sides[0]).reshape(-1), "upper": as_array(sides[1]).reshape(-1)}


def _is_pair(value: Any) -> bool:
    return getattr(value, "ndim", 1) > 0 and hasattr(value, "__len__") and len(value) == 2


class _Values(NamedTuple):
    """The numbers of one constraint. They travel as arguments, so new ones compile nothing."""

    args: tuple[Any, ...]
    low: Any
    high: Any


@dataclass(frozen=True)
class _Block:
    """One constraint's function, and the rows of it that are held to one of its sides."""

    fun: Function
    index: int
    rows: tuple[bool, ...]
    is_upper: bool = False
    may_be_infinite: bool = False

    def __call__(self, x: Array, values: _Values) -> Array:
        found = jnp.ravel(jnp.asarray(self.fun(x, *values.args)))
        if len(self.rows) not in (1, found.size):
            raise ValueError(
                f"constraints[{self.index}] has {found.size} rows, but its lb and ub have "
                f"{len(self.rows)}. Give one number for all rows, or one for each."
            )
        side = jnp.asarray(values.high if self.is_upper else values.low, x.dtype)
        room = side - found if self.is_upper else found - side
        room = jnp.where(jnp.isinf(side), 1.0, room) if self.may_be_infinite else room
        return room if all(self.rows) else room[np.flatnonzero(self.rows)]


@dataclass(frozen=True)
class _Stacked:
    blocks: tuple[_Block, ...]

    def __call__(self, x: Array, args: tuple[Any, ...], values: list[_Values]) -> Array:
        return jnp.concatenate([block(x, values[block.index]) for block in self.blocks])


def read_constraints(constraints: Any, size: int, options: Options) -> tuple[dict[str, Any], Any]:
    """`eq` and `ineq` as functions of `(x, args, values)`, and the `values` to pass them."""
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    listed = [] if constraints is None else constraints if is_many else [constraints]
    eq, ineq, values = [], [], []
    for index, constraint in enumerate(listed):
        fun, args, low, high = _read_one(constraint, f"constraints[{index}]", size, options)
        is_equal = low is high
        low, high = (
            read_limits(as_array(v), jnp.result_type(float)).reshape(-1) for v in (low, high)
        )
        values.append(_Values(args, low, high))
        equal, has_low, has_high = _kinds(low, high, is_equal, f"constraints[{index}]")
        eq.append(_Block(fun, index, equal))
        ineq.append(_Block(fun, index, has_low, False, is_traced(low)))
        ineq.append(_Block(fun, index, has_high, True, is_traced(high)))
    used = {
        name: tuple(block for block in blocks if any(block.rows))
        for name, blocks in [("eq", eq), ("ineq", ineq)]
    }
    return {name: _Stacked(blocks) for name, blocks in used.items() if blocks}, values


def _kinds(low: Any, high: Any, is_equal: bool, name: str) -> list[tuple[bool, ...]]:
    """Which rows are equalities, which have a lower side, and which an upper one."""
    known = not is_traced((low, high))
    fits = low.size == high.size or 1 in (low.size, high.size)
    if not fits or (known and not np.all(low <= high)):
        raise ValueError(f"{name} needs sides of one length with lb <= ub, not {low} and {high}.")
    finite = lambda side: np.ones(side.size, bool) if is_traced(side) else np.isfinite(side)
    equal = np.asarray(low == high if known else is_equal)
    kinds = np.broadcast_arrays(equal & finite(low), ~equal & finite(low), ~equal & finite(high))
    return [tuple(kind.tolist()) for kind in kinds]


def _read_one(given: Any, name: str, size: int, options: Options) -> tuple[Function, Any, Any, Any]:
    """The function, its arguments, and the two sides."""
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'.")
        others = given.keys() - {"type", "fun", "jac", "args"}
        options.refuse(**{f"{name}[{key!r}]": given[key] for key in others})
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list) else inputs.read_args(args)
        fun = with_derivatives(given["fun"], given.get("jac"))
        return fun, args, 0.0, 0.0 if kind == "eq" else np.inf
    if isinstance(given, NonlinearConstraint):
        unused = {"hess": given.hess if callable(given.hess) else None}
        unused |= {"finite_diff_rel_step": given.finite_diff_rel_step}
        unused |= {"finite_diff_jac_sparsity": given.finite_diff_jac_sparsity}
        options.refuse(**{f"{name}.{key}": value for key, value in unused.items()})
        fun, args = with_derivatives(given.fun, given.jac), ()
    elif isinstance(given, scipy.optimize.LinearConstraint):
        fun, args = _linear(given.A, name, size)
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not "
            f"{given!r:.80}. For fun(x) >= 0, pass {{'type': 'ineq', 'fun': fun}}."
        )
    options.refuse(**{f"{name}.keep_feasible": np.any(given.keep_feasible) or None})
    return fun, args, given.lb, given.ub


def _linear(matrix: Any, name: str, size: int) -> tuple[Function, Any]:
    is_sparse = scipy.sparse.issparse(matrix)
    matrix = matrix.tocoo() if is_sparse else as_array(matrix)
    if matrix.shape[-1:] != (size,):
        raise ValueError(f"{name}.A must have {size} columns like x0, not shape {matrix.shape}.")
    if not is_sparse:
        return _dense_product, (matrix.reshape(-1, size),)
    pattern = tuple(matrix.row.tolist()), tuple(matrix.col.tolist())
    return _SparseProduct(matrix.shape[0], *pattern), (matrix.data,)


def _dense_product(x: Array, matrix: Array) -> Array:
    return matvec(matrix.astype(x.dtype), x)


@dataclass(frozen=True)
class _SparseProduct:
    """The pattern is static, so that large problems get sparse derivatives."""

    height: int
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    def __call__(self, x: Array, entries: Array) -> Array:
        terms = entries.astype(x.dtype) * x[np.array(self.columns, int)]
        return jnp.zeros(self.height, x.dtype).at[np.array(self.rows, int)].add(terms)
