"""`scipy.optimize.minimize_scalar`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.api import inputs
from jaxopt_lab.api.minimize_scalar import minimize_scalar as solve
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.scipy.functions import Function, read_vector
from jaxopt_lab.scipy.options import Options, read_method
from jaxopt_lab.scipy.result import OptimizeResult, result_of, show
from jaxopt_lab.solvers.unconstrained.scalar import Brent, GoldenSection
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import is_traced

METHODS = {"Brent": Brent(), "Golden": GoldenSection(), "Bounded": Brent()}


def minimize_scalar(
    fun: Function,
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: str | None = None,
    tol: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function of one number, called as `scipy.optimize.minimize_scalar` is.

    Args:
        bracket: Two points, from the lower of which the search goes downhill; or three, the
            outer ones of which confine it.
    """
    usual = "Brent" if bounds is None else "Bounded"
    name, left = read_method(usual if method is None else method, METHODS), Options(options)
    if (name == "Bounded") != (bounds is not None):
        raise ValueError("bounds and method='bounded' go together. Leave method out.")
    tolerance = "xatol" if name == "Bounded" else "xtol"
    settings = {"tol": left.take(tolerance, tol), "max_steps": left.take("maxiter")}
    shows = left.take("disp")
    left.refuse(bracket=None if bounds is None else bracket)
    left.report(f"minimize_scalar with method={name!r}", tolerance)
    where = _from_bracket(fun, bracket, args) if bounds is None else _from_bounds(bounds)
    found = solve(fun, args=args, solver=METHODS[name], **where, **settings)
    if shows:
        show(found)
    return result_of(found, {})


def _from_bounds(bounds: Any) -> dict[str, Any]:
    ends = read_vector(bounds, "bounds")
    if ends.size != 2:
        raise ValueError(f"bounds must be two numbers (low, high), not {bounds!r:.80}.")
    return {"lower": ends[0], "upper": ends[1]}


def _from_bracket(fun: Function, bracket: Any, args: Any) -> dict[str, Any]:
    points = read_vector((0.0, 1.0) if bracket is None else bracket, "bracket")
    if points.size not in (2, 3):
        raise ValueError(f"bracket must be two or three numbers, not {bracket!r:.80}.")
    problem = pose(fun, inputs.Result("fun", scalar=True), points[0], args).problem
    lowest, start = _lowest(problem, points)
    if points.size == 2:
        return {"x0": start}
    is_inside = (points[0] - points[1]) * (points[1] - points[2]) > 0
    if not is_traced((lowest, points)) and not (is_inside and lowest == 1):
        raise ValueError(
            f"bracket (a, b, c) needs b between a and c, and fun lowest at b, unlike {bracket!r}. "
            "Give two points to search downhill from."
        )
    return {"lower": points.min(), "upper": points.max(), "x0": start}


@cache.jit()
def _lowest(problem: Problem, points: Array) -> tuple[Array, Array]:
    points = points.astype(problem.dtype)
    values = jax.lax.map(problem.value, points[:, None])
    index = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    return index, points[index]
