"""How the barrier parameter follows the iterates."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import max_abs, ratio, tiny
from jaxopt_lab.parts.filter import Filter
from jaxopt_lab.solvers.interior_point import start
from jaxopt_lab.solvers.interior_point.line_search import Trial
from jaxopt_lab.solvers.interior_point.merit import Measure
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import State, Turn
from jaxopt_lab.xla import loops

# A barrier problem counts as solved by a step whose Newton decrement, which has the units of the
# objective whatever those of `x`, is at most this multiple of the duality gap on the central path.
_SOLVED = 10.0
# A step that the boundary cuts to less than this started far from the central path.
_SHORT = 0.5
# While each full step solves its problem, the factor shrinks superlinearly to this.
_FASTEST_FALL = 1e-4


def lower(problem: Problem, state: State, trial: Trial, turn: Turn) -> tuple[State, Array]:
    """Move on to a smaller parameter if the last step solved this one's problem, and say if so."""
    phase, count, units = state.phase, Slacks(problem).number, state.units
    ordinary = turn.accepted & ~turn.changes_phase & (state.search.sidestep == 0)
    owed = jnp.where(phase.restoring, 0.0, units.objective * trial.after.violation)
    # A full step closes the old gap exactly, so that part of its decrement leaves no error.
    is_full = trial.length > 0.9
    left = state.newton.decrement - jnp.where(is_full, state.newton.gap, 0.0) + owed
    solved = left <= _SOLVED * count * phase.barrier + trial.noise
    is_jammed = ~phase.restoring & (state.newton.longest < _SHORT)
    solved = (solved | state.newton.forced) & ordinary & ~is_jammed
    # The parameter must not run ahead of the products, which a short dual step leaves behind.
    _, slacks, duals, _ = state.variables
    lag = jnp.sum(ratio(duals, Measure.at(problem, state).central(slacks))) / count
    barrier = phase.barrier * jnp.where(solved, jnp.clip(phase.fall * lag, phase.fall, 1.0), 1.0)
    # If the boundary cuts the steps short, the barrier is too weak for the way that is left.
    # One that outweighed the objective would only lengthen that way.
    weight = max_abs(state.at.gradient * state.lengths)
    wanted = jnp.minimum(state.newton.decrement / (_SOLVED * count), weight)
    raised = ordinary & is_jammed & ~phase.warm & (wanted > barrier)
    barrier = jnp.where(raised, wanted, barrier)
    # In restoration it must fall with the violation, or it would hold the iterates away from zero.
    most = jnp.where(phase.restoring & ordinary, trial.after.squares / (_SOLVED * count), jnp.inf)
    barrier = jnp.maximum(jnp.minimum(barrier, most), tiny(barrier) / precision.noise(barrier))
    faster = jnp.maximum(phase.fall**1.5, _FASTEST_FALL)
    fall = jnp.where(solved & is_full, faster, start.FIRST_FALL)
    fall = jnp.where(ordinary & (solved | ~phase.warm), fall, phase.fall)
    # The filter's entries are values of the old barrier function.
    is_new = raised | (solved & ~phase.restoring)
    filter_ = loops.select(is_new, Filter.empty(problem.dtype), state.filter)
    return state._replace(filter=filter_).with_phase(barrier=barrier, fall=fall), solved
