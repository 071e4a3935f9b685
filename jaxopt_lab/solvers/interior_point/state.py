"""What the interior-point method carries from one turn to the next, all in the user's units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Linearisation, Problem
from jaxopt_lab.core.solver import Step
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.parts.filter import Filter
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.units import Units


class Variables(NamedTuple):
    """A primal-dual point or direction. `duals` are the multipliers of the slacks."""

    x: Array
    slacks: Array
    duals: Array
    eq: Array

    def rows(self, problem: Problem) -> Array:
        """The multipliers of all rows."""
        return Slacks(problem).of_rows(self.duals, self.eq)


class Newton(NamedTuple):
    """A direction, and what the search and the verdict need to know of it.

    Attributes:
        usable: False if the inertia was wrong, so that the next turn only factorises again.
        slope: Of the barrier function along the direction.
        decrement: Its squared length in the norm of the regularised Hessian.
        gap: The sum of the products of slacks and multipliers where it starts.
        reach: Its largest move, relative to each variable's length.
        left: The `decrease_left` that it shows.
        shortening: The shift that would about halve it.
        longest: The share of it that the boundary allows.
        forced: Whether any finite trial along it is taken.
        curved: Whether its shift shows negative curvature that is worth following.
        inconsistent: Whether it shows that no step of moderate size meets the linearised rows.
    """

    direction: Variables
    usable: Array
    slope: Array
    decrement: Array
    gap: Array
    reach: Array
    left: Array
    shortening: Array
    longest: Array
    forced: Array
    curved: Array
    inconsistent: Array


class Search(NamedTuple):
    """What the next direction is computed with, and how much of it is tried.

    Attributes:
        shift: The regularisation of the Hessian, relative to the terms of each variable.
        last_shift: The last one that the inertia needed.
        least_shift: What every direction gets, for a while after a search was cut short.
        cut: The share of the longest step to try.
        correction: What a second-order correction adds to the rows' residual.
        at_rest: Whether first derivatives have nothing more to say.
        escapes: How many steps off saddle points there have been.
        blocked: Whether the last trial lay outside the functions' domain.
        sidestep: Zero, or at the edge of that domain the seed of the variables to hold.
    """

    shift: Array
    last_shift: Array
    least_shift: Array
    cut: Array
    correction: Array
    at_rest: Array
    escapes: Array
    blocked: Array
    sidestep: Array


class Phase(NamedTuple):
    """Which problem is being solved.

    Attributes:
        barrier: The barrier parameter, and `fall` the factor by which it is next lowered.
        paused: Zero, or in restoration the barrier parameter to go back to.
        entry: The violation on entering restoration.
        ceiling: The largest violation that the filter takes.
        pace: A running mean of the steps' lengths.
        starting: Whether the next trial is a start, at which the units and multipliers are set.
        warm: Whether the multipliers and the small barrier are those of a warm start.
        restarts: How many starts there have been since the first.
    """

    barrier: Array
    fall: Array
    paused: Array
    entry: Array
    ceiling: Array
    pace: Array
    starting: Array
    warm: Array
    restarts: Array

    @property
    def restoring(self) -> Array:
        return self.paused > 0


class State(NamedTuple):
    """`origin` is the user's start, `memory` that of the Hessian's model, and `taken` the log's."""

    iterate: Iterate
    variables: Variables
    hessian: Matrix
    memory: Any
    units: Units
    newton: Newton
    search: Search
    filter: Filter
    phase: Phase
    origin: Array
    taken: Step

    @property
    def at(self) -> Linearisation:
        at = self.iterate
        assert at.jacobian is not None
        return Linearisation(at.x, at.fun, at.gradient, at.constraints, at.jacobian)

    @property
    def lengths(self) -> Array:
        return jnp.maximum(jnp.abs(self.variables.x), self.units.lengths)

    @property
    def unit(self) -> Array:
        """The size of whatever is being minimised."""
        return jnp.where(self.phase.restoring, self.phase.entry**2, self.units.objective)

    def with_phase(self, **changes: Array) -> "State":
        return self._replace(phase=self.phase._replace(**changes))


class Turn(NamedTuple):
    """What a turn has done.

    Attributes:
        failed: Whether the search has run out of trials, or the inertia correction of shifts.
        begins: Whether a start was accepted.
        enters: Whether restoration began, and `leaves` whether it ended.
    """

    accepted: Array
    failed: Array
    begins: Array
    enters: Array
    leaves: Array

    @property
    def changes_phase(self) -> Array:
        return self.begins | self.enters | self.leaves
