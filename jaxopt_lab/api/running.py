"""Run a task under `jit`, with the options that all front doors share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.api import choice, effort, inputs, progress
from jaxopt_lab.api.deadline import Deadline, read_time_limit
from jaxopt_lab.api.task import Shapes, Task
from jaxopt_lab.batching.rule import lanewise
from jaxopt_lab.core import driver
from jaxopt_lab.core.driver import Outcome, Run
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.sensitivity.implicit import Derivative, Job
from jaxopt_lab.tracing import cache, fingerprint
from jaxopt_lab.tracing.layout import is_traced
from jaxopt_lab.xla import callbacks, fast_compile

Callback = Callable[[Solution], Any]
Progress = bool | Literal["log"]


@dataclass(frozen=True)
class Plan:
    """Everything about a solve that is fixed at compile time."""

    solver: Solver
    derivative: Derivative
    step_limit: int | None
    history_length: int | None
    callback: fingerprint.Callback | None
    progress: Progress


def run(
    task: Task,
    default: Callable[[Problem], Solver],
    *,
    solver: Solver | None,
    max_steps: Any,
    warm_start: Solution | None,
    derivative: Derivative,
    history: bool,
    callback: Callback | None,
    progress: Progress,
    key: Array | None,
    time_limit: Any = None,
) -> Solution:
    """Check the options and solve, with `default(problem)` if no solver is given."""
    task, solver, max_steps = prepare(task, default, solver, max_steps, warm_start)
    if not isinstance(derivative, Derivative):
        raise TypeError(f"derivative must be jl.Implicit() or jl.Unrolled(), not {derivative!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Solution, not {callback!r}.")
    if isinstance(progress, str) and progress != "log":
        raise ValueError(f'progress must be True for a bar, "log" or False, not {progress!r}.')
    progress = progress if isinstance(progress, str) else bool(progress)
    length = _history_length(task.problem, max_steps) if history else None
    rule, operand = derivative.split()
    watcher = None if callback is None else fingerprint.Callback(callback)
    plan = Plan(solver, rule, rule.step_limit(max_steps), length, watcher, progress)
    operands = (
        task,
        max_steps,
        warm_start,
        inputs.read_key(key),
        operand,
        read_time_limit(time_limit),
    )
    is_tiny = effort.prefers_fast_compile(task.problem, solver, *operands)
    solve = _solve_fast_compiled if is_tiny else _solve_well
    if not (history and jax.config.jax_debug_nans):  # type: ignore[attr-defined]
        return solve(plan, *operands)
    # A history is padded with NaN by design, so only the rest of the solution is checked.
    with jax.debug_nans(False):
        solution = solve(plan, *operands)
    _checked(replace(solution, history=None, log=None))
    return solution


def prepare(
    task: Task,
    default: Callable[[Problem], Solver],
    solver: Solver | None,
    max_steps: Any,
    warm_start: Solution | None,
) -> tuple[Task, Solver, Any]:
    """The task, the solver and the step limit, each checked and with its default filled in."""
    problem, solver = choice.settle(task.problem, solver, default)
    if warm_start is not None:
        task.check_warm_start(warm_start)
    max_steps = solver.default_max_steps(problem) if max_steps is None else max_steps
    return (
        Task(problem, task.x0, task.shapes, task.source),
        solver,
        inputs.read_max_steps(max_steps),
    )


def _history_length(problem: Problem, max_steps: Any) -> int:
    if is_traced(max_steps):
        raise TypeError("history=True needs max_steps as a Python int: it sets the arrays' length.")
    choice.require_memory(
        2 * (int(max_steps) + 1) * (problem.size + 3) * problem.dtype.itemsize,
        f"history=True with max_steps={max_steps} and {problem.size} variables",
        "Lower max_steps, or record what you need in a callback.",
    )
    return int(max_steps)


def _solve(
    plan: Plan,
    task: Task,
    max_steps: Array,
    warm_start: Solution | None,
    key: Array | None,
    operand: Any,
    time_limit: Any,
) -> Solution:
    start = task.live_start(warm_start, key)
    deadline = None if time_limit is None else Deadline.after(time_limit, (task.problem, start))
    limits = max_steps, deadline
    job = _Job(task.problem, plan.solver, start, plan.step_limit, plan, task.shapes, *limits)
    found = plan.derivative.solve(job, operand)
    if plan.progress is True:
        progress.show_end(found)
    return task.solution(found)


_checked = jax.jit(lambda solution: jax.tree.map(jnp.copy, solution))
_solve_well = cache.Cached(_solve, static=1)
_solve_fast_compiled = cache.Cached(_solve, static=1, compiler_options=fast_compile.OPTIONS)


@dataclass
class _Job(Job):
    plan: Plan
    shapes: Shapes
    max_steps: Array
    deadline: Deadline | None

    def run(self, keep_best: bool = True) -> Outcome:
        plan = self.plan
        watched = plan.progress or plan.callback is not None or self.deadline is not None
        solve = functools.partial(
            driver.solve,
            keep_best=keep_best,
            history_length=plan.history_length,
            observer=self._observe if watched else None,
        )
        problem, start = lax.stop_gradient((self.problem, self.start))
        return lanewise(solve, problem, plan.solver, start, self.max_steps)

    def _observe(self, run: Run, live: Array) -> Array:
        plan, deadline = self.plan, self.deadline
        if plan.progress == "log":
            progress.show_line(
                run.steps, driver.log_entry(plan.solver, run.state, run.errors), live
            )
        elif plan.progress:
            progress.show_step(driver.outcome(run))
        stop = plan.callback is not None and self._ask(plan.callback.function, run, live)
        is_late = deadline is not None and live & deadline.has_passed(run.steps)
        return first_status((stop, Status.STOPPED), (is_late, Status.TIME_LIMIT))

    def _ask(self, callback: Callback, run: Run, live: Array) -> Array:
        # Under vmap the loop goes on stepping lanes that have ended; those are not `live`.
        def call(solution: Solution, live: Any) -> np.ndarray:
            try:
                answer = callback(jax.tree.map(_to_numpy, solution)) if np.asarray(live) else None
            except StopIteration:
                answer = True
            # Only a true boolean stops, so that a callback such as file.write does not.
            return np.asarray(np.asarray(answer).dtype == bool and bool(np.all(answer)))

        solution = self.shapes.solution(driver.outcome(run)._replace(history=None, log=None))
        stop = jax.ShapeDtypeStruct((), bool)
        on_host = functools.partial(callbacks.pure, call, stop, vmap_method="sequential")
        return jax.jit(on_host)(solution, live)


def _to_numpy(leaf: Any) -> Any:
    return np.array(leaf)[()]
