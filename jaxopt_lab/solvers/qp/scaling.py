"""Equilibration: the relative units of the variables and the multipliers, from the data alone.

Newton steps do not depend on units, so the matrices are never rescaled. The units only choose the
start, before there is a point to take a scale from.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.linalg.vectors import eps, finite_or_zero, join, max_abs
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.xla import loops

_PASSES = 6
# People write 1e20 or 1e30 for no limit.
_NO_LIMIT = 1e15


def equilibrate(program: Program) -> Array:
    """Factors that bring the magnitudes in each row of the KKT matrix to a sum near one."""

    def improve(_: Array, factors: Array) -> Array:
        sums = factors * program.sums(factors)
        return factors * lax.rsqrt(jnp.where(sums > 0, sums, 1.0))

    return loops.fori_loop(0, _PASSES, improve, program.spread(1.0, 1.0))


def metric(program: Program, w: Array, residual: Array, distances: Array) -> Array:
    """The size of each residual that matches a unit step in its entry of `w`.

    Scaling the columns up and the rows down changes no entry of the Jacobian, so equilibration
    leaves the ratio of dual to primal sizes open. That comes from the `residual` at the start and
    the `distances` to the bounds.

    The start is as wide as its largest error, so neither size may be less than its own error. Data
    that span many decades would otherwise inflate the other side by the ratio of their largest to
    their mean, and along a dependent row nothing ever brings the multipliers back.
    """
    factors = equilibrate(program)
    columns, rows = program.split(factors)
    slopes, values = program.split(jnp.abs(factors * residual))
    lengths = join([values, (distances[:, : program.size] / columns[None, :]).ravel()])
    low, high = program.box()
    errors = jnp.where(jnp.where(residual > 0, w > low, w < high), factors * residual, 0.0)
    dual_error, primal_error = map(max_abs, program.split(errors))
    dual, primal = jnp.fmax(_typical(slopes), dual_error), jnp.fmax(_typical(lengths), primal_error)
    ratio = finite_or_zero(dual / primal)
    ratio = jnp.maximum(ratio, jnp.mean(columns * program.hessian.magnitudes().mv(columns)))
    ratio = jnp.where(ratio > 0, ratio, 1.0)
    return program.join(ratio / columns**2, 1 / (ratio * rows**2))


def without_overflow(program: Program) -> Program:
    """The program with its overwhelming prices, such as a mask of 1e30, cut down to large ones.

    They only hold a variable on its bound, but the square of one would overflow in the barrier.
    """
    linear, (low, high) = program.linear, (program.split(end)[0] for end in program.box())
    if program.lower is None and program.upper is None:
        return program
    large = float(jnp.finfo(linear.dtype).max) ** (1 / 3)
    large = jnp.fmax(_typical(jnp.abs(linear)) / eps(linear), large)
    is_held = jnp.isfinite(jnp.where(linear > 0, low, high))
    return replace(program, linear=jnp.where(is_held, jnp.clip(linear, -large, large), linear))


def _typical(sizes: Array) -> Array:
    """The geometric mean of the sizes, but for zeros and for limits that stand for infinity."""
    counts = (sizes > 0) & (sizes < _NO_LIMIT)
    logs = jnp.log(jnp.where(counts, sizes, 1.0))
    return jnp.exp(jnp.sum(logs) / jnp.sum(counts, dtype=sizes.dtype))
