"""Driving a solve by hand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.api import choice, inputs, running
from jaxopt_lab.api.deadline import Deadline, read_time_limit
from jaxopt_lab.api.task import Task, pose
from jaxopt_lab.core import driver
from jaxopt_lab.core.driver import Run
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.tracing import cache
from jaxopt_lab.xla import loops


class Stepper:
    """The loop of `minimize`, one pure step at a time. The arguments are those of `minimize`.

    A run is a pytree. It has `status`, `steps` and `errors`, and the solver's own flat `state`.

    Examples:
        >>> import jaxopt_lab as jl
        >>> stepper = jl.Stepper(lambda x: (x - 3) ** 2, 0.0)
        >>> run = stepper.init()
        >>> while run.status == jl.Status.RUNNING:
        ...     run = stepper.step(run)
        >>> print(f"{stepper.solution(run).x:.2f}")
        3.00
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        *,
        eq: Callable[..., Any] | None = None,
        ineq: Callable[..., Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        trainable: Any = None,
        solver: Solver | None = None,
        tol: Any = None,
        max_steps: Any = None,
        time_limit: Any = None,
        warm_start: Solution | None = None,
        has_aux: bool = False,
        key: Array | None = None,
    ) -> None:
        result = inputs.Result("fun", scalar=True, has_aux=has_aux)
        task = pose(
            fun,
            result,
            x0,
            args,
            eq=eq,
            ineq=ineq,
            lower=lower,
            upper=upper,
            tol=tol,
            trainable=trainable,
        )
        self._task, self.solver, self._max_steps = running.prepare(
            task, choice.for_minimize, solver, max_steps, warm_start
        )
        self._start = warm_start, inputs.read_key(key)
        self._time_limit = read_time_limit(time_limit)

    def init(self) -> Run:
        """The run before the first step."""
        run = _init(self.solver, self._task, self._max_steps, *self._start)
        if self._time_limit is None:
            return run
        return run._replace(deadline=Deadline.after(self._time_limit, run.state).words)

    def step(self, run: Run) -> Run:
        """The run after one more step; unchanged if it has ended."""
        new = _step(
            self.solver, self._task, self._max_steps, *self._start, run._replace(deadline=None)
        )
        return new if run.deadline is None else _timed(new._replace(deadline=run.deadline))

    def solution(self, run: Run) -> Solution:
        """Where the run stands, in the shapes of `x0` and the constraints."""
        return self._task.solution(driver.final_outcome(self._task.problem, run))


@jax.jit
def _timed(run: Run) -> Run:
    assert run.deadline is not None
    is_late = (run.status == Status.RUNNING) & Deadline(run.deadline).has_passed(run.steps)
    return run._replace(status=first_status((is_late, Status.TIME_LIMIT), (True, run.status)))


@cache.jit(static=1)
def _init(solver: Solver, task: Task, max_steps: Array, warm_start: Any, key: Any) -> Run:
    run = driver.begin(task.problem, solver, task.start(warm_start, key), max_steps)
    if run.state.iterate.pending is not None:
        run = driver.take_step(task.problem, solver, run, max_steps)
    return _reviewed(solver, task, max_steps, run, jnp.asarray(True))


@cache.jit(static=1)
def _step(solver: Solver, task: Task, max_steps: Array, warm_start: Any, key: Any, run: Run) -> Run:
    new = driver.resume(task.problem, solver, run, task.start(warm_start, key), max_steps)
    # A solver whose start is no turn of its own has taken a step by beginning anew.
    step = lambda: driver.take_step(task.problem, solver, new, max_steps)
    new = loops.when(new.steps == run.steps, step, new)
    return _reviewed(solver, task, max_steps, new, run.status == Status.RUNNING)


def _reviewed(solver: Solver, task: Task, max_steps: Array, run: Run, is_new: Array) -> Run:
    review = lambda: driver.review(task.problem, solver, run, max_steps)
    return loops.when(is_new & ~driver.is_stepping(run), review, run)
