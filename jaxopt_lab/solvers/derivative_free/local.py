"""What the local methods share: rounds of search, each ended by a poll of the neighbours.

A method only has to lower a merit function until its steps are small. The poll then updates the
multipliers and the penalty (Lewis and Torczon, 2002), and the method starts afresh. Success needs
a fresh search that comes back to where it began, and a poll that finds nothing better, along the
axes or between them.
"""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, is_count, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import eps, extent, max_abs, tiny
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.solvers.derivative_free.calibration import Scales, calibrate
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, Merit, misses
from jaxopt_lab.solvers.derivative_free.oblique import Probe, probe
from jaxopt_lab.solvers.derivative_free.poll import Poll, fit_multipliers, take_poll
from jaxopt_lab.xla import loops

# How far a round may stray from the feasible set, in sizes of each row.
_FUNNEL = 10.0
# Scales within this factor of each other count as the same.
_SAME_SCALE = 4.0
# A search starts afresh once a variable is this many times its scale.
_OUTGROWN = 100.0

Method = TypeVar("Method", bound=Callable[..., Any])


def broadcasts(method: Method) -> Method:
    """These methods treat one point and a stack of points alike, whatever JAX is set to allow.

    The user's functions have been traced before, under the user's own setting.
    """

    @functools.wraps(method)
    def allowed(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return method(*args, **kwargs)

    return cast(Method, allowed)


class Round(NamedTuple):
    """One search with a fixed merit function.

    Attributes:
        origin: The best point when it began.
        target: The size of step at which it ends.
        penalty: The weight of the constraints, relative to `steepness`, the objective's slope.
        scales: The variable scales as calibrated when it began.
        gaps: How far each row was from its proper value when it began.
        balance: The weights at which each row counts as much as the objective.
        futile: How many rounds in a row have made no progress.
        row_terms: The magnitude of each row's terms when it began.
    """

    number: Array
    origin: Array
    target: Array
    penalty: Array
    steepness: Array
    gaps: Array
    futile: Array
    row_terms: Array
    balance: Array
    scales: Scales


class State(NamedTuple):
    """`memory` is the method's own. Its `size` is the present length of step, in units."""

    iterate: Iterate
    ledger: Ledger
    round: Round
    memory: Any


@dataclass(frozen=True, kw_only=True)
class DerivativeFree(Solver):
    """The base of the methods that use values alone.

    Attributes:
        max_evaluations: The budget, which is never exceeded. None allows some thousands of
            evaluations for each variable.
    """

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    # The best point often stays the same for many steps.
    patience: ClassVar[int | None] = None
    evaluations_per_variable: ClassVar[int] = 3000

    max_evaluations: int | None = None

    def __post_init__(self) -> None:
        valid = self.max_evaluations is None or is_count(self.max_evaluations)
        require(valid, self, "max_evaluations", "a whole number, one or more, or None")

    @property
    def derivative_order(self) -> int:
        return 0

    def budget(self, problem: Problem) -> int:
        usual = self.evaluations_per_variable * (problem.size + 1) * (2 if problem.n_rows else 1)
        return self.max_evaluations or usual

    def default_max_steps(self, problem: Problem) -> int:
        return self.budget(problem)


@dataclass(frozen=True, kw_only=True)
class LocalSearch(DerivativeFree):
    """The base of the local methods.

    Attributes:
        radius: The length of the first steps, as a fraction of each variable's size, which is
            `|x|`, or one at zero, or the width of its box if that is less.
    """

    #: How far below `tol` the steps must fall. Methods that zigzag stop early in a valley.
    fineness: ClassVar[float] = 1.0
    #: Whether the method meets constraints by lowering the ledger's merit function.
    uses_merit: ClassVar[bool] = True

    radius: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        require(is_between(self.radius, 0, float("inf")), self, "radius", "positive and finite")

    @abc.abstractmethod
    def begin(self, problem: Problem, ledger: Ledger, radius: Array) -> Any:
        """The memory of a search from the best point. It evaluates nothing."""

    @abc.abstractmethod
    def move(
        self, problem: Problem, ledger: Ledger, memory: Any, target: Array
    ) -> tuple[Ledger, Any]:
        """One iteration, in a round that ends when `memory.size` is at most `target`."""

    def carry_over(self, old: Any, new: Any) -> Any:
        """The memory `new` of the next round, with whatever is worth keeping from the last."""
        return new

    def allow_for(self, memory: Any, noise: Array) -> Any:
        """`memory`, told the standard deviation of the objective's noise."""
        return memory

    def gives_up(self, memory: Any) -> Array | bool:
        """Whether the method knows that noise hides any further progress."""
        return False

    def dense_entries(self, problem: Problem) -> int:
        return 16 * problem.size * (problem.size + problem.n_rows) + 2 * problem.n_rows**2

    @broadcasts
    def init(self, problem: Problem, start: Start) -> State:
        ledger = Ledger.open(problem, start.x, self.budget(problem))
        if start.multipliers is not None:
            merit = ledger.merit._replace(multipliers=start.multipliers.rows)
            ledger = ledger._replace(merit=merit)
        zero, never = jnp.zeros((), problem.dtype), jnp.zeros((), jnp.int32)
        fine = self._resolution(problem, ledger)
        first = Round(
            number=never,
            origin=start.x,
            target=jnp.maximum(fine, self.radius / 10) if self._penalises(problem) else fine,
            penalty=zero + 10,
            steepness=zero,
            gaps=ledger.merit.limits,
            futile=never,
            balance=ledger.merit.weights,
            row_terms=jnp.ones_like(ledger.merit.limits),
            scales=Scales.blank(start.x),
        )
        blank = problem.report(start.x, ledger.best.fun, None, 1)
        iterate = report(blank._replace(settled=jnp.asarray(False)), ledger)
        return State(iterate, ledger, first, self.begin(problem, ledger, zero + self.radius))

    @broadcasts
    def step(self, problem: Problem, state: State) -> State:
        target = state.round.target
        search = lambda: self.move(problem, state.ledger, state.memory, target)
        # A merit function needs the sizes of its terms, so its first step is only a poll.
        sizing = self._penalises(problem) & (state.round.number == 0)
        if self._penalises(problem):
            ledger, memory = loops.when(~sizing, search, (state.ledger, state.memory))
        else:
            ledger, memory = search()
        outgrown = jnp.any(ledger.scales(problem, ledger.best.x) > _OUTGROWN * ledger.typical)
        ledger, memory = loops.when(
            outgrown, lambda: self._rescale(problem, ledger), (ledger, memory)
        )
        verdict = first_status((self.gives_up(memory), Status.STALLED))
        moved = State(report(state.iterate, ledger, verdict), ledger, state.round, memory)
        due = (sizing | (memory.size <= target)) & ~ledger.exhausted
        return loops.when(due, lambda: self._review(problem, moved, sizing), moved)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        """The length of step stands for optimality; `settled` carries the poll's verdict."""
        size = jnp.maximum(state.memory.size - 2 * _floor(problem, state.ledger), 0.0)
        return Errors(size, *feasibility(problem, state.iterate, state.round.row_terms))

    def _penalises(self, problem: Problem) -> bool:
        return self.uses_merit and problem.n_rows > 0

    def _resolution(self, problem: Problem, ledger: Ledger) -> Array:
        return jnp.maximum(self.fineness * problem.tol, _floor(problem, ledger))

    def _rescale(self, problem: Problem, ledger: Ledger) -> tuple[Ledger, Any]:
        """A fresh search on the scales that the variables have grown to."""
        ledger = ledger._replace(typical=ledger.scales(problem, ledger.best.x))
        return ledger, self.begin(problem, ledger, jnp.asarray(self.radius, problem.dtype))

    def _review(self, problem: Problem, state: State, sizing: Array) -> State:
        """End a round: poll, judge the point, and set up the next round."""
        old, tol = state.round, problem.tol
        reach = jnp.maximum(precision.central_step(tol), jnp.minimum(2 * old.target, self.radius))
        ledger, scales = _calibrate(problem, state, reach, sizing)
        # The merit that chose a neighbour at the very start had no sizes yet.
        centre = loops.select(sizing, state.ledger.best, ledger.best)
        ledger = ledger._replace(best=centre, typical=scales.search)
        unit, floor = ledger.scales(problem, centre.x), _floor(problem, ledger)
        # Steps that were small on the old scales need not be small on the new ones.
        shrinkage = state.ledger.scales(problem, state.ledger.best.x) / unit
        too_coarse = jnp.any(shrinkage > _SAME_SCALE)
        rescaled = too_coarse | jnp.any(shrinkage < 1 / _SAME_SCALE)
        ledger, poll = take_poll(problem, ledger, reach)
        near = 10 * jnp.maximum(tol, floor) * poll.sizes[1:]
        guess = ledger.merit.estimate(problem, centre.constraints)
        rows = fit_multipliers(problem, poll, guess, centre.constraints <= near)
        rows = jnp.where(sizing, ledger.merit.multipliers, rows)
        gaps = jnp.abs(jnp.where(rows > 0, centre.constraints, misses(problem, centre.constraints)))
        iterate = state.iterate._replace(
            multipliers=poll.multipliers(problem, rows),
            row_norms=poll.row_norms(problem),
        )

        resolution = self._resolution(problem, ledger)
        fine = ~sizing & (old.target <= resolution + floor)
        travel = max_abs((centre.x - old.origin) / unit)
        feasible = (feasibility(problem, iterate, poll.row_terms)[0] <= tol) & jnp.all(gaps <= near)
        stationary = poll.is_stationary(rows, jnp.sqrt(jnp.maximum(tol, eps(tol))))
        # The search between the axes is costly, so it waits for a fresh search to have ended.
        at_end = ((travel <= 3 * reach) | (old.number > 0)) & ~too_coarse
        at_end &= fine & feasible & (poll.noise == 0)
        start = ledger._replace(best=loops.select(poll.beaten, ledger.best, centre))
        between = lambda: probe(problem, start, scales, reach, old.number)
        ledger, is_lowest, descended = loops.when(at_end, between, Probe.skipped(ledger))
        passed = is_lowest & ~too_coarse & (travel <= reach)
        passed &= stationary & poll.complete & ~poll.beaten
        travel = jnp.where(descended, max_abs((ledger.best.x - old.origin) / unit), travel)

        gap, last_gap = (max_abs(each / poll.row_sizes) for each in (gaps, old.gaps))
        stuck = ~feasible & (gap > 0.9 * last_gap)
        violated = max_abs(misses(problem, centre.constraints) / poll.row_sizes) > jnp.sqrt(tol)
        idle = fine & (travel <= 3 * reach) & (feasible | stuck)
        futile = jnp.where(idle | (stuck & violated), old.futile + 1, 0)
        # A probe that went downhill is progress, however short its way.
        futile = jnp.where(descended, jnp.minimum(futile, old.futile), futile)
        gives_up = futile >= (8 if self._penalises(problem) else 4)
        verdict = first_status((gives_up & violated, Status.INFEASIBLE), (gives_up, Status.STALLED))

        # Only feasibility can need steps below the tolerance: it is judged in the rows' own units.
        lowest = jnp.where(fine & ~feasible, floor, jnp.minimum(old.target, resolution))
        new = Round(
            number=old.number + 1,
            origin=centre.x,
            target=jnp.where(sizing, old.target, jnp.maximum(old.target / 30, lowest)),
            penalty=jnp.minimum(
                jnp.where(~feasible & (gap > last_gap / 4), 10, 1) * old.penalty, 1 / eps(tol)
            ),
            steepness=jnp.maximum(poll.sizes[0], old.steepness / 10),
            gaps=jnp.where(sizing, jnp.inf, gaps),
            futile=futile,
            row_terms=poll.row_terms,
            balance=(poll.sizes[0] + jnp.abs(centre.fun)) / poll.row_sizes**2,
            scales=scales,
        )
        ledger = ledger._replace(merit=_merit(new, poll, rows))
        ledger = ledger._replace(best=loops.select(passed | sizing, centre, ledger.best))
        radius = jnp.minimum(jnp.maximum(travel, 10 * reach), self.radius)
        noisy = poll.noise > 0
        fresh = self.begin(
            problem, ledger, jnp.where(sizing | noisy | rescaled, self.radius, radius)
        )
        restarts = poll.beaten | noisy | descended | rescaled
        memory = loops.select(restarts, fresh, self.carry_over(state.memory, fresh))
        memory = self.allow_for(memory, poll.noise)
        iterate = loops.select(ledger.exhausted, state.iterate, iterate._replace(settled=passed))
        return State(
            report(iterate, ledger, verdict),
            ledger,
            new,
            loops.select(passed, state.memory, memory),
        )


def _calibrate(
    problem: Problem, state: State, reach: Array, sizing: Array
) -> tuple[Ledger, Scales]:
    if not problem.n_rows:
        return calibrate(problem, state.ledger, reach, state.round.scales)
    # The first poll sizes all rows, so there the scales must also feel those that are inactive.
    merit, ones = state.ledger.merit, jnp.ones(problem.n_rows, reach.dtype)
    linear = Merit(ones, tiny(ones) * ones, merit.limits)
    # The rows' weights come from the scales, which a growing penalty would shrink without end.
    balanced = merit._replace(weights=jnp.clip(state.round.balance, tiny(ones), merit.weights))
    start = state.ledger._replace(merit=loops.select(sizing, linear, balanced))
    # The merit changes from round to round, so no scales are known.
    ledger, scales = calibrate(problem, start, reach, Scales.blank(start.best.x), False)
    found, ledger = ledger.best, ledger._replace(merit=merit, best=start.best)
    return ledger.note(problem, jax.tree.map(lambda leaf: leaf[None], found)), scales


def report(iterate: Iterate, ledger: Ledger, verdict: Array | Status = Status.RUNNING) -> Iterate:
    """`iterate`, moved to the ledger's best point."""
    return iterate._replace(
        x=ledger.best.x,
        fun=ledger.best.fun,
        constraints=ledger.best.constraints,
        evaluations=ledger.spent,
        status=first_status((ledger.exhausted, Status.MAX_STEPS), (True, verdict)),
    )


def feasibility(
    problem: Problem, iterate: Iterate, terms: Array | None = None
) -> tuple[Array, Array]:
    """The largest violation beyond rounding, relative for small rows; and as it stands.

    `terms` is the magnitude of each row's terms. Without it, a bound from the row norms is used.
    """
    violations = problem.violations(iterate.constraints)
    terms = iterate.row_norms * extent(iterate.x) if terms is None else terms
    beyond = jnp.maximum(violations - 8 * precision.rounding(terms) * terms, 0.0)
    sizes = jnp.clip(terms, tiny(terms), 1.0)
    return max_abs(beyond / sizes), max_abs(violations)


def _floor(problem: Problem, ledger: Ledger) -> Array:
    """The shortest step, in units, that rounding leaves meaningful."""
    x = ledger.best.x
    return 2 * precision.rounding(x) * extent(x / ledger.scales(problem, x))


def _merit(round_: Round, poll: Poll, rows: Array) -> Merit:
    steepness = jnp.where(round_.steepness > 0, round_.steepness, 1.0)
    return Merit(rows, round_.penalty * steepness / poll.row_sizes**2, _FUNNEL * poll.row_sizes)
