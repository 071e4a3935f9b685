"""Line searches: one loop that brackets and sections, and the conditions that stop it.

The loop keeps a length that is too short and one that is too long, and tries between them until a
length is neither (Fletcher, Practical Methods of Optimization, 1987, section 2.6).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg.vectors import dot, eps, max_abs
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.xla import loops

_MOST_TRIALS = 50
_MOST_GROWTH = 10.0


class Trial(NamedTuple):
    """The objective's `change` from the start of the line, and its `slope`, at one `length`."""

    length: Array
    change: Array
    slope: Array


class Found(NamedTuple):
    """Where a search ended. `length` is zero if it found no lower point.

    `blocked` says that it ended against the edge of a region where the objective is not finite.
    """

    x: Array
    fun: Array
    gradient: Array
    length: Array
    evaluations: Array
    blocked: Array


@dataclass(frozen=True)
class Line:
    """The ray from `origin.x` along `direction`.

    Attributes:
        slope: The objective's slope at the origin.
        slack: By how much the highest of the recent values exceeds the origin's.
    """

    problem: Problem
    origin: Iterate
    direction: Array
    slope: Array
    slack: Array

    def point(self, length: Array) -> Array:
        """The point at `length`, exactly on each bound that it reaches."""
        x = self.origin.x + length * self.direction
        if self.problem.has_bounds:
            wall, distance = self._walls()
            x = self.problem.clip(jnp.where(length >= distance, wall, x))
        return jnp.where(length > 0, x, self.origin.x)

    def longest(self) -> Array | float:
        """The length at which the ray leaves the box."""
        return jnp.min(self._walls()[1]) if self.problem.has_bounds else jnp.inf

    def _walls(self) -> tuple[Array, Array]:
        wall = jnp.where(self.direction > 0, self.problem.upper, self.problem.lower)
        gap = wall - self.origin.x
        # A direction that ends on a bound must reach it at length one, however division rounds.
        distance = jnp.where(gap == self.direction, 1.0, gap / self.direction)
        return wall, jnp.where(self.direction == 0, jnp.inf, distance)


class _Search(NamedTuple):
    found: Found
    length: Array
    low: Trial
    high: Trial
    best: Trial
    widths: tuple[Array, Array]
    is_last: Array
    done: Array


@dataclass(frozen=True, kw_only=True)
class LineSearch:
    """The base of line searches. A new one overrides `too_long`, `too_short` or `next_length`.

    A trial whose value or slope is not finite is always too long.

    Attributes:
        decrease: The share `c₁` of the slope's promise that a step must keep: `Δf <= c₁·t·f'(0)`.
    """

    decrease: float = 1e-4

    def __post_init__(self) -> None:
        require(is_between(self.decrease, 0, 0.5), self, "decrease", "between 0 and 0.5")

    @property
    def window(self) -> int:
        """How many recent values, the present one included, `Line.slack` looks at."""
        return 1

    def too_long(self, line: Line, trial: Trial) -> Array:
        return trial.change > line.slack + self.decrease * trial.length * line.slope

    def too_short(self, line: Line, trial: Trial) -> Array:
        return jnp.asarray(False)

    def next_length(self, low: Trial, high: Trial) -> Array:
        """The length to try between one that is too short, or zero, and one that is too long."""
        return low.length + (high.length - low.length) * _lowest_share(low, high)

    def search(self, line: Line, length: Array) -> Found:
        """Search from the first guess `length`."""
        origin, longest = line.origin, line.longest()
        # Lengths that differ by less than this give the same point.
        grain = eps(length) / max_abs(jnp.where(line.direction == 0, 0, line.direction / origin.x))

        def try_next(s: _Search) -> _Search:
            x = line.point(s.length)
            fun, gradient = line.problem.value_and_gradient(x)
            found = Found(x, fun, gradient, s.length, s.found.evaluations + 1, s.found.blocked)
            trial, fell = _read(line, found, grain), fun - origin.fun
            finite = jnp.isfinite(fun) & jnp.isfinite(trial.slope)
            long = ~finite | self.too_long(line, trial)
            # A step that neither the values nor the slopes can tell from no step is no progress.
            unseen = (fell >= line.slack) & (trial.slope <= 0.9 * line.slope)
            short = ~long & (self.too_short(line, trial) | unseen) & (s.length < longest)
            low, high = loops.select(short, trial, s.low), loops.select(long, trial, s.high)
            lowest = finite & (fell < s.best.change)
            best = loops.select(lowest, trial._replace(change=fell), s.best)

            width = high.length - low.length
            inside = jnp.where(
                width > 0.66 * s.widths[0], low.length + width / 2, self.next_length(low, high)
            )
            further = jnp.minimum(_extrapolate(s.low, trial), longest)
            spent = width <= jnp.maximum(grain, precision.noise(x) * low.length)
            spent |= found.evaluations >= _MOST_TRIALS
            at_edge = spent & ~jnp.isfinite(high.change + high.slope)
            found = found._replace(blocked=found.blocked | at_edge)
            # Going back to the best point costs an evaluation, but spares a copy at every trial.
            following = jnp.where(spent, best.length, jnp.where(jnp.isinf(width), further, inside))
            done = s.is_last | ~(long | short) | (spent & lowest)
            return _Search(found, following, low, high, best, (s.widths[1], width), spent, done)

        zero, far = jnp.zeros_like(length), jnp.full_like(length, jnp.inf)
        here, blank = Trial(zero, zero, line.slope), jnp.zeros_like(origin.x)
        descends = (line.slope < 0) & jnp.isfinite(line.slope) & (length > 0)
        start = _Search(
            found=Found(blank, zero, blank, zero, jnp.zeros((), jnp.int32), jnp.asarray(False)),
            length=jnp.where(descends, jnp.minimum(length, longest), 0.0),
            low=here,
            high=here._replace(length=far),
            best=here,
            widths=(far, far),
            is_last=~descends,
            done=jnp.asarray(False),
        )
        return loops.while_loop(lambda s: ~s.done, try_next, start).found


@dataclass(frozen=True, kw_only=True)
class Backtracking(LineSearch):
    """Shorten the step until Armijo's condition `Δf <= decrease·t·f'(0)` holds.

    Attributes:
        shrink: The factor for each shortening. None interpolates, which takes fewer trials.
    """

    shrink: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        valid = self.shrink is None or is_between(self.shrink, 0, 1)
        require(valid, self, "shrink", "None or between 0 and 1")

    def next_length(self, low: Trial, high: Trial) -> Array:
        share = self.shrink or jnp.clip(_lowest_share(low, high), 0.1, 0.5)
        return low.length + (high.length - low.length) * share


@dataclass(frozen=True, kw_only=True)
class Nonmonotone(Backtracking):
    """Backtracking against the highest recent value (Grippo, Lampariello and Lucidi, 1986).

    Attributes:
        memory: How many recent values count.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require(is_count(self.memory), self, "memory", "a positive integer")

    @property
    def window(self) -> int:
        return self.memory


@dataclass(frozen=True, kw_only=True)
class Goldstein(LineSearch):
    """Goldstein's conditions: `(1 - decrease)·t·f'(0) <= Δf <= decrease·t·f'(0)`."""

    decrease: float = 0.1

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.change < (1 - self.decrease) * trial.length * line.slope


@dataclass(frozen=True, kw_only=True)
class Wolfe(LineSearch):
    """Armijo's condition, and a slope that has risen: `f'(t) >= curvature·f'(0)`.

    Attributes:
        curvature: Between `decrease` and one. The smaller, the more exact the search.
    """

    curvature: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        wanted = f"between decrease ({self.decrease}) and 1"
        require(is_between(self.curvature, self.decrease, 1), self, "curvature", wanted)

    def too_short(self, line: Line, trial: Trial) -> Array:
        return trial.slope < self.curvature * line.slope


@dataclass(frozen=True, kw_only=True)
class StrongWolfe(Wolfe):
    """Armijo's condition, and a slope that has flattened: `|f'(t)| <= curvature·|f'(0)|`."""

    def too_long(self, line: Line, trial: Trial) -> Array:
        return super().too_long(line, trial) | (trial.slope > -self.curvature * line.slope)


def _read(line: Line, found: Found, grain: Array) -> Trial:
    """Where the values are too noisy to say more than the slopes do, the slopes give the change.

    That lets a search go on until the gradient, and not only the objective, is down to rounding
    (Hager and Zhang, 2005).
    """
    slope, change = dot(found.gradient, line.direction), found.fun - line.origin.fun
    by_slopes = found.length * (line.slope + slope) / 2
    blurred = jnp.abs(change - by_slopes) <= precision.solved(slope) * jnp.abs(line.origin.fun)
    # So they do over a step too short for their rule to err, in case the values are noisier still.
    is_short = found.length * eps(slope) <= precision.central_step(slope) * grain
    blurred |= is_short & (jnp.abs(slope) < jnp.abs(line.slope))
    return Trial(found.length, jnp.where(blurred, by_slopes, change), slope)


def _lowest_share(low: Trial, high: Trial) -> Array:
    """How far from `low` to `high` a curve through both has its minimum."""
    width, rise = high.length - low.length, high.change - low.change
    a, b = low.slope * width, high.slope * width
    # In units of the largest term, so that the squares cannot overflow.
    unit = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(rise))
    a, b, rise = a / unit, b / unit, rise / unit
    bend = a + b - 3 * rise
    root = jnp.sqrt(bend**2 - a * b)
    lean = bend + a
    cubic = jnp.where(lean > 0, (lean + root) / (a + b + 2 * bend), a / (lean - root))
    # A cubic cannot follow a steep wall, but a·t + c·t^power can.
    power = (b - a) / (rise - a)
    share = jnp.where((power > 3) & (rise > 0), (a / (a - b)) ** (1 / (power - 1)), cubic)
    return jnp.where((share > 0) & (share < 1), jnp.clip(share, 1e-6, 0.999), 0.1)


def _extrapolate(previous: Trial, last: Trial) -> Array:
    """Where the slope would reach zero if it kept rising as it has."""
    reach = (last.length - previous.length) * last.slope / (previous.slope - last.slope)
    most = _MOST_GROWTH * last.length
    return jnp.where(reach > 0, jnp.clip(last.length + reach, 1.1 * last.length, most), most)
