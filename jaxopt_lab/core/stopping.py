"""The stopping test, which says when a point is worth a certificate.

Each residual of the optimality conditions is compared with its own terms (Oettli and Prager, 1964).
The test is cheap enough for every step. Its scales remember the last few iterates, so that it may
delay a success; only the certificate can grant one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.scaling import Scale, jacobian_at
from jaxopt_lab.linalg.vectors import dot, eps, finite_or_zero, max_abs, ratio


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


class Tolerances(NamedTuple):
    """How large each residual may be.

    Attributes:
        dual: Each entry of the dual residual.
        rows: The violation of each constraint, and its slack if it has a multiplier.
        bounds: The distance of each variable from a bound that has a multiplier.
        decrease: What Newton's model may still promise.
    """

    dual: Array
    rows: Array
    bounds: Array
    decrease: Array


def measure(problem: Problem, iterate: Iterate, scale: Scale) -> Errors:
    """The KKT errors of an iterate, on the scale of `tol`."""
    tol = _tolerance(problem)
    optimality, infeasibility, violation = excess(
        problem, iterate, tolerances(problem, iterate, scale)
    )
    return Errors(tol * optimality, tol * infeasibility, violation)


def tolerances(problem: Problem, at: Iterate, scale: Scale) -> Tolerances:
    """`tol` of each scale, and the rounding of the terms.

    Scales are capped at one, so that `tol` also holds absolutely where noise lets it.
    """
    tol, lengths, x = _tolerance(problem), scale.lengths(at), jnp.abs(at.x)
    ulp, reach = precision.rounding(x), jnp.minimum(lengths, 1.0)
    cap = tol * jnp.maximum(jnp.abs(at.gradient), 1.0) + precision.noise(x) * scale.dual
    dual = jnp.minimum(tol * scale.dual, cap) + ulp * scale.dual
    rows = tol * jnp.minimum(scale.rows, 1.0) + ulp * scale.rows
    if at.curvature is None:
        return Tolerances(dual, rows, tol * reach + ulp * lengths, jnp.full_like(tol, jnp.inf))
    # A variable is not on its bound while closing the slack would change its multiplier.
    reach = jnp.fmin(reach, scale.dual / at.curvature.diagonal)
    decrease = tol * jnp.minimum(tol * dot(scale.dual, lengths), 1.0) + ulp * objective_terms(at)
    return Tolerances(dual + ulp * at.curvature.terms, rows, tol * reach + ulp * x, decrease)


def excess(problem: Problem, at: Iterate, allowed: Tolerances) -> Errors:
    """The largest ratio of a residual to its tolerance."""
    residual, violations = at.gradient, problem.violations(at.constraints)
    worst = jnp.sqrt(ratio(jnp.abs(finite_or_zero(at.decrease_left)), allowed.decrease))
    if problem.n_rows:
        jacobian, is_signed = jacobian_at(problem, at), jnp.arange(problem.n_rows) >= problem.n_eq
        rows = jnp.where(is_signed & (at.multipliers.rows < 0), 0.0, at.multipliers.rows)
        residual -= jacobian.rmv(rows)
    if problem.n_ineq:
        # Complementarity: the slack is negligible, or the multiplier is in every entry it enters.
        weights = jnp.where(allowed.dual > 0, 1 / allowed.dual, 0.0)
        effects = jnp.where(is_signed & (rows > 0), rows * jacobian.magnitudes().mv(weights), 0.0)
        slacks = ratio(jnp.maximum(at.constraints, 0.0), allowed.rows)
        worst = jnp.maximum(worst, max_abs(jnp.minimum(slacks, effects)))
    worst = jnp.maximum(worst, dual_excess(problem, at.x, residual, allowed.dual, allowed.bounds))
    return Errors(worst, max_abs(ratio(violations, allowed.rows)), max_abs(violations))


def dual_excess(
    problem: Problem, x: Array, residual: Array, dual: Array, bounds: Array | float = 0.0
) -> Array:
    """`excess` for the dual residual alone, with those fields of `Tolerances`."""
    errors = ratio(jnp.abs(residual), dual)
    if problem.has_bounds:
        # A bound that is touched takes up any residual that points out of the box.
        slacks = jnp.where(residual > 0, x - problem.lower, problem.upper - x)
        errors = jnp.minimum(errors, ratio(slacks, jnp.asarray(bounds, x.dtype)))
    return max_abs(errors)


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
    squares = 4 * precision.least_scale(x) * dot(at.curvature.terms, x)
    return size + (jnp.sqrt(size) * jnp.sqrt(squares) / 4 + squares) / precision.rounding(x)


def _tolerance(problem: Problem) -> Array:
    return jnp.maximum(problem.tol, eps(problem.tol))
