"""The one verdict: the componentwise backward error of the KKT conditions at an iterate.

Each residual is compared with its own scale and with nothing else (Oettli and Prager, 1964), so an
error of `tol` means that changing each term by that share makes the point exact. No variable, row
or price loosens the test for another, and no change of units alters it. See docs/status.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Curvature, Iterate, Problem
from jaxopt_lab.core.scaling import Scale, jacobian_at
from jaxopt_lab.linalg.vectors import dot, eps, finite_or_zero, max_abs, positive_or, ratio
from jaxopt_lab.xla import loops

#: A Newton method that takes more steps than this is converging linearly at best.
CREEPING = 100


class Errors(NamedTuple):
    """An iterate has converged when `optimality` and `infeasibility` are within the tolerance.

    `violation` is the largest miss of a constraint in the user's units.
    """

    optimality: Array
    infeasibility: Array
    violation: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(self.optimality, self.infeasibility)


class Allowance(NamedTuple):
    """How large each residual may be.

    Attributes:
        dual: Each entry of the dual residual.
        rows: The violation of each constraint, and its slack if it has a multiplier.
        bounds: The distance of each variable from a bound that has a multiplier.
        decrease: What Newton's model may still promise.
        products: Of the ratios of a slack and of its multiplier to what they are allowed.
    """

    dual: Array
    rows: Array
    bounds: Array
    decrease: Array
    products: Array | None = None


def measure(problem: Problem, iterate: Iterate, scale: Scale) -> Errors:
    """The KKT errors of an iterate, on the scale of `tol`."""
    tol = _tolerance(problem)
    allowed, left = allow(problem, iterate, scale), iterate.decrease_left
    # A model without a minimum can only guess what is left, so the objective must have levelled.
    guess = jnp.where(scale.resting, left, jnp.minimum(left, -scale.change))
    iterate = iterate._replace(decrease_left=jnp.where(left < 0, guess, left))
    optimality, infeasibility, violation = excess(problem, iterate, allowed)
    return Errors(tol * optimality, tol * infeasibility, violation)


def allow(problem: Problem, at: Iterate, scale: Scale) -> Allowance:
    """`tol` of each scale, and the rounding of the terms.

    Scales are capped at one, so that `tol` also holds absolutely where noise lets it. That can make
    a solve go on, but never makes it stop.
    """
    tol, lengths, x = _tolerance(problem), scale.lengths(at), jnp.abs(at.x)
    ulp, noise = precision.rounding(x), precision.noise(x)
    cap = tol * jnp.maximum(jnp.abs(at.gradient), 1.0) + noise * scale.dual
    reach = jnp.minimum(lengths, 1.0)
    rows = tol * jnp.minimum(scale.rows, 1.0) + ulp * scale.rows
    if at.curvature is None:
        dual = jnp.minimum(tol * scale.dual, cap) + ulp * scale.dual
        return Allowance(dual, rows, tol * reach + ulp * lengths, jnp.full_like(tol, jnp.inf))

    diagonal, bends = _regular_curvature(problem, at, scale)
    terms = scale.dual + bends
    # Towards a singular minimum, or one at infinity, a residual may never outrun its terms. Once
    # Newton's method creeps, the sizes met on the way there count as well.
    is_late, size = scale.steps > CREEPING, jnp.abs(at.fun)
    creeping = (scale.resting | is_late) & jnp.all(jnp.abs(at.stationarity) <= cap + ulp * terms)
    wide = terms + diagonal * scale.peak
    dual = jnp.where(creeping, tol * wide + noise * scale.dual_peak, tol * scale.dual)
    energy = jnp.where(creeping, tol * dot(wide, lengths) + size, tol * dot(scale.dual, lengths))
    # A variable is not on its bound while closing the slack would change its multiplier.
    reach = jnp.where(creeping, reach, jnp.fmin(reach, scale.dual / diagonal))
    # Of many steps that are each lost in rounding, the sum may not be.
    lost = jnp.where(is_late, jnp.zeros_like(tol), ulp)
    strict = Allowance(
        dual=jnp.minimum(dual, cap) + ulp * terms,
        rows=rows,
        bounds=tol * reach + ulp * x,
        decrease=tol * jnp.minimum(energy, 1.0) + lost * objective_terms(at),
        # Where a slack and its multiplier vanish together, each gets three quarters of the digits.
        products=lax.rsqrt(tol),
    )
    # Functions may be noisy beyond their rounding, a variable near zero may have no more digits
    # than it had at its peak, and no method can follow a slope that the objective does not show.
    widest = jacobian_at(problem, at).magnitudes().mv(scale.peak) if problem.n_rows else rows
    of_noise = Allowance(
        dual=tol * scale.dual + noise * wide + 4 * ulp * jnp.sqrt(size) * jnp.sqrt(diagonal),
        rows=noise * jnp.maximum(scale.rows, widest),
        bounds=tol * x + noise * scale.peak,
        decrease=tol * size + (ulp * ulp + lost * noise) * dot(terms, x),
        products=noise / jnp.square(tol),
    )
    # Noise excuses nothing in a valley whose floor the model cannot find.
    is_excused = scale.resting & ~(at.decrease_left < 0)
    allowed = jax.tree.map(lambda a, b: jnp.where(is_excused, a + b, a), strict, of_noise)
    # A solve can creep on until rounding explains any slope, as towards a pole.
    steepest = jnp.where(is_late, jnp.maximum(size, 1.0) / lengths, jnp.inf)
    return allowed._replace(dual=jnp.minimum(allowed.dual, steepest))


def excess(problem: Problem, at: Iterate, allowed: Allowance) -> Errors:
    """The largest ratio of a residual to its allowance."""
    residual, missed = at.gradient, problem.violations(at.constraints)
    worst = jnp.sqrt(ratio(jnp.abs(finite_or_zero(at.decrease_left)), allowed.decrease))
    if problem.n_rows:
        jacobian, is_signed = jacobian_at(problem, at), jnp.arange(problem.n_rows) >= problem.n_eq
        rows = jnp.where(is_signed & (at.multipliers.rows < 0), 0.0, at.multipliers.rows)
        residual -= jacobian.rmv(rows)
    if problem.n_ineq:
        # Complementarity: the slack is negligible, or the multiplier is in every entry it enters.
        weights = jnp.where(allowed.dual > 0, 1 / allowed.dual, 0.0)
        shares = jnp.where(is_signed & (rows > 0), rows * jacobian.magnitudes().mv(weights), 0.0)
        slacks = ratio(jnp.maximum(at.constraints, 0.0), allowed.rows)
        worst = jnp.maximum(worst, max_abs(_either(slacks, shares, allowed.products)))
    dual = dual_excess(problem, at.x, residual, allowed.dual, allowed.bounds, allowed.products)
    worst = jnp.maximum(worst, dual)
    return Errors(worst, max_abs(ratio(missed, allowed.rows)), max_abs(missed))


def dual_excess(
    problem: Problem,
    x: Array,
    residual: Array,
    dual: Array,
    bounds: Array | float = 0.0,
    products: Array | None = None,
) -> Array:
    """`excess` for the dual residual alone, with those fields of an `Allowance`."""
    errors = ratio(jnp.abs(residual), dual)
    if problem.has_bounds:
        # A bound that is touched takes up any residual that points out of the box.
        slacks = jnp.where(residual > 0, x - problem.lower, problem.upper - x)
        errors = _either(errors, ratio(slacks, jnp.asarray(bounds, x.dtype)), products)
    return max_abs(errors)


def at_rounding_floor(problem: Problem, at: Iterate, scale: Scale) -> Array:
    """The test of a point at rest, for a method that has not reported its curvature on the way."""
    if at.curvature is None:
        unknown = jnp.full_like(at.fun, jnp.inf)
        at = at._replace(curvature=_by_secants(problem, at, scale), decrease_left=unknown)
    allowed = allow(problem, at, scale._replace(resting=jnp.asarray(True)))
    return excess(problem, at, allowed).worst <= 1


def decrease_along(reach: Array, slope: Array, curvature: Array, terms: Array) -> Array:
    """`Iterate.decrease_left` for a step with this downhill `slope`, `reach` lengths long.

    Curvature within the rounding of its `terms` may be none at all, and then the objective may go
    on falling at that slope over the whole of the variables' lengths. Such an estimate is returned
    with a minus sign, since it stands for no minimum.
    """
    certain = curvature - precision.rounding(terms) * terms
    left = jnp.where(certain > 0, slope * (slope / certain) / 2, -slope / reach)
    return jnp.where((slope > 0) & (reach > precision.rounding(reach)), left, 0.0)


def objective_terms(at: Iterate) -> Array:
    """The magnitude whose rounding is that of the objective: its own, and what `x` passes on."""
    if at.gradient is None:
        return jnp.abs(at.fun)
    size, x = jnp.abs(at.fun), jnp.abs(at.x)
    if at.curvature is None:
        return size + dot(jnp.abs(at.gradient), x)
    # As for a sum of squares, whose residuals are each rounded with their own terms.
    squares = precision.rounding(x) ** 2 * dot(at.curvature.terms, x)
    return size + (jnp.sqrt(size) * jnp.sqrt(squares) / 4 + squares) / precision.rounding(x)


def _regular_curvature(problem: Problem, at: Iterate, scale: Scale) -> Curvature:
    """The curvature, less what it owes to rows whose gradients are vanishing.

    No multiplier exists for such a row. Its estimate grows as the gradient shrinks, and the
    curvature with it, until the rounding of `x` would explain any residual.
    """
    assert at.curvature is not None
    if problem.has_affine_rows:
        return at.curvature
    sizes = jacobian_at(problem, at).magnitudes()
    shrunk = positive_or(scale.rows / sizes.mv(scale.lengths(at)) - 1, 0.0)
    share = 1 / (1 + ratio(sizes.rmv(jnp.abs(at.multipliers.rows) * shrunk), scale.dual))
    return Curvature(*(share * part for part in at.curvature))


def _either(first: Array, second: Array, products: Array | None) -> Array:
    least = jnp.minimum(first, second)
    return least if products is None else jnp.fmin(least, first * second / products)


def _tolerance(problem: Problem) -> Array:
    return jnp.maximum(problem.tol, eps(problem.tol))


def _by_secants(problem: Problem, at: Iterate, scale: Scale) -> Curvature:
    """The curvature from gradients nearby. Two probes, since one can miss a row."""
    lengths = jnp.where(scale.peak > 0, scale.lengths(at), 1.0)
    share, multipliers = precision.secant_step(at.x), at.multipliers
    here = at.stationarity + multipliers.lower - multipliers.upper

    def probe(k: Array, terms: Array) -> Array:
        there = jax.grad(problem.lagrangian)(problem.beside(at.x, lengths, k), multipliers.rows)
        return jnp.maximum(terms, finite_or_zero(jnp.abs(there - here) / share))

    terms = loops.fori_loop(0, 2, probe, jnp.zeros_like(at.x))
    return Curvature(terms / lengths, terms)
