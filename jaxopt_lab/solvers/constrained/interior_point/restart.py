"""A second attempt from the start, under another strategy, before the method gives up.

The first attempt lets the objective lead, under a barrier that keeps well inside. The second lets
the violation grow only while it is small, and takes a barrier a thousand times smaller.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg import loops
from jaxopt_lab.solvers.constrained.interior_point import schedule
from jaxopt_lab.solvers.constrained.interior_point.state import State

# So many restorations for one barrier parameter mean that the iterates go round in circles.
_MOST_RESTORATIONS = 5


def if_failing(problem: Problem, state: State, initial_barrier: float) -> State:
    """`state`, or the start of the second attempt if the first has failed."""
    if state.origin is None:
        return state
    status, control = state.iterate.status, state.control
    # A stall next to the answer is the driver's to judge: it may be rounding alone.
    far = schedule.barrier_error(problem, state, state.barrier) > jnp.sqrt(problem.tol)
    failed = (status == Status.INFEASIBLE) | ((status == Status.STALLED) & far)
    failed |= control.restorations > _MOST_RESTORATIONS
    again = lambda: _from_origin(problem, state, 1e-3 * initial_barrier)
    new = loops.when(failed & ~control.cautious, again, state._replace(origin=None))
    return new._replace(origin=state.origin)


def _from_origin(problem: Problem, state: State, barrier: Array | float) -> State:
    first = state.origin
    return first._replace(
        iterate=first.iterate._replace(evaluations=state.iterate.evaluations),
        barrier=barrier * first.scaling.unit,
    ).with_control(cautious=jnp.asarray(True), warm=jnp.asarray(False))
