"""A root in a bracket, by Chandrupatla's method (1997).

It interpolates the inverse of the function through three points where that is monotone, and else
bisects. If a few steps have not ended the search, it bisects the count of floating-point numbers
between the ends, which takes no longer over sixty decades than over one.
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
# Rounding errors of one function differ by less than this; on the way to a pole it grows by more.
_SPREAD_OF_NOISE = 1e3


class Point(NamedTuple):
    x: Array
    value: Array


class State(NamedTuple):
    """
    Attributes:
        below: The end at which the function is negative, and `above` the other. Keeping them by
            sign holds the bracket even if XLA rounds two copies of a value near zero differently.
        old: The end that the latest point replaced, and `is_above` which of the two that was.
        least: The smallest magnitude of the function so far, and `most` the largest finite one.
        missed: Whether the function was NaN at the last trial.
    """

    iterate: Iterate
    below: Point
    above: Point
    old: Point
    is_above: Array
    least: Array
    most: Array
    missed: Array


@dataclass(frozen=True)
class Chandrupatla(Solver):
    """The bracket is the problem's box. Its test of success is the bracket's relative width."""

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
        largest = jnp.maximum(*(jnp.where(size < jnp.inf, size, 0.0) for size in sizes))
        at = _report(problem, low, high, 2)._replace(status=status, settled=jnp.fmin(*sizes) == 0)
        below, above = loops.select(low.value < high.value, (low, high), (high, low))
        never = jnp.asarray(False)
        return State(at, below, above, below, never, jnp.minimum(*sizes), largest, never)

    def step(self, problem: Problem, state: State) -> State:
        x = _trial(problem, state)
        found, evaluations = Point(x, problem.value(x[None])), state.iterate.evaluations + 1
        size, missed = jnp.abs(found.value), jnp.isnan(found.value)
        below = loops.select(found.value <= 0, found, state.below)
        above = loops.select(found.value >= 0, found, state.above)
        is_above = jnp.where(missed, state.is_above, found.value > 0)
        old = loops.select(missed, state.old, loops.select(is_above, state.above, state.below))
        least = jnp.fmin(state.least, size)
        most = jnp.where(size < jnp.inf, jnp.maximum(state.most, size), state.most)

        # The sign also changes at a pole or a jump, but there the values do not fall on the way,
        # unless the jump is so small that it is the function's rounding error.
        best = jnp.minimum(-below.value, above.value)
        is_noise = best <= jnp.minimum(precision.half_digits(x) * most, _SPREAD_OF_NOISE * least)
        is_root = is_noise | (size < 0.9 * jnp.abs(old.value))
        is_shut = _width(below, above) <= 1.5 * eps(x)
        status = first_status((is_shut & ~is_root, Status.INFEASIBLE))
        at = _report(problem, below, above, evaluations)._replace(status=status, settled=is_root)
        return State(at, below, above, old, is_above, least, most, missed)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        size = jnp.abs(_best(state.below, state.above).value)
        width = jnp.maximum(_width(state.below, state.above) - 1.5 * eps(size), 0.0)
        error = jnp.where(size == 0, 0.0, width)
        return Errors(error, error, size)


def _best(a: Point, b: Point) -> Point:
    return loops.select((jnp.abs(a.value) <= jnp.abs(b.value)) | jnp.isnan(b.value), a, b)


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
    share = steps.astype(a.dtype) * 0.618034
    share -= jnp.floor(share)
    return jnp.where(
        state.missed, share * low + (1 - share) * high, jnp.where(is_used, guess, middle)
    )


def _median(low: Array, high: Array) -> Array:
    """The number with as many floating-point numbers on each side; zero if that lies between."""
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(v)), integer) for v in (low, high))
    size = jnp.maximum(lax.bitcast_convert_type(a + ((b - a) >> 1), low.dtype), tiny(low))
    return jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0.0))
