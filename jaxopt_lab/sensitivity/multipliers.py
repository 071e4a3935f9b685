"""The multipliers that best explain a gradient, for a point that comes without any.

Each inequality is a pair of a slack and a multiplier. Pairs come in one order: the lower bounds,
the upper bounds, then the rows of `ineq`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.vectors import eps, join, matvec, max_abs, vecmat
from jaxopt_lab.xla import loops


def slacks_at(problem: Problem, x: Array, constraints: Array) -> Array:
    """The slack of each pair; infinite for a bound that is absent."""
    return join([x - problem.lower, problem.upper - x, constraints[problem.n_eq :]])


def split_pairs(problem: Problem, values: Array) -> list[Array]:
    """Values for the lower bounds, the upper bounds and the inequalities."""
    return jnp.split(values, [problem.size, 2 * problem.size])


class Normals(NamedTuple):
    """Every constraint near a point, the equalities and then the pairs, scaled to unit size.

    Attributes:
        matrix: The gradients as rows, each divided by its entry of `sizes`.
        distances: How far away each boundary is, relative to the size of `x`.
    """

    matrix: Array
    sizes: Array
    distances: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Normals":
        jacobian = DenseAlgebra().jacobian(problem.constraints, x, problem.n_rows).array
        eye, n_eq = jnp.eye(x.size, dtype=x.dtype), problem.n_eq
        matrix = join([jacobian[:n_eq], eye, -eye, jacobian[n_eq:]])
        sizes = max_abs(matrix, axis=1)
        slacks = jnp.pad(jnp.maximum(slacks_at(problem, x, problem.constraints(x)), 0.0), (n_eq, 0))
        # No step closes the slack of a row without a gradient, however small its units.
        slacks = jnp.where((sizes == 0) & (slacks > 0), jnp.inf, slacks)
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        matrix = matrix / sizes[:, None]
        lengths = sizes * jnp.maximum(1.0, max_abs(matrix * x[None, :], axis=1))
        return cls(matrix, sizes, slacks / lengths)

    def multipliers(self, problem: Problem, weights: Array) -> Multipliers:
        """The multipliers that correspond to these weights of the unit normals."""
        eq, duals = jnp.split(weights / self.sizes, [problem.n_eq])
        lower, upper, ineq = split_pairs(problem, duals)
        return Multipliers(eq, ineq, lower, upper)


def fit_weights(problem: Problem, normals: Normals, gradient: Array) -> Array:
    """The weights of the normals that best explain a gradient.

    They minimise the errors in stationarity and in complementarity together, so that no threshold
    has to say which constraints are active. Only that of an equality may be negative.
    """
    near = normals.distances <= precision.nearby(gradient)
    matrix = jnp.where(near[:, None], normals.matrix, 0.0)
    distances = jnp.where(near, normals.distances, 0.0)
    if not problem.n_rows:
        # The normals of a box are orthogonal, so each weight can be fitted alone.
        return jnp.maximum(matvec(matrix, gradient), 0.0) / (1 + distances**2)
    is_signed = jnp.arange(near.size) >= problem.n_eq
    return nonnegative_fit(matrix, gradient, distances, is_signed)


def nonnegative_fit(rows: Array, target: Array, penalties: Array, is_signed: Array) -> Array:
    """Minimise `|w·rows - target|² + |penalties * w|²`, with `w >= 0` where `is_signed`.

    This is Lawson and Hanson's method, begun with every row in use, which usually is the answer.
    """
    places = jnp.arange(penalties.size)
    noise = 100 * eps(target) * max_abs(target)
    stacked = join([rows.T, jnp.diag(penalties)])
    padded = join([target, jnp.zeros_like(penalties)])

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, used, _, count = carry
        best = jnp.where(used, jnp.linalg.lstsq(jnp.where(used, stacked, 0.0), padded)[0], 0.0)
        blocked = is_signed & (best < 0)
        shares = jnp.where(blocked, weights / (weights - best), 1.0)
        weights += jnp.min(shares) * (best - weights)
        leaves = blocked & (shares == jnp.min(shares))
        weights = jnp.where(leaves, 0.0, weights)
        gains = jnp.where(used, 0.0, matvec(rows, target - vecmat(weights, rows)))
        enters = (places == jnp.argmax(gains)) & (gains > noise) & ~jnp.any(blocked)
        return weights, (used & ~leaves) | enters, jnp.any(leaves | enters), count + 1

    used = max_abs(rows, axis=1) > 0
    start: tuple[Array, ...] = (jnp.zeros_like(penalties), used, jnp.asarray(True), jnp.asarray(0))
    return loops.while_loop(lambda c: c[2] & (c[3] < 3 * places.size), improve, start)[0]
