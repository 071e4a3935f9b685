"""What the global methods share: a survey of the box, a penalty, and a local finish.

The first step samples the whole region, which gives the sizes of the objective and of each
constraint. The method then explores, and the last step polishes the best point or only tests it.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import driver, precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import eps, max_abs
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.solvers import noise_aware
from jaxopt_lab.solvers.derivative_free.calibration import Scales, calibrate
from jaxopt_lab.solvers.derivative_free.directions import Powell
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, Sample, misses
from jaxopt_lab.solvers.derivative_free.local import DerivativeFree, broadcasts, feasibility, report
from jaxopt_lab.solvers.derivative_free.oblique import Probe, probe
from jaxopt_lab.solvers.derivative_free.poll import fit_multipliers, take_poll
from jaxopt_lab.solvers.derivative_free.region import Region
from jaxopt_lab.xla import loops

# Slow enough for a population to follow the minimum of the penalty function as it moves.
_PENALTY_GROWTH = 1.3


class Penalty(NamedTuple):
    """The merit `f + Σ weights·|miss|`, which is exact once the weights exceed the multipliers."""

    weights: Array

    def of(self, problem: Problem, sample: Sample) -> Array:
        violations = jnp.abs(misses(problem, sample.constraints))
        return sample.fun + jnp.sum(self.weights * violations, axis=-1)


class Scene(NamedTuple):
    """Where a search takes place. `relief` is how much the objective typically varies there."""

    region: Region
    relief: Array
    key: Array


class Move(NamedTuple):
    """The result of one iteration.

    Attributes:
        recent: Points that show where the search now is.
        size: How far it still ranges, as a share of the region.
    """

    ledger: Ledger
    memory: Any
    recent: Sample
    size: Array
    done: Array


class State(NamedTuple):
    """`memory` is the method's own, and `steps` the number of steps taken."""

    iterate: Iterate
    ledger: Ledger
    scene: Scene
    memory: Any
    steps: Array
    size: Array
    explored: Array


@dataclass(frozen=True, kw_only=True)
class GlobalSearch(DerivativeFree):
    """The base of the random methods.

    Attributes:
        polish: The local solver that finishes from the best point, or None. It may use
            derivatives. A quarter of `max_evaluations` is kept for it.
        reach: Where a bound is absent, how many times `max(1, |x0|)` from `x0` to search.
    """

    survey_steps: ClassVar[int] = 1

    polish: Solver | None = Powell(radius=0.02)
    reach: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        is_solver = isinstance(self.polish, Solver | None)
        require(is_solver, self, "polish", "a solver such as jl.NelderMead(), or None")
        require(is_between(self.reach, 0, float("inf")), self, "reach", "positive and finite")

    @abc.abstractmethod
    def survey_size(self, problem: Problem) -> int:
        """How many points the first step looks at, the start included."""

    @abc.abstractmethod
    def begin(self, problem: Problem, ledger: Ledger, survey: Sample) -> Any:
        """The method's memory. It evaluates nothing."""

    @abc.abstractmethod
    def move(
        self, problem: Problem, ledger: Ledger, memory: Any, scene: Scene, count: Array
    ) -> Move:
        """Iteration number `count`, from zero. `scene.key` is new each time."""

    def allowance(self, problem: Problem) -> int:
        """The evaluations for exploring. Without a given budget, the finish has its own."""
        budget = self.budget(problem)
        if self.max_evaluations is None:
            return budget
        # The test of a point that is not polished takes a few evaluations for each pair of axes.
        test = 8 * (problem.size + 4) ** 2
        return budget - (budget // 4 if self.polish else min(test, budget // 4))

    def check(self, problem: Problem) -> None:
        polish = self.polish
        if polish is None:
            return
        lacks = {
            "cannot take eq or ineq": problem.n_rows and not polish.takes_constraints,
            "cannot take lower or upper": problem.has_bounds and not polish.takes_bounds,
            "needs derivatives that JAX cannot take of these functions": (
                problem.derivative_order(polish.derivative_order) < polish.derivative_order
            ),
        }
        for reason in (reason for reason, holds in lacks.items() if holds):
            raise ValueError(
                f"{type(self).__name__}: polish={type(polish).__name__}() {reason}. Leave polish "
                "out, or pass a solver that can, such as jl.NelderMead()."
            )
        polish.check(problem)

    def dense_entries(self, problem: Problem) -> int:
        own = 8 * self.survey_size(problem) * (problem.size + problem.n_rows)
        return own + (self.polish or Powell()).dense_entries(problem)

    @broadcasts
    def init(self, problem: Problem, start: Start) -> State:
        ledger = Ledger.open(problem, start.x, self.allowance(problem))
        ledger = ledger._replace(merit=Penalty(ledger.merit.weights))
        key = jax.random.key(0) if start.key is None else start.key
        one, no = jnp.ones((), problem.dtype), jnp.asarray(False)
        scene = Scene(Region.around(problem, start.x, self.reach), one, key)
        copies = lambda leaf: jnp.broadcast_to(leaf, (self.survey_size(problem), *leaf.shape))
        memory = self.begin(problem, ledger, jax.tree.map(copies, ledger.best))
        blank = problem.report(start.x, ledger.best.fun, None, 1)._replace(settled=no)
        return State(
            report(blank, ledger), ledger, scene, memory, jnp.zeros((), jnp.int32), one, no
        )

    @broadcasts
    def step(self, problem: Problem, state: State) -> State:
        first, last = state.steps == 0, state.explored
        new = loops.when(first, lambda: self._survey(problem, state), state)
        new = loops.when(~first & ~last, lambda: self._explore(problem, state), new)
        iterate = report(state.iterate, new.ledger)._replace(status=first_status())
        finish = self._test if self.polish is None else self._polish
        iterate, size = loops.when(last, lambda: finish(problem, state), (iterate, new.size))
        explored = new.explored | new.ledger.exhausted
        return new._replace(iterate=iterate, steps=state.steps + 1, size=size, explored=explored)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        """Only the last step sets `settled`, once its own tests have passed."""
        violation = max_abs(problem.violations(state.iterate.constraints))
        passed = Errors(jnp.fmin(state.size, problem.tol), jnp.zeros_like(violation), violation)
        return loops.select(state.iterate.settled, passed, Errors(state.size, violation, violation))

    def _survey(self, problem: Problem, state: State) -> State:
        points = state.scene.region.fill(_key(state), self.survey_size(problem) - 1)
        # A start at which the functions fail is only one more point that does.
        start = state.ledger.best.ranked()
        ledger, found = state.ledger._replace(best=start).sample(problem, points)
        found = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), start, found)
        worked = jnp.isfinite(found.fun)
        sizes = _spread(jnp.column_stack([found.fun, found.constraints]), worked)
        ledger = ledger._replace(merit=Penalty(sizes[0] / sizes[1:])).note(problem, found)
        return state._replace(
            ledger=ledger,
            scene=state.scene._replace(relief=sizes[0]),
            memory=self.begin(problem, ledger, found),
        )

    def _explore(self, problem: Problem, state: State) -> State:
        scene = state.scene._replace(key=_key(state))
        move = self.move(problem, state.ledger, state.memory, scene, state.steps - 1)
        ledger = move.ledger
        if problem.n_rows:
            # A row needs more weight while the search keeps to the wrong side of it.
            violations = misses(problem, move.recent.constraints)
            astray = jnp.abs(jnp.mean(jnp.sign(violations), axis=0)) > 0.8
            weights = ledger.merit.weights
            most = scene.relief / precision.half_digits(weights)
            astray &= weights * max_abs(violations, axis=0) < most
            merit = Penalty(jnp.where(astray, _PENALTY_GROWTH * weights, weights))
            ledger = ledger._replace(merit=merit).note(problem, move.recent)
        return state._replace(ledger=ledger, memory=move.memory, size=move.size, explored=move.done)

    def _left(self, state: State) -> Array:
        return min(self.max_evaluations or 2**31 - 1, 2**31 - 1) - state.ledger.spent

    def _polish(self, problem: Problem, state: State) -> tuple[Iterate, Array]:
        assert self.polish is not None
        problem, polish = noise_aware.adapt(problem, self.polish)
        left = self._left(state)

        def solve() -> tuple[Iterate, Array]:
            steps = min(polish.default_max_steps(problem), 2**31 - 1)
            run = driver.begin(problem, polish, Start(state.iterate.x, None, _key(state)), steps)
            if isinstance(polish, DerivativeFree):
                first: Any = run.state
                own = first.ledger
                own = own._replace(budget=jnp.minimum(own.budget, left))
                run = run._replace(state=first._replace(ledger=own))
            has_budget = lambda run: driver.outcome(run).evaluations < left

            def take_round(run: driver.Run) -> driver.Run:
                going = lambda run: driver.is_stepping(run) & has_budget(run)
                turn = lambda run: driver.advance(problem, polish, run, steps)
                return driver.review(problem, polish, loops.while_loop(going, turn, run))

            is_open = lambda run: (run.status == Status.RUNNING) & has_budget(run)
            found = driver.outcome(loops.while_loop(is_open, take_round, run))
            polished = state.iterate._replace(
                x=found.x,
                fun=found.fun,
                constraints=found.constraints,
                multipliers=found.multipliers,
            )
            broke = found.status == Status.NON_FINITE
            iterate, size = loops.select(
                broke, (state.iterate, state.size), (polished, found.optimality)
            )
            passed = found.status == Status.CONVERGED
            status = first_status(
                (passed | broke, Status.STALLED),
                (found.status == Status.RUNNING, Status.MAX_STEPS),
                (True, found.status),
            )
            spent = state.ledger.spent + found.evaluations
            return iterate._replace(evaluations=spent, status=status, settled=passed), size

        spent = state.iterate._replace(status=first_status((True, Status.MAX_STEPS)))
        return loops.when(left > 0, solve, (spent, state.size))

    def _test(self, problem: Problem, state: State) -> tuple[Iterate, Array]:
        """Poll the neighbours of the best point, as the local methods do at their end."""
        tol = jnp.maximum(problem.tol, eps(problem.tol))
        budget = state.ledger.spent + self._left(state)
        ledger = state.ledger._replace(budget=budget, exhausted=jnp.asarray(False))
        reach = jnp.maximum(precision.central_step(tol), 2 * tol)
        ledger, scales = calibrate(problem, ledger, reach, Scales.blank(ledger.best.x))
        centre = ledger.best
        stayed = jnp.all(jnp.abs(centre.x - state.ledger.best.x) <= reach * scales.search)
        ledger, poll = take_poll(problem, ledger._replace(typical=scales.search), reach)
        touching = centre.constraints <= 10 * tol * poll.sizes[1:]
        rows = fit_multipliers(problem, poll, jnp.zeros_like(centre.constraints), touching)
        ledger = ledger._replace(best=centre)
        iterate = report(state.iterate, ledger)._replace(
            multipliers=poll.multipliers(problem, rows), row_norms=poll.row_norms(problem)
        )
        passed = poll.is_stationary(rows, jnp.sqrt(tol)) & poll.complete & ~poll.beaten
        passed &= stayed & (feasibility(problem, iterate, poll.row_terms)[0] <= tol)
        between = lambda: probe(problem, ledger, scales, reach, state.steps)
        after, passed, descended = loops.when(passed, between, Probe.skipped(ledger))
        iterate = report(iterate, after._replace(best=loops.select(descended, after.best, centre)))
        ran_out = ~passed & (state.ledger.exhausted | after.exhausted)
        status = first_status((ran_out, Status.MAX_STEPS), (True, Status.STALLED))
        return iterate._replace(status=status, settled=passed), state.size


def _key(state: State) -> Array:
    return jax.random.fold_in(state.scene.key, state.steps)


def _spread(table: Array, worked: Array) -> Array:
    """For each column the range of its middle half, which a few huge values do not spoil."""
    ordered = jnp.sort(jnp.where(worked[:, None], table, jnp.inf), axis=0)
    last = jnp.sum(worked) - 1
    middle, whole = ordered[last - last // 4] - ordered[last // 4], ordered[last] - ordered[0]
    return jnp.where(middle > 0, middle, jnp.where(whole > 0, whole, 1.0))
