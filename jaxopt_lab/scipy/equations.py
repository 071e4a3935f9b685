"""`root`, `root_scalar`, `brentq` and `fixed_point` of `scipy.optimize`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.api import inputs
from jaxopt_lab.api.fixed_point import fixed_point as iterate
from jaxopt_lab.api.fixed_point import root_scalar as bracketed
from jaxopt_lab.api.least_squares import least_squares
from jaxopt_lab.api.root import root as solve
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.status import Status
from jaxopt_lab.scipy.functions import Function, as_array, with_derivatives
from jaxopt_lab.scipy.options import Options, read_method
from jaxopt_lab.scipy.result import OptimizeResult, result_of, show
from jaxopt_lab.solvers.fixed_point.iteration import Anderson
from jaxopt_lab.tracing import cache, fingerprint
from jaxopt_lab.tracing.layout import is_traced
from jaxopt_lab.tracing.program import Traced
from jaxopt_lab.xla import callbacks, loops

_MINPACK = ("hybr", "lm")
METHODS = (
    *_MINPACK,
    *("broyden1", "broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing"),
    *("krylov", "df-sane"),
)
_BRACKETING = ("bisect", "brentq", "brenth", "ridder", "toms748")
_OPEN = ("newton", "secant", "halley")
_CODES = dict.fromkeys(Status, 4) | {Status.CONVERGED: 1, Status.MAX_STEPS: 2}


def root(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: Any = None,
    callback: Function | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Solve `fun(x, *args) == 0`, called as `scipy.optimize.root` is.

    Args:
        method: Any of SciPy's names. `jl.root` serves them all, except that "lm" with more
            equations than unknowns solves in the sense of least squares, as in SciPy.
        callback: Called as `callback(x, f)` for each step, once the solve has ended.

    Returns:
        The result, whose `status` is 1 for a root, 2 at the limit and 4 otherwise.
    """
    name, left, x0 = read_method(method, METHODS), Options(options), as_array(x0)
    x0 = x0.reshape(-1) if name in _MINPACK else x0
    fun = with_derivatives(fun, jac, by_columns=bool(left.take("col_deriv")))
    # Zero stands for the default. The start takes one evaluation, and each step another.
    steps, evaluations = left.take("maxiter") or None, left.take("maxfev") or None
    limits = [limit for limit in (steps, evaluations and evaluations - 1) if limit is not None]
    settings = {"tol": left.take("xtol", tol), "max_steps": min(limits, default=None)}
    shows = left.take("disp")
    left.report(f"root with method={name!r}", "xtol")

    function: Any = pose(fun, inputs.Result("fun"), x0, args).problem.objective
    is_fit = name == "lm" and function.output.size > x0.size
    front: Any = least_squares if is_fit else solve
    found = front(fun, x0, args, history=callback is not None, **settings)
    if callback is not None:
        _replay(
            fingerprint.Callback(callback),
            *jax.lax.stop_gradient((function, found.history.x, found.steps)),
        )
        jax.effects_barrier()
    if shows:
        show(found)
    values = _evaluate(function, found.x)
    values = values.reshape(x0.shape) if values.size == x0.size else values
    return result_of(found, _CODES, fun=values, njev=found.evaluations)


@cache.jit()
def _evaluate(function: Traced, x: Array) -> Array:
    return function(x.reshape(-1))


@cache.jit(static=1)
def _replay(callback: fingerprint.Callback, function: Traced, path: Array, steps: Array) -> None:
    """A solver's own callback does not see the equations' values, so they are computed here."""

    def call(x: Any, values: Any, live: Any) -> None:
        if live:  # Under vmap the loop goes on over lanes that have ended.
            callback.function(np.array(x), np.array(values))

    def visit(step: Array, _: None) -> None:
        x = path[step].reshape(-1)
        callbacks.effect(call, x, function(x), step <= steps)

    loops.fori_loop(1, steps + 1, visit, None)


def root_scalar(
    f: Function,
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Solve `f(x, *args) == 0` for one number, called as `scipy.optimize.root_scalar` is.

    `jl.root_scalar` serves the methods with a `bracket`, and `jl.root` those that start at `x0`.
    Both find all digits unless `rtol` is given, which meets any `xtol`. Derivatives are exact.

    Returns:
        The result, with SciPy's `root`, `converged`, `flag`, `iterations` and `function_calls`.
    """
    usual = "newton" if bracket is None else "brentq"
    name = read_method(usual if method is None else method, _BRACKETING + _OPEN)
    left = Options(options)
    settings = {"tol": left.take("rtol", rtol), "max_steps": left.take("maxiter", maxiter)}
    left.take("xtol")
    left.report(f"root_scalar with method={name!r}", "rtol")
    value = (lambda *given: f(*given)[0]) if fprime is True or fprime2 is True else f
    if name in _OPEN and x0 is not None:
        found = solve(value, x0, args, **settings)
    elif name in _BRACKETING and bracket is not None and len(bracket) == 2:
        found = bracketed(value, bracket[0], bracket[1], args, **settings)
    else:
        wanted = "x0" if name in _OPEN else "bracket=(low, high)"
        raise ValueError(f"root_scalar with method={name!r} needs {wanted}.")
    is_readable = name in _BRACKETING and not is_traced(found)
    if is_readable and found.steps == 0 and found.status == Status.INFEASIBLE:
        raise ValueError("f must have different signs at the two ends of the bracket.")
    named = {"root": found.x, "iterations": found.steps, "function_calls": found.evaluations}
    flag = lambda: "converged" if np.all(found.success) else found.message
    return result_of(found, {}, {"flag": flag}, converged=found.success, **named)


def brentq(
    f: Function,
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """The root of `f` between `a` and `b`, called as `scipy.optimize.brentq` is.

    With `disp` a failure raises `RuntimeError`; under `jit`, where it cannot, it gives NaN.
    """
    result = root_scalar(f, args, bracket=(a, b), rtol=rtol, maxiter=maxiter)
    x = _or_raise(result.root, result) if disp else result.root
    return (x, result) if full_output else x


def fixed_point(
    func: Function,
    x0: Any,
    args: Any = (),
    xtol: Any = None,
    maxiter: Any = None,
    method: str = "del2",
) -> Any:
    """The `x` with `func(x, *args) == x`, called as `scipy.optimize.fixed_point` is.

    `jl.Anderson` serves "del2". A failure raises `RuntimeError`, or under `jit` is NaN.
    """
    is_plain = read_method(method, ("del2", "iteration")) == "iteration"
    solver = Anderson(history=0) if is_plain else None
    found = iterate(func, as_array(x0), args, solver=solver, tol=xtol, max_steps=maxiter)
    result = result_of(found, {})
    return _or_raise(result.x, result)


def _or_raise(x: Any, result: OptimizeResult) -> Any:
    if is_traced(result):
        return jnp.where(result.success, x, jnp.nan)
    if not result.success:
        raise RuntimeError(f"Failed after {result.nit} steps, at {x}. {result.message}")
    return x
