"""Evidence that a program has no solution, from the direction in which its iterates run away."""

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg.vectors import dot, eps, max_abs
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.qp.scaling import Units


def verdict(program: Program, w: Array, dw: Array, units: Units, factors: Array) -> Array:
    """What the step `dw` proves. `UNBOUNDED` holds only if some point is feasible."""
    low, high = program.box()
    # The part of the step that `w` can follow for ever without leaving its range.
    ray = jnp.where(jnp.isinf(jnp.where(dw > 0, high, low)), dw, 0.0)
    return first_status(
        (proves_infeasible(program, w, ray, units), Status.INFEASIBLE),
        (proves_unbounded(program, ray, factors), Status.UNBOUNDED),
    )


def proves_infeasible(program: Program, w: Array, ray: Array, units: Units) -> Array:
    """Farkas's lemma: the rows, weighted by `ray`, sum to less than zero all over the box.

    A side of the box that is open counts as closed very far away.
    """
    x, weights, length = program.split(w)[0], program.split(ray)[1], program.split(units.length)[0]
    low, high = (program.split(side)[0] for side in program.box())
    slope, far = program.jacobian.rmv(weights), eps(w) ** -0.45 * length
    best = jnp.where(slope > 0, jnp.minimum(high, x + far), jnp.maximum(low, x - far))
    terms = jnp.concatenate([slope * best, weights * program.constant])
    resolution = jnp.sum(jnp.abs(terms)) + dot(jnp.abs(weights), program.split(units.force)[1])
    return jnp.sum(terms) < -(eps(w) ** 0.75) * resolution


def proves_unbounded(program: Program, ray: Array, factors: Array) -> Array:
    """Whether the objective falls without end along `ray`, which no hard row resists."""
    dx, (columns, rows) = program.split(ray)[0], program.split(factors)
    size, small = max_abs(dx / columns), eps(dx) ** 0.6
    dx = dx / jnp.where(size > 0, size, 1.0)
    change, bend = program.jacobian.mv(dx), program.hessian.mv(dx)
    is_equality = jnp.arange(change.size) < program.n_eq
    missed = jnp.where(is_equality, jnp.abs(change), jnp.maximum(-change, 0.0))
    price = program.split(program.box()[1])[1]
    resisted = max_abs(jnp.where(jnp.isinf(price), rows * missed, 0.0))
    bend_terms = program.entrywise(jnp.abs).hessian.mv(columns)
    slope = dot(program.linear, dx) + dot(jnp.where(jnp.isinf(price), 0.0, price), missed)
    falls = slope < -(small**0.5) * dot(jnp.abs(program.linear), jnp.abs(dx))
    falls &= slope < -(small**0.5) * max_abs(program.linear * columns)
    straight = jnp.all(jnp.abs(bend) <= small * bend_terms)
    curves_down = dot(dx, bend) < -(small**0.5) * dot(jnp.abs(dx), bend_terms)
    return (resisted <= small) & ((falls & straight) | curves_down)
