"""The front door for systems of equations."""

from collections.abc import Callable
from typing import Any

from jaxopt_lab.api import running
from jaxopt_lab.api.inputs import Result
from jaxopt_lab.api.least_squares import default_solver, pose_residual
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.sensitivity.implicit import Derivative, Implicit, with_conditions
from jaxopt_lab.sensitivity.root import Root
from jaxopt_lab.solvers.least_squares.equations import Equations
from jaxopt_lab.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt


def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    solver: LevenbergMarquardt | None = None,
    tol: Any = None,
    max_steps: Any = None,
    time_limit: Any = None,
    warm_start: Solution | None = None,
    has_aux: bool = False,
    derivative: Derivative = Implicit(),
    history: bool = False,
    callback: running.Callback | None = None,
    progress: running.Progress = False,
) -> Solution:
    """Solve `fun(x, *args) == 0`. The arguments not listed are those of `minimize`.

    The answer differentiates as `dx = -J⁻¹ dF`, which needs first derivatives only. Forward mode
    is the direct method of sensitivity analysis, and reverse mode the adjoint method.

    Examples:
        >>> import jax, jaxopt_lab as jl
        >>> cube_root = lambda a: jl.root(lambda x: x**3 - a, 1.0).x
        >>> print(f"{cube_root(8.0):.4f} {jax.grad(cube_root)(8.0):.4f}")
        2.0000 0.0833

    Args:
        fun: A function that returns a scalar, an array or a pytree, real or complex. There may be
            more or fewer equations than unknowns.
        solver: `LevenbergMarquardt`, the default, is Newton's method in a trust region.
            `GaussNewton` is Newton's method with a line search.
        tol: The relative error allowed in each unknown, and in each equation against the size of
            its terms. The default asks for all digits: 1e-13 in float64, 1e-6 in float32.

    Returns:
        The `Solution`. Its `violation` is the largest `|F|`, and its `fun` is `|F|²/2`. A minimum
        of the residual that is not zero has the status `INFEASIBLE`.
    """
    method = LevenbergMarquardt() if solver is None else solver
    if not isinstance(method, LevenbergMarquardt):
        raise TypeError(
            f"solver must be jl.LevenbergMarquardt() or jl.GaussNewton(), not {solver!r}. For "
            "another solver, pass the equations to jl.minimize as eq."
        )
    result = Result("fun", has_aux=has_aux)
    task = pose_residual(
        fun, result, x0, args, method, tol, lower=lower, upper=upper, trainable=trainable
    )
    if task.problem.derivative_order(1) == 0:
        raise ValueError(
            "root needs the first derivatives of fun, which JAX cannot take. Wrap it with "
            "jl.external, which takes them by differences."
        )
    return running.run(
        task,
        default_solver,
        solver=Equations(method),
        max_steps=max_steps,
        time_limit=time_limit,
        warm_start=warm_start,
        derivative=with_conditions(derivative, Root()),
        history=history,
        callback=callback,
        progress=progress,
        key=None,
    )
