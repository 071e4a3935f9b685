"""What a barrier adds to the conditions of a minimum, and to their derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg.vectors import dot, join
from jaxopt_lab.sensitivity.gates import zero_unless
from jaxopt_lab.sensitivity.rule import Point


class BarrierTerms(NamedTuple):
    """On the central path each bound and inequality adds the curvature multiplier / slack.

    Attributes:
        is_on: False for a barrier parameter of zero, with which nothing changes.
        is_loose: The variables that are not fixed, and `is_inequality` the rows, if it is on.
        lower: The curvatures of the lower bounds; likewise `upper` and `rows`.
        slacks: For the same three.
    """

    is_on: Array
    is_loose: Array
    is_inequality: Array
    lower: Array
    upper: Array
    rows: Array
    slacks: list[Array]

    @classmethod
    def of(cls, problem: Problem, multipliers: Multipliers, barrier: Array) -> "BarrierTerms":
        is_on = barrier > 0
        is_loose = is_on & (problem.lower < problem.upper)
        is_inequality = is_on & (jnp.arange(problem.n_rows) >= problem.n_eq)
        given = (multipliers.lower, multipliers.upper, multipliers.rows)
        duals = list(map(zero_unless, (is_loose, is_loose, is_inequality), given))
        lower, upper, rows = (dual * (dual / jnp.where(is_on, barrier, 1.0)) for dual in duals)
        slacks = [zero_unless(z > 0, barrier / jnp.where(z > 0, z, 1.0)) for z in duals]
        return cls(is_on, is_loose, is_inequality, lower, upper, rows, slacks)

    def relax(self, held: Array) -> Array:
        """The entries that are still held: fixed variables, and rows without a multiplier."""
        still = join([~self.is_loose, self.is_inequality & (self.rows <= 0)])
        return jnp.where(self.is_on, still, held)

    def diagonal(self) -> Array:
        inverse = zero_unless(self.rows > 0, 1 / jnp.where(self.rows > 0, self.rows, 1.0))
        return join([self.lower + self.upper, inverse])

    def complete(self, tangent: Point, d_lower: Array, d_upper: Array) -> Point:
        """Add the change of the bounds' multipliers, and take the barrier's out of the value."""
        duals = tangent.multipliers
        lower = duals.lower - self.lower * (tangent.x - d_lower)
        upper = duals.upper - self.upper * (d_upper - tangent.x)
        d_barrier = sum(map(dot, self.slacks, (lower, upper, duals.rows)))
        return Point(tangent.x, tangent.fun - d_barrier, duals._replace(lower=lower, upper=upper))
