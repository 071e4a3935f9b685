"""When a least-squares solve has its digits, whatever the units of the data and the variables.

The error of a variable is the Gauss-Newton step that it has left, relative to its own size. Where
rounding keeps that above the tolerance, success needs evidence that rounding is the cause.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.svd import reciprocal
from jaxopt_lab.linalg.vectors import eps, max_abs, norm, scatter_pattern
from jaxopt_lab.solvers.squares.model import Model, blocked, magnitudes, residual_of, resolution

# Estimates of rounding errors, and a few probes of them, fall short by up to this factor.
_MARGIN = 4.0
_NEAR_PROBES = 3


def relative_error(problem: Problem, model: Model) -> Array:
    """The largest relative change that the linear model still asks of a variable; at most one.

    Each variable's step on its own counts too, so that no column can hide in a lost rank.
    """
    alone = _cosines(problem, model) * (model.length * reciprocal(model.norms))
    steps = jnp.maximum(jnp.abs(model.newton), alone)
    return jnp.minimum(jnp.max(steps / resolution(model.x, model.peak)), 1.0)


def within_rounding(problem: Problem, model: Model) -> Array:
    """Whether the errors expected in the residuals and the Jacobian explain the step."""
    explained = jnp.abs(model.spectrum.projected) <= _MARGIN * (model.noise + model.blur)
    return jnp.all(explained) & (jnp.max(_cosines(problem, model)) <= _MARGIN * model.noise)


def step_is_slight(model: Model) -> Array:
    """Whether the Gauss-Newton step is short enough for noise to be a likely cause."""
    sizes = magnitudes(model.x, model.scale, model.peak)
    sizes = jnp.maximum(sizes, jnp.minimum(model.peak, 1.0))
    return jnp.all(jnp.abs(model.newton) <= eps(sizes) ** (1 / 3) * sizes)


class _Seen(NamedTuple):
    near: Array  # how much the slope changes within a few units in the last place
    far: Array  # and further away
    deaf: Array  # whether the residuals ignored a part of the Gauss-Newton step


def finds_rounding(problem: Problem, model: Model) -> Array:
    """Look for rounding that the Jacobian does not foretell, as under a large constant term.

    It also recognises a minimum at which the Jacobian is singular and the step has no bound.
    """
    x, ulp = model.x, eps(model.x)
    sizes, inverse = magnitudes(x, model.scale, model.peak), reciprocal(model.length)
    audible = norm(model.spectrum.projected) / 16

    def visit(k: Array, seen: _Seen) -> _Seen:
        is_near, is_far = k < _NEAR_PROBES, k == _NEAR_PROBES
        jitter = scatter_pattern(x, k) * sizes * jnp.where(is_near, 8 * ulp, 10 * ulp**0.5)
        along = jnp.where(k % 2 == 0, model.newton, -model.newton) / 8
        wanted = x + jnp.where(is_near | is_far, jitter, along)
        point = problem.clip(wanted)
        residual, pull_back = jax.vjp(residual_of(problem), point)
        change = jnp.abs(pull_back(residual * inverse)[0] - model.slope)
        change = jnp.where(jnp.isfinite(change), change, 0.0)
        deaf = jnp.all(point == wanted) & (norm(residual - model.residual) * inverse < audible)
        return _Seen(
            jnp.where(is_near, jnp.maximum(seen.near, change), seen.near),
            jnp.where(is_far, change, seen.far),
            seen.deaf | (deaf & ~is_near & ~is_far),
        )

    zeros = jnp.zeros_like(x)
    seen = loops.fori_loop(0, _NEAR_PROBES + 3, visit, _Seen(zeros, zeros, jnp.asarray(False)))
    # Across a kink the slope jumps as much nearby as far away; that is not noise.
    smooth = max_abs(seen.far * sizes) >= 30 * max_abs(seen.near * sizes)
    level = jnp.abs(model.slope) <= _MARGIN * (seen.near + ulp * model.norms)
    level |= blocked(problem, x, -model.slope)
    return (smooth & jnp.all(level)) | (seen.deaf & step_is_slight(model))


def _cosines(problem: Problem, model: Model) -> Array:
    """Of the angles between the residual and the columns whose variables can move downhill."""
    cosines = jnp.abs(model.slope) * reciprocal(model.norms)
    if not problem.has_bounds:
        return cosines
    return jnp.where(blocked(problem, model.x, -model.slope), 0.0, cosines)
