"""Minimisation in one variable from values alone: find a bracket, then narrow it.

Brent, Algorithms for Minimization without Derivatives, 1973, chapter 5.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import eps
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.xla import loops

__all__ = ["Brent", "GoldenSection"]

_SECTION = (3 - 5**0.5) / 2


class End(NamedTuple):
    """One end of the bracket: a point no lower than the best, or a bound that was not `seen`."""

    x: Array
    fun: Array
    seen: Array


class State(NamedTuple):
    """`points` and `values` are the three best so far; `moves` the last two, newest first."""

    iterate: Iterate
    low: End
    high: End
    points: Array
    values: Array
    moves: Array


@dataclass(frozen=True)
class GoldenSection(Solver):
    """Golden-section search: every evaluation shrinks the bracket by 0.618, whatever the function.

    On a side without a bound it first strides downhill until the function rises. Success means
    that the nearest points on both sides, at most `tol·max(1, |x|)` away, are no lower.

    Attributes:
        stride: The first such stride, whose sign says where to look first. None: a tenth of
            `max(1, |x0|)`.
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
        return _judged(problem, State(blank, low, high, jnp.full(3, x), values, moves))

    def step(self, problem: Problem, state: State) -> State:
        best, lowest = state.points[0], state.values[0]
        x, remembered = self._next_point(problem, state)
        fun = problem.value(x[None])
        fun = jnp.where(jnp.isfinite(fun), fun, jnp.inf)
        better, seen = fun < lowest, jnp.asarray(True)
        loser = loops.select(better, End(best, lowest, seen), End(x, fun, seen))
        is_low = better == (x > best)
        low, high = loops.select(is_low, (loser, state.high), (state.low, loser))
        rank = jnp.sum(state.values <= fun)
        points, values = _insert(state.points, x, rank), _insert(state.values, fun, rank)
        moves = jnp.stack([jnp.abs(x - best), remembered])
        return _judged(problem, State(state.iterate, low, high, points, values, moves))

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
        least = jnp.maximum(problem.tol * _unit(problem, best) / 2, 2 * eps(best) * jnp.abs(best))
        guess = self.interpolate(state, least)
        inside = jnp.where(jnp.isnan(guess), best + _SECTION * wider, guess)
        # A minimum on a bound must be exactly there, to have a multiplier and a derivative.
        narrow = _width(problem, state) <= problem.tol
        inside = jnp.where(narrow, jnp.where(low.seen, high.x, low.x), inside)

        first = jnp.maximum(1.0, jnp.abs(best)) / 10 if self.stride is None else self.stride
        stride = jnp.where(state.moves[0] > 0, state.moves[0] / _SECTION, jnp.abs(first))
        way = jnp.where(jnp.isinf(below) & jnp.isinf(above), jnp.sign(first), jnp.sign(wider))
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


def _unit(problem: Problem, x: Array) -> Array:
    """The size of `x`: at least one, unless its interval is shorter."""
    return jnp.minimum(jnp.maximum(1.0, jnp.abs(x)), problem.upper[0] - problem.lower[0])


def _width(problem: Problem, state: State) -> Array:
    """How far the minimum can be from the best point, relatively and beyond rounding."""
    best = state.points[0]
    excess = jnp.maximum(best - state.low.x, state.high.x - best) - 4 * eps(best) * jnp.abs(best)
    return jnp.where(excess > 0, excess / _unit(problem, best), 0.0)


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
