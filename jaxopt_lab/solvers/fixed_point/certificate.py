"""The test of success for `x = g(x)`: the Newton step `(I - g')⁻¹ (g(x) - x)` that is left.

The test in `core` needs derivatives. This one takes only values of `g` near `x`, one for each
probe, so that the iteration can make the probes at its own call site of `g`.

The first probes come in pairs along short lines. Their first differences give the size of each
equation's terms, and their second differences its noise (Moré and Wild, 2011). The others are
products with `I - g'` for the generalised conjugate residual method, GCR (Eisenstat, Elman and
Schultz, 1983). A slow mode can hide in any part of the residual that the step does not account
for, so GCR goes on until that remainder is rounding error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    finite_or_zero,
    matvec,
    max_abs,
    norm,
    positive_or,
    ratio,
    scatter_pattern,
    vecmat,
    with_row,
)
from jaxopt_lab.xla import loops

# GCR keeps this many directions. Up to as many unknowns, it takes the coordinates and is exact.
_DIRECTIONS = 8
_MOST_PRODUCTS = 64
# Two samples give the order of an equation's noise. Six bound it, in thousands of equations.
_FEW_PAIRS, _MANY_PAIRS = 2, 6
# A direction that gets no response above the noise is probed further out, up to half the scales.
_GROWTH, _LONGEST = 16, 0.5


class Survey(NamedTuple):
    """What the pairs of probes have shown of each equation, in its own units.

    Attributes:
        size: The magnitude of each variable, or its floor.
        spacing: Of the probes, relative to `size`.
        terms: An estimate of `|g'| size`, and at least `size`.
        noise: The largest second difference.
        first: The change of `g` at the last probe.
    """

    size: Array
    spacing: Array
    terms: Array
    noise: Array
    first: Array

    @classmethod
    def blank(cls, size: Array, is_coarse: Array) -> "Survey":
        # A variable at its floor may be the difference of terms of order one.
        spacing = jnp.where(is_coarse, 4 * precision.half_digits(size), precision.noise(size))
        zeros = jnp.zeros_like(size)
        return cls(size, spacing.astype(size.dtype), size, zeros, zeros)

    def level(self, weight: float = 0.5) -> Array:
        """The noise of each residual: by default a typical value, and at least half an ulp."""
        return jnp.maximum(precision.rounding(self.terms) / 4 * self.terms, weight * self.noise)

    def is_noise(self, v: Array) -> Array:
        """Whether a scaled vector is within a bound on the noise, along its own direction.

        A few samples underestimate the noise of some equations, so each entry has more room.
        """
        size, bound = jnp.abs(v), self.scaled(self.level(1))
        return (dot(size, size) <= dot(size, bound)) & jnp.all(size <= 32 * bound)

    def scaled(self, v: Array) -> Array:
        return jnp.where(self.terms > 0, v / self.terms, 0.0)


class Search(NamedTuple):
    """GCR in progress, in scaled variables.

    Attributes:
        remainder: The residual less `(I - g') step`.
        direction: Of the next probe, and `length` its signed length.
        tries: How many probes have gone along that direction so far.
        signal: The response to the last of them in units of the noise, if that was too weak.
        gain: The largest ratio of a direction to its image that a probe of its own has shown.
        taken: How many directions are done with.
        uncertainty: The longest step that noise alone would cause.
        is_exhausted: Whether no direction is left that the residual responds to.
    """

    step: Array
    remainder: Array
    direction: Array
    length: Array
    tries: Array
    signal: Array
    gain: Array
    taken: Array
    uncertainty: Array
    is_exhausted: Array


class Check(NamedTuple):
    """A test of one point.

    Attributes:
        is_thorough: Whether it takes many samples of the noise, and asks more of GCR.
        turn: How many products have been taken; negative while pairs of probes are still to come.
        images: Orthonormal rows, which are `I - g'` times the rows of `directions`.
    """

    is_running: Array
    is_thorough: Array
    turn: Array
    survey: Survey
    search: Search
    directions: Array
    images: Array

    @classmethod
    def blank(cls, x: Array) -> "Check":
        zeros, no, count = jnp.zeros_like(x), jnp.asarray(False), jnp.zeros((), jnp.int32)
        zero, rows = jnp.zeros((), x.dtype), jnp.zeros((min(x.size, _DIRECTIONS), x.size), x.dtype)
        search = Search(zeros, zeros, zeros, zero, count, zero, zero, count, zero, no)
        return cls(no, no, count, Survey.blank(zeros, no), search, rows, rows)

    def begin(self, is_due: Array, survey: Callable[[], Survey], is_thorough: Array) -> "Check":
        """A new test, if one is due."""
        pairs = jnp.where(is_thorough, jnp.int32(_MANY_PAIRS), _FEW_PAIRS)
        return self._replace(
            is_running=self.is_running | is_due,
            is_thorough=jnp.where(is_due, is_thorough, self.is_thorough),
            turn=jnp.where(is_due, -2 * pairs, self.turn),
            survey=loops.cond(is_due, survey, lambda: self.survey),
        )


def remainder_tolerance(problem: Problem) -> Array:
    """The relative residual that a mode as slow as `sqrt(eps)` turns into a step of `tol`."""
    tol = problem.tol
    return jnp.maximum(tol * precision.half_digits(tol), precision.rounding(tol) / 4)


def short_step(problem: Problem) -> Array:
    """The longest step that noise may leave at a solution."""
    return jnp.maximum(problem.tol, precision.central_step(problem.tol))


def probe(problem: Problem, check: Check, x: Array) -> Array:
    """Where to evaluate `g` next. The caller clips it to the box."""
    survey, search = check.survey, check.search
    outside = lambda move: finite_or_zero(jnp.abs(problem.clip(x + move) - (x + move)))
    line = survey.spacing * scatter_pattern(x, check.turn // 2 + _MANY_PAIRS) * survey.size
    # Zero is often the edge of the domain.
    line = jnp.where(jnp.abs(x) < survey.size, jnp.where(x < 0, -1, 1) * jnp.abs(line), line)
    move = search.length * search.direction * survey.terms
    if problem.has_bounds:
        line = jnp.where(outside(2 * line) > 0, -line, line)
        lost = lambda move: norm(survey.scaled(outside(move)))
        move = jnp.where(lost(move) > lost(-move), -move, move)
    return x + jnp.where(check.turn < 0, jnp.where(check.turn % 2 == 0, line, 2 * line), move)


def after_probe(
    problem: Problem, check: Check, residual: Array, move: Array, change: Array
) -> Check:
    """The test after a probe that moved `x` and changed `g` by so much, if one is running."""

    def learn() -> tuple[Survey, Search, Array, Array, Array, Array]:
        is_pair = check.turn < 0
        survey = loops.select(is_pair, _surveyed(check, finite_or_zero(change)), check.survey)
        product = _with_product(check, survey.scaled(move), survey.scaled(move - change))
        search = loops.select(is_pair, _first_search(survey, residual), product[0])
        is_done = search.is_exhausted
        if residual.size > _DIRECTIONS:
            is_done |= _is_explained(problem, check._replace(survey=survey, search=search))
            is_last = check.turn + 1 >= _MOST_PRODUCTS
            # The remainder of a long recurrence strays from the true one. So a step that might
            # pass becomes the first direction of a new search.
            is_doubtful = (search.taken > 2 * _DIRECTIONS) & (
                max_abs(search.step) <= short_step(problem)
            )
            is_doubtful &= is_done | is_last
            search = loops.select(is_doubtful, _restarted(search, survey, residual), search)
            is_done = (is_done | is_last) & ~is_doubtful
        is_running = (check.turn < -1) | ~is_done
        return survey, search, product[1], product[2], ~is_pair & (search.tries == 0), is_running

    unchanged = lambda: (check.survey, check.search, move, move, check.is_running, check.is_running)
    survey, search, direction, image, is_new, is_running = loops.cond(
        check.is_running, learn, unchanged
    )
    # Outside the branch, the rows are written in place.
    put = lambda rows, row: with_row(rows, check.search.taken % len(rows), row, is_new)
    rows = put(check.directions, direction), put(check.images, image)
    return Check(is_running, check.is_thorough, check.turn + 1, survey, search, *rows)


def error(problem: Problem, check: Check, residual: Array, may_be_noise: Array) -> Array:
    """The relative error of a point whose test has ended. It is within `tol` if the point passes.

    Unless `may_be_noise`, the Newton step must be within `tol`. Otherwise it is enough that the
    step is short, and that the residual is within a bound on the observed noise.
    """
    survey, search, tol = check.survey, check.search, problem.tol
    # The terms of a steep equation overstate its variable. The largest variable limits them, and
    # so does the backward error.
    scale = jnp.minimum(survey.terms, max_abs(survey.size))
    step = max_abs(ratio(search.step * survey.terms, scale))
    step = jnp.maximum(step, max_abs(ratio(residual, survey.terms)))
    is_noise = may_be_noise & survey.is_noise(survey.scaled(residual))
    step = jnp.where(is_noise & (step <= short_step(problem)), jnp.minimum(step, tol), step)
    is_explained = _is_explained(problem, check)
    # If GCR ran out of products, its remainder may lie along the slowest direction that it met.
    is_harmless = search.gain * max_abs(search.remainder) <= short_step(problem)
    is_explained |= survey.is_noise(search.remainder) & (
        search.is_exhausted | (may_be_noise & is_harmless)
    )
    hidden = jnp.where(is_explained, 0.0, max_abs(search.remainder) / precision.half_digits(tol))
    uncertainty = jnp.where(search.uncertainty <= short_step(problem), 0.0, search.uncertainty)
    return jnp.maximum(step, jnp.maximum(hidden, uncertainty))


def newton_step(check: Check, residual: Array) -> Array:
    """The step that an ended test has found, with the derivative of a quasi-Newton step."""
    survey, live = check.survey, residual - lax.stop_gradient(residual)
    weights = survey.scaled(jnp.ones_like(residual))
    tangent = vecmat(_coefficients(check, weights * live), check.directions)
    # The probes have seen the map no further away than the scales.
    length = jnp.maximum(max_abs(check.search.step), 1.0)
    return survey.terms * (check.search.step + tangent) / length


def _is_explained(problem: Problem, check: Check) -> Array:
    level = jnp.where(check.is_thorough, check.survey.level(0), check.survey.level())
    tolerance = jnp.maximum(check.survey.scaled(level), remainder_tolerance(problem))
    return jnp.all(jnp.abs(check.search.remainder) <= tolerance)


def _surveyed(check: Check, change: Array) -> Survey:
    survey, is_second = check.survey, check.turn % 2 == 1
    first, second = survey.first, change - survey.first
    # The smaller of two differences is a slope even if the line crosses a jump.
    slope = jnp.minimum(jnp.abs(first), jnp.abs(second)) / survey.spacing
    terms = jnp.maximum(survey.terms, jnp.where(is_second, slope, 0.0))
    noise = jnp.maximum(survey.noise, jnp.where(is_second, jnp.abs(second - first), 0.0))
    return survey._replace(terms=terms, noise=noise, first=change)


def _first_search(survey: Survey, residual: Array) -> Search:
    remainder, count = survey.scaled(residual), jnp.zeros((), jnp.int32)
    length = jnp.asarray(precision.half_digits(residual), residual.dtype)
    uncertainty = max_abs(ratio(survey.level(), survey.terms))
    direction, no = _next_direction(remainder, count), jnp.asarray(False)
    zeros, tried = jnp.zeros_like(remainder), (count, jnp.inf * length, 0 * length)
    return Search(zeros, remainder, direction, length, *tried, count, uncertainty, no)


def _restarted(search: Search, survey: Survey, residual: Array) -> Search:
    return _first_search(survey, residual)._replace(
        direction=_next_direction(search.step, search.taken),
        length=jnp.full_like(search.length, precision.central_step(residual)),
        gain=search.gain,
        uncertainty=search.uncertainty,
    )


def _next_direction(proposed: Array, taken: Array) -> Array:
    if proposed.size > _DIRECTIONS:
        return ratio(proposed, max_abs(proposed))
    return (jnp.arange(proposed.size, dtype=taken.dtype) == taken).astype(proposed.dtype)


def _coefficients(check: Check, v: Array) -> Array:
    """Of `v` along the images that this test has stored."""
    is_stored = jnp.arange(len(check.images), dtype=jnp.int32) < check.search.taken
    return jnp.where(is_stored, matvec(check.images, v), 0.0)


def _with_product(check: Check, move: Array, response: Array) -> tuple[Search, Array, Array]:
    """One turn of GCR, given `response = (I - g') move`. Also the two rows to store."""
    search, noise = check.search, check.survey.scaled(check.survey.level())
    is_finite, is_exact = all_finite(response), move.size <= _DIRECTIONS
    response = jnp.where(is_finite, response, 0.0)
    along = _coefficients(check, response)
    image = response - vecmat(along, check.images)
    direction = move - vecmat(along, check.directions)

    is_longest = jnp.abs(search.length) >= _LONGEST
    # One norm suits a response that is spread over all equations, the other a local one.
    signal = jnp.maximum(ratio(norm(image), norm(noise)), ratio(max_abs(image), max_abs(noise)))
    responds = signal > jnp.where(is_longest, 2, 16)
    # What cancellation leaves of a product may be the error of the earlier ones. So a weak
    # direction gets a probe of its own.
    gain = max_abs(direction) / max_abs(image)
    is_weak = gain > 4 * jnp.maximum(search.gain, max_abs(move) / max_abs(response))
    is_retried = (search.tries == 0) & (is_weak | ~is_finite)
    is_retried |= is_finite & ~responds & ~is_longest
    longer = jnp.clip(_GROWTH * search.length, -_LONGEST, _LONGEST)
    retry = search._replace(
        direction=jnp.where(is_finite, ratio(direction, max_abs(direction)), search.direction),
        length=jnp.where(responds, search.length, jnp.where(is_finite, longer, -search.length)),
        tries=search.tries + 1,
        signal=jnp.where(responds | ~is_finite, search.signal, jnp.maximum(signal, 1.0)),
    )
    # A response that grew much faster than the probe comes from a distant kink, and is no slope.
    responds &= signal <= 4 * _GROWTH * search.signal

    size = positive_or(norm(image), 1.0)
    image, direction = image / size, direction / size
    removed, left = dot(image, search.remainder), norm(search.remainder)
    uncertainty = max_abs(direction) * norm(image * noise)
    if not is_exact:
        # On a singular system GCR nears the null space. Unlike a slow
        # mode, such a direction leaves much of the remainder, apart from the noise common to both.
        is_useful = jnp.abs(removed) > (3 / 4 + norm(noise) / size) * left
        responds &= (uncertainty <= precision.central_step(move)) | is_useful
    # A direction without any response leads along a family of fixed points.
    image, direction = jnp.where(responds, image, 0.0), jnp.where(responds, direction, 0.0)
    remainder, taken = search.remainder - removed * image, search.taken + 1
    # A recurrence keeps the errors of its products, so it goes on with the length that it needed.
    longest = (precision.half_digits if is_exact else precision.central_step)(move)
    # Once Newton's steps have had their chance, a part that noise alone explains is no step.
    is_noise = check.is_thorough & (jnp.abs(removed) <= norm(image * noise))
    advanced = Search(
        step=search.step + jnp.where(is_noise, 0.0, removed) * direction,
        remainder=remainder,
        # After a turn without progress, the remainder would give the same direction again.
        direction=_next_direction(jnp.where(16 * jnp.abs(removed) > left, remainder, image), taken),
        length=jnp.minimum(jnp.abs(search.length), longest),
        signal=jnp.full_like(signal, jnp.inf),
        gain=search.gain
        if is_exact
        else jnp.fmax(search.gain, jnp.where(responds & (search.tries > 0), gain, 0.0)),
        tries=0 * taken,
        taken=taken,
        uncertainty=jnp.maximum(search.uncertainty, jnp.where(responds, uncertainty, 0.0)),
        is_exhausted=taken >= move.size if is_exact else ~responds,
    )
    return loops.select(is_retried, retry, advanced), direction, image
