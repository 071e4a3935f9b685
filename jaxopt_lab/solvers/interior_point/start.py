"""Where the interior-point method begins: the interior point, the units and the multipliers."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.scaling import typical_lengths
from jaxopt_lab.linalg.vectors import eps, finite_or_zero, max_abs, positive_or, ratio
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import State, Variables
from jaxopt_lab.solvers.units import Units, local_scales
from jaxopt_lab.xla import loops

#: By what share of its size a cold start is moved inside each bound and inequality.
PUSH = 1e-2
#: The factor by which the barrier parameter falls at first.
FIRST_FALL = 0.2
# The violation may rise to this many times the first, or the rows' own size.
_CEILING = 10.0


def inside(problem: Problem, x: Array, push: Array | float) -> Array:
    """`x`, moved off its bounds by this share of its size or of the box."""
    if not problem.has_bounds:
        return x
    room = push * jnp.minimum(jnp.where(x == 0, 1.0, jnp.abs(x)), problem.upper - problem.lower)
    return problem.clip(jnp.clip(x, problem.lower + room, problem.upper - room))


def off_kink(problem: Problem, x: Array, gradient: Array) -> Array:
    """A start next to `x`, where some derivative is undefined.

    Each side of a kink may lead to another minimum, so the objective's slope chooses if it has one.
    """
    scales = jnp.where(x == 0, 1.0, jnp.abs(x))
    slopes = finite_or_zero(gradient * scales)
    steepest = max_abs(slopes)
    downhill = problem.clip(x - precision.secant_step(x) * scales * ratio(slopes, steepest))
    return problem.beside(
        inside(problem, downhill, PUSH), jnp.where(steepest > 0, scales / 10, scales)
    )


def head_for(state: State, target: Array) -> State:
    """Make the next trial a start at `target`, or nearer if the functions are undefined there."""
    yes, one = jnp.asarray(True), jnp.ones_like(state.search.cut)
    direction = state.newton.direction._replace(x=target - state.variables.x)
    newton = state.newton._replace(direction=direction, usable=yes, longest=one, forced=yes)
    state = state._replace(newton=newton, search=state.search._replace(cut=one))
    return state.with_phase(starting=yes, paused=0 * one)


def _units(problem: Problem, state: State) -> Units:
    at = state.at
    typical = typical_lengths(problem, at, state.hessian)
    lengths = jnp.where(Slacks(problem).free, typical, 0.0)
    bend = max_abs(state.hessian.diagonal() * lengths * lengths)
    objective = positive_or(max_abs(at.gradient * lengths), positive_or(bend, 1.0))
    rows = jnp.maximum(at.jacobian.magnitudes().mv(lengths), jnp.abs(at.constraints))
    return Units(typical, objective, positive_or(rows, 1.0))


def local_units(problem: Problem, state: State, violation: Array) -> Units:
    """The units measured again at an iterate with this `violation`, if the start was far away."""
    at, old = state.at, state.units
    scales = local_scales(old.lengths, at.x, violation)
    effects = at.jacobian.magnitudes().mv(jnp.maximum(scales, jnp.abs(at.x)))
    rows = positive_or(jnp.maximum(effects, jnp.abs(at.constraints)), old.rows)
    # A gradient that vanishes is no reason for a smaller unit, since the row's noise need not.
    has_shrunk = jnp.any(2 * scales < old.lengths)
    return loops.select(has_shrunk, Units(scales, old.objective, jnp.minimum(rows, old.rows)), old)


def set_up(problem: Problem, state: State, initial_barrier: float) -> State:
    """The units, slacks, multipliers and barrier parameter at a start that has been evaluated."""
    layout, at, given, warm = Slacks(problem), state.at, state.variables, state.phase.warm
    units = _units(problem, state)
    sizes, measured = (
        layout.spread(units.lengths, units.rows),
        layout.measured(at.x, at.constraints),
    )
    share = jnp.maximum(problem.tol, eps(at.x))
    barrier = units.objective * jnp.where(warm, share, initial_barrier / 10)

    # A warm start keeps its active set: where a multiplier is large, its slack starts closed.
    closed = layout.of_rows(jnp.minimum(barrier / given.duals, jnp.sqrt(share) * sizes))
    least = layout.spread(
        precision.rounding(at.x) * jnp.abs(at.x), jnp.where(warm, closed, PUSH * units.rows)
    )
    slacks = jnp.where(layout.present, jnp.maximum(measured, least), 1.0)
    cold = units.objective / jnp.maximum(sizes, slacks)
    duals = jnp.where(
        layout.present, jnp.where(warm, jnp.maximum(given.duals, barrier / slacks), cold), 0.0
    )
    variables = Variables(at.x, slacks, duals, jnp.where(warm, given.eq, 0.0))

    violation = jnp.sum(jnp.abs(at.constraints - layout.of_rows(slacks)) / units.rows)
    return state._replace(variables=variables, units=units).with_phase(
        barrier=barrier,
        fall=jnp.where(warm, FIRST_FALL**4, jnp.full_like(barrier, FIRST_FALL)),
        ceiling=_CEILING * jnp.maximum(violation, 1.0),
        starting=jnp.asarray(False),
    )
