"""A root in a bracket, by Chandrupatla's method (1997).

It interpolates the inverse of the function through three points where that is monotone, and else
bisects. If a few steps have not ended the search, it bisects the count of floating-point numbers
between the ends, which takes no longer over sixty decades than over one.

The sign also changes at a pole or a jump. An end is a root only if the function doubles within a
short distance outside it, so that the secant step left is shorter still. An earlier end usually
shows that; otherwise two more points are evaluated once the bracket has shut.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.vectors import eps, ratio, tiny
from jaxopt_lab.xla import loops

# A smooth function in a bracket of a few decades needs fewer steps than this. From then on every
# other step bisects, which bounds their number.
_FREE_STEPS = 10


class Point(NamedTuple):
    x: Array
    value: Array


class State(NamedTuple):
    """
    Attributes:
        below: The end at which the function is negative, and `above` the other. Keeping them by
            sign holds the bracket even if XLA rounds two copies of a value near zero differently.
        old: The end that the latest point replaced, and `is_above` which of the two that was.
        outer: The latest points outside `below` and `above`, on the same sides.
        probes: How many points have been evaluated since the bracket shut.
        was_nan: Whether the function was NaN at the last trial.
    """

    iterate: Iterate
    below: Point
    above: Point
    old: Point
    is_above: Array
    outer: tuple[Point, Point]
    probes: Array
    was_nan: Array


@dataclass(frozen=True)
class Chandrupatla(Solver):
    """The bracket is the problem's box. The error is the bracket's relative width."""

    takes_bounds: ClassVar[bool] = True
    patience: ClassVar[int | None] = None

    @property
    def derivative_order(self) -> int:
        return 0

    def default_max_steps(self, problem: Problem) -> int:
        return 200

    def init(self, problem: Problem, start: Start) -> State:
        most = jnp.finfo(problem.dtype).max
        ends = (jnp.clip(end, -most, most) for end in (problem.lower, problem.upper))
        low, high = (Point(end[0], problem.value(end)) for end in ends)
        sizes = jnp.abs(low.value), jnp.abs(high.value)
        status = first_status(
            (jnp.minimum(*sizes) == 0, Status.RUNNING),
            (jnp.isnan(sizes[0] + sizes[1]), Status.NON_FINITE),
            ((low.value > 0) == (high.value > 0), Status.INFEASIBLE),
        )
        at = _report(problem, low, high, 2)._replace(status=status, settled=jnp.fmin(*sizes) == 0)
        below, above = loops.select(low.value < high.value, (low, high), (high, low))
        never, count = jnp.asarray(False), jnp.zeros((), jnp.int32)
        return State(at, below, above, below, never, (below, above), count, never)

    def step(self, problem: Problem, state: State) -> State:
        is_probe = _width(state.below, state.above) <= _shut(state.below.x)
        end, outside = _probe(problem, state)
        x = jnp.where(is_probe, outside, _trial(problem, state))
        found, evaluations = Point(x, problem.value(x[None])), state.iterate.evaluations + 1
        was_nan, is_positive = jnp.isnan(found.value), found.value > 0
        below = loops.select(~is_probe & (found.value <= 0), found, state.below)
        above = loops.select(~is_probe & (found.value >= 0), found, state.above)
        is_above = jnp.where(was_nan, state.is_above, is_positive)
        old = loops.select(was_nan, state.old, loops.select(is_above, state.above, state.below))

        side, latest = (
            jnp.where(is_probe, end.value > 0, is_above),
            loops.select(is_probe, found, old),
        )
        outer = loops.select(side, (state.outer[0], latest), (latest, state.outer[1]))
        is_root = _is_root(problem, below, outer[0]) | _is_root(problem, above, outer[1])
        is_last = is_probe & (state.probes > 0)
        is_root |= is_last & _is_noise(end, loops.select(side, *state.outer[::-1]), found)
        status = first_status((is_last & ~is_root, Status.INFEASIBLE))
        at = _report(problem, below, above, evaluations)._replace(status=status, settled=is_root)
        probes = state.probes + is_probe.astype(jnp.int32)
        return State(at, below, above, old, is_above, outer, probes, was_nan)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        size = jnp.abs(_best(state.below, state.above).value)
        width = jnp.maximum(_width(state.below, state.above) - _shut(size), 0.0)
        error = jnp.where(size == 0, 0.0, width)
        return Errors(error, error, size)


def _best(a: Point, b: Point) -> Point:
    return loops.select((jnp.abs(a.value) <= jnp.abs(b.value)) | jnp.isnan(b.value), a, b)


def _shut(like: Array) -> float:
    """A relative width that only neighbouring numbers are within."""
    return 0.75 * precision.rounding(like)


def _doubles(end: Point, outer: Point) -> Array:
    return jnp.sign(end.value) * outer.value >= 2 * jnp.abs(end.value)


def _is_root(problem: Problem, end: Point, outer: Point) -> Array:
    """Whether the secant from a nearby point outside this end reaches zero as near."""
    reach = jnp.maximum(problem.tol, precision.half_digits(end.x)) * jnp.abs(end.x)
    is_near = jnp.abs(outer.x - end.x) <= jnp.maximum(2 * reach, 4 * tiny(reach) / eps(reach))
    return (end.value == 0) | (is_near & _doubles(end, outer) & jnp.isfinite(end.value))


def _probe(problem: Problem, state: State) -> tuple[Point, Array]:
    """The end to examine, and the next point outside it: first a near one, then a far one."""
    low, high = problem.lower[0], problem.upper[0]
    ends = state.below, state.above
    best = _best(*ends)
    other = loops.select(best.x == state.below.x, *ends[::-1])
    end, other = loops.select((best.x == low) | (best.x == high), (other, best), (best, other))
    size, short = jnp.abs(end.x), precision.half_digits(end.x)
    near = jnp.maximum(short * size, tiny(size) / eps(size))
    # Next to zero, the function may be the difference of terms of order one.
    far = jnp.maximum(precision.central_step(size) * size, short * jnp.minimum(high - low, 1.0))
    side = jnp.where(end.x < other.x, -1.0, 1.0).astype(size.dtype)
    return end, jnp.clip(end.x + side * jnp.where(state.probes == 0, near, far), low, high)


def _is_noise(end: Point, near: Point, far: Point) -> Array:
    """Whether the value at this end is rounding error, and a root is still close by.

    Beside a jump the function is smooth. Rounding makes it flat or erratic at short distances.
    """
    line = end.value + (far.value - end.value) * ratio(near.x - end.x, far.x - end.x)
    is_rough = (near.value == end.value) | (8 * jnp.abs(near.value - line) >= jnp.abs(end.value))
    return is_rough & _doubles(end, far) & jnp.isfinite(end.value)


def _width(a: Point, b: Point) -> Array:
    """Relative to the ends; zero if no normal number lies between them."""
    gap = jnp.abs(a.x - b.x)
    return ratio(jnp.where(gap <= tiny(gap), 0.0, gap), jnp.maximum(jnp.abs(a.x), jnp.abs(b.x)))


def _report(problem: Problem, a: Point, b: Point, evaluations: Array | int) -> Iterate:
    best = _best(a, b)
    # Only the sign is needed, so a value that overflows is no reason to stop.
    fun = jnp.minimum(best.value**2 / 2, jnp.finfo(problem.dtype).max)
    return problem.report(best.x[None], fun, None, evaluations)


def _trial(problem: Problem, state: State) -> Array:
    ends, (c, fc) = (state.below, state.above), state.old
    (a, fa), (b, fb) = loops.select(state.is_above, ends[::-1], ends)
    steps = state.iterate.evaluations - 2
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    # Lagrange's form, taken from the best end so that a root next to it keeps its digits.
    (p, fp), (q, fq) = loops.select(
        jnp.abs(fa) <= jnp.abs(fb), ((a, fa), (b, fb)), ((b, fb), (a, fa))
    )
    toward = lambda x, f, other: (x - p) * (fp / (f - fp)) * (other / (f - other))
    guess = p + (toward(q, fq, fc) + toward(c, fc, fq))
    # A step of at least half the tolerance closes the bracket from the other side.
    least = jnp.maximum(problem.tol / 2, eps(p)) * jnp.abs(p)
    guess = jnp.where(jnp.abs(guess - p) < least, p + jnp.sign(q - p) * least, guess)

    low, high, is_late = jnp.minimum(a, b), jnp.maximum(a, b), steps >= _FREE_STEPS
    is_used = is_monotone & (low < guess) & (guess < high) & ~(is_late & (steps % 2 == 0))
    middle = jnp.where(is_late, _median(low, high), low / 2 + high / 2)
    # After a NaN, go through the bracket by golden sections until the function is defined.
    fraction = steps.astype(a.dtype) * 0.618034
    fraction -= jnp.floor(fraction)
    return jnp.where(
        state.was_nan, fraction * low + (1 - fraction) * high, jnp.where(is_used, guess, middle)
    )


def _median(low: Array, high: Array) -> Array:
    """The number with as many floating-point numbers on each side; zero if that lies between."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(v)), integer) for v in (low, high))
    size = jnp.maximum(lax.bitcast_convert_type(a + ((b - a) >> 1), low.dtype), tiny(low))
    return jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0.0))
