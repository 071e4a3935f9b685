"""The conditions of a fixed point, or of a root in a bracket. Their bounds only confine."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_lab.core import driver
from jaxopt_lab.core.problem import Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.krylov import Linear, transposed
from jaxopt_lab.linalg.vectors import max_abs
from jaxopt_lab.sensitivity import linear, root
from jaxopt_lab.sensitivity.gates import Change
from jaxopt_lab.sensitivity.linear import Tolerances
from jaxopt_lab.sensitivity.rule import Conditions, Point
from jaxopt_lab.solvers.fixed_point.iteration import Anderson
from jaxopt_lab.xla import loops

# Up to this size a Jacobian costs no more products than an iteration does.
_DENSE_UNKNOWNS = 32


@dataclass(frozen=True)
class FixedPoint(Conditions):
    """A large one's tangent is the fixed point of the linearised map, which contracts likewise."""

    solver: Solver

    def tangent(self, change: Change, point: Point, status: Array, operand: Any) -> Point:
        x = point.x
        problem = dataclasses.replace(change.tree, lower_bound=None, upper_bound=None)
        if not isinstance(self.solver, Anderson) or problem.size <= _DENSE_UNKNOWNS:
            dense = dataclasses.replace(problem, algebra=DenseAlgebra())
            return point.moved(root.response(dense, change, x))
        solver = dataclasses.replace(
            self.solver, history=max(self.solver.history, Anderson.history)
        )
        forward, ones = jax.linearize(problem.objective, x)[1], jnp.ones_like(x)
        tol = loops.vary(lax.stop_gradient(jnp.asarray(problem.tol)), loops.varying_axes(x))
        iteration = lambda f: linear.by_iteration(lambda b: _iterate(solver, f, b, tol), ones)
        solvers = iteration(forward), iteration(transposed(forward, x))
        moved, tolerances = change.of(lambda p: p.objective(x)), Tolerances.at(problem, x, ones)
        return point.moved(linear.solve(lambda v: v - forward(v), moved, tolerances, *solvers))


def _iterate(solver: Anderson, product: Linear, b: Array, tol: Array) -> Array:
    """The `v` with `v = product(v) + b`, or NaN."""
    # A problem with a residual is never called unbounded.
    image = Partial(lambda v: product(v) + b)
    problem = Problem(image, tol, b.size, residual=image)
    found = driver.solve(problem, solver, Start(b), solver.default_max_steps(problem))
    is_solved = (found.status == Status.CONVERGED) | (found.optimality <= jnp.sqrt(tol))
    # With a free direction, the rounding in b leaves no exact solution. One for a b that close
    # will do, if each equation also holds to half the digits of its own terms.
    is_solved |= (found.violation <= tol * max_abs(b)) & (found.optimality <= 1)
    return jnp.where(is_solved, found.x, jnp.nan)
