"""What the studies share: they pose a problem once, and solve flat problems made from it."""

from typing import Any

from jax import Array

from jaxopt_lab.api.minimize import minimize
from jaxopt_lab.api.task import Task
from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.core.solution import Solution


def solve(fun: Any, x0: Array, problem: Problem, *args: Any, ineq: Any, **options: Any) -> Solution:
    """Minimise `fun(x, problem, *args)` with the equalities, bounds and tolerance of `problem`.

    `x` may go on beyond the problem's own variables, if `options` then gives the bounds.
    """
    given: dict[str, Any] = {
        "lower": problem.lower_bound,
        "upper": problem.upper_bound,
        "tol": problem.tol,
    }
    eq = _eq if problem.n_eq else None
    return minimize(fun, x0, (problem, *args), eq=eq, ineq=ineq, **(given | options))


def own_ineq(x: Array, problem: Problem) -> Array:
    """The user's inequalities, which come before those that a study adds."""
    return x[:0] if problem.ineq is None else problem.ineq(x[: problem.size])


def _eq(x: Array, problem: Problem, *_: Any) -> Array:
    assert problem.eq is not None
    return problem.eq(x[: problem.size])


def in_shapes(task: Task, found: Solution, fun: Array, aux: Any) -> Solution:
    """A flat solution, or a stack of them, as one of the user's problem."""
    problem, (eq, ineq, lower, upper) = task.problem, found.multipliers
    own = lambda values: values[..., : problem.size]
    outcome = Outcome(
        x=own(found.x),
        fun=fun,
        multipliers=Multipliers(eq, ineq[..., : problem.n_ineq], own(lower), own(upper)),
        constraints=eq,  # Not part of a solution.
        status=found.status,
        optimality=found.optimality,
        violation=found.violation,
        steps=found.steps,
        evaluations=found.evaluations,
        history=None,
    )
    return task.shapes.solution(outcome, aux)
