"""The mechanism of the penalty, barrier and multiplier methods: a sequence of easier problems.

One step minimises the objective plus a term for each row, inside the box, with any solver. The
slope of a row's term at that minimum estimates its multiplier, so a method is just its term
(Fiacco and McCormick, 1968). The safeguards follow Birgin and Martínez, "Practical augmented
Lagrangian methods for constrained optimization" (2014).
"""

import abc
import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxopt_lab.core import driver, precision, stopping
from jaxopt_lab.core.certificate import Certificate
from jaxopt_lab.core.problem import Iterate, Linearisation, Multipliers, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, Step, is_count, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.interface import Algebra, Saddle
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.vectors import all_finite, eps, extent, max_abs
from jaxopt_lab.solvers.derivative_free.local import feasibility
from jaxopt_lab.solvers.penalty.projected_newton import ProjectedNewton
from jaxopt_lab.solvers.penalty.scaling import PROBES, Sizes, lengths
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGSB
from jaxopt_lab.xla import loops

_FIRST_TOLERANCE = 1e-3
_DENSE_UNKNOWNS = 500
_WARM_RAISES = 3
# After this many steps without a better point, the method gives up.
_MOST_FUTILE_STEPS = 25


class Stage(NamedTuple):
    """What the rows' terms depend on, in units in which every function has size one.

    Attributes:
        multipliers: The estimates from the step before.
        is_equality: Which rows are equalities.
        is_inside: Which rows are inequalities that hold strictly at the start of the step.
    """

    penalty: Array
    multipliers: Array
    is_equality: Array
    is_inside: Array


class Progress(NamedTuple):
    """The safeguards' memory.

    Attributes:
        tolerance: That of the next inner solve.
        miss: The scaled error in feasibility and complementarity.
        stuck: How many steps in a row have left the violation where it was.
        least_error: The least KKT error so far, and `futile` the steps taken since.
        stale: Whether `x` has moved far since the sizes were measured.
    """

    tolerance: Array
    miss: Array
    stuck: Array
    least_error: Array
    futile: Array
    stale: Array


class State(NamedTuple):
    """`estimates` are the terms' own multipliers, and `inner_error` is the inner solver's."""

    iterate: Iterate
    penalty: Array
    estimates: Array
    sizes: Sizes
    scale: Scale
    inner_error: Array
    progress: Progress
    key: Array | None


@dataclass(frozen=True)
class SequentialMethod(Solver):
    """The base of the methods that turn constraints into terms of the objective.

    Attributes:
        inner: The solver of the subproblems, which must take bounds if there are any. It decides
            how many derivatives are used and whether matrices are formed. None picks a Newton
            method for small problems and a limited-memory one otherwise.
        initial_penalty: The first penalty parameter ρ.
        growth: What ρ is multiplied by when it is raised.
        inner_steps: The step limit of each subproblem. None takes the inner solver's own.
        rescale: Whether to divide the objective and each row by its size, so that ρ has no units.
    """

    inner: Solver | None = None
    initial_penalty: float = 10.0
    growth: float = 10.0
    inner_steps: int | None = None
    rescale: bool = True

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    patience: ClassVar[int | None] = 10
    #: The penalty stays as it is after a step that leaves at most this share of the miss.
    enough_progress: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        is_solver = self.inner is None or isinstance(self.inner, Solver)
        require(is_solver, self, "inner", "None or a solver value such as jl.LBFGSB()")
        for name, least, wanted in [("initial_penalty", 1e-30, "positive"), ("growth", 1, ">= 1")]:
            value = getattr(self, name)
            is_valid = isinstance(value, numbers.Real) and least <= float(value) < float("inf")
            require(is_valid, self, name, f"a finite number that is {wanted}")
        is_limit = self.inner_steps is None or is_count(self.inner_steps)
        require(is_limit, self, "inner_steps", "None or a positive integer")

    @abc.abstractmethod
    def terms(self, rows: Array, stage: Stage) -> Array:
        """What each row adds to the objective, as a convex function of that row's value."""

    @property
    def derivative_order(self) -> int:
        return 1 if self.inner is None else self.inner.derivative_order

    def inner_solver(self, problem: Problem) -> Solver:
        if self.inner is not None:
            return self.inner
        is_small = max(problem.size, problem.n_rows / 4) <= _DENSE_UNKNOWNS
        return ProjectedNewton() if is_small and problem.derivative_order() == 2 else LBFGSB()

    def check(self, problem: Problem) -> None:
        inner = self.inner_solver(problem)
        if problem.has_bounds and not inner.takes_bounds:
            raise ValueError(
                f"{type(self).__name__}: inner={type(inner).__name__}() cannot take lower or "
                "upper. Use inner=jl.LBFGSB(), or leave inner out."
            )
        inner.check(_without_rows(problem))

    def algebra(self, problem: Problem) -> Algebra:
        inner, plain = self.inner_solver(problem), _without_rows(problem)
        holds_matrices = inner.derivative_order > 0 and inner.dense_entries(plain) >= plain.size**2
        if holds_matrices or problem.size + problem.n_rows <= _DENSE_UNKNOWNS:
            return inner.algebra(plain)
        return MatrixFreeAlgebra()

    def dense_entries(self, problem: Problem) -> int:
        is_dense = isinstance(problem.algebra, DenseAlgebra) and self.derivative_order > 0
        own = 4 * (problem.size + problem.n_rows) ** 2 if is_dense else 0
        return own + self.inner_solver(problem).dense_entries(_without_rows(problem))

    def default_max_steps(self, problem: Problem) -> int:
        return 100

    def init(self, problem: Problem, start: Start) -> State:
        given, sizes = start.multipliers, Sizes.ones(problem)
        estimates = jnp.zeros_like(sizes.rows) if given is None else given.rows
        iterate = self._report(problem, start.x, estimates, None, sizes)
        full = lambda value: jnp.full((), value, problem.dtype)
        count, unknown = jnp.zeros((), jnp.int32), full(jnp.inf)
        # Loose first solves would throw away what a warm start knows.
        is_warm = max_abs(estimates) > 0
        tolerance = jnp.where(is_warm, problem.tol, _FIRST_TOLERANCE)
        # Near the answer a large penalty speeds the multipliers up, and costs Newton steps little.
        skipped = _WARM_RAISES if self.inner_solver(problem).derivative_order == 2 else 0
        penalty = self.initial_penalty * jnp.where(is_warm, full(self.growth) ** skipped, 1.0)
        return State(
            iterate._replace(settled=jnp.asarray(False), evaluations=count + 1),
            jnp.minimum(penalty, max(self.initial_penalty, 1 / precision.central_step(penalty))),
            estimates,
            sizes,
            Scale.blank(iterate),
            unknown,
            Progress(tolerance, unknown, count, unknown, count, jnp.asarray(True)),
            start.key,
        )

    def step(self, problem: Problem, state: State) -> State:
        old, stale = state.iterate, state.progress.stale
        measure = lambda: state.sizes.measured(problem, old.x, old.fun, old.constraints)
        state = state._replace(sizes=loops.when(stale, measure, state.sizes))
        units = state.sizes if self.rescale else Sizes.ones(problem)
        to_user = units.objective / units.rows
        is_equality = jnp.arange(problem.n_rows) < problem.n_eq
        is_inside = ~is_equality & (old.constraints > 0)
        stage = Stage(state.penalty, state.estimates / to_user, is_equality, is_inside)
        run = self._solve_stage(problem, state, stage, units)

        found = run.state.iterate
        rows = problem.constraints(found.x) / units.rows
        slopes = jax.grad(lambda rows: jnp.sum(self.terms(rows, stage)))
        rates, curvatures = jax.jvp(slopes, (rows,), (jnp.ones_like(rows),))
        estimates = 0.0 - rates * to_user
        new = self._report(problem, found.x, estimates, curvatures / units.rows**2, state.sizes)
        usable = all_finite(new.x, new.fun, estimates) & ~_ran_away(problem, state, new, run.status)
        new, estimates = loops.select(usable, (new, estimates), (old, state.estimates))
        new = new._replace(
            evaluations=old.evaluations + found.evaluations + 1 + jnp.where(stale, PROBES, 0),
            settled=usable & found.settled,
        )
        scale = state.scale.after_step(problem, old, new)
        ended = state._replace(iterate=new, estimates=estimates, scale=scale)
        ended = ended._replace(inner_error=_inner_error(run, state.progress.tolerance))
        return self._steer(problem, old, ended, units, usable, run.status)

    def describe(self, state: State) -> Step:
        return Step(length=1.0, parameter=state.penalty)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        """Without derivatives, the inner solver's own test stands in for stationarity."""
        iterate = state.iterate
        if iterate.gradient is not None:
            return stopping.measure(problem, iterate, scale)
        error = jnp.maximum(state.inner_error, _slackness(problem, state))
        return Errors(error, *feasibility(problem, iterate))

    def certify(self, problem: Problem, state: State) -> Certificate:
        if self.enough_progress > 0:
            return super().certify(problem, state)
        # Without multiplier updates, a row that has no multiplier is met to half the digits only.
        tol = jnp.maximum(problem.tol, 2 * precision.half_digits(problem.tol))
        found = super().certify(dataclasses.replace(problem, tol=tol), state)
        return found._replace(error=found.error / tol * problem.tol)

    def _solve_stage(
        self, problem: Problem, state: State, stage: Stage, units: Sizes
    ) -> driver.Run:
        def merit(problem: Problem, stage: Stage, units: Sizes, x: Array) -> Array:
            terms = self.terms(problem.constraints(x) / units.rows, stage)
            return problem.value(x) / units.objective + jnp.sum(terms)

        inner, key = self.inner_solver(problem), state.key
        easier = dataclasses.replace(
            _without_rows(problem),
            objective=Partial(merit, problem, stage, units),
            tol=state.progress.tolerance,
        )
        limit = self.inner_steps or inner.default_max_steps(easier)
        key = None if key is None else jax.random.fold_in(key, state.iterate.evaluations)
        # The certificate is that of the user's problem, so the stopping test is enough here.
        return loops.while_loop(
            driver.is_stepping,
            lambda run: driver.advance(easier, inner, run, limit),
            driver.begin(easier, inner, Start(state.iterate.x, None, key), limit),
        )

    def _report(
        self, problem: Problem, x: Array, estimates: Array, curvatures: Array | None, sizes: Sizes
    ) -> Iterate:
        if self.derivative_order == 0:
            iterate = problem.report(x, problem.value(x), None, 0)
            _, _, *bounds = iterate.multipliers
            return iterate._replace(
                constraints=problem.constraints(x),
                multipliers=Multipliers(*jnp.split(estimates, [problem.n_eq]), *bounds),
                row_norms=sizes.rows / extent(x),
            )
        at = problem.linearise(x)
        held = at.jacobian if isinstance(problem.algebra, DenseAlgebra) else None
        report = lambda rows: problem.report_kkt(at, rows, None, 0)._replace(jacobian=held)
        plain = report(estimates)
        if curvatures is None or problem.n_rows == 0:
            return plain
        refined = report(_refine(problem, at, plain, curvatures))
        is_better = max_abs(refined.stationarity) < max_abs(plain.stationarity)
        return loops.select(is_better, refined, plain)

    def _steer(
        self, problem: Problem, old: Iterate, state: State, units: Sizes, usable: Array, how: Array
    ) -> State:
        """Set the next penalty and tolerance, and notice when there is no use in going on."""
        new, last, ulp = state.iterate, state.progress, eps(state.penalty)
        errors = self.measure(problem, state, state.scale)
        before, after = (_violation(problem, state, point) for point in (old, new))
        miss = jnp.maximum(after, _slackness(problem, state))
        is_met = (errors.infeasibility <= problem.tol) & (miss <= problem.tol**1.25)
        is_slow = ((miss > self.enough_progress * last.miss) & ~is_met) | (
            self.enough_progress == 0
        )
        # A larger penalty is no cure for a subproblem that was too hard to finish.
        raises = ~usable | (is_slow & (miss > 4 * ulp) & (how != Status.MAX_STEPS))
        penalty = jnp.where(raises, self.growth * state.penalty, state.penalty)

        finest = problem.tol if new.gradient is None else 0.1 * problem.tol
        improved = errors.worst < 0.9 * last.least_error
        is_stuck = usable & (after > 0.99 * before) & (errors.infeasibility > problem.tol)
        progress = Progress(
            tolerance=jnp.maximum(finest, 0.1 * jnp.minimum(last.tolerance, miss)),
            miss=jnp.where(usable, miss, last.miss),
            stuck=jnp.where(is_stuck, last.stuck + 1, 0),
            least_error=jnp.where(improved, errors.worst, last.least_error),
            futile=jnp.where(improved, 0, last.futile + jnp.where(raises, 1, 2)),
            stale=max_abs((new.x - old.x) / lengths(problem, old.x)) > 0.3,
        )
        # Multipliers that dwarf the objective and yet cannot lower the violation prove it minimal.
        largest = max_abs(state.estimates * state.sizes.rows)
        is_minimal = (progress.stuck >= 3) & (
            largest * precision.half_digits(after) > state.sizes.objective
        )
        if new.gradient is not None:
            is_minimal &= max_abs(new.stationarity * lengths(problem, new.x)) <= 1e-2 * largest
        status = first_status(
            (is_minimal & (after > precision.noise(after)), Status.INFEASIBLE),
            (progress.futile >= _MOST_FUTILE_STEPS, Status.STALLED),
        )
        return state._replace(
            iterate=new._replace(status=status),
            penalty=jnp.minimum(penalty, precision.largest_penalty(penalty)),
            progress=progress,
        )


def _without_rows(problem: Problem) -> Problem:
    return dataclasses.replace(problem, eq=None, ineq=None, n_eq=0, n_ineq=0, residual=None)


def _inner_error(run: driver.Run, tolerance: Array) -> Array:
    error = run.errors.optimality
    return jnp.where(run.status == Status.CONVERGED, jnp.minimum(error, tolerance), error)


def _violation(problem: Problem, state: State, point: Iterate) -> Array:
    return max_abs(problem.violations(point.constraints) / state.sizes.rows)


def _slackness(problem: Problem, state: State) -> Array:
    """The largest product of an inequality's slack and its multiplier's size, both scaled."""
    rows = state.iterate.constraints / state.sizes.rows
    duals = jnp.minimum(state.estimates * state.sizes.rows / state.sizes.objective, 1.0)
    return jnp.max((rows * duals)[problem.n_eq :], initial=0.0)


def _ran_away(problem: Problem, state: State, new: Iterate, how: Array) -> Array:
    """Whether the objective overcame the penalty and drew `x` far from the feasible set."""
    before, after = (_violation(problem, state, point) for point in (state.iterate, new))
    rounding = precision.half_digits(after) * new.row_norms * extent(new.x)
    is_feasible = jnp.all(problem.violations(new.constraints) <= rounding)
    return ~is_feasible & ((how == Status.UNBOUNDED) | (after > 10 * jnp.maximum(before, 0.1)))


def _refine(problem: Problem, at: Linearisation, plain: Iterate, curvatures: Any) -> Array:
    """The multipliers that the terms would give after a short step that restores stationarity.

    A large penalty magnifies the rounding of its row into its multiplier. This takes that out.
    """
    x, multipliers = at.x, plain.multipliers
    free = (multipliers.lower + multipliers.upper == 0) & (problem.lower < problem.upper)
    system = Saddle(
        problem.algebra.hessian(lambda x: 0 * jnp.sum(x), x),
        precision.secant_step(x) / lengths(problem, x) ** 2,
        at.jacobian.scale_rows(jnp.sqrt(curvatures)),
        jnp.ones_like(curvatures),
        free,
    )
    _, y = problem.algebra.factor(system).solve(system, plain.stationarity, 0 * curvatures)
    rows = multipliers.rows + jnp.sqrt(curvatures) * y
    return jnp.where(jnp.arange(rows.size) < problem.n_eq, rows, jnp.maximum(rows, 0.0))
