"""Quadratic models of the objective and the constraints, fitted to stored values.

The fit is weighted least squares that also keeps the change of the Hessian small, so it works
with any number of points. A value is expected to miss the quadratic by a cubic term, which
discounts distant points, and by noise. Of a few sizes for those two, each function takes the
pair under which its values are most likely.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import add_diagonal, diagonal, eps, matmul, max_abs, tiny

# The cubic term and the noise, each relative to the quadratic term at the edge of the region.
_MISFITS = ((1e-3, 0.0), (0.01, 0.0), (0.05, 0.0), (0.3, 0.0), (0.03, 0.03), (0.03, 0.3))
_NOISY_MISFITS = ((0.03, 1e-4), (0.03, 1e-3), (0.03, 0.01), (0.03, 0.05), (0.03, 0.3), (0.03, 2.0))
# Points beyond this many radii carry no weight, and their sixth powers could overflow.
_HORIZON = 1e3


class Quadratics(NamedTuple):
    """`value + slope·s + s·hessian·s/2`, with one entry for each function in front."""

    value: Array
    slope: Array
    hessian: Array

    def change(self, s: Array) -> Array:
        return jnp.sum((self.slope + self.bend(s) / 2) * s, axis=1)

    def bend(self, s: Array) -> Array:
        return jnp.sum(self.hessian * s, axis=2)

    def shifted(self, s: Array) -> "Quadratics":
        """The same functions, of the step from `s`."""
        return Quadratics(self.value + self.change(s), self.slope + self.bend(s), self.hessian)

    def stretched(self, factor: Array) -> "Quadratics":
        """The same functions, of steps that are measured in lengths of `factor`."""
        return Quadratics(self.value, self.slope * factor, self.hessian * factor * factor[:, None])


def fit(old: Quadratics, steps: Array, values: Array, known: Array, level: Array) -> Quadratics:
    """Fit `values`, a row for each of `steps`, staying near `old` unless that has gone stale.

    `level` is the standard deviation of the first function's noise, or zero if none is known.
    """
    known &= jnp.sum(steps**2, axis=1) < _HORIZON**2
    steps = jnp.where(known[:, None], steps, 0.0)
    products, count = matmul(steps, steps.T), values.shape[1]
    # Value and slope are nearly free; more freedom would be lost to rounding.
    freedom = 1 / precision.central_step(steps)
    kernel = jnp.where(known & known[:, None], freedom * (1 + products) + products**2 / 4, 0.0)
    misses = jnp.hstack([values - old.value - jax.vmap(old.change)(steps), values])
    misses = jnp.where(known[:, None], misses, 0.0)
    sizes = jnp.maximum(max_abs(misses, axis=0), tiny(steps))

    noisy, exact = (jnp.asarray(table, steps.dtype) for table in (_NOISY_MISFITS, _MISFITS))
    cubic, noise = jnp.where(level > 0, noisy, exact).T[:, :, None]
    variances = cubic**2 * diagonal(products) ** 3 + noise**2 + 30 * eps(steps) * diagonal(kernel)
    matrices = jax.vmap(add_diagonal, (None, 0))(kernel, jnp.where(known, variances, 1.0))
    shares, log_roots = _solve_each(matrices, misses / sizes)
    spread = jnp.sqrt(jnp.maximum(jnp.sum(shares * (misses / sizes), axis=1), tiny(steps)))
    # The size of the quadratic term follows from a known noise, and else from the misses.
    points, is_known = (
        jnp.sum(known, dtype=steps.dtype),
        (jnp.arange(2 * count) % count == 0) & (level > 0),
    )
    scale = jnp.where(is_known, level / (noise * sizes), spread / jnp.sqrt(points))
    surprise = points * (jnp.log(scale) + jnp.log(sizes)) + (spread / scale) ** 2 / 2
    surprise = (surprise + log_roots[:, None]).reshape(-1, count)
    choice = jnp.argmin(jnp.where(jnp.isnan(surprise), jnp.inf, surprise), axis=0)

    options = (shares * sizes).reshape(len(_MISFITS), -1, 2, count).swapaxes(0, 1)
    chosen = jnp.arange(surprise.shape[0])[:, None] == choice
    shares = jnp.sum(jnp.where(chosen, options.reshape(len(steps), -1, count), 0.0), axis=1).T
    update = Quadratics(
        freedom * jnp.sum(shares, axis=1),
        freedom * matmul(shares, steps),
        jax.vmap(lambda own: matmul(steps.T * own, steps) / 2)(shares),
    )
    keeps = choice % 2 == 0
    return jax.tree.map(lambda a, b: jnp.where(keeps, a.T, 0.0).T + b, old, update)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None))
def _solve_each(matrix: Array, sides: Array) -> tuple[Array, Array]:
    """The solutions, and half the logarithm of the determinant."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jsl.cho_solve((factor, True), sides), jnp.sum(jnp.log(diagonal(factor)))
