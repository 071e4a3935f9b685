"""The default method for quadratic and linear programs: `mehrotra`'s iteration as a solver."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxopt_lab.core.problem import Curvature, Iterate, Problem, Start
from jaxopt_lab.core.solver import Step
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.solvers.qp import certificates, mehrotra, scaling
from jaxopt_lab.solvers.qp.problem import QuadraticSolver, program_of, report


class State(NamedTuple):
    iterate: Iterate
    inner: mehrotra.State


@dataclass(frozen=True)
class PredictorCorrector(QuadraticSolver):
    """Mehrotra's interior-point method with proximal steps, for dense or sparse convex programs.

    It takes a singular `P`, dependent rows and data of any scale, and it detects infeasible and
    unbounded programs. If `P` is not convex it succeeds only at a local minimum, and may fail.
    The answer lies exactly on its active bounds, and inactive constraints have no multiplier. A
    warm start first tries the minimum on its own active set.

    Reference:
        Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
    """

    takes_sparse: ClassVar[bool] = True
    # The multipliers can go on converging for some steps after `x` has.
    patience: ClassVar[int | None] = 20

    def default_max_steps(self, problem: Problem) -> int:
        return 250

    def init(self, problem: Problem, start: Start) -> State:
        program, old = scaling.without_overflow(program_of(problem)), start.multipliers
        inner = mehrotra.init(program, None if old is None else program.join(start.x, old.rows))
        # The first turn finds the start, as Mehrotra's does, by a factorisation. Answers lie on
        # their bounds from then on, so the verdict takes the variables' first sizes from here.
        sizes = jnp.minimum(inner.width / jnp.sqrt(program.split(inner.metric)[0]), 1.0)
        x, zeros = jnp.abs(start.x) + sizes, jnp.zeros_like(start.x)
        blank = problem.report(x, jnp.zeros_like(problem.tol), None, 0)._replace(
            gradient=zeros,
            stationarity=zeros,
            curvature=Curvature(zeros, zeros),
            pending=jnp.asarray(True),
        )
        return State(blank, inner)

    def step(self, problem: Problem, state: State) -> State:
        program, had_ray = scaling.without_overflow(program_of(problem)), state.inner.has_ray
        # A ray of descent makes a program unbounded only if it is feasible, so find that out.
        level = replace(program, linear=jnp.where(had_ray, 0.0, program.linear))
        inner = mehrotra.step(level, problem.algebra, state.inner)
        # The point that found the ray is so far out that it would pass for a feasible one.
        found, origin = inner.has_ray & ~had_ray, jnp.clip(0.0, *program.box())
        x, rows = program.split(jnp.where(found, origin, inner.answer))
        iterate = report(problem, x, rows, state.iterate.evaluations + 1)
        scales = program.split(inner.width * jnp.sqrt(inner.metric))[1]
        feasible = certificates.is_feasible(program, x, scales)
        status = first_status(
            (inner.infeasible, Status.INFEASIBLE), (inner.has_ray & feasible, Status.UNBOUNDED)
        )
        w = jnp.where(found, origin, inner.point.w)
        inner = inner._replace(point=inner.point._replace(w=w), restarts=inner.restarts | found)
        iterate = iterate._replace(status=status, settled=inner.curves_up & ~inner.has_ray)
        return State(iterate._replace(pending=jnp.asarray(False)), inner)

    def describe(self, state: State) -> Step:
        return Step(state.inner.length, state.inner.barrier, state.inner.shift)
