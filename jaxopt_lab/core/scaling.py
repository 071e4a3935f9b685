"""The one notion of scale: how large the variables, and the terms of each residual, are near `x`.

A residual is a sum whose terms cancel at a solution, so its scale is the sum of their magnitudes.
Where the terms vanish together, as for x⁴ at zero, that sum says nothing. So each scale is the
largest that its sum has been in the neighbourhood of `x`, and is forgotten on leaving it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Linearisation, Problem
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import dot, finite_or_zero, max_abs, positive_or, ratio

# The length of path, relative to each variable, within which points count as neighbours.
_NEIGHBOURHOOD = 0.1
# A variable that has shrunk below this share of its peak may be on its way to zero, and its length
# shrinks no further. Newton's method, which doubles the digits with each step, can afford twice as
# many decades.
_VANISHING = 1e-2


class Scale(NamedTuple):
    """What the iterates so far say about the sizes near the last one.

    Attributes:
        peak: The largest magnitude that each variable has had, up to `most`.
        dual: The scale of each entry of the dual residual: `|g| + |J|ᵀ|λ|`, or `recalled`.
        recalled: The largest `|g|` in the neighbourhood; where `g` is zero, the largest `dual`.
        dual_peak: The largest that this has ever been, for a method with exact Hessians.
        rows: The scale of each constraint: `|J| lengths`.
        move: The length of the last step, relative to the variables' lengths.
        path: The sum of the moves since the scales were last forgotten.
    """

    peak: Array
    most: Array
    dual: Array
    recalled: Array
    dual_peak: Array
    rows: Array
    move: Array
    path: Array

    @classmethod
    def blank(cls, start: Iterate) -> "Scale":
        size, zeros, zero = jnp.abs(start.x), jnp.zeros_like(start.x), jnp.zeros_like(start.fun)
        # A wild step must not pass for the size of a variable whose start has given one.
        most = positive_or(size / _VANISHING, jnp.inf)
        recalled = zeros if start.constraints.size else zero
        rows = jnp.zeros_like(start.constraints)
        return cls(size, most, zeros, recalled, recalled, rows, zero, zero)

    def lengths(self, at: Iterate) -> Array:
        """What counts as a large move of each variable."""
        floor = _VANISHING if at.curvature is None else _VANISHING**2
        return jnp.maximum(jnp.abs(at.x), floor * self.peak)

    def after_step(self, problem: Problem, old: Iterate, new: Iterate) -> "Scale":
        size = jnp.abs(new.x)
        if new.typical is not None:
            # A variable that stays at zero has only ever been as large as its rounding error.
            size = jnp.where(self.most == jnp.inf, jnp.maximum(size, new.typical), size)
        self = self._replace(peak=jnp.clip(size, self.peak, self.most))
        lengths = self.lengths(new)
        move = max_abs(ratio(new.x - old.x, lengths))
        if new.gradient is None:
            return self._replace(move=move)
        near = self.path + move <= _NEIGHBOURHOOD
        recall = lambda then, now: finite_or_zero(jnp.maximum(jnp.where(near, then, 0.0), now))
        slopes, known = jnp.abs(new.gradient), self.recalled if problem.n_rows else self.dual
        if new.curvature is None:
            # The secant stands in for |H| lengths, which it can only underestimate.
            span = jnp.maximum(move, precision.secant_step(move))
            known = jnp.maximum(known, jnp.abs(new.gradient - old.gradient) / span)
        if problem.n_rows:
            sizes = jacobian_at(problem, new).magnitudes()
            terms = finite_or_zero(slopes + sizes.rmv(jnp.abs(new.multipliers.rows)))
            # Multipliers fall with a barrier while `x` stands still, and must not hide a gradient.
            known = recall(known, jnp.where(slopes > 0, slopes, terms))
            rows = recall(self.rows, sizes.mv(lengths))
            # Where they are the only terms they may vanish, as variables do.
            least = jnp.where(slopes > 0, 0.0, _VANISHING**2 * self.dual_peak)
            dual = jnp.maximum(jnp.maximum(known, terms), least)
            peak = self.dual_peak if new.curvature is None else jnp.maximum(self.dual_peak, known)
            self = self._replace(dual=dual, recalled=known, dual_peak=peak, rows=rows)
        else:
            known = recall(known, slopes)
            self = self._replace(dual=known)
        return self._replace(
            move=move,
            path=jnp.where(near, self.path + move, 0.0),
        )


def typical_lengths(problem: Problem, at: Linearisation, hessian: Matrix) -> Array:
    """The lengths that steps from a start are measured by, until the variables outgrow them.

    A start at or near zero says nothing of a variable's size. It then gets the move that changes
    the objective or a row by as much as all their terms come to, but no more than one or its box.
    """
    size, bends = jnp.abs(at.x), hessian.magnitudes()
    objective = positive_or(dot(size, jnp.abs(at.gradient) + bends.mv(size)), jnp.abs(at.fun))
    effect = positive_or(
        jnp.abs(at.gradient) / objective + jnp.sqrt(bends.diagonal() / objective), 0.0
    )
    if problem.n_rows:
        slopes = at.jacobian.magnitudes()
        effect += slopes.rmv(positive_or(1 / (jnp.abs(at.constraints) + slopes.mv(size)), 0.0))
    lengths = jnp.maximum(size, 1 / jnp.maximum(effect, 1.0))
    return (
        positive_or(jnp.minimum(lengths, problem.upper - problem.lower), 1.0)
        if problem.has_bounds
        else lengths
    )


def jacobian_at(problem: Problem, at: Iterate) -> Matrix:
    return problem.jacobian(at.x) if at.jacobian is None else at.jacobian
