"""The default method for quadratic and linear programs: `mehrotra`'s iteration as a solver."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.vectors import dot
from jaxopt_lab.solvers.qp import mehrotra
from jaxopt_lab.solvers.qp.problem import QuadraticSolver, program_of, report

_MOST_IDLE_STEPS = 30


class State(NamedTuple):
    iterate: Iterate
    inner: mehrotra.State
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

    def dense_entries(self, problem: Problem) -> int:
        is_dense = isinstance(program_of(problem).hessian, DenseMatrix)
        return 3 * problem.size * (problem.size + problem.n_rows) * is_dense

    def default_max_steps(self, problem: Problem) -> int:
        return 250

    def init(self, problem: Problem, start: Start) -> State:
        guess = None if start.multipliers is None else (start.x, start.multipliers.rows)
        inner = mehrotra.init(program_of(problem), problem.algebra, guess)
        return State(_report(problem, inner, 1), inner, inner.error, jnp.zeros((), jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        inner = mehrotra.step(program_of(problem), problem.algebra, state.inner)
        iterate = _report(problem, inner, state.iterate.evaluations + 1)
        improved = inner.error < 0.9 * state.least_error
        idle = jnp.where(improved, 0, state.idle_steps + 1)
        status = first_status(
            (inner.status != Status.RUNNING, inner.status),
            (idle >= _MOST_IDLE_STEPS, Status.STALLED),
        )
        least = jnp.where(improved, inner.error, state.least_error)
        return State(iterate._replace(status=status), inner, least, idle)


def _report(problem: Problem, inner: mehrotra.State, evaluations: Array | int) -> Iterate:
    iterate = report(problem, *mehrotra.answer(program_of(problem), inner.point), evaluations)
    # Thousands of small products add up, and their sum is the error of the objective.
    gap = jnp.sum(inner.point.gaps * inner.point.reactions)
    size = jnp.maximum(dot(jnp.abs(iterate.x), jnp.abs(iterate.gradient)), 1.0)
    return iterate._replace(settled=inner.curves_up & (gap <= problem.tol * size))
