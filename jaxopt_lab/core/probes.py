"""What the certificate learns by evaluating the functions near a point, all at one call site."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.kkt import Conditions, Residuals
from jaxopt_lab.core.problem import Function, Problem
from jaxopt_lab.differences import roundoff
from jaxopt_lab.differences.roundoff import SAMPLES
from jaxopt_lab.linalg.vectors import dot, finite_or_zero, max_abs, ratio
from jaxopt_lab.xla import loops

# Towards a minimum like x¹⁰, Newton's step still removes this fraction of x.
_VANISHING = 0.1
# The relative length of a move that leaves a saddle.
_ESCAPE = 1e-2
# A lower value is sought on both sides, since noise can reverse the step: at the step itself, and
# where Newton's model has risen by this multiple of the objective's noise.
_TRIALS, _RISE = 4, 32


class Noise(NamedTuple):
    """Of the dual residual, of the rows, of the slope along the step, and of the objective."""

    dual: Array
    rows: Array
    slope: Array
    fun: Array


class Probed(NamedTuple):
    """What the probes have found so far.

    Attributes:
        residuals: Those to test next.
        variation: By how much the objective's gradient changes nearby.
        descent: Zero, or a move to a point that is lower, beyond noise, and no less feasible.
    """

    residuals: Residuals
    variation: Array
    descent: Array
    evaluations: Array

    @classmethod
    def blank(cls, kkt: Conditions, evaluations: Array | int) -> "Probed":
        zeros = jnp.zeros_like(kkt.at.x)
        return cls(kkt.here, zeros, zeros, jnp.asarray(evaluations, jnp.int32))


def without_vanishing(problem: Problem, x: Array, step: Array, scales: Array) -> Array:
    """`x` with zeros for the entries that are within `tol` of zero and on their way there."""
    vanishing = (jnp.abs(x) <= problem.tol) & (jnp.abs(x + step) <= (1 - _VANISHING) * jnp.abs(x))
    return problem.clip(jnp.where(vanishing & (jnp.abs(step) > problem.tol * scales), 0.0, x))


def generic_move(problem: Problem, x: Array, least: Array | float = 1.0) -> Array:
    """A short move in the box that shares no symmetry with `x`. `least` scales tiny entries."""
    scales = jnp.where(jnp.abs(x) <= problem.tol, jnp.fmin(least, 1.0), 0.0)
    scales = jnp.where(x == 0, 1.0, jnp.maximum(jnp.abs(x), scales))
    return problem.beside(x, scales * (_ESCAPE / precision.secant_step(x))) - x


def take(
    kkt: Conditions,
    last: Probed,
    step: Array,
    is_short: Array,
    single: Array,
    is_single: Array,
    is_wanted: Array,
) -> tuple[Probed, Noise]:
    """Evaluate the `single` point; or else, if that is wanted, a ray for the noise and trials."""
    problem, here, x = kkt.problem, kkt.here, kkt.at.x
    # A lower value within the tolerance refutes nothing.
    way = finite_or_zero(jnp.where((kkt.side == 0) & ~is_short, step, 0.0))
    # A ray that is longer than the residuals call for would show only curvature.
    reach = ratio(jnp.abs(here.dual), kkt.curvature_terms)
    reach += max_abs(ratio(kkt.violations(here.rows), kkt.row_terms))
    ray = roundoff.ray(problem, x, jnp.fmin(jnp.abs(step), reach * kkt.scales), kkt.scales)
    of_value = lambda observer: observer.noise.fun + precision.noise(x) * jnp.abs(here.fun)
    observed = lambda at: Noise(at.dual, at.rows, dot(at.dual, way), at.fun)
    allowed = problem.violations(here.rows) + precision.rounding(x) * kkt.row_terms

    # Along a curved valley to a singular minimum at zero, Newton's steps are far too short.
    is_falling = (x * way < 0) & (jnp.abs(x) <= precision.nearby(x))
    to_zero = jnp.where(is_falling & (problem.lower < 0) & (problem.upper > 0), -x, 0.0)

    def probe(k: Array, carry: tuple) -> tuple:
        _, observer, variation, least, best = carry
        is_trial = k >= SAMPLES
        far = finite_or_zero(jnp.sqrt(_RISE * of_value(observer) / jnp.abs(dot(here.dual, way))))
        # Where no derivative sees a variable, only values can tell a plateau from a saddle.
        move = jnp.where(
            k < SAMPLES + 2, jnp.where(kkt.is_flat, generic_move(problem, x), way), far * way
        )
        move = jnp.where(k < SAMPLES + _TRIALS, jnp.where(k % 2 == 0, move, -move), to_zero)
        trial = problem.clip(x + move)
        at = kkt.evaluate(jnp.where(is_single, single, jnp.where(is_trial, trial, ray(k))))
        is_lower = is_trial & (at.fun < least) & jnp.all(problem.violations(at.rows) <= allowed)
        variation += jnp.where(k == 0, finite_or_zero(jnp.abs(at.gradient - here.gradient)), 0.0)
        lowest = loops.select(is_lower, (at.fun, at.x), (least, best))
        return at, observer.after(k, observed(at)), variation, *lowest

    count = jnp.where(jnp.any(to_zero != 0), SAMPLES + _TRIALS + 1, SAMPLES + _TRIALS)
    count = jnp.where(is_single, 1, jnp.where(is_wanted, count, 0))
    count = count.astype(jnp.int32)
    start = here, roundoff.Observer.blank(observed(here)), last.variation, here.fun, x
    at, observer, variation, least, best = loops.fori_loop(0 * count, count, probe, start)
    # A violation of the rows is worth their multipliers.
    of_fun = of_value(observer) + 2 * dot(jnp.abs(kkt.multipliers), allowed)
    descent = jnp.where(least < here.fun - of_fun, best - x, 0.0)
    return Probed(at, variation, descent, last.evaluations + count), observer.noise


def of_equations(
    problem: Problem, fun: Function, x: Array, residual: Array, step: Array, is_wanted: Array
) -> tuple[Array, Array, Array]:
    """If wanted: `fun` where the vanishing entries are zero, its noise, and the evaluations."""
    ray = roundoff.ray(problem, x, step, jnp.abs(x))
    rounded = without_vanishing(problem, x, step, jnp.abs(x))
    probe = lambda k, observer: observer.after(k, fun(jnp.where(k < SAMPLES, ray(k), rounded)))
    count = jnp.where(is_wanted, SAMPLES + 1, 0).astype(jnp.int32)
    observer = loops.fori_loop(0 * count, count, probe, roundoff.Observer.blank(residual))
    return jnp.where(is_wanted, observer.middle, residual), observer.noise, count
