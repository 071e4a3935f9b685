"""Minimisation in one variable from values alone: find a bracket, then narrow it.

Brent, Algorithms for Minimization without Derivatives, 1973, chapter 5.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.core.variable_scales import (
    scale_floor,
    starting_scales,
    variable_scales,
)
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.xla import loops

__all__ = ["Brent", "GoldenSection"]

_SECTION = (3 - 5**0.5) / 2
# How fast strides grow while the function does not change.
_PLATEAU_GROWTH = 30.0


class End(NamedTuple):
    """One end of the bracket: a point no lower than the best, or a bound that was not `seen`."""

    x: Array
    fun: Array
    seen: Array


class State(NamedTuple):
    """`points` and `values` are the three best so far; `moves` the last two, newest first.

    Attributes:
        typical: The scale of the start, and `floor` the least scale.
        plateau: How far down and up the strides have gone without a change of the function.
    """

    iterate: Iterate
    low: End
    high: End
    points: Array
    values: Array
    moves: Array
    typical: Array
    floor: Array
    plateau: Array


@dataclass(frozen=True)
class GoldenSection(Solver):
    """Golden-section search: every evaluation shrinks the bracket by 0.618, whatever the function.

    On a side without a bound it first strides downhill until the function rises. Success means
    that the nearest points on both sides are no lower, and at most `tol·|x|` away or level with
    the best to rounding.

    Attributes:
        stride: The first such stride, whose sign says where to look first. None: a tenth of
            `|x0|`, or of one if `x0` is zero.
    """

    takes_bounds: ClassVar[bool] = True
    # The best point often stays while the bracket narrows.
    patience: ClassVar[int | None] = None

    stride: float | None = None

    def __post_init__(self) -> None:
        valid = self.stride is None or (is_between(self.stride, -jnp.inf, jnp.inf) and self.stride)
        require(bool(valid), self, "stride", "None or a number other than zero")

    @property
    def derivative_order(self) -> int:
        return 0

    def check(self, problem: Problem) -> None:
        if problem.size != 1:
            raise ValueError(
                f"solver={type(self).__name__}() takes one variable, not {problem.size}. Use "
                "jl.Powell(), or leave solver out."
            )

    def init(self, problem: Problem, start: Start) -> State:
        x, fun = start.x[0], problem.value(start.x)
        low, high = (End(b[0], fun, jnp.asarray(False)) for b in (problem.lower, problem.upper))
        values = jnp.where(jnp.arange(3) == 0, fun, jnp.inf)
        blank, moves = problem.report(start.x, fun, None, 0), jnp.zeros(2, x.dtype)
        scales = starting_scales(problem, start.x)[0], scale_floor(problem, start.x)[0]
        state = State(blank, low, high, jnp.full(3, x), values, moves, *scales, moves)
        return _judged(problem, state)

    def step(self, problem: Problem, state: State) -> State:
        best, lowest = state.points[0], state.values[0]
        x, remembered = self._next_point(problem, state)
        fun = problem.value(x[None])
        fun = jnp.where(jnp.isfinite(fun), fun, jnp.inf)
        better, seen = fun < lowest, jnp.asarray(True)
        # Zero wins a tie, since it ends a search that relative steps would go on with. If it was
        # a mere step away, the tie says nothing about either side.
        unchanged = jnp.abs(fun - lowest) <= precision.noise(x) * jnp.abs(lowest)
        room = jnp.where(x > best, best - state.low.x, state.high.x - best)
        rounds_off = (x == 0) & unchanged & (jnp.abs(best) < precision.secant_step(x) * room)
        better |= rounds_off | ((x == 0) & (fun == lowest))
        loser = loops.select(better, End(best, lowest, seen), End(x, fun, seen))
        is_low = better == (x > best)
        low, high = loops.select(is_low, (loser, state.high), (state.low, loser))
        low, high = loops.select(rounds_off, (state.low, state.high), (low, high))
        rank = jnp.where(better, 0, jnp.sum(state.values <= fun))
        points, values = _insert(state.points, x, rank), _insert(state.values, fun, rank)
        moves = jnp.stack([jnp.abs(x - best), remembered])
        new = state._replace(low=low, high=high, points=points, values=values, moves=moves)
        # A stride that changes nothing was too short for the variable's units, and closes no side.
        is_open = jnp.isinf(jnp.where(x > best, state.high.x, state.low.x))
        side = jnp.stack([x < best, x > best])
        plateau = jnp.where(side, moves[0], state.plateau)
        # Beyond the range of scales the plateau is taken for a true one.
        ends = side & (moves[0] >= precision.scale_range(x))
        low = loops.select(ends[0], End(best, lowest, seen), state.low)
        high = loops.select(ends[1], End(best, lowest, seen), state.high)
        level = state._replace(low=low, high=high, plateau=plateau)
        return _judged(problem, loops.select(is_open & unchanged, level, new))

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        zero = jnp.zeros((), problem.dtype)
        return Errors(_width(problem, state), zero, zero)

    def interpolate(self, state: State, least: Array) -> Array:
        """A point to try instead of the section, at least `least` from the best; else NaN."""
        return jnp.full_like(least, jnp.nan)

    def _next_point(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """Where to evaluate, and the length that counts as the move before this one."""
        best, low, high = state.points[0], state.low, state.high
        below, above = best - low.x, high.x - best
        wider = jnp.where(above >= below, above, -below)
        scale = _scale(problem, best, state.floor)
        least = jnp.maximum(problem.tol * scale / 2, precision.rounding(best) * jnp.abs(best))
        # Next to zero, a step relative to `x` would be lost in the rounding of the function.
        shortest = precision.secant_step(best) * (jnp.abs(wider) - 10 * jnp.abs(best))
        least = jnp.maximum(least, shortest)
        guess = self.interpolate(state, least)
        # Sections would approach zero, or the bound next to it, for hundreds of steps. So try
        # that point, and if it is the best, shrink the bracket by orders of magnitude.
        origin = problem.clip(jnp.zeros_like(best, shape=1))[0]
        leaps = (best == origin) & (shortest > 0)
        section = jnp.where(leaps, jnp.sign(wider) * least, _SECTION * wider)
        inside = jnp.where(jnp.isnan(guess), best + section, guess)
        untried = ((low.x < origin) | ((low.x == origin) & ~low.seen)) & (best != origin)
        untried &= (high.x > origin) | ((high.x == origin) & ~high.seen)
        is_near = jnp.abs(wider) <= precision.secant_step(best) * state.typical
        is_near |= jnp.abs(best) <= problem.tol * jnp.minimum(below, above)
        inside = jnp.where(untried & is_near, origin, inside)
        # A minimum on a bound must be exactly there, to have a multiplier and a derivative.
        narrow = _width(problem, state) <= problem.tol
        inside = jnp.where(narrow, jnp.where(low.seen, high.x, low.x), inside)

        first = state.typical / 10 if self.stride is None else self.stride
        stride = jnp.where(state.moves[0] > 0, state.moves[0] / _SECTION, jnp.abs(first))
        down, up = state.plateau
        both_open = jnp.isinf(below) & jnp.isinf(above)
        way = jnp.where(
            both_open, jnp.sign(jnp.where(up == down, first, down - up)), jnp.sign(wider)
        )
        stride = jnp.maximum(stride, _PLATEAU_GROWTH * jnp.where(way > 0, up, down))
        x = jnp.where(jnp.isinf(wider), best + way * stride, inside)
        return jnp.clip(x, low.x, high.x), jnp.where(
            jnp.isnan(guess), jnp.abs(wider), state.moves[0]
        )


@dataclass(frozen=True)
class Brent(GoldenSection):
    """Brent's method: the minimum of the parabola through the three best points.

    Where parabolas stop making quick progress it takes a golden section. It is the default of
    `jl.minimize_scalar`.
    """

    def interpolate(self, state: State, least: Array) -> Array:
        points, values, low, high = state.points, state.values, state.low, state.high
        best = points[0]
        chords = (values[1:] - values[0]) / (points[1:] - best)
        bend = (chords[0] - chords[1]) / (points[1] - points[2])
        vertex = (best + points[1] - chords[0] / bend) / 2
        vertex = jnp.where(bend > 0, vertex, -jnp.sign(chords[0]) * jnp.inf)
        vertex = jnp.where(jnp.isfinite(bend), jnp.clip(vertex, low.x, high.x), jnp.nan)
        to_bound = ((vertex == low.x) & ~low.seen) | ((vertex == high.x) & ~high.seen)
        move = jnp.abs(vertex - best)
        inside = ((low.x < vertex) & (vertex < high.x)) | (move == 0)
        # Next to a point already seen nothing is learnt, so close in on the wider side instead.
        crowded = (move < least) | (jnp.minimum(vertex - low.x, high.x - vertex) < least)
        nudged = best + jnp.where(high.x - best >= best - low.x, least, -least)
        quick = inside & (move < state.moves[1] / 2) & (state.moves[1] > 1.5 * least)
        guess = jnp.where(quick, jnp.where(crowded, nudged, vertex), jnp.nan)
        return jnp.where(to_bound & (move > 0), vertex, guess)


def _scale(problem: Problem, x: Array, typical: Array) -> Array:
    return variable_scales(problem, x[None], typical)[0]


def _width(problem: Problem, state: State) -> Array:
    """How far the minimum can be from the best point, relatively and beyond rounding."""
    best, low, high = state.points[0], state.low, state.high
    excess = jnp.maximum(best - low.x, high.x - best) - 2 * precision.rounding(best) * jnp.abs(best)
    # Once the function is level over the bracket, narrowing it tells nothing more.
    rise = jnp.maximum(low.fun, high.fun) - state.values[0]
    level = low.seen & high.seen & (rise <= precision.rounding(best) * jnp.abs(state.values[0]))
    typical = jnp.where(level, jnp.minimum(state.typical, 1.0), state.floor)
    return jnp.where(excess > 0, excess / _scale(problem, best, typical), 0.0)


def _judged(problem: Problem, state: State) -> State:
    """`state` with the iterate of its best point, after one more evaluation."""
    x, fun = state.points[:1], state.values[0]
    low, high = (end._replace(seen=end.seen | (end.x == x[0])) for end in (state.low, state.high))
    closed = low.seen & high.seen
    # Against a wall of NaN the function may well be falling still.
    walled = ~(jnp.isfinite(low.fun) & jnp.isfinite(high.fun))
    stalled = closed & walled & (_width(problem, state) <= problem.tol)

    def pressure(bound: Array, inner: End) -> Array:
        slope = (inner.fun - fun) / jnp.abs(inner.x - x)
        return jnp.where((x == bound) & jnp.isfinite(slope) & inner.seen, slope, 0.0)

    at = problem.report(x, fun, None, state.iterate.evaluations + 1)
    pressures = {"lower": pressure(problem.lower, high), "upper": pressure(problem.upper, low)}
    at = at._replace(
        multipliers=at.multipliers._replace(**pressures),
        settled=closed & ~walled,
        status=first_status((stalled, Status.STALLED)),
    )
    return state._replace(iterate=at, low=low, high=high)


def _insert(ranked: Array, new: Array, rank: Array) -> Array:
    places = jnp.arange(ranked.size)
    return jnp.where(places < rank, ranked, jnp.where(places == rank, new, jnp.roll(ranked, 1)))
