"""A dense program as a quadratic over a polyhedron, and the way downhill on one of its faces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import as_array
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    eps,
    extent,
    matmul,
    matvec,
    max_abs,
    norm,
    vecmat,
)
from jaxopt_lab.solvers.qp.basis import Basis
from jaxopt_lab.solvers.qp.problem import program_of, report
from jaxopt_lab.solvers.qp.scaling import equilibrate
from jaxopt_lab.xla import loops


class Polyhedral(NamedTuple):
    """Minimise `u·hessian·u / 2 + linear·u` with `low <= normals·u <= high`.

    The normals are those of the rows and then of the bounds, each divided by its entry of `norms`
    to have length one, and `x = columns * u`.
    """

    hessian: Array
    linear: Array
    normals: Array
    low: Array
    high: Array
    columns: Array
    norms: Array

    @classmethod
    def of(cls, problem: Problem) -> "Polyhedral":
        program = program_of(problem)
        # Keep `u` near the user's units, by powers of two, which round nothing.
        columns = program.split(equilibrate(program))[0]
        columns /= jnp.exp(jnp.mean(jnp.log(columns)))
        columns = jnp.ldexp(jnp.ones_like(columns), jnp.frexp(columns)[1])
        normals = jnp.concatenate(
            [as_array(program.jacobian) * columns[None, :], jnp.diag(columns)]
        )
        norms = jnp.linalg.norm(normals, axis=1)
        norms = jnp.where(norms > 0, norms, 1.0)
        is_equality = jnp.arange(problem.n_rows) < problem.n_eq
        low = jnp.concatenate([-program.constant, problem.lower])
        high = jnp.concatenate([jnp.where(is_equality, -program.constant, jnp.inf), problem.upper])
        hessian, linear = (
            columns[:, None] * as_array(program.hessian) * columns[None, :],
            program.linear,
        )
        scaled = normals / norms[:, None], low / norms, high / norms
        return cls(hessian, columns * linear, *scaled, columns, norms)

    def is_convex(self) -> Array:
        """Whether the Hessian is positive semidefinite, up to the noise of its own entries."""
        terms = jnp.sum(jnp.abs(self.hessian), axis=1)
        shift = jnp.where(terms > 0, precision.noise(terms) * terms, 1.0)
        return dense.is_positive_definite(add_diagonal(self.hessian, shift))

    def gradient(self, u: Array) -> Array:
        return matvec(self.hessian, u) + self.linear

    def gradient_terms(self, u: Array) -> Array:
        """The size of the terms in the gradient, which sets its rounding error."""
        return max_abs(matvec(jnp.abs(self.hessian), jnp.abs(u)) + jnp.abs(self.linear))

    def missed(self, u: Array, share: Array | float) -> Array:
        """1 below a range and -1 above it, if by more than this `share` of the size of `u`."""
        values, allowed = matvec(self.normals, u), share * extent(u)
        below, above = values < self.low - allowed, values > self.high + allowed
        return below.astype(u.dtype) - above.astype(u.dtype)

    def is_feasible(self, u: Array) -> Array:
        """Whether there is a feasible point to within rounding, as `u` or the origin shows.

        Far along a ray rounding would hide any contradiction, so the size of `u` counts only up to
        a moderate multiple of the largest violation at the origin.
        """
        violation = lambda values: jnp.max(jnp.maximum(self.low - values, values - self.high))
        at_origin = violation(0.0)
        size = jnp.minimum(norm(u), at_origin / precision.secant_step(u))
        tolerance = 4 * precision.rounding(u) * size
        return (at_origin <= 0) | (violation(matvec(self.normals, u)) <= tolerance)

    def onto(self, basis: Basis, sides: Array, u: Array) -> Array:
        """Move `u` so that the held constraints are at their lower (1) or upper (-1) ends."""
        return u + basis.move(jnp.where(sides < 0, self.high, self.low) - matvec(self.normals, u))

    def report(
        self, problem: Problem, basis: Basis, sides: Array, u: Array, count: Array
    ) -> Iterate:
        """The iterate in the user's units, without the multipliers that have the wrong sign."""
        duals = basis.multipliers(self.normals, self.gradient(u)) / self.norms
        rows = jnp.where((self.low < self.high) & (sides * duals < 0), 0.0, duals)[: problem.n_rows]
        touched = sides[problem.n_rows :]
        x = jnp.where(touched < 0, problem.upper, problem.clip(self.columns * u))
        return report(problem, jnp.where(touched > 0, problem.lower, x), rows, count)


class Descent(NamedTuple):
    """Newton's step to a face's minimum, or a ray along which the objective falls without end.

    A ray that `curves_down` falls in both of its senses, and either may be given.
    """

    direction: Array
    is_ray: Array
    curves_down: Array


def descend(hessian: Array, gradient: Array, basis: Basis, noise: Array) -> Descent:
    """The way down within the null space, for a gradient whose rounding error is `noise`."""
    free, null_space = basis.free, basis.null_space
    null_space /= jnp.where(free, jnp.linalg.norm(null_space, axis=1), 1.0)[:, None]
    slopes, size = matvec(null_space, gradient), max_abs(jnp.sum(jnp.abs(hessian), axis=1))
    flat = 16 * eps(size) * size

    def by_eigenvalues(reduced: Array) -> Descent:
        values, vectors = dense.eigh(reduced)
        along, lowest = vecmat(slopes, vectors), jnp.argmin(values)
        level = jnp.where(values <= flat, along, 0.0)
        curves_down, is_ray = values[lowest] < -precision.noise(size) * size, max_abs(level) > noise
        weights = jnp.where(is_ray, level, jnp.where(values > flat, along / values, 0.0))
        direction = jnp.where(curves_down, vectors[:, lowest], -matvec(vectors, weights))
        return Descent(direction, is_ray | curves_down, curves_down)

    def curved() -> Descent:
        reduced = matmul(null_space, matmul(hessian, null_space.T))
        reduced = add_diagonal(reduced, jnp.where(free, 0.0, size))
        newton = Descent(-dense.cholesky(reduced).solve(slopes), never, never)
        definite = dense.is_positive_definite(add_diagonal(reduced, -flat))
        return loops.when(~definite, lambda: by_eigenvalues(reduced), newton)

    never, is_ray = jnp.asarray(False), max_abs(slopes) > noise
    found = loops.when(size > 0, curved, Descent(jnp.where(is_ray, -slopes, 0.0), is_ray, never))
    return found._replace(direction=vecmat(found.direction, null_space))
