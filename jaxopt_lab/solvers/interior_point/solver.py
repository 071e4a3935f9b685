"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming" (2006), as one flat loop. Each turn judges one
trial point and factorises at most once, so a rejected trial, an inertia correction, a second-order
correction and a restoration step are all the same code.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Curvature, Iterate, Linearisation, Problem, Start
from jaxopt_lab.core.solver import Solver, Step, StepKind, require
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.sparse import Sparsity
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    extent,
    join,
    max_abs,
    positive_or,
)
from jaxopt_lab.parts.filter import Filter
from jaxopt_lab.parts.lagrangian import ExactHessian, LagrangianHessian
from jaxopt_lab.solvers.interior_point import barrier, line_search, restoration, start
from jaxopt_lab.solvers.interior_point.line_search import Trial
from jaxopt_lab.solvers.interior_point.newton import newton_step
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import (
    Newton,
    Phase,
    Search,
    State,
    Turn,
    Variables,
)
from jaxopt_lab.solvers.units import Units
from jaxopt_lab.xla import loops


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """The default for problems with constraints, and the most robust method here.

    It solves a sequence of problems in which a logarithmic barrier stands in for the inequalities
    and bounds. The start need not be feasible, and rows may depend on each other.

    Attributes:
        hessian: `parts.ExactHessian()`, or `parts.DampedBFGS()` to use first derivatives only.
        initial_barrier: The first barrier parameter, relative to the size of the objective.
            Lower it if the start is close to the answer.
        sparse: Whether derivatives and factorisations are sparse: None where that pays, True,
            False, or a `jl.Sparsity` with the patterns.
    """

    hessian: LagrangianHessian = ExactHessian()
    initial_barrier: float = 0.1
    sparse: bool | Sparsity | None = None

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    patience: ClassVar[int | None] = 12

    def __post_init__(self) -> None:
        is_model = isinstance(self.hessian, LagrangianHessian)
        require(is_model, self, "hessian", "jl.parts.ExactHessian() or jl.parts.DampedBFGS()")
        require(self.initial_barrier > 0, self, "initial_barrier", "positive")

    @property
    def derivative_order(self) -> int:
        return self.hessian.derivative_order

    def dense_entries(self, problem: Problem) -> int:
        is_dense = isinstance(problem.algebra, DenseAlgebra)
        return 8 * (problem.size + problem.n_rows) ** 2 if is_dense else 0

    def describe(self, state: State) -> Step:
        return state.taken

    def held_hessian(self, problem: Problem, state: State) -> Matrix | None:
        return state.hessian if self.derivative_order == 2 else None

    def init(self, problem: Problem, first: Start) -> State:
        """A state whose first trial is the start, so that the functions have one call site."""
        layout, given = Slacks(problem), first.multipliers
        zero, no, count = jnp.zeros((), problem.dtype), jnp.asarray(False), jnp.zeros((), jnp.int32)
        zeros, rows = jnp.zeros_like(first.x), jnp.zeros(problem.n_rows, problem.dtype)
        none = layout.spread(zeros, rows)
        still = Variables(zeros, none, none, rows[: problem.n_eq])
        duals, eq, warm = still.duals, still.eq, no
        if given is not None:
            bounds = [given.lower if sign > 0 else given.upper for sign, _ in layout.sides]
            duals, eq = join([*bounds, given.ineq]), given.eq
            # A warm start whose multipliers are all zero says nothing about the active set.
            warm = max_abs(join([duals, eq])) > 0
        x = start.inside(problem, first.x, jnp.where(warm, precision.noise(zero), start.PUSH))
        memory = self.hessian.init(x, zero)
        jacobian, hessian = loops.placeholder(
            lambda: (problem.jacobian(x), self.hessian.matrix(problem, memory, x, rows, 1.0))
        )
        curvature = Curvature(zeros, zeros) if self.derivative_order == 2 else None
        blank = problem.report(x, zero, zeros, 0)
        return State(
            iterate=blank._replace(
                settled=no, jacobian=jacobian, curvature=curvature, pending=~no, typical=zeros
            ),
            variables=Variables(x, still.slacks + 1, duals, eq),
            hessian=hessian,
            memory=memory,
            units=Units(zeros + 1, zero + 1, rows + 1),
            newton=Newton(still, ~no, zero, zero, zero, zero, zero, zero, zero + 1, ~no, no, no),
            search=Search(zero, zero, zero, zero + 1, rows, no, count, no, count),
            filter=Filter.empty(problem.dtype),
            phase=Phase(zero, zero, zero, zero, zero, zero, ~no, warm, count),
            origin=first.x,
            taken=Step(zero, zero, zero, count),
        )

    def step(self, problem: Problem, state: State) -> State:
        new, trial = self._move(problem, state, line_search.judge(problem, state))
        new, turn = restoration.switch(problem, new, trial)
        new = self._with_hessian(problem, new, turn)
        new = loops.select(turn.begins, start.set_up(problem, new, self.initial_barrier), new)
        new, solved = barrier.lower(problem, new, trial, turn)
        search, solves = line_search.plan(problem, new, trial, turn)
        new = new._replace(search=search)
        newton = loops.cond(solves, lambda: newton_step(problem, new), lambda: new.newton)
        new, status = restoration.give_up(problem, new._replace(newton=newton), trial, turn, solved)
        return new._replace(iterate=_report(problem, new, turn, status), taken=_taken(state, trial))

    def _move(self, problem: Problem, state: State, trial: Trial) -> tuple[State, Trial]:
        """The state at the trial if that is acceptable and has derivatives, and the verdict."""
        old, x, phase = state.at, trial.variables.x, state.phase
        derive = lambda: (jax.grad(problem.value)(x), problem.jacobian(x))
        gradient, jacobian = loops.cond(
            trial.accepted, derive, lambda: (old.gradient, old.jacobian)
        )
        smooth = all_finite(gradient, jacobian.row_norms())
        # The driver is shown a start that is not finite, once a point beside it has been tried.
        is_first, spent = phase.starting & (phase.restarts == 0), state.iterate.evaluations
        shown = is_first & (~trial.finite | (spent > 0))
        trial = trial._replace(
            accepted=(trial.accepted & smooth) | shown, finite=trial.finite & smooth
        )
        aside = jnp.where(
            is_first, start.off_kink(problem, x, gradient) - x, state.newton.direction.x
        )
        newton = state.newton._replace(direction=state.newton.direction._replace(x=aside))

        new = Linearisation(x, trial.fun, gradient, trial.constraints, jacobian)
        new, variables = loops.select(
            trial.accepted, (new, trial.variables), (old, state.variables)
        )
        # Multipliers in whose rounding the objective is lost cancel each other, and run away.
        terms = dot(
            jnp.abs(variables.eq), new.jacobian.magnitudes().mv(state.lengths)[: problem.n_eq]
        )
        is_lost = (
            precision.rounding(x) * terms
            > dot(jnp.abs(new.gradient), state.lengths) + phase.barrier
        )
        variables = variables._replace(eq=jnp.where(is_lost & ~phase.starting, 0.0, variables.eq))
        memory = self.hessian.update(state.memory, old, new, variables.rows(problem))
        guess = self.hessian.init(x, positive_or(max_abs(gradient) / extent(x), 1.0))
        memory = loops.select(
            phase.starting, guess, loops.select(phase.restoring, state.memory, memory)
        )
        evaluations = spent + newton.usable.astype(jnp.int32)
        iterate = state.iterate._replace(**new._asdict(), evaluations=evaluations)
        return state._replace(
            iterate=iterate, variables=variables, memory=memory, newton=newton
        ), trial

    def _with_hessian(self, problem: Problem, state: State, turn: Turn) -> State:
        x, phase = state.variables.x, state.phase
        weight = jnp.where(phase.restoring, 0, 1).astype(problem.dtype)
        # Restoration goes on only while the violation stays large, and then its curvature matters.
        unknown = turn.enters | (phase.starting & ~phase.warm)
        rows = jnp.where(unknown, 0.0, state.variables.rows(problem))
        fresh = lambda: self.hessian.matrix(problem, state.memory, x, rows, weight).finite_part()
        is_due = turn.accepted | turn.enters
        return state._replace(hessian=loops.cond(is_due, fresh, lambda: state.hessian))


def _report(problem: Problem, state: State, turn: Turn, status: Array) -> Iterate:
    layout, last, newton = Slacks(problem), state.iterate, state.newton
    signs = (sign for sign, _ in layout.sides)
    duals = dict(zip(signs, layout.of_bounds(state.variables.duals), strict=True))
    bounds = duals.get(1, jnp.zeros_like(last.x)), duals.get(-1, jnp.zeros_like(last.x))
    # The multiplier of a slack row that no variable enters is the barrier's alone, and no price.
    at, is_signed = state.at, jnp.arange(problem.n_rows) >= problem.n_eq
    is_idle = is_signed & (at.constraints > 0) & (at.jacobian.row_norms() == 0)
    rows = jnp.where(is_idle, 0.0, state.variables.rows(problem))
    iterate = problem.report_kkt(at, rows, bounds, last.evaluations)
    # Until the inertia is right, what was known of the curvature holds only if `x` is at rest.
    settled = jnp.where(newton.usable, ~newton.curved, last.settled & state.search.at_rest)
    return iterate._replace(
        status=status,
        settled=settled & ~state.phase.restoring & ~state.phase.starting,
        decrease_left=jnp.where(newton.usable, newton.left, last.decrease_left),
        jacobian=last.jacobian,
        curvature=None if last.curvature is None else Curvature.of(state.hessian, last.x),
        pending=~(turn.accepted | turn.failed),
        typical=jnp.where(state.phase.starting, 0.0, state.units.lengths),
    )


def _taken(state: State, trial: Trial) -> Step:
    kind = jnp.where(
        jnp.any(state.search.correction != 0), StepKind.CORRECTED.value, StepKind.ORDINARY.value
    )
    kind = jnp.where(
        state.newton.curved & state.search.at_rest, StepKind.NEGATIVE_CURVATURE.value, kind
    )
    kind = jnp.where(state.phase.restoring, StepKind.RESTORATION.value, kind).astype(jnp.int32)
    new = Step(trial.length, state.phase.barrier, state.search.shift, kind)
    return loops.select(trial.accepted, new, state.taken)
