"""When the iteration tests its point, and when it gives up.

What is remembered here can delay a test or withhold a success. Only `certificate` can grant one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import finite_or_zero, max_abs, norm, ratio
from jaxopt_lab.solvers.fixed_point import certificate

# A test is due after so many steps that do not halve the residual, and twice as many after each
# test that finds no progress.
_PATIENCE = 8
# So many such tests are a stall.
_MOST_FAILURES = 6


class Progress(NamedTuple):
    """What the steps and the tests so far have shown.

    Attributes:
        peak: The largest magnitude of each entry of `x` and of `g(x)`.
        scale: The scales from the last test, or the largest magnitudes since then.
        mark: The scaled residual when it last halved. `slow` counts the steps since then, and
            `idle` those among them that were rejected or turned back.
        least: The least scaled residual since the last test, and `tested` the least at any test.
        failures: The tests that found no progress, less those that did; -1 before the first.
        recent: The magnitude of each residual over the last few steps.
        has_drifted: For each entry, whether its last long move was out of all proportion to its
            residual, so that rounding hides where it should stop.
    """

    peak: Array
    scale: Array
    mark: Array
    slow: Array
    idle: Array
    least: Array
    tested: Array
    failures: Array
    recent: Array
    has_drifted: Array

    @classmethod
    def blank(cls, size: Array) -> "Progress":
        count = jnp.zeros((), jnp.int32)
        unknown = jnp.full((), jnp.inf, size.dtype)
        return cls(
            size, size, unknown, count, count, unknown, unknown, count - 1, 0 * size, size < 0
        )

    @property
    def weights(self) -> Array:
        return jnp.where(self.scale > 0, 1 / self.scale, 0.0)

    @property
    def has_stalled(self) -> Array:
        return self.failures >= _MOST_FAILURES

    def is_noise(self, x: Array, residual: Array) -> Array:
        """Which entries have stagnated next to zero, with no digits that steps leave alone."""
        size, short = jnp.abs(x), precision.central_step(x)
        is_small = size < short * precision.half_digits(x) * jnp.minimum(self.peak, 1.0)
        is_unsteady = (short * size <= jnp.abs(residual)) | (residual == 0)
        return (self.failures >= 2) & is_small & is_unsteady

    def sizes(self, x: Array, is_noise: Array) -> Array:
        """`|x|`, with a floor for the variables that may be zero at the solution.

        The floor is `sqrt(eps)` at most. It is lower for a variable that has always been small,
        and for all until the iteration stagnates.
        """
        size, peak = jnp.abs(finite_or_zero(x)), jnp.minimum(self.peak, 1.0)
        rounding = precision.rounding(x)
        has_vanished = size <= peak / precision.scale_range(x)
        floor = jnp.where(has_vanished, rounding * peak, 0.0)
        return jnp.maximum(size, jnp.where(is_noise, precision.half_digits(x) * peak, floor))

    def is_due(self, problem: Problem, x: Array, residual: Array) -> Array:
        """Whether the point is worth a test."""
        # Before the first test, an entry that is small beside its terms would never be due.
        scale = jnp.where(self.failures < 0, max_abs(finite_or_zero(x)), self.scale)
        floor = precision.rounding(x) * jnp.minimum(self.peak, 1.0)
        error = max_abs(ratio(residual, jnp.maximum(scale, floor)))
        # From here a few products finish the work, and rounding does not yet slow the steps.
        is_small = error <= 16 * certificate.remainder_tolerance(problem)
        is_near = error <= jnp.maximum(problem.tol, precision.noise(x))
        patience = _PATIENCE << jnp.maximum(self.failures, 0)
        return is_small | (is_near & (self.slow >= patience)) | (self.idle >= patience)

    def after_step(
        self, problem: Problem, size: Array, move: Array, old: Array, new: Array
    ) -> "Progress":
        """After a move, zero if it was rejected, that took the residual from `old` to `new`."""
        self = self._replace(peak=jnp.maximum(self.peak, size), scale=jnp.maximum(self.scale, size))
        weights, short = self.weights, certificate.short_step(problem)
        now = norm(weights * new)
        has_halved = now < self.mark / 2
        is_idle = (jnp.sum((weights * old) * (weights * new)) <= 0) | jnp.all(move == 0)
        # Far out, x + 1/x rounds to x, and no test of that point can tell it from the identity.
        recent, length = jnp.maximum(self.recent / 4, jnp.abs(old)), jnp.abs(move)
        is_drift = short * jnp.maximum(recent, jnp.abs(new)) < precision.rounding(size) / 4 * length
        return self._replace(
            mark=jnp.where(has_halved, now, self.mark),
            slow=jnp.where(has_halved, 0, self.slow + 1),
            idle=jnp.where(has_halved, 0, self.idle + is_idle.astype(jnp.int32)),
            least=jnp.fmin(self.least, now),
            recent=recent,
            has_drifted=jnp.where(weights * length > short, is_drift, self.has_drifted),
        )

    def after_test(self, scale: Array, residual: Array, is_plain: Array) -> "Progress":
        new = self._replace(scale=scale, slow=0 * self.slow, idle=0 * self.idle)
        now = norm(new.weights * residual)
        # A variable that vanishes makes progress at a constant relative residual.
        has_shrunk = norm(self.weights * residual) < precision.central_step(now) * self.tested
        is_record = (now < 0.9 * self.tested) | has_shrunk
        # Steady plain steps may be passing a minimum of the residual that is no fixed point.
        is_moving = is_plain & (4 * self.idle < self.slow) & (self.slow >= _PATIENCE)
        failures = jnp.minimum(self.failures + 1, _MOST_FAILURES - is_moving.astype(jnp.int32))
        return new._replace(
            mark=now,
            least=now,
            tested=jnp.where(is_record, now, self.tested),
            failures=jnp.where(is_record, jnp.maximum(self.failures - 1, 0), failures),
        )


def magnitude(x: Array, image: Array) -> Array:
    return jnp.maximum(jnp.abs(finite_or_zero(x)), jnp.abs(finite_or_zero(image)))
