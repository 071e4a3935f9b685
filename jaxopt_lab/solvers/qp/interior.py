"""The default method for quadratic and linear programs: `mehrotra`'s iteration as a solver."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.vectors import dot, eps
from jaxopt_lab.solvers.qp import mehrotra
from jaxopt_lab.solvers.qp.barrier import Point
from jaxopt_lab.solvers.qp.problem import QuadraticSolver, program_of, report


class State(NamedTuple):
    iterate: Iterate
    inner: mehrotra.State
    best: Point
    least_error: Array
    idle_steps: Array


@dataclass(frozen=True)
class PredictorCorrector(QuadraticSolver):
    """Mehrotra's interior-point method with proximal steps, for dense or sparse convex programs.

    It takes a singular `P`, dependent rows and data of any scale, and it detects infeasible and
    unbounded programs. If `P` is not convex it succeeds only at a local minimum, and may fail.

    Reference:
        Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
    """

    takes_sparse: ClassVar[bool] = True

    def default_max_steps(self, problem: Problem) -> int:
        return 250

    def init(self, problem: Problem, start: Start) -> State:
        guess = None if start.multipliers is None else (start.x, start.multipliers.rows)
        inner = mehrotra.init(program_of(problem), problem.algebra, guess)
        iterate = _report(problem, inner, inner.point, 1)
        return State(iterate, inner, inner.point, inner.error, jnp.zeros((), jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        inner = mehrotra.step(program_of(problem), problem.algebra, state.inner)
        improved = inner.error < 0.9 * state.least_error
        best = loops.select(improved, inner.point, state.best)
        least_error = jnp.where(improved, inner.error, state.least_error)
        idle_steps = jnp.where(improved, 0, state.idle_steps + 1)
        # Near the rounding floor there is nothing to wait for; far from it a restart may pay off.
        stalled = idle_steps >= jnp.where(least_error < eps(least_error) ** 0.75, 10, 50)
        shown = loops.select(stalled, best, inner.point)
        iterate = _report(problem, inner, shown, state.iterate.evaluations + 1)
        status = first_status(
            (inner.status != Status.RUNNING, inner.status), (stalled, Status.STALLED)
        )
        iterate = iterate._replace(status=status, settled=iterate.settled & ~stalled)
        return State(iterate, inner, best, least_error, idle_steps)


def _report(problem: Problem, inner: mehrotra.State, point: Point, evaluations: Any) -> Iterate:
    program = program_of(problem)
    iterate = report(problem, *mehrotra.answer(program, point), evaluations)
    # Thousands of small errors add up, and large multipliers magnify them, in the objective.
    missed = jnp.abs(dot(iterate.multipliers.rows, iterate.constraints))
    gap = jnp.maximum(jnp.sum(point.gaps * point.reactions), missed / 100)
    size = dot(jnp.abs(iterate.x), jnp.abs(iterate.gradient) + jnp.abs(program.linear))
    size += 1e-3 * inner.scaling.least_pull
    return iterate._replace(settled=inner.curves_up & (gap <= problem.tol * size))
