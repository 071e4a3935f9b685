"""The convex, elastic quadratic program that stands in for the problem at one point.

It is posed in units in which a large move, the objective's gradient and each row's gradient have
size one, so the method does not depend on the user's units.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Linearisation, Problem
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseMatrix, as_array
from jaxopt_lab.linalg.vectors import add_diagonal, eps, extent, matmul, max_abs, positive_or
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.units import Units
from jaxopt_lab.xla import loops

# A row may be missed only at a price far above what an ordinary multiplier comes to.
_LEAST_PRICE = 100.0


class Convexified(NamedTuple):
    """A positive definite stand-in for the Hessian.

    Attributes:
        weights: The curvature that was added across each row.
        lowest: The least curvature along the active constraints, and `way` its direction.
    """

    hessian: Array
    weights: Array
    lowest: Array
    way: Array


def units_at(
    problem: Problem, at: Linearisation, hessian: Array, typical: Array, last: Array
) -> Units:
    """The units at a point. `last` is the objective's unit so far, or infinite at the start."""
    x = jnp.maximum(jnp.abs(at.x), typical)
    x = positive_or(jnp.minimum(x, problem.upper - problem.lower), x)
    moves = jnp.where(problem.lower < problem.upper, x, 0.0)
    slope = max_abs(moves * at.gradient)
    curvature = max_abs(moves[:, None] * hessian * moves[None, :])
    rows = max_abs(as_array(at.jacobian) * moves[None, :], axis=1)
    rows = jnp.maximum(rows, 0.01 * jnp.abs(at.constraints))
    # Gradients vanish at a free minimum, where curvature has to hold the unit up. It may not
    # raise it: the unit caps the multipliers, and they are in the curvature.
    objective = jnp.maximum(slope, jnp.minimum(precision.secant_step(x) * curvature, last))
    objective = jnp.where((slope == 0) & jnp.isfinite(last), last, objective)
    return Units(x, *(jnp.where(size > 0, size, 1.0) for size in (objective, rows)))


def pose(
    problem: Problem, at: Linearisation, hessian: Array, units: Units, prices: Array, radius: Array
) -> Program:
    """The program in the step, which stays in the box and moves no variable by over `radius`."""
    moves = jnp.where(problem.lower < problem.upper, units.lengths, 0.0)
    return Program(
        hessian=DenseMatrix(moves[:, None] * hessian * (moves / units.objective)[None, :]),
        linear=moves * at.gradient / units.objective,
        jacobian=DenseMatrix(as_array(at.jacobian) / units.rows[:, None] * moves[None, :]),
        constant=at.constraints / units.rows,
        n_eq=problem.n_eq,
        lower=jnp.maximum((problem.lower - at.x) / units.lengths, -radius),
        upper=jnp.minimum((problem.upper - at.x) / units.lengths, radius),
        penalty=jnp.clip(prices / units.multipliers, _LEAST_PRICE, most_price(radius)),
    )


def most_price(like: Array) -> float:
    """Beyond this price the objective would be lost in the rounding of the rows."""
    return 1 / precision.noise(like)


def violations(program: Program, rows: Array) -> Array:
    """By how much these values of the rows miss."""
    return jnp.where(jnp.arange(rows.size) < program.n_eq, jnp.abs(rows), jnp.maximum(-rows, 0.0))


def convexify(program: Program, multipliers: Array, error: Array) -> Convexified:
    """Make the Hessian positive definite without changing it along the active constraints.

    Squares of those constraints, as in an augmented Lagrangian, leave the step alone while they
    stay active, so convergence stays quadratic. They also resist leaving them, so their weight may
    be large only when the KKT `error` is small. Curvature that is still negative is reflected.
    """
    hessian, jacobian = as_array(program.hessian), as_array(program.jacobian)
    ulp, (low, high) = eps(hessian), program.box()
    w = program.spread(0.0, multipliers)
    stepped = w - program.residual(w)
    # A constraint that carries next to no multiplier must not hide a way down.
    near = precision.half_digits(hessian)
    weak = near * extent(multipliers)
    inside = (stepped > low + weak) & (stepped < high - weak)
    binding = ((low >= -near) & (stepped < -weak)) | ((high <= near) & (stepped > weak))
    held, active = program.split(binding)[0], program.split(inside)[1]
    across = add_diagonal(matmul(jacobian.T, jnp.where(active[:, None], jacobian, 0.0)), held)
    heaviest = jnp.clip(1 / error, 2.0, 1 / precision.central_step(error))

    def augment(carry: tuple) -> tuple:
        _, _, weight, most, _ = carry
        values, vectors = dense.eigh(hessian + weight * across)
        lowest = jnp.min(values)
        going = (lowest < -10 * ulp * max_abs(values)) & (weight < most) & jnp.any(across != 0)
        most = jnp.where(weight == 0, -lowest * heaviest, most)
        heavier = jnp.minimum(jnp.where(weight == 0, -2 * lowest, 20 * weight), most)
        return values, vectors, jnp.where(going, heavier, weight), most, going

    zero = jnp.zeros_like(error)
    start = (jnp.zeros_like(program.linear), hessian, zero, zero + jnp.inf, jnp.asarray(True))
    values, vectors, weight, _, _ = loops.while_loop(lambda carry: carry[4], augment, start)
    turned = matmul(vectors * jnp.maximum(-2 * values, 0.0)[None, :], vectors.T)
    convex = hessian + weight * across + turned
    return Convexified(
        convex, jnp.where(active, weight, 0.0), jnp.min(values), vectors[:, jnp.argmin(values)]
    )


def with_hessian(program: Program, hessian: Array) -> Program:
    """The program with this Hessian, and a trace more so that flat directions stay at rest."""
    floor = precision.noise(hessian) + 10 * eps(hessian) * max_abs(hessian, axis=1)
    return replace(program, hessian=DenseMatrix(add_diagonal(hessian, floor)))
