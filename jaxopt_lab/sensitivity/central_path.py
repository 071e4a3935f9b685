"""From a solution back to the point of the central path that has a given barrier parameter.

There each slack times its dual equals the parameter, so no constraint is fully on or off and the
point is a smooth function of the problem. The interior-point method's Newton steps find it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import join, max_abs, norm, positive_or, scatter_pattern
from jaxopt_lab.sensitivity import curvature
from jaxopt_lab.sensitivity.multipliers import split_pairs
from jaxopt_lab.solvers.interior_point.primal_dual import PrimalDual
from jaxopt_lab.solvers.interior_point.slacks import Slacks
from jaxopt_lab.solvers.interior_point.state import Variables
from jaxopt_lab.xla import loops

_MOST_STEPS = 60
_MOST_HALVINGS = 20
# The error, in widths of the smoothed zone, up to which a point counts as on the path.
_ON_PATH = 1e-2


class _Residual(NamedTuple):
    """`rows` holds each equality, and each inequality less its slack."""

    stationarity: Array
    rows: Array
    products: Array


def centre(
    problem: Problem, x: Array, multipliers: Multipliers, barrier: Array, wanted: Array
) -> tuple[Array, Multipliers, Array]:
    """The central point near the solution `x`, its multipliers, and whether it was found."""
    # With both sides of the box, the slacks come in the order of the multipliers.
    problem = dataclasses.replace(problem, lower_bound=problem.lower, upper_bound=problem.upper)
    path = _Path(problem, x, multipliers, barrier)

    def step(carry: tuple[Variables, _Residual, Array, Array]) -> tuple:
        old, residual, _, count = carry
        new, residual, moved = path.search(old, residual, path.newton(old, residual))
        return new, residual, moved & (path.error(residual) > precision.solved(x)), count + 1

    start = (path.start, path.residual(path.start), wanted & (barrier > 0), jnp.asarray(0))
    end, residual, *_ = loops.while_loop(lambda c: c[2] & (c[3] < _MOST_STEPS), step, start)
    lower, upper, ineq = split_pairs(problem, end.duals)
    net = jnp.where(path.layout.free, 0.0, residual.stationarity)
    lower, upper = lower + jnp.maximum(net, 0.0), upper + jnp.maximum(-net, 0.0)
    found = (path.error(residual) <= _ON_PATH) & (barrier > 0)
    return end.x, Multipliers(end.eq, ineq, lower, upper), found


class _Path:
    """The equations of the central point, with scales taken at the solution."""

    def __init__(self, problem: Problem, x: Array, given: Multipliers, barrier: Array) -> None:
        self.problem, self.barrier, self.layout = problem, barrier, Slacks(problem)
        hessian, jacobian = curvature.hessian(problem, x, given.rows), problem.jacobian(x)
        inverses = _inverse_curvatures(x, jax.grad(problem.value)(x), hessian, jacobian)
        # The slack at which a constraint that is just about to become active would settle.
        widths, row_widths = (jnp.sqrt(barrier * each) for each in inverses)
        of_slacks, present = self.layout.spread(widths, row_widths), self.layout.present
        lead = jnp.maximum(join([given.lower, given.upper, given.ineq]), 0.0) * of_slacks / barrier
        below, above, of_rows = split_pairs(problem, 2 * of_slacks / (lead + jnp.hypot(lead, 2.0)))
        below, above = (jnp.minimum(m, (problem.upper - problem.lower) / 3) for m in (below, above))
        x = problem.clip(jnp.clip(x, problem.lower + below, problem.upper - above))
        slacks = self.layout.measured(x, problem.constraints(x))
        slacks = jnp.maximum(slacks, join([below, above, of_rows]))
        # A row that is constant and zero has no slack to start from.
        slacks = jnp.where(present & (slacks > 0), slacks, 1.0)
        self.start = Variables(x, slacks, jnp.where(present, barrier / slacks, 0.0), given.eq)

        # Next to a bound a residual moves x far less than it would in the open.
        below, above, _ = split_pairs(problem, jnp.where(present, slacks, jnp.inf))
        self.reach = jnp.minimum(widths, jnp.minimum(below, above))
        self.row_scales = positive_or(jnp.maximum(self.layout.of_rows(slacks), row_widths), 1.0)

    def residual(self, at: Variables) -> _Residual:
        problem, layout = self.problem, self.layout
        gradient = jax.grad(problem.lagrangian)(at.x, at.rows(problem))
        return _Residual(
            gradient - layout.on_variables(at.duals, signed=True),
            problem.constraints(at.x) - layout.of_rows(at.slacks),
            jnp.where(layout.present, at.slacks * at.duals - self.barrier, 0.0),
        )

    def error(self, residual: _Residual) -> Array:
        """The size of the residual, free of units."""
        scaled = [
            jnp.where(self.layout.free, residual.stationarity * self.reach / self.barrier, 0.0),
            residual.rows / self.row_scales,
            residual.products / self.barrier,
        ]
        return norm(join(scaled))

    def newton(self, at: Variables, residual: _Residual) -> Variables:
        problem, central = self.problem, jnp.where(self.layout.present, self.barrier / at.slacks, 0)
        equations, jacobian = PrimalDual(problem, at, central), problem.jacobian(at.x)
        system = equations.system(curvature.hessian(problem, at.x, at.rows(problem)), jacobian)
        top, bottom = equations.right_side(jax.grad(problem.value)(at.x), jacobian)
        dx, y = problem.algebra.factor(system).solve(system, top, bottom - residual.rows)
        return equations.direction(dx, y, central)

    def search(
        self, old: Variables, residual: _Residual, direction: Variables
    ) -> tuple[Variables, _Residual, Array]:
        """Halve a step that keeps the pairs positive until it lowers the error."""
        values, moves = (join([v.slacks, v.duals]) for v in (old, direction))
        longest = jnp.min(jnp.where(moves < 0, -0.99 * values / moves, 1.0), initial=1.0)

        def attempt(carry: tuple[Variables, _Residual, Array, Array]) -> tuple:
            length = longest * 0.5 ** carry[3].astype(longest.dtype)
            new = jax.tree.map(lambda value, move: value + length * move, old, direction)
            new = new._replace(x=self.problem.clip(jnp.where(jnp.isfinite(new.x), new.x, old.x)))
            left = self.residual(new)
            return (
                new,
                left,
                self.error(left) < (1 - length / 10) * self.error(residual),
                carry[3] + 1,
            )

        start = (old, residual, jnp.asarray(False), jnp.asarray(0))
        new, left, moved, _ = loops.while_loop(
            lambda c: ~c[2] & (c[3] < _MOST_HALVINGS), attempt, start
        )
        return *loops.select(moved, (new, left), (old, residual)), moved


def _inverse_curvatures(
    x: Array, gradient: Array, hessian: Matrix, jacobian: Matrix
) -> tuple[Array, Array]:
    """Roughly how far a unit multiplier moves each variable, and the value of each row."""
    curvatures = jnp.nan_to_num(hessian.row_norms(), posinf=0.0)
    slope, change = max_abs(gradient), max_abs(curvatures * jnp.maximum(1.0, jnp.abs(x)))
    # A variable without curvature is moved by any slope that the test of success would notice.
    floor = jnp.where(slope > 0, jnp.minimum(jnp.maximum(slope, change), 1.0), 1.0)
    floor = jnp.maximum(
        floor, jnp.maximum(precision.secant_step(x) * slope, precision.half_digits(x) * change)
    )
    variables = 1 / jnp.maximum(curvatures, floor / jnp.maximum(1.0, jnp.abs(x)))
    first, second = (jacobian.mv(jnp.sqrt(variables) * scatter_pattern(x, k)) for k in range(2))
    least = jacobian.row_norms() ** 2 * jnp.min(variables)
    return variables, jnp.maximum(least, jnp.maximum(first**2, second**2))
