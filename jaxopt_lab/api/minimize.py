"""The main front door."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxopt_lab.api import choice, running
from jaxopt_lab.api.inputs import Result
from jaxopt_lab.api.task import pose
from jaxopt_lab.api.terms import with_term
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.sensitivity.implicit import Derivative, Implicit, with_conditions
from jaxopt_lab.sensitivity.proximal import Proximal
from jaxopt_lab.solvers.proximal.gradient import ProximalGradient


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    prox: Any = None,
    trainable: Any = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    time_limit: Any = None,
    warm_start: Solution | None = None,
    has_aux: bool = False,
    derivative: Derivative = Implicit(),
    history: bool = False,
    callback: running.Callback | None = None,
    progress: running.Progress = False,
    key: Array | None = None,
) -> Solution:
    """Minimise `fun(x, *args)` with `eq == 0`, `ineq >= 0` and `lower <= x <= upper`.

    The call works under `jit` and `vmap`, and its answer can be differentiated with respect to
    `args`, the bounds and whatever the functions close over.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> solution = jl.minimize(jnp.sum, [0.5, 0.5], ineq=lambda x: 2 - x @ x)
        >>> print(solution.success, solution.x.round(2))
        True [-1. -1.]

    Args:
        fun: The objective, written with JAX. It returns a real scalar.
        x0: The start: a number, an array or any pytree. Its dtype is that of the solve.
        args: Further arguments of `fun`, `eq` and `ineq`.
        eq: A function whose results (a scalar, an array or a pytree) must be zero.
        ineq: A function whose results must not be negative.
        lower: A scalar, an array or a pytree prefix of `x0`. Infinite or None means no bound.
        upper: Likewise. Equal bounds fix a variable. No function is evaluated outside the bounds.
        prox: A term from `jl.prox` that is added to `fun`, or a pytree prefix of `x0` of terms
            and None. It goes with bounds, but not with `eq` or `ineq`.
        trainable: A pytree prefix of `x0`, of booleans. Leaves under False come back unchanged. By
            default so do a Flax or Equinox module's integers, keys and state.
        solver: The method. None picks the most dependable one for the structure and size.
        tol: The tolerance on optimality and feasibility: 1e-8 in float64, 1e-4 in float32.
        max_steps: The step limit. None takes the solver's own.
        time_limit: Seconds, not counting compilation, after which the step in hand is the last.
        warm_start: An earlier `Solution`, whose point and multipliers replace `x0`.
        has_aux: Whether `fun` returns `(value, aux)`.
        derivative: How the answer is differentiated.
        history: Whether to record every iterate in `Solution.history` and `Solution.log`.
        callback: Plain Python, called after each step with the current `Solution` as NumPy
            values. Returning True, or raising `StopIteration`, stops the solve.
        progress: True shows a progress bar, and "log" prints a line for each step.
        key: The random key of a stochastic solver.

    Returns:
        The `Solution`. A numerical failure does not raise: check `.success`.
    """
    result = Result("fun", scalar=True, has_aux=has_aux)
    task = pose(
        fun,
        result,
        x0,
        args,
        eq=eq,
        ineq=ineq,
        lower=lower,
        upper=upper,
        tol=tol,
        trainable=trainable,
    )
    if prox is not None:
        task, solver = with_term(task, prox, solver, derivative), ProximalGradient()
        derivative = with_conditions(derivative, Proximal())
    return running.run(
        task,
        choice.for_minimize,
        solver=solver,
        max_steps=max_steps,
        time_limit=time_limit,
        warm_start=warm_start,
        derivative=derivative,
        history=history,
        callback=callback,
        progress=progress,
        key=key,
    )
