"""The filter line search, one trial at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import all_finite, dot, positive_or
from jaxopt_lab.solvers.interior_point.merit import Measure, Merit
from jaxopt_lab.solvers.interior_point.newton import flat_shift, longest_step
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import Search, State, Turn, Variables

# Wächter and Biegler's η, γθ, θmin and κΣ, and their first shift.
_ARMIJO = 1e-4
_MARGIN = 1e-5
_NEARLY_FEASIBLE = 1e-4
_SPREAD = 1e10
_FIRST_SHIFT = 1e-4
# Below this share of the longest step, restoration or a larger shift does better than halving on.
_SHORTEST = 1e-4
# A step that has to be cut to less than this was too long for its model.
_HARD_CUT = 0.1
# Once a trial has failed, the next moves no variable by more than this many of its lengths.
_TRUSTED = 10.0
# Outside restoration a least shift is dropped once it has fallen to this.
_SLIGHT_SHIFT = 1e-3


class Trial(NamedTuple):
    """A point along the direction, with the merit `before` and `after` going there.

    Attributes:
        length: The share of the direction that leads there.
        noise: The rounding error of the merit's value.
        by_value: Whether it passed on that value alone, which spares the filter.
        is_last: Whether no other trial is to follow along this direction.
    """

    variables: Variables
    fun: Array
    constraints: Array
    length: Array
    before: Merit
    after: Merit
    noise: Array
    finite: Array
    accepted: Array
    by_value: Array
    is_last: Array


def judge(problem: Problem, state: State) -> Trial:
    """Evaluate the functions at the next trial point, and say whether the filter takes it."""
    newton, search, phase, layout = state.newton, state.search, state.phase, Slacks(problem)
    old, direction, at = state.variables, newton.direction, state.iterate
    length = search.cut * newton.longest
    x = problem.clip(jnp.where(newton.usable, old.x + length * direction.x, old.x))
    fun, rows, measure = problem.value(x), problem.constraints(x), Measure.at(problem, state)
    slacks = layout.at(x, rows, old.slacks + length * direction.slacks)
    before, after = measure.of(at.fun, at.constraints, old.slacks), measure.of(fun, rows, slacks)

    noise = measure.noise(before)
    value, promised = after.value - noise, jnp.maximum(-newton.slope, 0.0)
    armijo = value <= before.value - _ARMIJO * length * promised
    # The switching condition: the step promises much more than the violation amounts to.
    switches = length * (promised / state.units.objective) ** 2.3 >= before.violation**1.1
    # A fall of the value counts only beyond what the multipliers say that undoing the new violation
    # will cost. Otherwise steps in a flat valley can trade the one for the other for ever.
    cost = dot(old.rows(problem), after.residual - before.residual)
    cost = jnp.where(after.violation > _NEARLY_FEASIBLE, jnp.minimum(cost, 0.0), 0.0)
    improves = (after.violation < filter_entry(before)[0]) | (value - cost <= before.value)
    passes = jnp.where(switches & (before.violation <= _NEARLY_FEASIBLE), armijo, improves)
    passes &= state.filter.accepts(after.violation, value) & (after.violation <= phase.ceiling)
    # Less violation does not justify a steep rise of the value where the model promised a fall.
    is_steep = value > before.value + state.units.objective
    passes &= ~(is_steep & (promised > length * newton.decrement / 2))
    finite = all_finite(fun, rows)
    accepted = newton.usable & finite & (jnp.where(phase.restoring, armijo, passes) | newton.forced)

    duals = old.duals + longest_step(old.duals, direction.duals, state) * direction.duals
    # Multipliers far from barrier / slack would make the Newton matrix forget the barrier.
    central = measure.central(slacks)
    duals = jnp.where(
        phase.starting, old.duals, jnp.clip(duals, central / _SPREAD, central * _SPREAD)
    )
    variables = Variables(x, slacks, duals, old.eq + length * direction.eq)
    # On contradictory rows the multipliers grow until they overflow.
    accepted &= phase.starting | all_finite(duals, variables.eq)
    # No shorter step helps on inconsistent rows, and each would multiply their multipliers.
    futile = newton.usable & newton.inconsistent & ~(phase.restoring | phase.starting)
    futile &= finite & (after.violation > before.violation / 2)
    accepted &= ~futile
    hopeless = search.shift * precision.rounding(x) > 1
    is_last = jnp.where(newton.usable, (search.cut <= _SHORTEST) | futile, hopeless)
    by_value = phase.restoring | (switches & armijo)
    return Trial(
        variables, fun, rows, length, before, after, noise, finite, accepted, by_value, is_last
    )


def filter_entry(point: Merit) -> tuple[Array, Array]:
    """The pair that later points must beat."""
    return (1 - _MARGIN) * point.violation, point.value


def plan(problem: Problem, state: State, trial: Trial, turn: Turn) -> tuple[Search, Array]:
    """What the next turn tries, and whether that needs a new direction."""
    search, newton, restoring = state.search, state.newton, state.phase.restoring
    renewed = turn.accepted | turn.failed | turn.enters
    refused = newton.usable & ~renewed

    # After a hard cut the steps are damped for a while, as by Levenberg and Marquardt.
    eased = jnp.where(search.cut < 1, search.least_shift, search.least_shift / 10)
    eased = jnp.where((eased < _SLIGHT_SHIFT) & ~restoring, 0.0, eased)
    raised = positive_or(jnp.maximum(10 * search.shift, newton.shortening), 1.0)
    was_cut = turn.failed | (search.cut < _HARD_CUT)
    least = jnp.where(was_cut & ~search.blocked, raised, eased)
    # Along a curved set of minima steps gain nothing, and yet are long enough to leave the rows.
    is_level = newton.decrement <= trial.noise + problem.tol * state.unit
    drifts = is_level & (
        trial.after.violation > jnp.maximum(trial.before.violation / 2, problem.tol)
    )
    drifts &= ~restoring & (newton.reach * newton.reach > trial.after.violation)
    least = jnp.where(turn.accepted & drifts, jnp.maximum(least, 1.0), least)
    sidestep = jnp.where(was_cut & search.blocked, state.iterate.evaluations, 0)
    sidestep = jnp.where(renewed, sidestep, search.sidestep)
    least = jnp.where(turn.changes_phase, jnp.where(turn.enters, 10 * _SLIGHT_SHIFT, 0.0), least)
    least = jnp.where(renewed, least, search.least_shift)

    escaped = turn.accepted & newton.curved & search.at_rest
    resting = is_level & (
        (trial.after.violation <= problem.tol)
        & ~turn.changes_phase
        & ~escaped
        & (search.sidestep == 0)
    )
    at_rest = jnp.where(renewed, resting, search.at_rest)

    # The inertia correction. At rest it tries first the shift that tells a saddle from a valley.
    last = jnp.where(
        turn.accepted & (search.shift > search.least_shift), search.shift, search.last_shift
    )
    first = jnp.where(last > 0, last / 3, _FIRST_SHIFT)
    first = jnp.where(at_rest, jnp.minimum(first, flat_shift(problem)), first)
    grown = jnp.maximum(8 * search.shift, jnp.maximum(first, precision.noise(first)))
    shift = jnp.where(renewed, least, jnp.where(refused, search.shift, grown))

    # A full step that raised the violation is the mark of curved constraints.
    was_corrected = jnp.any(search.correction != 0)
    corrects = refused & trial.finite & ~restoring & ~was_corrected & (search.cut == 1)
    corrects &= trial.after.violation > trial.before.violation
    curving = trial.after.residual - (1 - trial.length) * trial.before.residual
    correction = jnp.where(corrects, curving / trial.length, 0.0)
    shorter = jnp.fmin(search.cut / 2, _TRUSTED / (newton.longest * newton.reach))
    shorter = jnp.where(state.phase.starting, search.cut / 2, shorter)
    cut = jnp.where(renewed, 1.0, jnp.where(refused & ~corrects, shorter, search.cut))

    escapes = search.escapes + escaped.astype(jnp.int32)
    solves = (~refused | corrects | was_corrected) & ~state.phase.starting
    blocked = refused & ~trial.finite
    new = Search(shift, last, least, cut, correction, at_rest, escapes, blocked, sidestep)
    return new, solves
