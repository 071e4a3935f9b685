"""The front door for fitting a model to measurements."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.api import inputs, running
from jaxopt_lab.api.least_squares import default_solver, pose_residual, read_loss, with_loss
from jaxopt_lab.api.task import Task
from jaxopt_lab.batching.batch import batch
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver, is_count
from jaxopt_lab.linalg.svd import reciprocal, safe_sqrt
from jaxopt_lab.linalg.vectors import all_finite, diagonal
from jaxopt_lab.losses import Loss
from jaxopt_lab.sensitivity.gates import has_answer
from jaxopt_lab.sensitivity.implicit import Derivative, Implicit
from jaxopt_lab.solvers.least_squares.mending import Mended
from jaxopt_lab.solvers.least_squares.objective import Mapped, residual_of, with_residual
from jaxopt_lab.studies.fitting import covariance
from jaxopt_lab.studies.fitting.data import Misfit, read_data
from jaxopt_lab.studies.fitting.result import Fit, Spread, labels
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import Layout, is_array, is_numeric, is_traced
from jaxopt_lab.xla import loops
from jaxopt_lab.xla.memory import require_memory


def fit(
    model: Callable[[Any, Any], Any],
    params0: Any,
    xdata: Any,
    ydata: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    fixed: Any = None,
    loss: Loss | str | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    monte_carlo: int | None = None,
    key: Array | None = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    time_limit: Any = None,
    derivative: Derivative = Implicit(),
    history: bool = False,
    callback: running.Callback | None = None,
    progress: running.Progress = False,
) -> Fit:
    """Fit `model(params, xdata)` to `ydata`. Arguments not listed are those of `least_squares`.

    The parameters and their standard errors both differentiate with respect to the data.

    Examples:
        >>> import jaxopt_lab as jl
        >>> line = lambda p, x: p["offset"] + p["slope"] * x
        >>> found = jl.fit(line, {"offset": 0, "slope": 1}, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
        >>> print(f"{found.params['slope']:.3f} ± {found.stderr['slope']:.3f}")
        1.960 ± 0.057

    Args:
        model: Returns an array shaped like `ydata`.
        params0: The first guess: a number, a list, an array or any pytree.
        xdata: A list, an array, a pandas column or a pytree of them. A data frame reaches the
            model as a dict of columns. Integers become floats unless the model indexes with them.
        ydata: The measurements, real or complex, with one row for each point.
        sigma: Their standard deviations, which broadcast to `ydata`, or their covariance matrix.
        absolute_sigma: Whether `sigma` gives the errors' true size. By default it gives only their
            proportions, and the size comes from the scatter. With a `loss` it always does.
        fixed: The parameters to hold at their first guess: names as in the printed table, or
            booleans shaped like `params0`.
        nan_policy: "raise" names the first row that is NaN or infinite, and "omit" leaves such
            measurements out. Traced data cannot raise, and gives the status `NON_FINITE`.
        monte_carlo: How many times to simulate the experiment from the fitted model, with normal
            errors, and fit it again. The repeats run as one batch, and need `key`.

    Returns:
        The `Fit`.
    """
    _check_signature(model)
    key, loss = inputs.read_key(key), read_loss(loss)
    if monte_carlo is not None and not (is_count(monte_carlo, 2) and key is not None):
        raise ValueError(
            f"monte_carlo must be a count of two or more, with a key: monte_carlo=500, "
            f"key=jax.random.key(0). It is {monte_carlo!r}, and key is {key!r}."
        )
    layout, _ = inputs.read_start(params0, "params0", trainable)
    x, y, misfit = read_data(xdata, ydata, sigma, nan_policy, layout, model)
    prediction = _Prediction("model", shape=y.shape, is_complex=np.iscomplexobj(y))
    pose = lambda x: pose_residual(
        model, prediction, params0, (x,), solver, tol, lower=lower, upper=upper, trainable=trainable
    )
    try:
        task = pose(jax.tree.map(lambda leaf: _as_float(leaf, layout.dtype), x))
    except (TypeError, IndexError):
        task = pose(x)
    task = _hold(task, fixed)
    if task.problem.derivative_order(1) == 0:
        raise ValueError(
            "fit needs the model's first derivatives for the error bars, and JAX cannot take them. "
            "Wrap the model with jl.external, which takes them by differences."
        )
    require_memory(
        4 * layout.size * (layout.size + misfit.kept.size) * layout.dtype.itemsize,
        f"The covariance of {layout.size:,} parameters fitted to {y.size:,} measurements",
        "Use jl.least_squares, which needs no dense matrix.",
    )
    # Each draw has its random bits, its normal numbers, its errors and its parameters.
    require_memory(
        (monte_carlo or 0) * (3 * misfit.kept.size + layout.size) * layout.dtype.itemsize,
        f"monte_carlo={monte_carlo} with {y.size:,} measurements",
        "Ask for fewer draws at a time, each time with another key.",
    )

    settings = {"solver": solver, "max_steps": max_steps, "derivative": derivative, "key": key}
    settings["time_limit"] = time_limit
    solution = _solve(task, misfit, loss, settings, history, callback, progress)
    data_layout = Layout.of(y, layout.dtype)
    found, deviation = _assess(data_layout, task.problem, misfit, loss, solution, absolute_sigma)
    if monte_carlo is None:
        return found
    task, misfit, noise = _simulate(monte_carlo, task, misfit, solution, deviation, key)
    refit = batch(_refit, in_axes=(0, None, None, None, None), progress=bool(progress) or None)
    spread = _summarise(layout, *refit(noise, task, misfit, loss, settings))
    return dataclasses.replace(found, spread=spread)


def _solve(
    task: Task,
    misfit: Misfit,
    loss: Loss | None,
    settings: dict[str, Any],
    history: bool = False,
    callback: running.Callback | None = None,
    progress: running.Progress = False,
) -> Solution:
    """Solve, for a task whose "residual" is still the model's prediction."""
    problem = with_residual(task.problem, Mapped(misfit, residual_of(task.problem)))
    task = with_loss(dataclasses.replace(task, problem=problem), loss)
    watching: dict[str, Any] = {"history": history, "callback": callback, "progress": progress}
    return running.run(task, default_solver, warm_start=None, **settings, **watching)


@cache.jit(static=1)
def _assess(
    data_layout: Layout,
    problem: Problem,
    misfit: Misfit,
    loss: Loss | None,
    solution: Solution,
    absolute_sigma: Array,
) -> tuple[Fit, Array]:
    """The fit, and the size of the errors in units of `sigma`."""
    layout = solution._layout
    inside = problem, misfit, loss, layout.flatten(solution.x)
    problem, misfit, loss, x = _gated(inside, has_answer(solution.status))

    def evaluate(x: Array) -> tuple[Array, tuple[Array, Array]]:
        predicted = Mended(residual_of(problem), (problem.lower_bound, problem.upper_bound))(x)
        weighted = misfit(predicted)
        return weighted, (weighted, predicted)

    jacobian, (weighted, predicted) = jax.jacfwd(evaluate, has_aux=True)(x)
    fixed = problem.lower == problem.upper
    jacobian = jnp.where(fixed, 0.0, jacobian)
    known = covariance.information(jacobian)
    dof = jnp.sum(misfit.kept, dtype=jnp.int32) - known.rank
    variance = covariance.variance(weighted, misfit.kept, dof, loss)
    variance = variance if loss is not None else jnp.where(absolute_sigma, 1.0, variance)

    # Scaled last, so that parameters of any size neither overflow nor underflow.
    deviation = safe_sqrt(jnp.where(jnp.isinf(variance), 0.0, variance))
    units = deviation * reciprocal(known.lengths)
    is_open = ~fixed & (~known.identifiable | jnp.isinf(variance))
    bars = units * safe_sqrt(diagonal(known.inverse))
    matrix = jnp.where(
        is_open[:, None] | is_open[None, :],
        jnp.inf,
        units[:, None] * known.inverse * units[None, :],
    )
    # An interior method stops just short of a bound.
    at_bound = jnp.minimum(x - problem.lower, problem.upper - x) <= 1e-4 * bars
    if_finite = lambda values: jnp.where(all_finite(jacobian, weighted), values, jnp.nan)
    flags = lambda flat: jax.tree.map(lambda v: v != 0, _shaped(layout, flat.astype(x.dtype)))
    found = Fit(
        solution=solution,
        stderr=_shaped(layout, if_finite(jnp.where(is_open, jnp.inf, bars))),
        covariance=if_finite(jnp.where(fixed[:, None] | fixed[None, :], 0.0, matrix)),
        chi2=jnp.sum(weighted**2),
        dof=dof,
        residuals=data_layout.unflatten(
            jnp.where(misfit.kept, misfit.measured - predicted, jnp.nan)
        ),
        identifiable=flags(known.identifiable | fixed),
        at_bound=flags(at_bound & ~fixed),
        fixed=flags(fixed),
    )
    return found, jnp.where(jnp.isinf(variance), jnp.nan, deviation)


def _gated(tree: Any, ok: Array) -> Any:
    """`tree`, with zero derivative unless `ok`, which keeps a failed fit's NaN in its lane."""

    def gate(leaf: Array) -> Array:
        # Under shard_map, a value that the devices share cannot take a gate that differs.
        is_own = loops.varying_axes(ok) <= loops.varying_axes(leaf)
        is_inexact = jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)) if is_own and is_inexact else leaf

    return jax.tree.map(gate, tree)


def _shaped(layout: Layout, flat: Array) -> Any:
    return layout.unflatten(flat, keep_opaque=False)


@cache.jit(static=1)
def _simulate(
    count: int, task: Task, misfit: Misfit, solution: Solution, deviation: Array, key: Array
) -> tuple[Task, Misfit, Array]:
    """The task and the data with the fit as the truth, and the errors of each repeat."""
    x = task.shapes.x.flatten(solution.x)
    exact = dataclasses.replace(misfit, measured=residual_of(task.problem)(x))
    noise = deviation * jax.random.normal(key, (count, misfit.kept.size), x.dtype)
    return dataclasses.replace(task, x0=x), exact, noise


def _refit(
    noise: Array, task: Task, misfit: Misfit, loss: Loss | None, settings: dict[str, Any]
) -> tuple[Array, Array]:
    solution = _solve(task, dataclasses.replace(misfit, noise=noise), loss, settings)
    return task.shapes.x.flatten(solution.x), solution.success


@functools.partial(jax.jit, static_argnums=0)
def _summarise(layout: Layout, samples: Array, success: Array) -> Spread:
    mean = jnp.mean(samples, axis=0, where=success[:, None])
    std = jnp.std(samples, axis=0, ddof=1, where=success[:, None])
    return Spread(_shaped(layout, samples), success, _shaped(layout, mean), _shaped(layout, std))


@dataclass(frozen=True)
class _Prediction(inputs.Result):
    """Checks that the model returns what was measured."""

    shape: tuple[int, ...] = ()
    is_complex: bool = False

    def __call__(self, returned: Any) -> tuple[Any, Any]:
        value, _ = super().__call__(returned)
        if not is_numeric(value) or np.shape(value) not in (self.shape, ()):
            found = f"shape {np.shape(value)}" if is_numeric(value) else type(value).__name__
            raise ValueError(
                f"model(params, xdata) must return an array of shape {self.shape} like ydata, not "
                f"{found}. Check the order of its two arguments and the length of xdata."
            )
        if jnp.iscomplexobj(value) and not self.is_complex:
            raise TypeError("model is complex, but ydata is real. Return its real part or modulus.")
        return jnp.broadcast_to(value + 0j if self.is_complex else value, self.shape), None


def _check_signature(model: Any) -> None:
    try:
        inspect.signature(model).bind("params", "xdata")
    except ValueError:  # Some built-in functions do not tell.
        return
    except TypeError:
        raise TypeError(
            f"model must be a function of (params, xdata), not {model!r:.80}. For SciPy's "
            "f(x, a, b), pass lambda params, x: f(x, *params)."
        ) from None


def _as_float(leaf: Any, dtype: np.dtype) -> Any:
    """Powers of integers overflow without a word."""
    is_integer = is_array(leaf) and leaf.ndim and jnp.issubdtype(leaf.dtype, jnp.integer)
    return leaf.astype(dtype) if is_integer else leaf


def _hold(task: Task, fixed: Any) -> Task:
    """The task with both bounds of each fixed parameter at its start."""
    if fixed is None:
        return task
    held, problem = _read_fixed(fixed, task.shapes.x), task.problem
    sides = [(problem.lower_bound, -np.inf), (problem.upper_bound, np.inf)]
    xp: Any = jnp if is_traced((held, task.x0, sides)) else np
    lower, upper = (
        xp.where(held, task.x0, absent if given is None else given) for given, absent in sides
    )
    problem = dataclasses.replace(problem, lower_bound=lower, upper_bound=upper)
    return dataclasses.replace(task, problem=problem)


def _read_fixed(fixed: Any, layout: Layout) -> Any:
    names = labels(layout)
    given = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(given, list | tuple | set) and all(isinstance(name, str) for name in given):
        covers = lambda stem, name: name == stem or name.startswith((stem + "[", stem + "."))
        if all(any(covers(stem, name) for name in names) for stem in given):
            return np.array([any(covers(stem, name) for stem in given) for name in names])
    else:
        xp: Any = jnp if is_traced(fixed) else np
        try:
            pairs = zip(layout.numbers(fixed), layout.arrays, strict=True)
            masks = [(xp.broadcast_to(xp.asarray(mask), slot.shape), slot) for mask, slot in pairs]
            if all(mask.dtype == bool for mask, _ in masks):
                return xp.concatenate([xp.tile(m.ravel(), 1 + s.is_complex) for m, s in masks])
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"fixed must be booleans shaped like params0, or some of the names {names!s:.200}, not "
        f"{fixed!r:.80}."
    )
