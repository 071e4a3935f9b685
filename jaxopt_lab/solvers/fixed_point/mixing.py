"""Anderson's mix of the latest steps, within a trust radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    diagonal,
    dot,
    finite_or_zero,
    matmul,
    max_abs,
    ratio,
    with_row,
)
from jaxopt_lab.solvers.fixed_point.schedule import Progress

# The least trust radius, in plain steps, and the factor by which it grows and shrinks.
_LEAST_RADIUS, _RADIUS_FACTOR = 16.0, 4.0


class Memory(NamedTuple):
    """What the acceleration keeps of the latest steps.

    Attributes:
        changes: Of the residual, and `moves` those of the damped image.
        stored: How many of them there have been since the last restart.
        is_slow: Whether the last step left more than half of the objective.
        is_level: Whether it changed the residual only by rounding, as on a plateau.
        radius: How many plain steps a mix may add to the plain step.
    """

    changes: Array
    moves: Array
    stored: Array
    is_slow: Array
    is_level: Array
    radius: Array

    @classmethod
    def blank(cls, x: Array, history: int) -> "Memory":
        none, no = jnp.zeros((min(history, x.size), x.size), x.dtype), jnp.asarray(False)
        radius = jnp.asarray(_LEAST_RADIUS, x.dtype)
        return cls(none, none, jnp.zeros((), jnp.int32), no, no, radius)

    def mix(self, plain: Array, residual: Array, weights: Array) -> tuple[Array, Array]:
        """The next point, and by how many plain steps it would go beyond `plain` with no radius."""
        # On a plateau a secant is noise, but the plain iteration would go straight on.
        correction = _correction(self, residual, weights)
        extra = jnp.where(self.is_level, self.radius * residual, -correction)
        reach = ratio(*(max_abs(lax.stop_gradient(weights * v)) for v in (extra, residual)))
        return plain + self.radius / jnp.maximum(reach, self.radius) * extra, reach

    def after_step(
        self,
        change: Array,
        move: Array,
        residual: Array,
        size: Array,
        progress: Progress,
        kept: Array,
        reach: Array,
    ) -> "Memory":
        """After a step from a point of this `size` and `residual`. One not `kept` is a restart."""
        weights, rounding = progress.weights, precision.rounding(change)
        is_level = kept & jnp.all(jnp.abs(change) <= rounding * size)
        is_level &= jnp.any(jnp.abs(residual) > 4 * rounding * progress.scale)
        # Beyond the solution of a saturating map, the residual is reversed but no larger.
        has_overshot = dot(weights * (change + 1.5 * residual), weights * residual) < 0
        larger = jnp.where(reach >= self.radius / 2, _RADIUS_FACTOR, 1.0) * self.radius
        smaller = jnp.maximum(jnp.minimum(reach, self.radius) / _RADIUS_FACTOR, _LEAST_RADIUS)
        smaller = jnp.where(reach > 0, smaller, self.radius)
        put = lambda rows, row: with_row(rows, self.stored % len(rows), row, kept)
        return self._replace(
            changes=put(self.changes, change),
            moves=put(self.moves, move),
            stored=jnp.where(kept & ~is_level, self.stored + 1, 0),
            is_level=is_level,
            radius=jnp.where(kept & ~has_overshot, larger, smaller),
        )


def _correction(memory: Memory, residual: Array, weights: Array) -> Array:
    """The mix of earlier moves whose changes best explain the residual, in relative terms."""
    rows = jnp.concatenate([memory.changes, residual[None, :]]) * weights[None, :]
    products = matmul(rows, rows.T)
    gram, target = products[:-1, :-1], products[:-1, -1]
    squares = diagonal(gram)
    used = (jnp.arange(len(gram), dtype=jnp.int32) < memory.stored) & (squares > 0)
    gram = jnp.where(used[:, None] & used[None, :], gram, 0.0)
    gram = add_diagonal(gram, jnp.where(used, precision.noise(gram) * squares, 1.0))
    factors = finite_or_zero(dense.cholesky(gram).solve(jnp.where(used, target, 0.0)))
    return sum(
        (factor * move for factor, move in zip(factors, memory.moves, strict=True)),
        start=0 * residual,
    )
