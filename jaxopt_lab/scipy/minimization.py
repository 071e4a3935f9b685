"""`scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jaxopt_lab.api import choice, inputs, running
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status
from jaxopt_lab.scipy.constraints import read_bounds, read_constraints
from jaxopt_lab.scipy.functions import Function, read_vector, with_derivatives
from jaxopt_lab.scipy.methods import METHODS, Method, adapted, configure
from jaxopt_lab.scipy.options import Callback, Options, read_method
from jaxopt_lab.scipy.result import OptimizeResult, result_of, show
from jaxopt_lab.sensitivity.implicit import Implicit
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import is_traced


def minimize(
    fun: Function,
    x0: Any,
    args: Any = (),
    method: str | Solver | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Function | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function written with JAX, called as `scipy.optimize.minimize` is.

    Derivatives that are given are used, and the others are exact. Options that are not honoured
    are named in an `OptimizeWarning`.

    Args:
        method: Any of SciPy's names, or a solver such as `jl.SQP()`. None takes the choice of
            `jl.minimize`, unless `options` has settings for the method that SciPy would take.

    Returns:
        The result, whose `status` is that of `jl.Status`, or 99 if the callback stopped the solve.
    """
    x0, left = read_vector(x0), Options(options)
    box = read_bounds(bounds, x0.size)
    rows, values = read_constraints(constraints, x0.size, left)
    if isinstance(method, Solver):
        name, row, solver = type(method).__name__, Method(method, "tol", {}), method
    else:
        usual = "SLSQP" if rows else "L-BFGS-B" if box else "BFGS"
        name = read_method(usual if method is None else method, METHODS)
        row = METHODS[name]
        solver = configure(row, left)
        box, rows = _usable(name, solver, box, rows)

    quasi_newton = isinstance(hess, scipy.optimize.HessianUpdateStrategy)
    is_free = method is None and solver == row.solver and not quasi_newton
    if solver.derivative_order < 2 and not is_free:
        left.refuse(hess=hess, hessp=hessp, jac=None if solver.derivative_order else jac or None)
    fun = with_derivatives(fun, jac, None if quasi_newton else hess, hessp)
    tol = left.take(row.tolerance, tol)
    max_steps, keeps_all = left.take("maxiter"), bool(left.take("return_all"))
    shows = any([left.take("disp"), left.take("verbose"), left.take("iprint", 0) > 1])
    left.report(f"minimize with method={name!r}", row.tolerance)

    arguments, read = (inputs.read_args(args), values), inputs.Result("fun", scalar=True)
    task = pose(_Objective(fun), read, x0, arguments, tol=tol, **box, **rows)
    found = running.run(
        task,
        choice.for_minimize if is_free else adapted(solver, quasi_newton),
        solver=method if isinstance(method, Solver) else None,
        max_steps=max_steps,
        warm_start=None,
        derivative=Implicit(),
        history=keeps_all,
        callback=None if callback is None else Callback(callback, "fun", name == "trust-constr"),
        progress=False,
        key=None,
    )
    if shows:
        show(found)
    return _result(name, task.problem, found, solver.derivative_order > 0)


@dataclass(frozen=True)
class _Objective:
    fun: Function

    def __call__(self, x: Array, args: tuple[Any, ...], values: Any) -> Any:
        return self.fun(x, *args)


def _usable(name: str, solver: Solver, box: Any, rows: Any) -> tuple[Any, Any]:
    """Like SciPy, warn of bounds and constraints that the method cannot take, and drop them."""
    takes = {"bounds": solver.takes_bounds, "constraints": solver.takes_constraints}
    for (what, is_taken), given in zip(takes.items(), (box, rows), strict=True):
        if given and not is_taken:
            text = f"Method {name} cannot handle {what}, and has ignored them. Leave method out."
            warnings.warn(text, RuntimeWarning, stacklevel=3)
    return box if solver.takes_bounds else {}, rows if solver.takes_constraints else {}


def _result(name: str, problem: Problem, found: Solution, has_gradient: bool) -> OptimizeResult:
    fields: dict[str, Any] = {"optimality": found.optimality}
    later: dict[str, Callable[[], Any]] = {}
    if has_gradient and problem.derivative_order(1):
        fields |= {"jac": _gradient(problem, found.x), "njev": found.evaluations}
        later["hess"] = lambda: _hessian(problem, found.x)
        inverse = lambda: jnp.linalg.inv(_hessian(problem, found.x))
        as_operator = name == "L-BFGS-B" and not is_traced(found)
        later["hess_inv"] = (lambda: _Operator(inverse())) if as_operator else inverse
    if name in ("SLSQP", "trust-constr", "COBYLA", "COBYQA") or problem.n_rows:
        fields |= {"maxcv": found.violation, "constr_violation": found.violation}
        xp: Any = jnp if is_traced(found) else np
        fields["multipliers"] = xp.concatenate([found.multipliers.eq, found.multipliers.ineq])
    if name == "trust-constr" and "jac" in fields:
        fields["grad"] = fields.pop("jac")
    if found.history is not None:
        path = found.history.x
        is_cut = not is_traced(found)
        fields["allvecs"] = list(np.array(path)[: int(found.steps) + 1]) if is_cut else path
    return result_of(found, {Status.STOPPED: 99}, later, **fields)


@cache.jit()
def _gradient(problem: Problem, x: Array) -> Array:
    return problem.value_and_gradient(x)[1]


@cache.jit()
def _hessian(problem: Problem, x: Array) -> Array:
    return jax.hessian(problem.value)(x)


class _Operator(LinearOperator):
    """A matrix in the form in which SciPy's L-BFGS-B gives its `hess_inv`."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = np.array(matrix)
        super().__init__(self._matrix.dtype, self._matrix.shape)

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self._matrix @ v

    def todense(self) -> np.ndarray:
        return self._matrix
