"""The scaling of a saddle-point system, also if it comes with no metric.

Balancing does not settle it: a Hessian in small units lies far below the constraints, and yet
every row is balanced.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.vectors import join, max_abs


def equilibrate(system: Saddle) -> Array:
    """Factors that bring each variable's curvature to one, and then each row's size.

    They follow the units of the objective and of every row exactly. A variable that is flatter
    than is usual counts as usual, or it would swamp its rows and make them look dependent.
    """
    if system.metric is not None:
        return system.scales()
    roots = jnp.sqrt(system.hessian.row_norms() + jnp.abs(system.shift))
    least, sizes = jnp.sqrt(_usual_curvature(system)), system.jacobian.magnitudes()
    inverse = lambda v: 1 / jnp.where(v > 0, v, 1.0)
    first = jnp.where(system.free, 1 / jnp.maximum(roots, least), 0.0)
    rows = inverse(sizes.mv(first) + jnp.sqrt(system.dual_shift))
    # One that is faint in its rows as well is only in small units.
    columns = inverse(jnp.maximum(roots, jnp.minimum(sizes.rmv(rows), least)))
    return join([jnp.where(system.free, columns, 1.0), rows])


def _usual_curvature(system: Saddle) -> Array:
    """The Hessian's. A barrier's spread over many decades, so they count only if it has none."""
    curvatures, rounding = system.hessian.row_norms(), precision.half_digits(system.shift)
    added = _geometric_mean(jnp.abs(system.shift), 0.0, 0.0)
    own = _geometric_mean(curvatures, rounding * max_abs(curvatures), added)
    return jnp.where(own > 0, jnp.maximum(own, rounding * added), 1.0)


def _geometric_mean(v: Array, floor: Array | float, otherwise: Array | float) -> Array:
    """Of the entries above `floor`, if there are any."""
    count, logs = jnp.sum((v > floor).astype(v.dtype)), jnp.log(jnp.where(v > floor, v, 1.0))
    return jnp.where(count > 0, jnp.exp(jnp.sum(logs) / count), otherwise)
