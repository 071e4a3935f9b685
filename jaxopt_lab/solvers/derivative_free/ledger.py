"""The one way in which these methods evaluate: in the box, within a budget, keeping the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.variable_scales import scale_floor, starting_scales, variable_scales
from jaxopt_lab.linalg.vectors import all_finite
from jaxopt_lab.xla import loops


class Sample(NamedTuple):
    """The functions at a point, or at a stack of points. `fun` is infinite where any failed."""

    x: Array
    fun: Array
    constraints: Array

    def ranked(self) -> "Sample":
        """One point's sample, which ranks last if any value is not finite."""
        worked = all_finite(self.fun, self.constraints)
        return Sample(
            self.x, jnp.where(worked, self.fun, jnp.inf), jnp.where(worked, self.constraints, 0.0)
        )

    def pick(self, index: Array | int | slice) -> "Sample":
        return jax.tree.map(lambda stack: stack[index], self)


class Merit(NamedTuple):
    """The augmented Lagrangian `f - λ·c + Σ weights·c²/2`, which ranks points.

    It is infinite where a row is missed by more than its limit, because far from the feasible
    set the objective may fall faster than the penalty rises.
    """

    multipliers: Array
    weights: Array
    limits: Array

    def of(self, problem: Problem, sample: Sample) -> Array:
        if not problem.n_rows:
            return sample.fun
        rows = sample.constraints
        felt = jnp.where(is_eq(problem), rows, jnp.minimum(rows, self.multipliers / self.weights))
        value = sample.fun + jnp.sum(felt * (self.weights * felt / 2 - self.multipliers), axis=-1)
        within = jnp.all(jnp.abs(misses(problem, rows)) <= self.limits, axis=-1)
        return jnp.where(within & jnp.isfinite(value), value, jnp.inf)

    def estimate(self, problem: Problem, rows: Array) -> Array:
        """The multipliers for which a minimum of the merit is a stationary point."""
        shifted = self.multipliers - self.weights * rows
        return jnp.where(is_eq(problem), shifted, jnp.maximum(shifted, 0.0))


class Ledger(NamedTuple):
    """The best point so far by `merit`, and the evaluations spent.

    Attributes:
        exhausted: Whether an evaluation has been refused. All later ones are refused too.
        typical: The scales of the variables at the start, or as last calibrated.
        floor: The least scale of each variable.
    """

    best: Sample
    merit: Any  # A `Merit`, or anything else with its method `of`.
    spent: Array
    budget: Array
    exhausted: Array
    typical: Array
    floor: Array

    @classmethod
    def open(cls, problem: Problem, x: Array, budget: int) -> "Ledger":
        """Evaluate the start. Its values are kept as they come, so that the driver sees a NaN."""
        rows = jnp.zeros(problem.n_rows, x.dtype)
        return cls(
            best=Sample(x, problem.value(x), problem.constraints(x)),
            merit=Merit(rows, rows + 1, rows + jnp.inf),
            spent=jnp.asarray(1, jnp.int32),
            budget=jnp.asarray(min(budget, 2**31 - 1), jnp.int32),
            exhausted=jnp.asarray(False),
            typical=starting_scales(problem, x),
            floor=scale_floor(problem, x),
        )

    def scales(self, problem: Problem, x: Array) -> Array:
        return variable_scales(problem, x, self.typical)

    def least(self, problem: Problem) -> Array:
        return self.merit.of(problem, self.best)

    def sample(self, problem: Problem, points: Array) -> tuple["Ledger", Sample]:
        """Evaluate a stack of points together: all of them or, if the budget is short, none."""
        count = points.shape[0]
        points = problem.clip(jnp.where(jnp.isfinite(points), points, self.best.x))
        allowed = ~self.exhausted & (count <= self.budget - self.spent)
        refused = jnp.full(count, jnp.inf, points.dtype)
        found = loops.when(
            allowed,
            lambda: _map(lambda x: _sample(problem, x), points),
            Sample(points, refused, jnp.zeros((count, problem.n_rows), points.dtype)),
        )
        spent = self.spent + count * allowed.astype(jnp.int32)
        return self._replace(spent=spent, exhausted=~allowed).note(problem, found), found

    def note(self, problem: Problem, found: Sample) -> "Ledger":
        values = self.merit.of(problem, found)
        leader = found.pick(jnp.argmin(values) if values.size > 1 else 0)
        improves = jnp.min(values) < self.least(problem)
        return self._replace(best=loops.select(improves, leader, self.best))

    def values(self, problem: Problem, points: Array) -> tuple["Ledger", Array]:
        """The merit of each of a stack of points."""
        ledger, found = self.sample(problem, points)
        return ledger, self.merit.of(problem, found)

    def value(self, problem: Problem, x: Array) -> tuple["Ledger", Array]:
        ledger, values = self.values(problem, x[None])
        return ledger, values[0]


def is_eq(problem: Problem) -> Array:
    return jnp.arange(problem.n_rows) < problem.n_eq


def misses(problem: Problem, rows: Array) -> Array:
    """The values of the rows, with zero for inequalities that hold."""
    return jnp.where(is_eq(problem), rows, jnp.minimum(rows, 0.0))


def value_rounding(value: Array) -> Array:
    """The difference of two values of this size that rounding alone can cause."""
    return 2 * precision.rounding(value) * jnp.abs(value)


def inward(problem: Problem, x: Array, lengths: Array) -> Array:
    """For each variable a move of this length that stays in the box, upwards if possible."""
    above, below = problem.upper - x, x - problem.lower
    fits_above = above >= jnp.minimum(lengths, below)
    return jnp.where(fits_above, jnp.minimum(lengths, above), -jnp.minimum(lengths, below))


def _sample(problem: Problem, x: Array) -> Sample:
    return Sample(x, problem.value(x), problem.constraints(x)).ranked()


def _map(evaluate: Callable[[Array], Sample], points: Array) -> Sample:
    if points.shape[0] == 1:
        return jax.tree.map(lambda leaf: leaf[None], evaluate(points[0]))
    try:
        return jax.vmap(evaluate)(points)
    except (NotImplementedError, ValueError):  # A host callback that does not say how to batch.
        return lax.map(evaluate, points)
