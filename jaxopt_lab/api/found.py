"""The front doors for answers that another solver has found."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.api import inputs
from jaxopt_lab.api.task import Task, pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.sensitivity.minimum import Minimum
from jaxopt_lab.sensitivity.root import Root
from jaxopt_lab.sensitivity.rule import Conditions, Point, attach
from jaxopt_lab.solvers.unconstrained.shared import algebra_for
from jaxopt_lab.tracing import cache
from jaxopt_lab.xla import loops
from jaxopt_lab.xla.memory import require_memory


def implicit_root(
    fun: Callable[..., Any], x: Any, args: Any = (), *, trainable: Any = None, tol: Any = None
) -> Any:
    """Return `x`, with the derivative of a root of `fun(x, *args)`. Nothing is solved.

    Whatever derivative `x` had is dropped. If it is not a root, its new derivative is NaN.

    Examples:
        >>> import jax, jaxopt_lab as jl
        >>> square_root = lambda a: jl.implicit_root(lambda x: x**2 - a, 2.0)
        >>> print(f"{jax.grad(square_root)(4.0):.2f} {jax.grad(square_root)(9.0)}")
        0.25 nan

    Args:
        x: The root, shaped like an `x0`.
        tol: By what share of the size of its terms an equation may be missed: 1e-5 in float64,
            1e-3 in float32.
    """
    task = _pose(fun, inputs.Result("fun"), x, args, trainable, tol)
    problem = dataclasses.replace(task.problem, residual=task.problem.objective)
    return _attach(Root(is_given=True), dataclasses.replace(task, problem=problem))


def implicit_minimum(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    tol: Any = None,
) -> Any:
    """Return `x`, with the derivative of a minimum. Other arguments are those of `minimize`.

    It finds the active set and the multipliers itself, with dense matrices if there is `eq` or
    `ineq`. The derivative is NaN if `x` misses the KKT conditions, or if it is a saddle or a
    maximum; the latter goes unseen beyond 500 variables without `eq` or `ineq`.

    Examples:
        >>> import jax, jaxopt_lab as jl
        >>> nearest = lambda top: jl.implicit_minimum(lambda x: (x - 3) ** 2, 1.0, upper=top)
        >>> print(f"{jax.grad(nearest)(1.0):.1f} {jax.grad(nearest)(2.0)}")
        1.0 nan

    Args:
        x: The minimiser, shaped like an `x0`.
        tol: As for `implicit_root`.
    """
    sides = {"eq": eq, "ineq": ineq, "lower": lower, "upper": upper}
    task = _pose(fun, inputs.Result("fun", scalar=True), x, args, trainable, tol, **sides)
    size, rows = task.problem.size, task.problem.n_rows
    if rows:
        require_memory(
            4 * (3 * size + rows) ** 2 * task.problem.dtype.itemsize,
            f"implicit_minimum with {size:,} variables and {rows:,} constraints",
            "Pass x to jl.minimize as x0 instead, which can use sparsity.",
        )
    return _attach(Minimum(is_certified=False, is_given=True), task)


def _pose(
    fun: Any, result: inputs.Result, x: Any, args: Any, trainable: Any, tol: Any, **sides: Any
) -> Task:
    if tol is None:
        tol = 1e-5 if inputs.read_start(x, "x", trainable)[0].dtype.itemsize == 8 else 1e-3
    return pose(fun, result, x, args, tol=tol, trainable=trainable, **sides)


def _attach(conditions: Conditions, task: Task) -> Any:
    problem = task.problem
    if not problem.n_rows:
        problem = dataclasses.replace(problem, algebra=algebra_for(problem, 0))
    x = lax.stop_gradient(task.live_start(None, None).x)
    return task.shapes.point(_compiled(conditions, problem, x))


def _as_answer(conditions: Conditions, problem: Problem, x: Array) -> Array:
    blank = problem.report(x, jnp.zeros((), x.dtype), None, 0)
    point, status = Point(x, blank.fun, blank.multipliers), jnp.int32(Status.CONVERGED)
    return attach(
        conditions, problem, loops.vary(point, loops.varying_axes((problem, x))), status
    ).x


_compiled = cache.Cached(_as_answer, static=1)
