"""The one loop that runs every solver and decides how a solve ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
    """Run `solver` to the end. Without `keep_best` a failure returns the last point."""
    run = begin(problem, solver, start, max_steps, history_length)
    run = loops.while_loop(
        lambda run: run.status == Status.RUNNING,
        lambda run: advance(problem, solver, run, max_steps, observer),
        run,
    )
    run = review_stall(problem, solver, run)
    return final_outcome(problem, run if keep_best else run._replace(best=None))


def begin(
    problem: Problem,
    solver: Solver,
    start: Start,
    max_steps: Any,
    history_length: int | None = None,
) -> Run:
    """Evaluate the start, moved into the box, and judge it; or leave both to the first turn."""
    state = _first_state(problem, solver, start._replace(x=problem.clip(start.x)))
    at, count = state.iterate, jnp.zeros((), jnp.int32)
    history = None if history_length is None else History.empty(history_length, at.x)
    unknown = Errors(*[jnp.full_like(at.fun, jnp.inf)] * 3)
    best = None if solver.is_monotone else Best.of(at, unknown)
    log = None if history_length is None else Log.empty(history_length, at.x)
    seen = Scale.blank(at), Monitor.blank(at), best
    run = Run(state, count - 1, first_status(), unknown, *seen, count, history, log)
    if at.pending is None:
        run = _judge(problem, solver, run, state, max_steps)
    if not problem.has_bounds:
        return run
    overlap = jnp.max(jnp.where(problem.lower > problem.upper, problem.lower - problem.upper, 0.0))
    crossed = run._replace(
        steps=count,
        status=first_status((True, Status.INFEASIBLE)),
        errors=run.errors._replace(violation=overlap),
        best=None if best is None else Best.of(at, unknown._replace(violation=overlap)),
    )
    return loops.select(overlap > 0, crossed, run)


def advance(
    problem: Problem, solver: Solver, run: Run, max_steps: Any, observer: Observer | None = None
) -> Run:
    """Take one turn, which is a step unless the iterate is pending, and judge the iterate."""
    new = _judge(problem, solver, run, solver.step(problem, run.state), max_steps)
    if observer is None:
        return new
    stepped = (run.status == Status.RUNNING) & (new.steps > jnp.maximum(run.steps, 0))
    wish = observer(new, stepped)
    return new._replace(status=jnp.where(new.status == Status.RUNNING, wish, new.status))


def take_step(problem: Problem, solver: Solver, run: Run, max_steps: Any) -> Run:
    """As many turns as make one step."""
    going = lambda now: (now.status == Status.RUNNING) & (now.steps == run.steps)
    return loops.while_loop(going, lambda now: advance(problem, solver, now, max_steps), run)


def review_stall(problem: Problem, solver: Solver, run: Run) -> Run:
    """Turn a stall into a success if noise is all that stands in the way."""
    at_floor = loops.when(
        (run.status == Status.STALLED) & run.state.iterate.settled,
        lambda: jnp.asarray(solver.at_rounding_floor(problem, run.state, run.scale)),
        jnp.asarray(False),
    )
    return run._replace(status=first_status((at_floor, Status.CONVERGED), (True, run.status)))


def outcome(run: Run) -> Outcome:
    """Where the run stands; after a failure, at the best point that it has seen."""
    at, status = run.state.iterate, run.status
    point = Best.of(at, run.errors)
    if run.best is not None:
        gave_up = (status == Status.MAX_STEPS) | (status == Status.STALLED)
        gave_up |= (status == Status.INFEASIBLE) | (status == Status.TIME_LIMIT)
        point = loops.select(gave_up, run.best, point)
    return Outcome(
        x=point.x,
        fun=point.fun,
        multipliers=point.multipliers,
        constraints=point.constraints,
        status=status,
        optimality=point.errors.optimality,
        violation=point.errors.violation,
        steps=run.steps,
        evaluations=at.evaluations,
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
    return all_finite(at.x, at.fun, at.constraints)


def _judge(problem: Problem, solver: Solver, old: Run, state: State, max_steps: Any) -> Run:
    """The run with the solver's new state in it."""
    at, before = state.iterate, old.state.iterate
    stepped = jnp.asarray(True) if at.pending is None else ~at.pending
    steps = old.steps + stepped.astype(jnp.int32)
    resting = (at.status == Status.STALLED) | old.monitor.has_stalled(solver.patience, after=1)
    scale = old.scale.after_step(problem, before, at)._replace(resting=resting)
    errors = solver.measure(problem, state, scale)
    monitor = loops.select(stepped, old.monitor.after_step(before, at, errors, scale), old.monitor)
    best = None if old.best is None else old.best.after(problem, at, errors, steps >= 0)
    seen_feasible = best is not None and best.errors.infeasibility <= problem.tol
    finite = _has_values(at) & (at.gradient is None or all_finite(at.stationarity))
    waited = jnp.where(stepped, 0, old.waited + 1)
    status = first_status(
        (waited > _MOST_TURNS, Status.STALLED),
        (steps < 0, Status.RUNNING),
        (~finite & (steps >= solver.survey_steps), Status.NON_FINITE),
        ((errors.worst <= problem.tol) & at.settled & finite, Status.CONVERGED),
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
    return Run(state, steps, status, errors, scale, monitor, best, waited, history, log)
