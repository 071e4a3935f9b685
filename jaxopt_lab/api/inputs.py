"""Checks of what users pass, with errors that name the argument and the mend."""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_lab.api.trainable import one_level, partition
from jaxopt_lab.tracing.layout import Layout, Slot, as_arrays, is_array, is_numeric, is_traced


def read_start(x0: Any, name: str = "x0", trainable: Any = None) -> tuple[Layout, Any]:
    """The layout of the unknowns and their flat start."""
    return read_unknowns(x0, name, trainable)[:2]


def read_unknowns(x0: Any, name: str, trainable: Any) -> tuple[Layout, Any, tuple[Any, ...]]:
    """The layout of the unknowns, their flat start, and the leaves that are not trainable."""
    unknowns, held = partition(x0, trainable)
    layout = Layout.of(unknowns)
    if layout.size == 0:
        raise ValueError(
            f"{name} holds no numbers to optimise: {x0!r:.80}. Pass a number, an array, or a "
            "pytree of them, with at least one that is trainable."
        )
    if any(jnp.finfo(slot.dtype).bits < 32 for slot in layout.arrays):
        raise TypeError(
            f"{name} has half-precision leaves, which are too coarse to solve in. Cast them to "
            "float32, and cast back inside your function if it needs that."
        )
    return layout, layout.flatten(unknowns), held


def read_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a plain tuple is the one extra argument."""
    return args if type(args) is tuple else (args,)


def read_tol(tol: Any, dtype: np.dtype) -> Any:
    if tol is None:
        return np.asarray(1e-8 if dtype.itemsize == 8 else 1e-4, dtype)
    if not is_numeric(tol) or np.ndim(tol) != 0 or not (is_traced(tol) or tol >= 0):
        raise ValueError(f"tol must be one number that is not negative, such as 1e-6, not {tol!r}.")
    return (jnp if is_traced(tol) else np).asarray(tol, dtype)


def read_max_steps(max_steps: Any) -> Any:
    if is_traced(max_steps) and jnp.ndim(max_steps) == 0:
        return jnp.asarray(max_steps, jnp.int32)
    valid = is_numeric(max_steps) and np.ndim(max_steps) == 0 and 0 <= max_steps < np.inf
    if not valid or int(max_steps) != max_steps:
        raise ValueError(f"max_steps must be a whole number, zero or more, not {max_steps!r}.")
    return np.int32(min(int(max_steps), 2**31 - 1))


def read_key(key: Any) -> Any:
    if key is None:
        return None
    if isinstance(key, numbers.Integral) or not is_array(key):
        raise TypeError(f"key must be a JAX random key, not {key!r}. Pass key=jax.random.key(0).")
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if key.shape != ():
        raise ValueError(f"key must be a single key, not {key.shape}. Use jax.vmap for several.")
    return key


def float_type(*values: Any) -> Any:
    """The floating type of these numbers, or float32 if that is less precise."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(float, *values), jnp.float32)


def read_limits(limits: Any, dtype: Any) -> Any:
    """Limits in this dtype. The largest float, which people write for no limit, is infinite."""
    xp: Any = jnp if isinstance(limits, jax.Array) else np
    with np.errstate(over="ignore"):
        limits = xp.asarray(limits, dtype)
    largest = jnp.finfo(dtype).max
    return xp.where(limits == largest, np.inf, xp.where(limits == -largest, -np.inf, limits))


def read_bounds(lower: Any, upper: Any, layout: Layout) -> tuple[Any, Any]:
    """Flat bounds, None for a side that is absent throughout."""
    low = _read_bound(lower, "lower", -np.inf, layout)
    high = _read_bound(upper, "upper", np.inf, layout)
    if low is not None and high is not None and not is_traced((low, high)):
        crossed = np.flatnonzero(low > high)
        if crossed.size:
            i = crossed[0]
            raise ValueError(
                f"lower exceeds upper for variable {i} of the flattened x0 ({low[i]} > {high[i]}). "
                "Swap them, or make them equal to fix the variable."
            )
    return low, high


def _read_bound(bound: Any, name: str, absent: float, layout: Layout) -> Any:
    if bound is None:
        return None
    template = layout.treedef.unflatten(
        jax.ShapeDtypeStruct(*slot) if isinstance(slot, Slot) else slot for slot in layout.slots
    )
    pieces = _spread(bound, template, name, absent)
    xp: Any = jnp if is_traced(pieces) else np
    flat = xp.concatenate([read_limits(xp.asarray(v), layout.dtype).reshape(-1) for v in pieces])
    if xp is jnp:
        return flat
    if np.any(np.isnan(flat) | (flat == -absent)):
        raise ValueError(f"{name} holds NaN or {-absent}. Use {absent} where there is no bound.")
    return None if np.all(flat == absent) else flat


def _spread(bound: Any, target: Any, name: str, absent: float) -> list[Any]:
    """One array of bounds for each numeric leaf of `target`, of which `bound` is a prefix."""
    slots = [leaf for leaf in jax.tree.leaves(target) if isinstance(leaf, jax.ShapeDtypeStruct)]
    if not slots:
        return []
    is_leaf = isinstance(target, jax.ShapeDtypeStruct)
    if is_leaf or bound is None or is_numeric(bound):
        if isinstance(target, list | tuple) and np.shape(bound) == (len(target),):
            bound = list(bound)
        else:
            return [_broadcast(bound, slot, name, absent) for slot in slots]
    given, wanted = one_level(bound)[0] or {}, one_level(target)[0] or {}
    if list(given) != list(wanted) and not (
        isinstance(bound, list | tuple) and len(given) == len(wanted)
    ):
        raise ValueError(
            f"{name} does not match x0: it has the entries {list(given)} where x0 has "
            f"{list(wanted)}. Give one number for all, or a bound (or None) for every entry."
        )
    return [
        piece
        for (path, part), child in zip(wanted.items(), given.values(), strict=True)
        for piece in _spread(child, part, name + path, absent)
    ]


def _broadcast(bound: Any, slot: jax.ShapeDtypeStruct, name: str, absent: float) -> Any:
    bound = jax.tree.map(lambda v: absent if v is None else v, bound, is_leaf=lambda v: v is None)
    xp: Any = jnp if is_traced(bound) else np
    try:
        values = xp.broadcast_to(xp.asarray(bound, float), slot.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number or an array that broadcasts to the shape {slot.shape} of its "
            f"part of x0, not {bound!r:.80}. Give the two sides apart, as lower=... and upper=..."
        ) from None
    if slot.dtype.kind != "c":
        return values
    if xp is jnp or np.any(values != absent):
        raise TypeError(
            f"{name} bounds a complex part of x0, but complex numbers have no order. Give None "
            "for that part, or use ineq."
        )
    return np.stack([values, values])


def require_callable(fun: Any, name: str) -> None:
    if not callable(fun):
        raise TypeError(
            f"{name} must be one function of (x, *args), not {fun!r:.80}. For several "
            "constraints, return an array or a dict of them from that function."
        )


def explain_arguments(fun: Any, name: str, args: tuple[Any, ...]) -> None:
    """After a failed call of `fun(x, *args)`, raise if their number was the cause."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args)
    except TypeError:
        raise TypeError(
            f"{name}{signature} cannot be called with x and the {len(args)} values of args. Give "
            "what follows x as args=(a, b); the objective, eq and ineq all get the same args."
        ) from None


@dataclass(frozen=True)
class Result:
    """Checks what a user's function returns, and splits it into the value and the aux."""

    name: str
    scalar: bool = False
    has_aux: bool = False

    def split(self, returned: Any) -> tuple[Any, Any]:
        if self.has_aux and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise TypeError(
                f"With has_aux=True, {self.name} must return a pair (value, aux), not "
                f"{_describe(returned)}."
            )
        return tuple(returned) if self.has_aux else (returned, None)

    def __call__(self, returned: Any) -> tuple[Any, Any]:
        value, aux = self.split(returned)
        if self.scalar:
            self._check_scalar(value)
        elif value is None or not all(map(is_numeric, jax.tree.leaves(value))):
            raise TypeError(
                f"{self.name} must return numbers, not {_describe(value)}. Write a comparison "
                "such as a >= b or a == b as the difference a - b."
            )
        return as_arrays(value), aux

    def _check_scalar(self, value: Any) -> None:
        if is_numeric(value) and np.size(value) == 1 and not jnp.iscomplexobj(value):
            return
        if isinstance(value, tuple):
            mend = "Pass has_aux=True if it returns (value, aux)."
        elif value is None:
            mend = "Is its return statement missing?"
        elif is_numeric(value) and np.size(value) == 1:
            mend = "Return its real part or its modulus."
        else:
            mend = "Sum it, or use jl.least_squares if it is a vector of residuals."
        raise TypeError(f"{self.name} must return a real scalar, not {_describe(value)}. {mend}")


def _describe(value: Any) -> str:
    if is_array(value):
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"a {type(value).__name__}"


def explain_untraceable(name: str, trace: Callable[[], Any]) -> Any:
    """Run `trace`, and say what to do if the function turns out not to be written in JAX."""
    try:
        return trace()
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a traced value with if, while, min or max. Use jnp.where, "
            "jnp.minimum or jax.lax.cond, or wrap plain Python code with jl.external."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced: it passes x to NumPy, math or float(). Write it with "
            "jax.numpy, or wrap it with jl.external to call it as it is."
        ) from error
