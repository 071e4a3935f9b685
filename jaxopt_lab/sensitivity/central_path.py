"""From a solution back to the point of the central path that has a given barrier parameter.

There each slack times its dual equals the parameter, so no constraint is fully on or off and the
point is a smooth function of the problem. Primal-dual Newton steps find it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import dot, join, max_abs, norm, scatter_pattern
from jaxopt_lab.sensitivity import curvature
from jaxopt_lab.sensitivity.gates import zero_unless
from jaxopt_lab.sensitivity.multipliers import slacks_at, split_pairs
from jaxopt_lab.sensitivity.rule import Point
from jaxopt_lab.xla import loops

_MOST_STEPS = 60
_MOST_HALVINGS = 20
# The error, in widths of the smoothed zone, up to which a point counts as on the path.
_ON_PATH = 1e-2


class _Unknowns(NamedTuple):
    """Slacks are unknowns of their own, since `x` may not resolve them. Absent pairs are (1, 0)."""

    x: Array
    eq: Array
    slacks: Array
    duals: Array


class _Residual(NamedTuple):
    stationarity: Array
    eq: Array
    slacks: Array
    products: Array


def centre(
    problem: Problem, x: Array, multipliers: Multipliers, barrier: Array, wanted: Array
) -> tuple[Array, Multipliers, Array]:
    """The central point near the solution `x`, its multipliers, and whether it was found."""
    path = _Path(problem, x, multipliers, barrier)

    def step(carry: tuple[_Unknowns, _Residual, Array, Array]) -> tuple:
        old, residual, _, count = carry
        new, residual, moved = path.search(old, residual, path.newton(old, residual))
        return new, residual, moved & (path.error(residual) > precision.solved(x)), count + 1

    start = (path.start, path.residual(path.start), wanted & (barrier > 0), jnp.asarray(0))
    end, residual, *_ = loops.while_loop(lambda c: c[2] & (c[3] < _MOST_STEPS), step, start)
    lower, upper, ineq = split_pairs(problem, end.duals)
    net = jnp.where(path.free, 0.0, path.gradient(end))
    lower, upper = lower + jnp.maximum(net, 0.0), upper + jnp.maximum(-net, 0.0)
    found = (path.error(residual) <= _ON_PATH) & (barrier > 0)
    return end.x, Multipliers(end.eq, ineq, lower, upper), found


class _Path:
    """The equations of the central point, with scales taken at the solution."""

    def __init__(self, problem: Problem, x: Array, given: Multipliers, barrier: Array) -> None:
        self.problem, self.barrier = problem, barrier
        self.free = problem.lower < problem.upper
        hessian, jacobian = curvature.hessian(problem, x, given.rows), problem.jacobian(x)
        inverses = _inverse_curvatures(x, jax.grad(problem.value)(x), hessian, jacobian)
        # The slack at which a constraint that is just about to become active would settle.
        self.widths, self.row_widths = (jnp.sqrt(barrier * each) for each in inverses)
        widths = join([self.widths, self.widths, self.row_widths[problem.n_eq :]])
        duals = join([given.lower, given.upper, given.ineq])
        lead = jnp.maximum(duals, 0.0) * widths / barrier
        margins = 2 * widths / (lead + jnp.hypot(lead, 2.0))
        below, above, of_rows = split_pairs(problem, margins)
        below, above = (jnp.minimum(m, (problem.upper - problem.lower) / 3) for m in (below, above))
        x = problem.clip(jnp.clip(x, problem.lower + below, problem.upper - above))
        slacks = slacks_at(problem, x, problem.constraints(x))
        slacks = jnp.maximum(slacks, join([below, above, of_rows]))
        self.present = (slacks > 0) & (slacks < jnp.inf)
        self.slack_scales = jnp.where(self.present, jnp.maximum(slacks, widths), 1.0)
        slacks = jnp.where(self.present, slacks, 1.0)
        self.start = _Unknowns(x, given.eq, slacks, jnp.where(self.present, barrier / slacks, 0.0))

    def rows(self, at: _Unknowns) -> Array:
        return join([at.eq, split_pairs(self.problem, at.duals)[2]])

    def gradient(self, at: _Unknowns) -> Array:
        return jax.grad(self.problem.lagrangian)(at.x, self.rows(at))

    def residual(self, at: _Unknowns) -> _Residual:
        problem = self.problem
        lower, upper, _ = split_pairs(problem, at.duals)
        constraints = problem.constraints(at.x)
        return _Residual(
            jnp.where(self.free, self.gradient(at) - lower + upper, 0.0),
            constraints[: problem.n_eq],
            jnp.where(self.present, slacks_at(problem, at.x, constraints) - at.slacks, 0.0),
            jnp.where(self.present, at.slacks * at.duals - self.barrier, 0.0),
        )

    def error(self, residual: _Residual) -> Array:
        """The size of the residual, free of units."""
        below, above, _ = split_pairs(
            self.problem, jnp.where(self.present, self.start.slacks, jnp.inf)
        )
        # Next to a bound a residual moves x far less than it would in the open.
        reach = jnp.minimum(self.widths, jnp.minimum(below, above))
        row_widths = self.row_widths[: self.problem.n_eq]
        scaled = [
            residual.stationarity * reach / self.barrier,
            residual.eq / jnp.where(row_widths > 0, row_widths, 1.0),
            residual.slacks / self.slack_scales,
            residual.products / self.barrier,
        ]
        return norm(join(scaled))

    def newton(self, at: _Unknowns, residual: _Residual) -> _Unknowns:
        problem, n_eq = self.problem, self.problem.n_eq
        # Each pair gives: dual * (change of its function) + slack * (change of dual) = target.
        targets = -residual.products - at.duals * residual.slacks
        sigma_below, sigma_above, sigma_rows = split_pairs(problem, at.duals / at.slacks)
        rhs_below, rhs_above, rhs_rows = split_pairs(problem, targets / at.slacks)
        is_row = join([jnp.ones(n_eq, bool), split_pairs(problem, self.present)[2]])
        dual_shift = 1 / jnp.where(is_row[n_eq:], sigma_rows, 1.0)
        jacobian = problem.jacobian(at.x).scale_rows(is_row.astype(problem.dtype))
        system = Saddle(
            curvature.hessian(problem, at.x, self.rows(at)),
            sigma_below + sigma_above,
            jacobian,
            join([jnp.zeros_like(at.eq), dual_shift]),
            self.free,
        )
        top = rhs_below - rhs_above - residual.stationarity
        bottom = join([-residual.eq, rhs_rows * dual_shift])
        dx, y = problem.algebra.factor(system).solve(system, top, bottom)
        moves = join([dx, -dx, jacobian.mv(dx)[n_eq:]])
        d_duals = [rhs_below - sigma_below * dx, rhs_above + sigma_above * dx, -y[n_eq:]]
        d_slacks = jnp.where(self.present, moves + residual.slacks, 0.0)
        return _Unknowns(dx, -y[:n_eq], d_slacks, jnp.where(self.present, jnp.concat(d_duals), 0.0))

    def search(
        self, old: _Unknowns, residual: _Residual, direction: _Unknowns
    ) -> tuple[_Unknowns, _Residual, Array]:
        """Halve a step that keeps the pairs positive until it lowers the error."""
        values, moves = (join([v.slacks, v.duals]) for v in (old, direction))
        longest = jnp.min(jnp.where(moves < 0, -0.99 * values / moves, 1.0), initial=1.0)

        def attempt(carry: tuple[_Unknowns, _Residual, Array, Array]) -> tuple:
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
    slope, bend = max_abs(gradient), max_abs(curvatures * jnp.maximum(1.0, jnp.abs(x)))
    # A variable without curvature is moved by any slope that the test of success would notice.
    floor = jnp.where(slope > 0, jnp.minimum(jnp.maximum(slope, bend), 1.0), 1.0)
    floor = jnp.maximum(
        floor, jnp.maximum(precision.secant_step(x) * slope, precision.half_digits(x) * bend)
    )
    variables = 1 / jnp.maximum(curvatures, floor / jnp.maximum(1.0, jnp.abs(x)))
    first, second = (jacobian.mv(jnp.sqrt(variables) * scatter_pattern(x, k)) for k in range(2))
    least = jacobian.row_norms() ** 2 * jnp.min(variables)
    return variables, jnp.maximum(least, jnp.maximum(first**2, second**2))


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
