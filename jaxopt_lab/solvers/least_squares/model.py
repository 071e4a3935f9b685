"""The linear model of the residuals at a point, and what rounding leaves of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import svd
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import dot, eps, finite_or_zero, matvec, max_abs, tiny, vecmat
from jaxopt_lab.solvers.least_squares.jacobian import (
    column_norms,
    count_values,
    decompose,
    is_dense,
)
from jaxopt_lab.solvers.least_squares.objective import Roles, count_residuals
from jaxopt_lab.xla import loops

# A variable this far below its peak counts as zero, which no relative test could reach.
_ZERO = 2.0**-52
# An equation keeps its weight until its terms have changed by this factor. Weights that followed
# every step would give each step another sum of squares to lower, and the steps could cycle.
_DRIFT = 10.0
# And no weight rises until all equations hold this well. A trace equation that is enforced early,
# such as `x y = 1e-14`, makes a narrow curved valley of the way to the others' root.
_NEARLY_SOLVED = 1e-3
_MOST_PINNING_ROUNDS = 6
_BY_CHANCE = 1e-5


class Model(NamedTuple):
    """The residuals `r` near `x`. Vectors that could underflow are divided by `length`.

    Attributes:
        weights: Of the rows of a system of equations, else None. What follows `terms` has them.
        peak: The largest magnitude that each variable has had, unless it is linear.
        terms: `|r| + |J||x|`, the magnitudes whose rounding each residual carries.
        length: The largest `|r|`.
        is_lost: Whether the linear terms cancel so far that their sum has not one digit.
        gradient: `Jᵀr / length`.
        cancelling: `|J|ᵀ|r| / length`, the terms that cancel in it.
        dual_terms: `|J|ᵀ terms / length`, those whose rounding it carries.
        norms: The lengths of J's columns, which have been `longest` and are divided by `scale`.
        values: The singular values of the scaled Jacobian, with the right vectors `directions`.
        target: The part of `r / length` that a step should remove, along each left vector.
        newton: The Gauss-Newton step.
        at_rounding: Whether rounding the residuals could cause all of that step.
        is_singular: Whether J has lost rank, to within noise.
        unresolved: Zero, unless J is singular and this direction would explain the residual.
    """

    x: Array
    residual: Array
    weights: Array | None
    peak: Array
    terms: Array
    length: Array
    is_lost: Array
    gradient: Array
    cancelling: Array
    dual_terms: Array
    norms: Array
    longest: Array
    scale: Array
    values: Array
    directions: Array
    target: Array
    newton: Array
    at_rounding: Array
    is_singular: Array
    unresolved: Array

    @classmethod
    def blank(cls, problem: Problem, x: Array, is_weighted: bool) -> "Model":
        rows, zeros = jnp.zeros(count_residuals(problem), x.dtype), jnp.zeros_like(x)
        values, no = jnp.zeros(count_values(problem), x.dtype), jnp.asarray(False)
        point = x, rows, rows if is_weighted else None, zeros, rows, jnp.ones((), x.dtype), no
        step = values, jnp.zeros((values.size, x.size), x.dtype), values, zeros, no, no, zeros
        return cls(*point, *[zeros] * 6, *step)  # type: ignore[call-arg, arg-type]

    @property
    def lengths(self) -> Array:
        return _lengths(self.x, self.peak)

    def weigh(self, rows: Array) -> Array:
        return rows if self.weights is None else self.weights * rows

    def relative(self, rows: Array) -> Array:
        return self.weigh(rows) / self.length


def examine(
    problem: Problem,
    point: tuple[Array, Array, Matrix],
    last: Model,
    roles: Roles,
    is_start: Array,
    only_linear: Array | bool = False,
) -> Model:
    """The model at the `x`, residual and Jacobian that follow `last`."""
    (x, residual, jacobian), linear = point, roles.linear
    forget = lambda past: past if linear is None else jnp.where(linear, 0.0, past)
    peak = jnp.maximum(forget(last.peak), jnp.abs(x))
    terms = jnp.abs(residual) + jacobian.magnitudes().mv(_lengths(x, peak))
    weights, weighted, weighted_terms = None, residual, terms
    if last.weights is not None:
        weights = _balance(last.weights, residual, terms, jacobian, x, is_start)
        jacobian = jacobian.scale_rows(weights)
        weighted, weighted_terms = weights * residual, weights * terms
    length = jnp.max(jnp.abs(weighted), initial=tiny(x))
    unit = weighted / length
    unit_terms = jnp.minimum(weighted_terms / length, tiny(x) ** -0.5)
    magnitudes, norms = jacobian.magnitudes(), column_norms(jacobian, residual)
    gradient, cancelling = jacobian.rmv(unit), magnitudes.rmv(jnp.abs(unit))
    # A column that fades keeps its scale, or its variable would run away (Moré, 1978).
    scale = longest = jnp.maximum(forget(last.longest), norms)
    if is_dense(problem) and weights is None:
        # A variable with little effect moves by shares of its size, as if it made the largest term.
        least = finite_or_zero(jnp.max(norms * jnp.abs(x)) / peak)
        scale = jnp.maximum(scale, jnp.where(is_start, least, forget(least)))
    shortest = svd.resolution(x, last.values.size)
    scale = jnp.where(norms > 0, jnp.minimum(scale, norms / shortest), longest)

    def solve(free: Array) -> tuple:
        factors = jnp.where(free, 1 / scale, 0.0)
        left, values, right = decompose(problem, jacobian, unit, factors)
        parts = matvec(left, unit)
        found, errors = jnp.abs(parts), precision.rounding(x) * matvec(jnp.abs(left), unit_terms)
        # A direction counts if its slope is more than rounding the Jacobian can cause.
        counts = values * found > eps(x) * matvec(jnp.abs(right), cancelling * factors)
        sizes = jnp.sqrt(matvec(jnp.square(right), jnp.square(norms * factors)))
        is_weak = values <= precision.noise(x) * sizes
        is_null = values <= 2 * precision.rounding(x) * sizes
        # The F-test: a direction of mere noise takes this fraction of r only `_BY_CHANCE`.
        spare = residual.size - x.size
        chance = 1 - _BY_CHANCE ** (2 / spare) if spare > 0 else jnp.inf
        explains = (jnp.square(parts) > chance * dot(unit, unit)) & (is_null | (found > errors / 4))
        if linear is not None:
            # The rounding of a symmetry's columns is not random, and may well follow the residual.
            explains &= ~is_null | (matvec(jnp.square(right), linear.astype(x.dtype)) > 0.5)
        # Along a symmetry `x` would drift, and along a weak curved valley it would run off until
        # rounding hid the slope.
        if weights is None:
            relative = jnp.where(jnp.logical_not(False if linear is None else linear), factors, 0.0)
            reach = matvec(jnp.abs(right), finite_or_zero(relative / peak)) * found * length
            counts &= ~(is_weak & (reach > values))
        newton = -vecmat(jnp.where(counts, parts / values, 0.0), right) * (length * factors)
        # Parts that are mere rounding wait for the rest, whose progress they would drown.
        at_rounding = ~jnp.any(counts & (found > errors))
        target = jnp.where(counts & ((found > errors) | at_rounding), parts, 0.0)
        rank = jnp.sum(~is_weak, dtype=jnp.int32)
        is_singular = rank < jnp.minimum(jnp.sum(free, dtype=jnp.int32), residual.size)
        unresolved = jnp.where(explains & is_singular, parts / jnp.maximum(values, eps(x)), 0.0)
        unresolved = vecmat(unresolved, right) * factors
        return values, right, target, newton, at_rounding, is_singular, unresolved

    def pin(carry: tuple) -> tuple:
        """Also hold the variables that the step presses against a bound."""
        free, rounds, _ = carry
        found = solve(free)
        pressed = free & _blocked(problem, x, found[3]) & (found[3] != 0)
        return free & ~pressed, jnp.where(jnp.any(pressed), rounds - 1, 0), found

    free = norms > 0 if linear is None else (norms > 0) & (linear | jnp.logical_not(only_linear))
    if problem.has_bounds:
        start = free & ~_blocked(problem, x, -gradient), jnp.int32(_MOST_PINNING_ROUNDS), last[-7:]
        step = loops.while_loop(lambda carry: carry[1] > 0, pin, start)[2]
    else:
        step = solve(free)
    columns = gradient, cancelling, magnitudes.rmv(unit_terms), norms, longest, scale
    is_lost = jnp.asarray(False)
    if linear is not None:
        amplitudes = jnp.where(linear, x, 0.0)
        sizes = max_abs(magnitudes.mv(jnp.abs(amplitudes))), max_abs(jacobian.mv(amplitudes))
        is_lost = 10 * eps(x) * sizes[0] > sizes[1]
    return Model(x, residual, weights, peak, terms, length, is_lost, *columns, *step)


def is_on_plateau(model: Model, roles: Roles) -> Array:
    """Whether underflow hides a variable from all the residuals that are not zero."""
    noise, x = precision.noise(model.x), model.x
    is_idle = jnp.zeros_like(x, bool)
    if roles.hidden is not None:
        is_idle = roles.hidden & (model.norms == 0) & (model.longest > 0)
    if roles.fading is not None:
        is_idle = roles.fading & (model.cancelling <= noise * model.dual_terms)
        is_idle &= model.is_singular | (model.norms == 0)
    # An amplitude of zero hides its variables too, and may be a true minimum.
    is_inexact = jnp.any(jnp.abs(model.residual) > precision.half_digits(x) * model.terms)
    return jnp.any(is_idle) & is_inexact & ~jnp.any((x == 0) & (model.norms > 0))


def _lengths(x: Array, peak: Array) -> Array:
    return jnp.maximum(jnp.abs(x), _ZERO * jnp.minimum(peak, 1.0))


def _balance(
    weights: Array, residual: Array, terms: Array, jacobian: Matrix, x: Array, is_start: Array
) -> Array:
    """Weights that bring each equation's terms near one."""
    # A start at zero says nothing about a variable's size.
    terms += jacobian.magnitudes().mv((is_start & (x == 0)).astype(x.dtype))
    may_rise = jnp.max(jnp.abs(weights * residual)) < _NEARLY_SOLVED
    least = jnp.where(may_rise, 1 / _DRIFT / terms, 0.0)
    balanced = jnp.where(is_start, 1 / terms, jnp.clip(weights, least, _DRIFT / terms))
    is_usable = jnp.isfinite(balanced) & (balanced > 0)
    return jnp.where(is_usable, balanced, jnp.where(is_start, 1.0, weights))


def _blocked(problem: Problem, x: Array, direction: Array) -> Array:
    """The variables that a bound keeps from following `direction`."""
    return ((x <= problem.lower) & (direction <= 0)) | ((x >= problem.upper) & (direction >= 0))
