"""The optimality conditions at a point: the active set, the scales, and the Newton system.

Nothing here knows how the point was found. docs/status.md has the formulas.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Linearisation, Problem
from jaxopt_lab.linalg import semidefinite
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import dot, finite_or_zero, huge, positive_or, ratio, tiny
from jaxopt_lab.xla import loops

# Over the scales of its variables, the gradient of a row changes by less than this factor.
_CURVED = 100
# Large multipliers may widen the tolerance on the slope of the objective by this factor.
_MARGIN = 10


class Residuals(NamedTuple):
    """At `x`: the objective, its gradient and the Lagrangian's, and the values of the rows."""

    x: Array
    fun: Array
    gradient: Array
    dual: Array
    rows: Array


class Conditions(NamedTuple):
    """The conditions of the active set. Every size has the units of what it is compared with.

    Attributes:
        multipliers: Of the rows; zero for one that is not `active`.
        side: 1 for a variable that its lower bound holds, -1 for the upper, and 0 if it is free.
        scales: Of the variables.
        dual_terms: `|g| + |J|ᵀ|λ|`, of which `reactions` is the second part.
        dropped: The like of that for the inactive rows, whose multipliers the Hessian still has.
        curvature_terms: `|H||x|`, and `row_terms` is `|J| scales`.
        objective_terms: By how much the objective changes over the scales.
        cancellation: By what factor the terms of the multipliers exceed the gradient.
    """

    problem: Problem
    at: Linearisation
    hessian: Matrix
    multipliers: Array
    active: Array
    side: Array
    scales: Array
    dual_terms: Array
    reactions: Array
    dropped: Array
    curvature_terms: Array
    row_terms: Array
    objective_terms: Array
    cancellation: Array

    @classmethod
    def of(cls, problem: Problem, at: Linearisation, rows: Array, hessian: Matrix) -> "Conditions":
        x, values, tol, slopes = at.x, at.constraints, problem.tol, at.jacobian.magnitudes()
        size, is_equality = _size(x), jnp.arange(problem.n_rows) < problem.n_eq
        # A distance within `tol` of one may be on its way to zero.
        reach = tol * jnp.maximum(size, 1.0)
        is_near = is_equality | (values <= slopes.mv(reach))
        given, rows = rows, jnp.where(is_equality | (is_near & (rows > 0)), rows, 0.0)
        reactions = slopes.rmv(jnp.abs(rows))

        # A variable is as large as it must be to matter in the equations that it enters, up to one.
        curvature, coupling = _coupling(hessian, size, reactions)
        coupling += slopes.rmv(jnp.where(is_near, _inverse(slopes.mv(size)), 0.0))
        scales = jnp.maximum(size, jnp.minimum(_inverse(coupling), 1.0))
        row_terms, gradient = slopes.mv(scales), jnp.abs(at.gradient)

        # A constraint is active if it holds to `tol`, or is near and its multiplier matters.
        tolerance = tol * (gradient + reactions + curvature)
        matters = rows * slopes.mv(_inverse(tolerance)) > 1
        active = is_equality | (values < 0) | matters | ((rows > 0) & (values <= tol * row_terms))
        change = dot(gradient, scales)
        rows = jnp.where(active & (change > 0), rows, 0.0)
        dual, reactions = at.gradient - at.jacobian.rmv(rows), slopes.rmv(jnp.abs(rows))
        slack = _slacks(problem, x, dual)
        is_held = (slack == 0) | ((slack <= reach) & (jnp.abs(dual) > tolerance))
        side = jnp.where(is_held, jnp.sign(dual), 0.0)
        if problem.has_bounds:
            side = jnp.where(problem.lower == problem.upper, jnp.where(dual < 0, -1, 1), side)
        cancellation = ratio(dot(reactions, scales), change)
        dropped = slopes.rmv(jnp.abs(given - rows))
        terms = gradient + reactions, reactions, dropped, curvature, row_terms
        change += dot(curvature, scales)
        return cls(problem, at, hessian, rows, active, side, scales, *terms, change, cancellation)

    @property
    def here(self) -> Residuals:
        at = self.at
        dual = at.gradient - at.jacobian.rmv(self.multipliers)
        return Residuals(at.x, at.fun, at.gradient, dual, at.constraints)

    def evaluate(self, x: Array) -> Residuals:
        """The residuals at another point, with the same multipliers."""

        def weighted(x: Array) -> tuple[Array, Array]:
            values = self.problem.constraints(x)
            return dot(self.multipliers, values), values

        fun, gradient = self.problem.value_and_gradient(x)
        reaction, values = jax.grad(weighted, has_aux=True)(x)
        return Residuals(x, fun, gradient, gradient - reaction, values)

    def imbalance(self, dual: Array) -> Array:
        """The magnitude of what the bounds leave of a dual residual."""
        is_fixed = self.problem.has_bounds and self.problem.lower == self.problem.upper
        return jnp.where((self.side * dual > 0) | is_fixed, 0.0, jnp.abs(dual))

    def violations(self, rows: Array) -> Array:
        return jnp.where(self.active, self.problem.violations(rows), 0.0)

    @property
    def floor(self) -> Array:
        """The error that a variable near zero inherits from the rounding of its active rows."""
        inverse = jnp.where(self.active, _inverse(self.at.jacobian.row_norms()), 0.0)
        links = self.at.jacobian.scale_rows(inverse).magnitudes()
        sizes = links.rmv(links.mv(links.rmv(links.mv(self.scales))))
        return precision.negligible(sizes) * jnp.minimum(sizes, 1.0)

    @property
    def step_tolerance(self) -> Array:
        return self.problem.tol * self.scales + (self.floor if self.problem.n_rows else 0.0)

    @property
    def row_tolerance(self) -> Array:
        inherited = self.at.jacobian.magnitudes().mv(self.floor) if self.problem.n_rows else 0.0
        return precision.noise(self.scales) * self.row_terms + inherited

    @property
    def visible(self) -> Array:
        """The move of each variable whose curvature would change the objective by its own size."""
        change = self.objective_terms + jnp.abs(self.at.fun)
        return jnp.sqrt(change) * jnp.sqrt(self.scales / self.curvature_terms)

    @property
    def is_cancelling(self) -> Array:
        """Whether the multipliers are so large that their rounding hides the objective."""
        tol = jnp.maximum(self.problem.tol, precision.half_digits(self.scales))
        return precision.rounding(tol) * self.cancellation > _MARGIN * tol

    @property
    def is_flat(self) -> Array:
        """The free variables on which no derivative depends."""
        in_rows = self.at.jacobian.magnitudes().rmv(self.active.astype(self.scales.dtype))
        return (self.side == 0) & (self.dual_terms + self.curvature_terms + in_rows == 0)

    @property
    def is_nearly_stationary(self) -> Array:
        is_level = (
            self.imbalance(self.here.dual) * jnp.sqrt(self.problem.tol) <= self.dual_tolerance
        )
        return jnp.all(is_level | (jnp.abs(self.at.x) <= self.problem.tol))

    @property
    def dual_tolerance(self) -> Array:
        """Multipliers that are the only terms of a residual may vanish, but for noise."""
        vanishing = precision.noise(self.scales) * self.objective_terms / self.scales
        # The curvature of inactive rows is in the Hessian, but will vanish with their multipliers.
        curvature = jnp.maximum(self.curvature_terms - _CURVED * self.dropped, 0.0)
        tolerance = self.problem.tol * (self.dual_terms + curvature)
        return tolerance + jnp.where(
            self.at.gradient == 0, jnp.minimum(vanishing, self.reactions), 0
        )

    def newton(
        self, minimum: bool
    ) -> tuple[semidefinite.Solver, Callable[[Residuals], semidefinite.Solution]]:
        """The solver of the regularised Newton system, and the step that removes some residuals."""
        problem, scales, free = self.problem, self.scales, self.side == 0
        # A row that only held variables affect, and a value that is rounding, call for no step.
        rounding = 4 * precision.rounding(scales) * self.row_terms
        is_kept = self.active & (
            self.at.jacobian.magnitudes().mv(jnp.where(free, scales, 0.0)) > rounding
        )
        kept = is_kept.astype(scales.dtype)
        jacobian = self.at.jacobian.scale_rows(kept)
        metric = (self.curvature_terms + self.reactions) / scales
        neutral = jnp.minimum(positive_or(self.objective_terms, 1.0) / scales / scales, huge(kept))
        # On a flat face the slope is what is left of terms that cancel, and is judged by those.
        fraction = jnp.minimum(jnp.sqrt(problem.tol), _MARGIN / self.cancellation)
        shift = (fraction * self.reactions + _CURVED * self.dropped) / scales
        system = Saddle(self.hessian, shift, jacobian, 1 - kept, free, positive_or(metric, neutral))
        solver = semidefinite.Solver.of(system, problem.algebra, minimum)

        def step(of: Residuals) -> semidefinite.Solution:
            closing = jnp.where(free, 0.0, -self.side * _slacks(problem, of.x, self.side))
            rows = of.rows + jacobian.mv(closing)
            found = solver.solve(
                -of.dual, jnp.where(is_kept & (jnp.abs(rows) > rounding), -rows, 0.0)
            )
            return found._replace(x=jnp.where(free, found.x, closing))

        return solver, step


def _size(x: Array) -> Array:
    """`|x|`, unless that is zero or its square underflows."""
    return jnp.where(x * x < tiny(x), precision.least_scale(x), jnp.abs(x))


def _inverse(v: Array) -> Array:
    return finite_or_zero(1 / v)


def _slacks(problem: Problem, x: Array, dual: Array) -> Array:
    """The distance to the bound that `dual` presses against; zero if that is negligible."""
    if not problem.has_bounds:
        return jnp.full_like(x, jnp.inf)
    slack = jnp.where(dual > 0, x - problem.lower, problem.upper - x)
    return jnp.where(
        slack <= problem.tol * jnp.maximum(jnp.abs(x), precision.half_digits(x)), 0, slack
    )


def _coupling(hessian: Matrix, size: Array, terms: Array) -> tuple[Array, Array]:
    """`|H| size`, and `|H|` over that plus `terms`. The loop gives the products one call site."""

    def multiply(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        image = hessian.magnitudes().mv(carry[0])
        return _inverse(image + terms), carry[2], image

    return loops.fori_loop(0, 2, multiply, (size, size, size))[1:]
