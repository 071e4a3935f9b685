"""`scipy.optimize.least_squares` and `curve_fit`."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeWarning

from jaxopt_lab.api import inputs
from jaxopt_lab.api import least_squares as api
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg.vectors import eps, max_abs
from jaxopt_lab.losses import Loss
from jaxopt_lab.scipy.constraints import read_sides
from jaxopt_lab.scipy.functions import Function, as_array, read_vector, with_derivatives
from jaxopt_lab.scipy.options import Callback, Options, read_method
from jaxopt_lab.scipy.result import OptimizeResult, on_host, result_of, show
from jaxopt_lab.studies.fitting import Fit, fit
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import is_traced

METHODS = ("trf", "dogbox", "lm")
_CODES = dict.fromkeys(Status, -1) | {Status.CONVERGED: 1, Status.MAX_STEPS: 0, Status.STOPPED: -2}
# A Jacobian with more entries than this is formed only if it is read.
_MOST_ENTRIES = 10**6


def least_squares(
    fun: Function,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: Any = None,
    xtol: Any = None,
    gtol: Any = None,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    *,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a sum of squares, called as `scipy.optimize.least_squares` is.

    Args:
        method: `jl.LevenbergMarquardt` serves all three, with bounds and losses.
        **options: SciPy's other keywords. `max_nfev`, `verbose` and `callback` are honoured, and
            the rest are named in an `OptimizeWarning`, as `ftol` and `gtol` are.

    Returns:
        The result, whose `status` is 1 for success, 0 at the limit, -2 if the callback stopped the
        solve and -1 otherwise.
    """
    read_method(method, METHODS)
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "x_scale": x_scale}
    x0, left = read_vector(x0), Options(given | options | {"loss": loss, "f_scale": f_scale})
    box, (settings, shows) = read_sides(bounds, x0.size), _read_settings(left)
    left.report("least_squares", "xtol")
    jac = _WithKeywords(jac) if callable(jac) else jac
    residual = with_derivatives(_WithKeywords(fun), jac)
    arguments = tuple(args) if isinstance(args, list) else inputs.read_args(args), kwargs or {}
    problem = pose(residual, inputs.Result("fun"), x0, arguments, **box).problem
    found = api.least_squares(residual, x0, arguments, **box, **settings)
    if shows:
        show(found)
    at = problem, settings["loss"], found.x
    fields = _at_answer(*at) | {"cost": found.fun, "njev": found.evaluations}
    if fields["fun"].size * x0.size <= _MOST_ENTRIES:
        fields["jac"] = _jacobian(*at)
    return result_of(found, _CODES, {"jac": lambda: _jacobian(*at)}, **fields)


@dataclass(frozen=True)
class _WithKeywords:
    fun: Function

    def __call__(self, x: Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        return self.fun(x, *args, **kwargs)


def _read_settings(left: Options) -> tuple[dict[str, Any], bool]:
    """The keywords that `jl.least_squares` and `jl.fit` share, and whether to print."""
    loss, scale = left.take("loss"), left.take("f_scale", 1.0)
    robust = api.read_loss(loss)
    if robust is not None and isinstance(loss, str):
        robust = type(robust)(scale)
    # The solver always scales the variables by the Jacobian's columns.
    x_scale = left.take("x_scale")
    left.refuse(x_scale=None if isinstance(x_scale, str) and x_scale == "jac" else x_scale)
    evaluations, callback = left.take("max_nfev"), left.take("callback")
    settings = {
        "loss": robust,
        "tol": left.take("xtol"),
        # The start takes one evaluation, and each step another.
        "max_steps": None if evaluations is None else evaluations - 1,
        "callback": None if callback is None else Callback(callback, "cost"),
    }
    return settings, bool(left.take("verbose"))


def _cost(loss: Loss | None, residual: Array) -> Array:
    return jnp.sum((residual if loss is None else loss(residual)) ** 2) / 2


@cache.jit()
def _at_answer(problem: Problem, loss: Loss | None, x: Array) -> dict[str, Array]:
    residual, pull_back = jax.vjp(problem.objective, x)
    (gradient,) = pull_back(jax.grad(_cost, 1)(loss, residual))
    active = jnp.where(x <= problem.lower, -1, jnp.where(x >= problem.upper, 1, 0))
    optimality = max_abs(jnp.where(active * gradient < 0, 0.0, gradient))
    return {"fun": residual, "grad": gradient, "optimality": optimality, "active_mask": active}


@cache.jit()
def _jacobian(problem: Problem, loss: Loss | None, x: Array) -> Array:
    """As in SciPy, the rows are weighted so that `JᵀJ` is the Gauss-Newton Hessian of the cost."""
    residual = problem.objective(x)
    slope = lambda residual: jax.grad(_cost, 1)(loss, residual)
    bends = jax.jvp(slope, (residual,), (jnp.ones_like(residual),))[1]
    return jnp.sqrt(jnp.maximum(bends, eps(x)))[:, None] * jax.jacfwd(problem.objective)(x)


def curve_fit(
    f: Function,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, called as `scipy.optimize.curve_fit` is.

    Args:
        check_finite: Data that is not traced is always checked.
        **kwargs: The keywords of `least_squares`, and `maxfev`.

    Returns:
        The parameters and their covariance; with `full_output` also a dict of `nfev` and `fvec`,
        the message (None under a trace) and the status of `least_squares`.

    Raises:
        RuntimeError: If the fit fails. A traced fit cannot raise, and gives NaN instead.
    """
    read_method("lm" if method is None else method, METHODS)
    limit = kwargs.pop("maxfev", None) or None
    left = Options({"max_nfev": limit} | kwargs)
    by_columns, (settings, shows) = bool(left.take("col_deriv")), _read_settings(left)
    left.report("curve_fit", "xtol")
    p0 = None if p0 is None else read_vector(p0, "p0")
    size = _count_parameters(f) if p0 is None else p0.size
    box = read_sides(bounds, size)
    p0 = _inside(size, **box) if p0 is None else p0
    jac = _DataFirst(jac) if callable(jac) else jac
    model = with_derivatives(_DataFirst(f), jac, by_columns=by_columns)
    xdata = as_array(xdata) if isinstance(xdata, list | tuple) else xdata
    settings |= {"sigma": sigma, "absolute_sigma": absolute_sigma, **box}
    found = fit(model, p0, xdata, ydata, nan_policy=nan_policy or "raise", **settings)  # type: ignore[arg-type]
    if shows:
        show(found.solution)

    result, answer = result_of(found.solution, _CODES), (found.params, found.covariance)
    if is_traced(found):
        answer = jax.tree.map(lambda v: jnp.where(result.success, v, jnp.nan), answer)
    elif not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    elif not np.isfinite(found.covariance).all():
        text = "Covariance of the parameters could not be estimated. jl.fit says why."
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    if not full_output:
        return on_host(answer)
    info = {"nfev": result.nfev, "fvec": _weighted_misfit(found, sigma)}
    return on_host((*answer, info, result.get("message"), result.status))


@dataclass(frozen=True)
class _DataFirst:
    fun: Function

    def __call__(self, params: Array, xdata: Any) -> Any:
        return self.fun(xdata, *params)


def _count_parameters(f: Function) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The signature of f does not say how many parameters it has. Pass p0.")
    return count


def _inside(size: int, lower: Any, upper: Any) -> Any:
    """SciPy's first guess: the middle of the bounds, one inside a single bound, or else one."""
    xp: Any = jnp if is_traced((lower, upper)) else np
    has_low, has_high = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(has_low, lower, 0.0), xp.where(has_high, upper, 0.0)
    guess = xp.where(has_high, xp.where(has_low, (low + high) / 2, high - 1), low + 1)
    return xp.broadcast_to(guess, (size,))


def _weighted_misfit(found: Fit, sigma: Any) -> Any:
    xp: Any = jnp if is_traced(found) else np
    misfit, sigma = -xp.asarray(found.residuals), as_array(1.0 if sigma is None else sigma)
    if sigma.ndim == 2 and misfit.ndim == 1:
        return xp.linalg.solve(xp.linalg.cholesky(sigma), misfit)
    misfit = (misfit / sigma).reshape(-1)
    return misfit if xp is jnp else misfit[~np.isnan(misfit)]
