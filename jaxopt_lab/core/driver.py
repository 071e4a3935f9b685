"""The one loop that runs every solver and decides how a solve ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import Certificate
from jaxopt_lab.core.monitor import Best, Monitor
from jaxopt_lab.core.problem import Iterate, Multipliers, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solution import History
from jaxopt_lab.core.solver import Solver, State
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import all_finite, max_abs
from jaxopt_lab.report.culprits import Culprits
from jaxopt_lab.report.log import Log
from jaxopt_lab.xla import loops

# `max_steps` counts steps, so this ends a solver that never takes one. In so many turns, halving
# crosses the whole range of float64.
_MOST_TURNS = 2100
_MOST_RESTARTS = 3
_FIRST_REVIEW = 64


class Review(NamedTuple):
    """Where a run stands with its certificate.

    Attributes:
        is_due: Whether the stopping test holds, so that steps wait for the certificate.
        target: The error below which it holds; less than `tol` after a refusal.
        latest: The step from which any feasible point is due.
        has_passed: Whether the last review certified a point, and yet let the run go on.
        restarts: How often the solver has begun anew, and `begins` whether it is about to.
        origin: Where it then begins.
        left: The lowest point that it has left in doing so, unless the run keeps its best anyway.
        evaluations: Those of certificates, and of the solver before it last began.
    """

    is_due: Array
    target: Array
    latest: Array
    has_passed: Array
    restarts: Array
    begins: Array
    origin: Array
    left: Best | None
    evaluations: Array


class Run(NamedTuple):
    """A solve in progress. `state` is the solver's own."""

    state: State
    steps: Array
    status: Array
    errors: Errors
    scale: Scale
    monitor: Monitor
    best: Best | None
    #: How many turns in a row have not been a step.
    waited: Array
    review: Review
    history: History | None
    log: Log | None = None
    #: For a `Stepper` with a time limit, which has no loop to keep it outside of.
    deadline: Array | None = None


class Outcome(NamedTuple):
    """The flat result of a solve."""

    x: Array
    fun: Array
    multipliers: Multipliers
    constraints: Array
    status: Array
    optimality: Array
    violation: Array
    steps: Array
    evaluations: Array
    history: History | None
    log: Log | None = None
    culprits: Culprits | None = None


# Looks at the run, and at whether it has just stepped. Returns `RUNNING`, or why to stop.
Observer = Callable[[Run, Array], Array]


def solve(
    problem: Problem,
    solver: Solver,
    start: Start,
    max_steps: Any,
    *,
    history_length: int | None = None,
    observer: Observer | None = None,
    keep_best: bool = True,
) -> Outcome:
    """Run `solver` to the end. Without `keep_best` it never restarts, and ends where it is."""
    first = _unstarted(problem, solver, start, history_length)
    if first.state.iterate.gradient is None:
        run = _begun(problem, solver, first, start, max_steps)
        run = _steps(problem, solver, run, max_steps, observer)
        return final_outcome(problem, run if keep_best else run._replace(best=None))

    # The start, the steps and the certificate have one call site each, for any number of rounds.
    def take_round(run: Run) -> Run:
        run = resume(problem, solver, run, start, max_steps)
        run = _steps(problem, solver, run, max_steps, observer)
        return review(problem, solver, run, max_steps if keep_best else 0)

    run = loops.while_loop(lambda run: run.status == Status.RUNNING, take_round, first)
    return final_outcome(problem, run if keep_best else run._replace(best=None))


def begin(problem: Problem, solver: Solver, start: Start, max_steps: Any) -> Run:
    """Evaluate the start, moved into the box, and judge it; or leave both to the first turn."""
    return _begun(problem, solver, _unstarted(problem, solver, start, None), start, max_steps)


def resume(problem: Problem, solver: Solver, run: Run, start: Start, max_steps: Any) -> Run:
    """The run, begun anew if its review asks for that."""
    begun = lambda: _begun(problem, solver, run, start, max_steps)
    return loops.cond(run.review.begins, begun, lambda: run)


def is_stepping(run: Run) -> Array:
    return (run.status == Status.RUNNING) & ~run.review.is_due


def advance(
    problem: Problem, solver: Solver, run: Run, max_steps: Any, observer: Observer | None = None
) -> Run:
    """Take one turn, which is a step unless the iterate is pending, and judge the iterate."""
    new = _judge(problem, solver, run, solver.step(problem, run.state), max_steps)
    if observer is None:
        return new
    stepped = is_stepping(run) & (new.steps > jnp.maximum(run.steps, 0))
    wish = observer(new, stepped)
    return new._replace(status=jnp.where(new.status == Status.RUNNING, wish, new.status))


def take_step(problem: Problem, solver: Solver, run: Run, max_steps: Any) -> Run:
    """As many turns as make one step."""
    going = lambda now: is_stepping(now) & (now.steps == run.steps)
    return loops.while_loop(going, lambda now: advance(problem, solver, now, max_steps), run)


def review(problem: Problem, solver: Solver, run: Run, restart_before: Any = 0) -> Run:
    """Ask for the certificate of a run that has stopped stepping, and act on it.

    A refused run goes on to a smaller error. One that cannot, and has taken fewer steps than
    `restart_before`, begins anew beside a saddle, or after a Newton step that its method lacks.
    """
    at, old = run.state.iterate, run.review
    if at.gradient is None:
        return run
    # A stall is as far as the precision allows, whatever the stopping test says.
    stalled = (run.status == Status.STALLED) & ~old.begins
    is_least = (run.status == Status.INFEASIBLE) & jnp.all(problem.lower <= problem.upper)
    is_claimed = old.is_due | ((stalled | is_least) & at.settled)
    refused = Certificate.of(problem, at.x, jnp.asarray(False))
    found = loops.when(is_claimed | stalled, lambda: solver.certify(problem, run.state), refused)
    is_certified = is_claimed & (found.error <= problem.tol)
    is_early = _is_early(problem, run, found) & ~old.has_passed & (run.steps < restart_before)
    passed = is_certified & ~is_early
    is_first_order = solver.derivative_order == 1 and not problem.n_rows
    polishes = is_first_order & (stalled | is_least) & jnp.any(found.step != 0)
    begins = ~passed & ((stalled & found.is_refuted) | polishes)
    # Multipliers that cancel have kept the size of a far start, and no further step lowers them.
    is_long = (run.status == Status.RUNNING) & (run.steps >= _FIRST_REVIEW)
    begins |= found.is_cancelling & (stalled | is_long)
    # A lower point with new zeros is one that the steps were only crawling towards.
    is_inside = (problem.lower < 0) & (problem.upper > 0)
    has_zeros = jnp.any((at.x != 0) & (at.x + found.step == 0) & is_inside)
    begins |= is_long & found.is_refuted & has_zeros
    begins &= (old.restarts < _MOST_RESTARTS) & (run.steps < restart_before)
    tighter = run.errors.worst * jnp.where(
        is_certified, 0.1, jnp.clip(problem.tol / found.error, 1e-2, 0.5)
    )
    new = Review(
        is_due=jnp.asarray(False),
        target=jnp.where(old.is_due, jnp.minimum(tighter, old.target), old.target),
        latest=jnp.maximum(old.latest, 2 * run.steps),
        has_passed=is_certified,
        restarts=old.restarts + begins.astype(jnp.int32),
        begins=begins,
        origin=at.x + found.step,
        left=old.left and old.left.after(problem, at, run.errors, begins),
        evaluations=old.evaluations + found.evaluations,
    )
    least = jnp.fmin(run.errors.optimality, jnp.where(passed, found.error, jnp.nan))
    status = first_status((passed, Status.CONVERGED), (~begins, run.status))
    return run._replace(status=status, errors=run.errors._replace(optimality=least), review=new)


def _is_early(problem: Problem, run: Run, found: Certificate) -> Array:
    """Whether a run may be about to get much closer than the certificate asks.

    That is so if it is reviewed only for its length. Without a Hessian, the stopping test may also
    have taken its scale from the steep slopes of a far start.
    """
    at, is_early = run.state.iterate, run.errors.worst > problem.tol
    if at.curvature is None:
        is_early |= jnp.any(
            jnp.abs(found.step) > problem.tol + precision.noise(at.x) * jnp.abs(at.x)
        )
    return is_early & (run.status == Status.RUNNING)


def outcome(run: Run) -> Outcome:
    """Where the run stands; after a failure, at the best point that it has seen."""
    at, status = run.state.iterate, run.status
    point = Best.of(at, run.errors)
    gave_up = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    gave_up |= (status == Status.INFEASIBLE) | (status == Status.TIME_LIMIT)
    if run.best is not None:
        point = loops.select(gave_up, run.best, point)
    elif (left := run.review.left) is not None:
        point = loops.select(gave_up & ~(left.fun >= at.fun) & (left.fun < jnp.inf), left, point)
    return Outcome(
        x=point.x,
        fun=point.fun,
        multipliers=point.multipliers,
        constraints=point.constraints,
        status=status,
        optimality=point.errors.optimality,
        violation=point.errors.violation,
        steps=run.steps,
        evaluations=at.evaluations + run.review.evaluations,
        history=run.history,
        log=run.log,
    )


def final_outcome(problem: Problem, run: Run) -> Outcome:
    """The outcome, with the entries to name if it is a failure."""
    at, found = run.state.iterate, outcome(run)
    rows = found.constraints, problem.violations(found.constraints), at.row_norms
    culprits = Culprits.of(at.gradient, at.stationarity, run.scale.lengths(at), *rows)
    # After a success they would be whichever entries rounding happened to favour.
    blank = lambda v: jnp.where(run.status == Status.CONVERGED, 0, v)
    return found._replace(culprits=jax.tree.map(blank, culprits))


def log_entry(solver: Solver, state: State, errors: Errors) -> Log:
    at, (length, parameter, shift, kind) = state.iterate, solver.describe(state)
    dual = 0.0 if at.gradient is None else max_abs(at.stationarity)
    entry = at.fun, errors.violation, dual, errors.optimality, length, parameter, shift
    return Log(*(jnp.asarray(v, at.x.dtype) for v in (*entry, at.evaluations, kind)))


def _steps(
    problem: Problem, solver: Solver, run: Run, max_steps: Any, observer: Observer | None
) -> Run:
    turn = lambda run: advance(problem, solver, run, max_steps, observer)
    return loops.while_loop(is_stepping, turn, run)


def _unstarted(problem: Problem, solver: Solver, start: Start, history_length: int | None) -> Run:
    """A run that is about to begin at `start`."""
    state = loops.placeholder(lambda: solver.init(problem, start))
    at, count = state.iterate, jnp.zeros((), jnp.int32)
    history = None if history_length is None else History.empty(history_length, at.x)
    log = None if history_length is None else Log.empty(history_length, at.x)
    unknown = Errors(*[jnp.full_like(at.fun, jnp.inf)] * 3)
    none = Best.of(at._replace(x=problem.clip(start.x), fun=unknown.worst), unknown)
    best, left = (
        (None, none if at.gradient is not None else None) if solver.is_monotone else (none, None)
    )
    no, latest = jnp.asarray(False), count + _FIRST_REVIEW
    review = Review(no, unknown.worst, latest, no, count, ~no, start.x, left, count)
    seen = Scale.blank(at), Monitor.blank(at), best
    return Run(state, count - 1, first_status(), unknown, *seen, count, review, history, log)


def _begun(problem: Problem, solver: Solver, old: Run, start: Start, max_steps: Any) -> Run:
    """The run from the origin that its review names. Only its records are kept."""
    state = _first_state(problem, solver, start._replace(x=problem.clip(old.review.origin)))
    at, spent = state.iterate, old.review.evaluations + old.state.iterate.evaluations
    review = old.review._replace(target=jnp.full_like(at.fun, jnp.inf), evaluations=spent)
    run = old._replace(state=state, scale=Scale.blank(at), monitor=Monitor.blank(at), review=review)
    if at.pending is None:
        run = _judge(problem, solver, run, state, max_steps)
    if not problem.has_bounds:
        return run
    overlap = jnp.max(jnp.where(problem.lower > problem.upper, problem.lower - problem.upper, 0.0))
    errors = old.errors._replace(violation=overlap)
    crossed = run._replace(
        steps=jnp.zeros_like(run.steps),
        status=first_status((True, Status.INFEASIBLE)),
        errors=errors,
        best=None if run.best is None else Best.of(at, errors),
        review=review,
    )
    return loops.select(overlap > 0, crossed, run)


def _first_state(problem: Problem, solver: Solver, start: Start) -> State:
    """The solver's first state, from next to the start if the derivatives are undefined there."""
    init = jax.jit(lambda x: solver.init(problem, start._replace(x=x)))
    blank = loops.placeholder(lambda: init(start.x))
    if blank.iterate.gradient is None or blank.iterate.pending is not None:
        return init(start.x)

    def is_singular(carry: tuple[State, Array]) -> Array:
        at, tries = carry[0].iterate, carry[1]
        return (tries == 0) | ((tries == 1) & _has_values(at) & ~all_finite(at.stationarity))

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        return init(jnp.where(carry[1] == 0, start.x, problem.beside(start.x))), carry[1] + 1

    return loops.while_loop(is_singular, attempt, (blank, jnp.zeros((), jnp.int32)))[0]


def _has_values(at: Iterate) -> Array:
    # A fixed point may hold the logarithm of zero. Its solver takes no gradient.
    x = jnp.where(at.x == -jnp.inf, 0.0, at.x) if at.gradient is None else at.x
    return all_finite(x, at.fun, at.constraints)


def _judge(problem: Problem, solver: Solver, old: Run, state: State, max_steps: Any) -> Run:
    """The run with the solver's new state in it."""
    at, before = state.iterate, old.state.iterate
    stepped = jnp.asarray(True) if at.pending is None else ~at.pending
    steps = old.steps + stepped.astype(jnp.int32)
    # Until a solver that has just begun takes a step, its iterate is blank.
    is_blank = old.review.begins & ~stepped
    scale = old.scale.after_step(problem, before, at)
    errors = solver.measure(problem, state, scale)
    monitor = loops.select(
        stepped, old.monitor.after_step(problem, before, at, errors, scale), old.monitor
    )
    best = None if old.best is None else old.best.after(problem, at, errors, ~is_blank)
    seen_feasible = best is not None and best.errors.infeasibility <= problem.tol
    finite = _has_values(at) & (at.gradient is None or all_finite(at.stationarity))
    waited = jnp.where(stepped, 0, old.waited + 1)
    holds = (errors.worst <= problem.tol) & (errors.worst < old.review.target)
    # Towards a singular minimum a residual may never outrun its terms, so a long run is also
    # reviewed each time that it has doubled.
    holds |= (
        (steps >= old.review.latest)
        & (at.gradient is not None)
        & (errors.infeasibility <= problem.tol)
    )
    holds |= old.review.has_passed & (steps >= max_steps)
    holds &= at.settled & finite & ~is_blank
    status = first_status(
        (waited > _MOST_TURNS, Status.STALLED),
        (is_blank, Status.RUNNING),
        (~finite & (old.review.restarts > 0), Status.STALLED),
        (~finite & (steps >= solver.survey_steps), Status.NON_FINITE),
        (holds & (at.gradient is None), Status.CONVERGED),
        (monitor.diverges(problem, at, scale), Status.UNBOUNDED),
        ((at.status == Status.INFEASIBLE) & seen_feasible, Status.STALLED),
        (at.status != Status.RUNNING, at.status),
        (monitor.has_stalled(solver.patience), Status.STALLED),
        (steps >= max_steps, Status.MAX_STEPS),
    )
    history, log = old.history, old.log
    if history is not None and log is not None:
        entry = History(at.x, at.fun, errors.optimality, errors.violation)
        history = history.record(jnp.maximum(steps, 0), entry)
        log = log.record(steps, log_entry(solver, state, errors), stepped)
    review = old.review._replace(is_due=holds & (at.gradient is not None), begins=is_blank)
    return Run(state, steps, status, errors, scale, monitor, best, waited, review, history, log)
