"""Newton's equations for the barrier problem, with the slacks and their multipliers eliminated.

They are (19.12) of Nocedal and Wright, with the bounds folded into the Hessian's diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import huge
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import Variables


class PrimalDual(NamedTuple):
    """The equations at a point. `slopes` are the barrier's along each slack, negated: `μ / s`."""

    problem: Problem
    at: Variables
    slopes: Array

    @property
    def curvatures(self) -> Array:
        return self.at.duals / self.at.slacks

    @property
    def _inverses(self) -> Array:
        # For a row with a limit like 1e30 this overflows, and any huge number leaves it as free.
        inverses = jnp.minimum(self.at.slacks / self.at.duals, huge(self.slopes))
        return Slacks(self.problem).of_rows(inverses)

    @property
    def _centring(self) -> Array:
        return Slacks(self.problem).of_rows(self.slopes - self.at.duals)

    def system(self, hessian: Matrix, jacobian: Matrix) -> Saddle:
        layout = Slacks(self.problem)
        diagonal = layout.on_variables(self.curvatures)
        return Saddle(hessian, diagonal, jacobian, self._inverses, layout.free)

    def right_side(self, gradient: Array, jacobian: Matrix) -> tuple[Array, Array]:
        """For rows that equal their slacks. Any residual of theirs comes off the second part."""
        of_bounds = Slacks(self.problem).on_variables(self.slopes, signed=True)
        top = jacobian.rmv(self.at.rows(self.problem)) - gradient + of_bounds
        return top, self._inverses * self._centring

    def direction(self, dx: Array, y: Array, central: Array) -> Variables:
        """The whole step. The multipliers head for `central`."""
        layout = Slacks(self.problem)
        d_slacks = layout.spread(dx, self._inverses * (self._centring + y), signed=True)
        d_slacks = jnp.where(layout.present, d_slacks, 0.0)
        d_duals = central - self.at.duals - self.curvatures * d_slacks
        return Variables(dx, d_slacks, d_duals, -y[: self.problem.n_eq])
