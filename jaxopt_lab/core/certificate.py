"""The certificate of a minimum: a function of the problem, the point, the multipliers and `tol`.

A point passes if the multipliers balance the gradient, no curvature is negative, and the Newton
step that is left is within `tol` of each variable's scale. No relative test can reach zero, so
entries that are tiny and still falling are set to zero, and the step is taken from there. Failing
that, the residuals must be within the noise that is observed near the point. A lower value that is
found on the way refutes it in any case. docs/status.md has the formulas.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import hessians, precision, probes
from jaxopt_lab.core.kkt import Conditions, Residuals
from jaxopt_lab.core.probes import Noise, Probed
from jaxopt_lab.core.problem import Linearisation, Problem
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import dot, max_abs, ratio
from jaxopt_lab.xla import loops

# A Newton step within this fraction of the scales is worth taking on trust.
_SHORT = 0.1


class Certificate(NamedTuple):
    """What the test found.

    Attributes:
        error: On the scale of `tol`, which it must not exceed.
        is_refuted: Whether the objective may fall nearby, although the gradient does not show it.
        is_cancelling: Whether the multipliers are so large that nothing could pass.
        step: A move towards that; else the Newton step if it is short, or zero.
        evaluations: How often the functions were evaluated.
    """

    error: Array
    is_refuted: Array
    is_cancelling: Array
    step: Array
    evaluations: Array

    @classmethod
    def of(
        cls, problem: Problem, x: Array, passed: Array, evaluations: Array | int = 0
    ) -> "Certificate":
        """For a method that has a test of its own."""
        error, count = jnp.where(passed, problem.tol, jnp.inf), jnp.asarray(evaluations, jnp.int32)
        return cls(error, jnp.asarray(False), jnp.asarray(False), jnp.zeros_like(x), count)


class _Attempt(NamedTuple):
    """The test of the point itself, and then that of the point with its vanishing entries zero."""

    number: Array
    excess: Array
    step: Array
    probed: Probed


def certify(
    problem: Problem, at: Linearisation, rows: Array, hessian: Matrix, minimum: bool = True
) -> Certificate:
    """Test a point, given the multipliers of its rows and the Hessian of the Lagrangian.

    Without `minimum` any stationary point passes.
    """
    kkt, x, tol = Conditions.of(problem, at, rows, hessian.finite_part()), at.x, problem.tol
    (solver, newton), cost = kkt.newton(minimum), hessians.evaluations_per_product(problem)

    def attempt(last: _Attempt) -> _Attempt:
        here = last.probed.residuals
        step, products = newton(here)
        excess = _step_excess(kkt, here, step)
        rounded = probes.without_vanishing(problem, x, step, kkt.scales)
        again = (last.number == 0) & jnp.any(rounded != x) & ~(excess <= 1)
        is_plain = (excess <= 1) & _has_multipliers(kkt, last.probed) & ~jnp.any(kkt.is_flat)
        seen, noise = probes.take(kkt, last.probed, step, excess <= 1, rounded, again, ~is_plain)
        excess = jnp.fmin(jnp.fmin(excess, last.excess), _noise_excess(kkt, here, step, noise))
        seen = seen._replace(evaluations=seen.evaluations + cost * products)
        return _Attempt(last.number + jnp.where(again, 1, 2), excess, here.x + step - x, seen)

    seen = Probed.blank(kkt, cost * solver.products)
    first = _Attempt(jnp.zeros((), jnp.int32), jnp.full_like(tol, jnp.inf), x, seen)
    _, excess, step, seen = loops.while_loop(lambda last: last.number < 2, attempt, first)
    is_lower = jnp.any(seen.descent != 0) & minimum
    is_regular = _has_multipliers(kkt, seen)
    is_sound = solver.has_minimum & ~is_lower & is_regular & ~kkt.is_cancelling & (excess < jnp.inf)
    # A point at which a row's gradient vanishes holds a solver as a saddle does.
    is_saddle = (~solver.has_minimum | ~is_regular) & kkt.is_nearly_stationary
    step = jnp.where(is_sound & (max_abs(step / kkt.scales) <= _SHORT), step, seen.descent)
    step = jnp.where(
        is_saddle, probes.generic_move(problem, x, jnp.where(is_regular, kkt.visible, 1.0)), step
    )
    error = jnp.where(is_sound, tol * excess, jnp.inf)
    return Certificate(error, is_saddle | is_lower, kkt.is_cancelling, step, seen.evaluations)


def certify_root(
    problem: Problem, x: Array, residual: Array, terms: Array, errors: tuple[Array, Array]
) -> Certificate:
    """The same rule for equations. `errors` are the Newton step that is left and its tolerance."""
    assert problem.residual is not None
    (step, allowed), fun, level = errors, problem.residual, precision.noise(x)
    is_short = jnp.all(jnp.abs(step) <= allowed)
    is_short &= jnp.all(jnp.abs(residual) <= jnp.maximum(problem.tol, level) * terms)
    at_zero, noise, count = probes.of_equations(problem, fun, x, residual, step, ~is_short)
    is_noise = lambda values: jnp.all(jnp.abs(values) <= noise + precision.rounding(x) * terms)
    found = Certificate.of(problem, x, is_short | is_noise(residual) | is_noise(at_zero), count)
    # Noise in one equation can shrink a trust region until it refuses a last, harmless step.
    length = ratio(max_abs(step), max_abs(x))
    is_last = (problem.tol < length) & (length <= precision.half_digits(x))
    return found._replace(step=jnp.where(is_last, step, 0.0))


def _step_excess(kkt: Conditions, here: Residuals, step: Array) -> Array:
    """The largest ratio of the step, or of what it leaves of the rows, to its tolerance."""
    left = kkt.violations(here.rows + kkt.at.jacobian.mv(step))
    errors = (
        ratio(step, kkt.step_tolerance),
        ratio(left, kkt.row_tolerance),
        _dual_excess(kkt, here, 0.0),
    )
    return max_abs(jnp.stack([max_abs(each) for each in errors]))


def _noise_excess(kkt: Conditions, here: Residuals, step: Array, noise: Noise) -> Array:
    """The largest ratio of a residual, or of the slope along the step, to its noise."""
    free = jnp.where(kkt.side == 0, step, 0.0)
    # The step follows the noise of the point itself, whose parts then add up in all directions.
    of_slope = step.size**0.5 * noise.slope + precision.rounding(step) * dot(
        kkt.dual_terms, jnp.abs(free)
    )
    errors = (
        ratio(dot(here.dual, free), of_slope),
        ratio(jnp.where(kkt.active, here.rows, 0.0), kkt.row_tolerance + noise.rows),
        ratio(step - free, kkt.step_tolerance),
        _dual_excess(kkt, here, noise.dual),
    )
    return max_abs(jnp.stack([max_abs(each) for each in errors]))


def _dual_excess(kkt: Conditions, here: Residuals, noise: Array | float) -> Array:
    """The dual residual over its tolerance. Multipliers vanish with the entries set to zero."""
    vanished = jnp.where(here.x != kkt.at.x, kkt.reactions, 0.0)
    return ratio(kkt.imbalance(here.dual), kkt.dual_tolerance + vanished + noise)


def _has_multipliers(kkt: Conditions, seen: Probed) -> Array:
    """Whether the rows balance the gradient, but for what the objective's own curvature explains.

    Where a row's gradient vanishes its multiplier grows, and the Hessian with it, until every
    Newton step is short.
    """
    if kkt.problem.has_affine_rows:
        return jnp.asarray(True)
    weights = jnp.where(kkt.cancellation > 0, kkt.scales, 0.0)
    allowed = jnp.sqrt(kkt.problem.tol) * kkt.dual_terms + seen.variation / _SHORT
    return dot(weights, kkt.imbalance(kkt.here.dual)) <= dot(weights, allowed)
