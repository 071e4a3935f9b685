"""A system of equations as least squares in which only a zero residual is a success.

Each equation is weighted by the size of its own terms, which frees the steps from its units and
lets a trace component count as much as the rest.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import Certificate, certify_root
from jaxopt_lab.core.problem import Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, Step
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors, dual_excess
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.sparse import Sparsity
from jaxopt_lab.linalg.vectors import max_abs, ratio
from jaxopt_lab.solvers.least_squares.levenberg_marquardt import (
    LevenbergMarquardt,
    State,
)
from jaxopt_lab.solvers.least_squares.model import Model


@dataclass(frozen=True)
class Equations(Solver):
    """Runs `method` on the weighted equations, and judges its iterates as roots."""

    method: LevenbergMarquardt

    takes_bounds: ClassVar[bool] = True
    works_on_residual: ClassVar[bool] = True
    patience: ClassVar[int | None] = LevenbergMarquardt.patience

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def sparse(self) -> bool | Sparsity | None:
        return self.method.sparse

    def dense_entries(self, problem: Problem) -> int:
        return self.method.dense_entries(problem)

    def algebra(self, problem: Problem) -> Algebra:
        return self.method.algebra(problem)

    def describe(self, state: State) -> Step:
        return self.method.describe(state)

    def init(self, problem: Problem, start: Start) -> State:
        return self.method.init(problem, start, is_weighted=True)

    def step(self, problem: Problem, state: State) -> State:
        state = self.method.step(problem, state)
        model, at = state.model, state.iterate
        # The residual is at a minimum if it is level, and no step in the region would show a gain.
        slope = dual_excess(problem, model.x, model.gradient, model.scale)
        is_level = slope <= precision.secant_step(slope)
        is_level &= slope * state.radius <= precision.rounding(slope) * model.length
        is_least = is_level | (model.at_rounding & (at.status == Status.STALLED))
        is_missed = _backward_error(model) > precision.noise(slope)
        status = first_status((is_least & is_missed, Status.INFEASIBLE), (True, at.status))
        return state._replace(iterate=at._replace(status=status))

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        steps = self.method.measure(problem, state, scale).optimality
        return Errors(steps, _backward_error(state.model), max_abs(state.model.residual))

    def certify(self, problem: Problem, state: State) -> Certificate:
        model = state.model
        allowed = jnp.where(model.at_rounding, jnp.inf, problem.tol * model.lengths)
        return certify_root(problem, model.x, model.residual, model.terms, (model.newton, allowed))


def _backward_error(model: Model) -> Array:
    """The largest miss of an equation, relative to its terms (Oettli and Prager, 1964)."""
    return max_abs(ratio(model.residual, model.terms))
