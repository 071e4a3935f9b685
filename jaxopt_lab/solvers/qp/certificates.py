"""Evidence that a program has no solution, from the direction in which its iterates run away."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import dot
from jaxopt_lab.solvers.qp.program import Program


def find(
    program: Program, w: Array, dw: Array, residual: Array, terms: Array, lengths: Array
) -> tuple[Array, Array]:
    """Whether the step `dw` proves that no point is feasible, and that no multipliers are.

    By Farkas's lemma, a ray in the range of `w` along which the weighted sum of the residuals is
    negative at every `w` rules out a solution. An open end counts as closed very many `lengths`
    away. The ray's rows prove the one, and its variables the other.
    """
    low, high = program.box()
    ray = jnp.where(jnp.isinf(jnp.where(dw > 0, high, low)), dw, 0.0)
    dx, dy = program.split(ray)
    # A row that changes only by noise does not block the ray. If the rows also contradict each
    # other, their large multipliers would magnify that noise and hide the ray until `x` overflows.
    rates, sizes = program.jacobian.mv(dx), program.jacobian.magnitudes().mv(jnp.abs(dx))
    rates = jnp.where(jnp.abs(rates) <= precision.noise(w) * sizes, 0.0, rates)
    # How fast each of the two sums grows with the entries of `w` in the other block.
    slopes = program.join(program.jacobian.rmv(dy), -rates)
    # The steps of the variables are the less regularised, so their proof can look further.
    far, further = 1 / precision.half_digits(w), 1 / precision.noise(w)
    reach = jnp.sign(slopes) * program.spread(far, further) * lengths
    by_x, by_y = program.split(slopes * jnp.clip(reach, low - w, high - w))
    of_x, of_y = program.split(ray * residual + precision.noise(w) * jnp.abs(ray) * terms)
    bend = program.hessian.mv(dx)
    curves_down = dot(dx, bend) < -precision.half_digits(w) * dot(jnp.abs(dx), jnp.abs(bend))
    by_bend = further * dot(jnp.abs(bend), program.split(lengths)[0])
    by_bend = jnp.where(curves_down, 0.0, by_bend)
    return jnp.sum(of_y) + jnp.sum(by_x) < 0, jnp.sum(of_x) + jnp.sum(by_y) + by_bend < 0


def is_feasible(program: Program, x: Array, scales: Array) -> Array:
    """Whether `x` satisfies the rows to within rounding, as a claim of unboundedness needs.

    Far along a ray rounding would hide any contradiction. So even with its rounding error, no
    violation may exceed the noise of the row's entry in `scales`, its size at the start.
    """
    rows = program.jacobian.mv(x) + program.constant
    terms = program.jacobian.magnitudes().mv(jnp.abs(x)) + jnp.abs(program.constant)
    error = precision.rounding(x) * terms
    violations = jnp.where(jnp.arange(rows.size) < program.n_eq, jnp.abs(rows), -rows)
    return jnp.all(violations <= jnp.minimum(4 * error, precision.noise(x) * scales - error / 2))
