"""Minimisation in one variable."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxopt_lab.api.inputs import float_type, read_limits
from jaxopt_lab.api.minimize import minimize
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.solvers.unconstrained.scalar import Brent
from jaxopt_lab.tracing.layout import is_numeric, is_traced


def minimize_scalar(
    fun: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    args: Any = (),
    *,
    x0: Any = None,
    solver: Solver | None = None,
    **options: Any,
) -> Solution:
    """Find a local minimum of `fun(x, *args)` over the numbers from `lower` to `upper`.

    It takes no derivatives of `fun` unless the answer is differentiated.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> print(f"{jl.minimize_scalar(jnp.cos, 0.0, 5.0).x:.2f}")
        3.14

    Args:
        lower: A number. None or infinite: that side is found by striding downhill.
        upper: Likewise.
        x0: The first point. By default it is 0.382 of the way from `lower` to `upper`. An end that
            is absent, or as far out as 1e19, does not count; with neither it is zero.
        solver: `jl.scalar.Brent()` by default, `jl.scalar.GoldenSection()`, or any other.
        **options: Those of `minimize`, such as `tol` and `max_steps`.
    """
    for name, value in {"lower": lower, "upper": upper, "x0": x0}.items():
        if value is not None and not (is_numeric(value) and np.ndim(value) == 0):
            raise TypeError(
                f"{name} must be one number, not {value!r:.80}. Give the two ends apart; use "
                "jl.minimize for several variables, and jax.vmap for several intervals."
            )
    x0 = _inside(lower, upper) if x0 is None else x0
    solver = Brent() if solver is None else solver
    return minimize(fun, x0, args, lower=lower, upper=upper, solver=solver, **options)


def _inside(lower: Any, upper: Any) -> Any:
    """A start away from the ends, where the function is often infinite."""
    xp: Any = jnp if is_traced((lower, upper)) else np
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    dtype = float_type(lower, upper)
    lower, upper = (read_limits(xp.asarray(end), dtype) for end in (lower, upper))
    # An end such as 1e20 stands for no limit, and a start near it would overflow when squared.
    far = np.sqrt(np.finfo(np.float32).max) / 2
    has_low, has_high = (lower > -far) | (upper < -far), (upper < far) | (lower > far)
    has_low, has_high = has_low & xp.isfinite(lower), has_high & xp.isfinite(upper)
    low, high = xp.where(has_low, lower, 0.0), xp.where(has_high, upper, 0.0)
    inward = xp.where(has_low, xp.maximum(1.0, abs(low)), -xp.maximum(1.0, abs(high)))
    inward = xp.where(has_low | has_high, inward, 0.0)
    fraction = (3 - 5**0.5) / 2
    between = (1 - fraction) * low + fraction * high
    return xp.asarray(xp.where(has_low & has_high, between, low + high + inward), dtype)
