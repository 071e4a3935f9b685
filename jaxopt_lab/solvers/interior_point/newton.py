"""The primal-dual Newton step on the barrier problem.

Restoration is the Newton step for `|r / units|² / 2` of the rows' residual `r`. That is the same
system, without the objective and with the dual shift `units²` for each row. Its first step leaves
out the rows' curvature too, as Gauss-Newton does.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.stopping import decrease_along
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    finite_or_zero,
    huge,
    max_abs,
    scatter_pattern,
)
from jaxopt_lab.solvers.interior_point.merit import Measure
from jaxopt_lab.solvers.interior_point.primal_dual import PrimalDual
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import Newton, State

# The shift that all but holds a variable, and yet lets the equalities move it if they must.
_HELD = 1e6
# The size of the random part of a step off a saddle, and how many such steps are tried.
_PERTURBATION, _MOST_ESCAPES = 0.05, 3
# Where a slack reopens by more than this factor, the tangent of its logarithm promises a decrease
# of which no step can deliver even Armijo's share.
_WIDEST = 1e4
# Linearised rows are inconsistent if no move of this many times the variables' size meets them.
_REACH = 100.0
# The proximal weight of the multipliers relative to the barrier parameter. Where they are not
# unique they grow to about its inverse root, in their units.
_PROXIMAL = 1e-3
# In a chain of more rows than this, as on a fine mesh, multipliers grow with its length.
_SHORT_CHAIN = 50


def longest_step(values: Array, moves: Array, state: State) -> Array:
    """The fraction-to-the-boundary rule: the share of `moves` that leaves some of every value."""
    keep = jnp.clip(state.phase.fall, precision.noise(values), 0.01)
    return jnp.min(jnp.where(moves < 0, (keep - 1) * values / moves, 1.0), initial=1.0)


def flat_shift(problem: Problem) -> Array:
    """Negative curvature smaller than this cannot be told from a flat direction."""
    return jnp.sqrt(problem.tol + precision.rounding(problem.tol))


def newton_step(problem: Problem, state: State) -> Newton:
    """The direction for the shift and the correction in `state.search`."""
    at, phase, search, layout = state.at, state.phase, state.search, Slacks(problem)
    (x, slacks, duals, _), measure = state.variables, Measure.at(problem, state)
    rows, lengths, sizes = state.variables.rows(problem), state.lengths, state.hessian.magnitudes()
    gradient = jnp.where(phase.restoring, 0.0, at.gradient)
    central = measure.central(slacks)
    descent = jnp.maximum(central - phase.barrier / measure.ranges, 0.0)
    equations = PrimalDual(problem, state.variables, descent)

    # Each variable is regularised by its own terms, so a shift of one makes any Hessian definite.
    terms = jnp.abs(gradient) + at.jacobian.magnitudes().rmv(jnp.abs(rows)) + sizes.mv(lengths)
    metric = (terms + phase.barrier / lengths) / lengths
    # Holding a changing half of the variables may lead along the edge of the functions' domain.
    held = (search.sidestep > 0) & (scatter_pattern(x, search.sidestep) > 0)
    shift = jnp.where(held, _HELD, search.shift) * metric
    curved = search.shift > jnp.maximum(10 * flat_shift(problem), search.least_shift)
    curved &= search.escapes < _MOST_ESCAPES
    # The inverse amplifies a random load along negative curvature, and so does every later step.
    escapes = curved & search.at_rest
    load = _PERTURBATION * shift * lengths * scatter_pattern(x, search.escapes)

    residual = measure.residual(at.constraints, slacks)
    dual_shift = jnp.where(phase.restoring, jnp.minimum(jnp.square(state.units.rows), huge(x)), 0.0)
    top, bottom = equations.right_side(gradient, at.jacobian)
    bottom = bottom - dual_shift * rows - residual - search.correction
    dual_shift = jnp.where(phase.restoring, dual_shift, _stabilisation(problem, state))
    system = equations.system(state.hessian, at.jacobian)
    system = system._replace(
        shift=system.shift + shift, dual_shift=system.dual_shift + dual_shift, metric=metric
    )
    factor = problem.algebra.factor(system)
    dx, y = factor.solve(system, top + jnp.where(escapes, load, 0.0), bottom)
    # The multipliers stay central where a term has levelled off, and so remain positive.
    direction = equations.direction(dx, y, central)
    d_slacks = direction.slacks

    change = (at.jacobian.mv(dx) - layout.of_rows(d_slacks)) / state.units.rows
    slope = jnp.where(phase.restoring, dot(residual / state.units.rows, change), dot(gradient, dx))
    slope -= dot(descent, jnp.minimum(d_slacks, _WIDEST * slacks))
    curvature, damping = dot(dx, state.hessian.mv(dx)), dot(shift * dx, dx)
    square, reach = dot(metric * dx, dx), max_abs(dx / lengths)
    decrement = curvature + damping + dot(equations.curvatures * d_slacks, d_slacks)
    decrement = jnp.abs(jnp.where(phase.restoring, slope, decrement))
    rounding = dot(jnp.abs(dx), sizes.mv(jnp.abs(dx)))
    # A step this long comes from a matrix that is singular but for rounding, and needs a shift.
    is_wild = (reach * precision.half_digits(x) > 1) & (search.shift == 0)
    return Newton(
        direction=direction,
        usable=factor.has_minimum & all_finite(dx, y) & ~is_wild,
        slope=slope,
        decrement=decrement,
        gap=dot(slacks, duals),
        reach=reach,
        left=decrease_along(reach, jnp.abs(curvature + damping), jnp.abs(curvature), rounding),
        shortening=jnp.abs(slope) / square,
        longest=longest_step(slacks, d_slacks, state),
        # Values cannot judge a step that changes only the lower half of the digits.
        forced=escapes | (reach <= precision.half_digits(x)),
        curved=curved,
        inconsistent=_is_inconsistent(problem, state, -y),
    )


def _stabilisation(problem: Problem, state: State) -> Array | float:
    """The weight of a proximal term on the multipliers, as in stabilised SQP.

    If the feasible set has no interior, some slacks vanish with the violation. Their multipliers
    stay bounded only if that falls no faster than the barrier parameter, which this term ensures.
    Its floor keeps rows that clash by rounding from driving them away.
    """
    if not (problem.has_bounds or problem.n_ineq):
        return 0.0
    at, scales = state.at, jnp.where(Slacks(problem).free, state.lengths, 0.0)
    # The unit from the start is far too small if that was near a stationary point.
    changes = (jnp.abs(at.gradient) + jnp.abs(state.hessian.diagonal()) * scales) * scales
    objective = jnp.maximum(state.units.objective, max_abs(changes))
    # The filter measures the residual that this term leaves in the units of the start.
    rows = jnp.minimum(at.jacobian.magnitudes().mv(scales), state.units.rows)
    weight = _PROXIMAL * state.phase.barrier / objective + precision.rounding(rows)
    weight /= max(1.0, problem.n_rows / _SHORT_CHAIN) ** 2
    return finite_or_zero(weight * rows * (rows / objective))


def _is_inconsistent(problem: Problem, state: State, weights: Array) -> Array:
    """Whether the rows' sum with these `weights` is negative after every step of moderate size.

    That is Farkas's proof. On inconsistent rows the change of the multipliers tends to one.
    """
    at, sizes = state.at, state.at.jacobian.magnitudes()
    weights = jnp.where(
        jnp.arange(problem.n_rows) < problem.n_eq, weights, jnp.maximum(weights, 0.0)
    )
    weights /= max_abs(weights)
    scales = jnp.maximum(jnp.abs(at.x), jnp.minimum(state.units.lengths, 1.0))
    value, slopes = dot(weights, at.constraints), at.jacobian.rmv(weights)
    terms = dot(jnp.abs(weights), sizes.mv(scales))
    # Rows that are only far away do not count: their slopes must cancel, or bounds block them.
    reach = _REACH * jnp.fmax(-value / terms, 1.0) * scales
    best = jnp.clip(jnp.sign(slopes) * reach, problem.lower - at.x, problem.upper - at.x)
    return value + dot(slopes, best) < -jnp.maximum(problem.tol, precision.noise(value)) * terms
