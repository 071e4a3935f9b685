"""The two things that a step must improve: the violation, and the barrier function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import dot, eps, huge, tiny
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import State

# A logarithm would drive an idle variable away for ever, so each barrier term levels off where its
# slack is this many units wide.
_RANGE = 100.0


class Merit(NamedTuple):
    """How good a point is.

    Attributes:
        violation: The sum of the rows' residuals beyond their rounding, in their units.
        value: The barrier function. In restoration it has `squares` in the objective's place.
        squares: Half the sum of the squared residuals.
        residual: Of each row.
    """

    violation: Array
    value: Array
    squares: Array
    residual: Array


class Measure(NamedTuple):
    """What points near the iterate are measured with."""

    problem: Problem
    state: State
    row_noise: Array
    ranges: Array

    @classmethod
    def at(cls, problem: Problem, state: State) -> "Measure":
        x, layout = state.iterate.x, Slacks(problem)
        noise = precision.rounding(x) * state.at.jacobian.magnitudes().mv(jnp.abs(x))
        ranges = _RANGE * layout.spread(state.units.lengths, state.units.rows)
        return cls(problem, state, noise, jnp.minimum(ranges, huge(x)))

    def central(self, slacks: Array) -> Array:
        """The multipliers that go with these slacks on the central path.

        No row is aimed nearer than its rounding, so that in the end it holds as computed.
        """
        layout, state = Slacks(self.problem), self.state
        x, duals = state.iterate.x, state.variables.duals
        # Nor is any slack so small that its multiplier over it overflows.
        nearest = layout.spread(jnp.zeros_like(x), self.row_noise / 2) + tiny(x) / eps(x) * duals
        products = jnp.maximum(state.phase.barrier, nearest * duals)
        return jnp.where(layout.present, products / slacks, 0.0)

    def residual(self, constraints: Array, slacks: Array) -> Array:
        return constraints - Slacks(self.problem).of_rows(slacks)

    def of(self, fun: Array, constraints: Array, slacks: Array) -> Merit:
        residual, units, phase = (
            self.residual(constraints, slacks),
            self.state.units,
            self.state.phase,
        )
        violation = jnp.sum(jnp.maximum(jnp.abs(residual) - self.row_noise, 0.0) / units.rows)
        squares = jnp.sum(jnp.square(residual / units.rows)) / 2
        shares = jnp.minimum(slacks / self.ranges, 1.0)
        barrier = jnp.sum(shares - jnp.log(shares))
        value = jnp.where(phase.restoring, squares, fun) + phase.barrier * barrier
        return Merit(violation, value, squares, residual)

    def noise(self, here: Merit) -> Array:
        """By how much rounding can change the value at the iterate, with room for long sums."""
        at = self.state.iterate
        slopes = dot(jnp.abs(at.gradient), jnp.abs(at.x))
        terms = jnp.abs(here.value) + jnp.where(self.state.phase.restoring, 0.0, slopes)
        of_rows = dot(jnp.abs(at.multipliers.rows), self.row_noise)
        return 4 * (precision.rounding(terms) * terms + of_rows)
