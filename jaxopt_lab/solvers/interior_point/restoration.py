"""The phase that minimises the violation alone: entering it, leaving it, and if it fails."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg.vectors import scatter_pattern
from jaxopt_lab.parts.filter import Filter
from jaxopt_lab.solvers.interior_point import start
from jaxopt_lab.solvers.interior_point.line_search import Trial, filter_entry
from jaxopt_lab.solvers.interior_point.merit import Measure
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import State, Turn
from jaxopt_lab.xla import loops

# Steps that stay shorter than this are jammed against the boundary (Wächter and Biegler, 2000).
_JAMMED = 0.02
# Restoration must cut the violation to this share before the objective counts again.
_RESTORED = 0.5
# Its first barrier parameter, relative to the squared violation.
_FIRST_BARRIER = 1e-3
# No multiplier is reset to more than this, in the units of its slack and of the objective.
_LARGEST_DUAL = 1e3
# A minimum of the violation may be a local one, so this many other starts are tried.
_MOST_RESTARTS = 3
# A step of at least this length counts as a full one.
_FULL = 0.9


def switch(problem: Problem, state: State, trial: Trial) -> tuple[State, Turn]:
    """Update the filter after a trial, and enter or leave restoration."""
    phase, layout, accepted = state.phase, Slacks(problem), trial.accepted
    failed, now = trial.is_last & ~accepted, loops.select(accepted, trial.after, trial.before)
    pace = jnp.where(accepted, (phase.pace + trial.length) / 2, phase.pace)
    enters = leaves = jnp.asarray(False)
    if problem.n_rows:
        ordinary = ~(phase.restoring | phase.starting | phase.warm | state.search.blocked)
        # The units of a far start would hide the violation, so restoration takes its own.
        local = state._replace(units=start.local_units(problem, state, now.violation))
        at, slacks = state.at, state.variables.slacks
        afresh = Measure.at(problem, local).of(at.fun, at.constraints, slacks)
        is_stuck = failed | (pace < _JAMMED)
        enters = ordinary & is_stuck & (afresh.violation > precision.noise(pace))
        leaves = phase.restoring & (now.violation <= _RESTORED * phase.entry)
    turn = Turn(accepted, failed, accepted & phase.starting, enters, leaves)

    larger = state.filter.add(*filter_entry(trial.before))
    filter_ = loops.select(accepted & ~trial.by_value, larger, state.filter)
    # After a failure or a restoration, the filter's old entries can only be in the way.
    filter_ = loops.select(failed | leaves | turn.begins, Filter.empty(problem.dtype), filter_)
    state = state._replace(filter=filter_).with_phase(pace=jnp.where(turn.changes_phase, 1.0, pace))
    if not problem.n_rows:
        return state, turn

    units, now = loops.select(enters, (local.units, afresh), (state.units, now))
    state = state._replace(units=units)
    barrier = jnp.where(leaves, phase.paused, phase.barrier)
    barrier = jnp.where(enters, _FIRST_BARRIER * now.squares / layout.number, barrier)
    paused = jnp.where(enters, phase.barrier, jnp.where(leaves, 0.0, phase.paused))
    _, slacks, duals, eq = state.variables
    most = jnp.where(enters, now.violation, _LARGEST_DUAL * state.units.objective)
    central = jnp.minimum(barrier / slacks, most / layout.spread(state.lengths, state.units.rows))
    duals = jnp.where((enters | leaves) & layout.present, central, duals)
    # In restoration the equalities' multipliers are the gradient of the squared violation.
    slopes = (now.residual / state.units.rows / state.units.rows)[: problem.n_eq]
    eq = jnp.where(paused > 0, -slopes, jnp.where(leaves, 0.0, eq))
    entry = jnp.where(enters, now.violation, phase.entry)
    state = state._replace(variables=state.variables._replace(duals=duals, eq=eq))
    return state.with_phase(barrier=barrier, paused=paused, entry=entry), turn


def give_up(
    problem: Problem, state: State, trial: Trial, turn: Turn, solved: Array
) -> tuple[State, Array]:
    """Start again if a warm start misled or the violation is stationary; else the status."""
    phase, x = state.phase, state.variables.x
    stationary = solved & (phase.barrier <= problem.tol * trial.after.squares)
    # While full steps succeed, the shift alone may make them short. Its product with their length
    # is the relative slope of the violation, as between rows that are nearly parallel.
    slope = state.search.shift * state.newton.reach
    stationary &= (trial.length < _FULL) | (
        slope <= jnp.maximum(problem.tol / 10, precision.noise(x))
    )
    stuck = phase.restoring & ~turn.enters & (stationary | turn.failed)
    # A violation that may be noise is the driver's to judge.
    is_real = trial.before.violation > 10 * precision.noise(x)
    misled = phase.warm & (turn.failed | (turn.accepted & (trial.length < 0.1)))
    again = misled | (stuck & is_real & (phase.restarts < _MOST_RESTARTS))
    status = first_status(
        (again, Status.RUNNING), (stuck & is_real, Status.INFEASIBLE), (stuck, Status.STALLED)
    )
    elsewhere = state.origin + jnp.maximum(
        state.units.lengths, jnp.abs(state.origin)
    ) * scatter_pattern(x, phase.restarts)
    target = start.inside(problem, jnp.where(misled, x, problem.clip(elsewhere)), start.PUSH)
    anew = start.head_for(state, target).with_phase(
        warm=jnp.asarray(False), restarts=phase.restarts + 1
    )
    return loops.select(again, anew, state), status
