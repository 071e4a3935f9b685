"""A line search for the strong Wolfe conditions, by bracketing and sectioning."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.vectors import dot, eps

_MOST_TRIALS = 40


class Sample(NamedTuple):
    """The objective and its slope at one length along the line."""

    length: Array
    fun: Array
    slope: Array


class Found(NamedTuple):
    x: Array
    fun: Array
    gradient: Array
    evaluations: Array
    ok: Array


class _Search(NamedTuple):
    found: Found
    length: Array
    low: Sample
    high: Sample
    done: Array


def strong_wolfe(
    evaluate: Callable[[Array], tuple[Array, Array]],
    x: Array,
    fun: Array,
    gradient: Array,
    direction: Array,
    length: Array,
    decrease: float = 1e-4,
    curvature: float = 0.9,
) -> Found:
    """Search from `length`. `ok` is false if no lower point was found."""
    origin = Sample(jnp.zeros_like(fun), fun, dot(gradient, direction))
    rounding = 4 * eps(x) * jnp.abs(fun)

    def try_next(s: _Search) -> _Search:
        point = x + s.length * direction
        value, pull = evaluate(point)
        new = Sample(s.length, value, dot(pull, direction))
        finite = jnp.isfinite(value) & jnp.isfinite(new.slope)
        # Within rounding the values say nothing, and the slope alone decides.
        lower = finite & (value <= fun + decrease * s.length * origin.slope + rounding)
        lower &= value <= s.low.fun + rounding
        done = lower & (jnp.abs(new.slope) <= -curvature * origin.slope)
        passed = lower & (new.slope * (s.high.length - s.low.length) > 0)
        high = loops.select(lower, loops.select(passed, s.low, s.high), new)
        low = loops.select(lower, new, s.low)
        count = s.found.evaluations + 1
        found = loops.select(lower, Found(point, value, pull, count, lower), s.found)
        following = jnp.where(jnp.isinf(high.length), 4 * low.length, _interpolate(low, high))
        done |= jnp.abs(high.length - low.length) <= eps(x) ** 0.5 * low.length
        return _Search(found._replace(evaluations=count), following, low, high, done)

    no = jnp.asarray(False)
    beyond = origin._replace(length=jnp.full_like(fun, jnp.inf))
    start = _Search(
        Found(x, fun, gradient, jnp.zeros((), jnp.int32), no), length, origin, beyond, no
    )
    going = lambda s: ~s.done & (s.found.evaluations < _MOST_TRIALS) & (origin.slope < 0)
    return loops.while_loop(going, try_next, start).found


def _interpolate(low: Sample, high: Sample) -> Array:
    """The minimiser of the cubic through both ends, kept away from them."""
    width = high.length - low.length
    a, b = low.slope * width, high.slope * width
    bend = a + b - 3 * (high.fun - low.fun)
    root = jnp.sqrt(bend**2 - a * b)
    share = 1 - (b + root - bend) / (b - a + 2 * root)
    return low.length + width * jnp.where(jnp.isfinite(share), jnp.clip(share, 0.02, 0.9), 0.1)
