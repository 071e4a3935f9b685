"""What the driver remembers of the way: the best point, and signs of a stall or a divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Multipliers, Problem
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.stopping import Errors, objective_terms
from jaxopt_lab.linalg.vectors import dot, eps, extent, huge, max_abs
from jaxopt_lab.xla import loops

# A step that moves `x` and yet changes no value may be crossing a plateau, or a valley that a large
# constant hides. It uses up only this share of a step's patience.
_PLATEAU = 0.1


class Best(NamedTuple):
    """The feasible iterate with the lowest objective, or else the one with the least violation."""

    x: Array
    fun: Array
    multipliers: Multipliers
    constraints: Array
    errors: Errors

    @classmethod
    def of(cls, at: Iterate, errors: Errors) -> "Best":
        return cls(at.x, at.fun, at.multipliers, at.constraints, errors)

    def after(self, problem: Problem, at: Iterate, errors: Errors, counts: Array) -> "Best":
        missed = lambda e: jnp.where(e.infeasibility <= problem.tol, 0.0, e.violation)
        old, new = missed(self.errors), missed(errors)
        better = (new < old) | ((new == old) & ~(at.fun > self.fun))
        return loops.select(counts & better, Best.of(at, errors), self)


class Monitor(NamedTuple):
    """The records that later steps are compared with.

    Attributes:
        idle_steps: How many steps in a row have been idle.
        least_error: The least error before the first of them, and `least_fun` the objective.
        first_fun: The objective at the start, and `first_extent` the size of `x`.
        first_change: What its gradient there promised over that size, or else its first fall.
    """

    idle_steps: Array
    least_error: Array
    least_fun: Array
    first_fun: Array
    first_extent: Array
    first_change: Array

    @classmethod
    def blank(cls, start: Iterate) -> "Monitor":
        zero, unknown = jnp.zeros_like(start.fun), jnp.full_like(start.fun, jnp.inf)
        return cls(zero, unknown, unknown, unknown, extent(start.x), zero)

    def after_step(
        self, problem: Problem, old: Iterate, new: Iterate, errors: Errors, scale: Scale
    ) -> "Monitor":
        """The one stall rule: an idle step changes nothing beyond noise, and sets no record."""
        ulp = precision.rounding(new.x)
        terms = objective_terms(new)
        still = scale.move <= precision.half_digits(new.x)
        level = jnp.abs(new.fun - old.fun) <= precision.noise(new.x) * terms
        level &= jnp.all(jnp.abs(new.constraints - old.constraints) <= ulp * scale.rows)
        record = (errors.worst < 0.9 * self.least_error) | (new.fun < self.least_fun - ulp * terms)
        if problem.n_rows and problem.has_affine_rows:
            # Multipliers that keep doubling are on their way to a proof of infeasibility.
            before, after = (max_abs(at.multipliers.rows) for at in (old, new))
            record |= (after > 2 * before) & (after * after < huge(after))
        idle = (still | level) & ~record
        # Records set far from here, on another stretch of the way, do not count.
        least = lambda now, before: jnp.where(still | level, jnp.fmin(now, before), now)
        first_fun = jnp.where(jnp.isfinite(self.first_fun), self.first_fun, new.fun)
        change = jnp.maximum(first_fun - new.fun, _slope(new))
        is_known = self.first_change > 0
        if new.gradient is None:
            # Steps are relative to `x`, so a first fall from a tiny start says nothing of scale.
            is_known &= extent(new.x) > 2 * self.first_extent
        return Monitor(
            idle_steps=jnp.where(idle, self.idle_steps + jnp.where(still, 1.0, _PLATEAU), 0.0),
            least_error=jnp.where(idle, self.least_error, least(errors.worst, self.least_error)),
            least_fun=jnp.where(idle, self.least_fun, least(new.fun, self.least_fun)),
            first_fun=first_fun,
            first_extent=self.first_extent,
            first_change=jnp.where(is_known, self.first_change, change),
        )

    def has_stalled(self, patience: int | None) -> Array | bool:
        return patience is not None and self.idle_steps >= patience

    def diverges(self, problem: Problem, at: Iterate, scale: Scale) -> Array | bool:
        """Whether the objective still falls, at feasible points, far beyond the first scale."""
        if problem.residual is not None:
            return False
        # Far beyond any sensible answer, yet with squares that do not overflow.
        far = 1e20 if eps(at.x) < 1e-10 else 1e12
        fall, length = self.first_fun - at.fun, extent(at.x)
        escaped = (fall > far * self.first_change) | (length > far * self.first_extent)
        # Even a logarithm keeps this much of its slope, and next to a minimum nothing does.
        falling = (fall > 0) & (at.gradient is None or _slope(at) >= 1e-3 * fall)
        # Newton's model is believed about a minimum further out, up to where squares overflow.
        has_minimum = (at.decrease_left >= 0) & (at.decrease_left < jnp.inf)
        endless = ~has_minimum | (length > jnp.finfo(at.x.dtype).max ** 0.45)
        sizes = at.row_norms * length if at.gradient is None else scale.rows
        feasible = problem.violations(at.constraints) <= precision.half_digits(at.x) * sizes
        return escaped & falling & endless & jnp.all(feasible)


def _slope(at: Iterate) -> Array | float:
    """By how much the objective changes, to first order, if each variable does by its size."""
    return 0.0 if at.gradient is None else dot(jnp.abs(at.gradient), jnp.abs(at.x))
