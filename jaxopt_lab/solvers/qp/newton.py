"""The regularised Newton system of a program, factorised as cheaply as its storage allows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.linalg import dense, loops
from jaxopt_lab.linalg.dense_algebra import DenseMatrix, as_array
from jaxopt_lab.linalg.interface import Algebra, Saddle, SaddleFactor
from jaxopt_lab.linalg.vectors import add_diagonal, diagonal, eps, matmul, max_abs
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.qp.scaling import Units

_REFINEMENTS = 5


class Condensed(NamedTuple):
    """The Cholesky factor of `H + Jᵀ softness⁻¹ J`, for a dense system whose rows are all soft."""

    cholesky: dense.Cholesky

    @property
    def has_minimum(self) -> Array:
        return self.cholesky.ok

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        top = top + system.jacobian.rmv(bottom / system.softness)
        dx = self.cholesky.solve(jnp.where(system.free, top, 0.0))
        return dx, (system.jacobian.mv(dx) - bottom) / system.softness


def factorise(system: Saddle, algebra: Algebra) -> SaddleFactor:
    if not isinstance(system.hessian, DenseMatrix):
        return algebra.factor(system)
    rows, free = as_array(system.jacobian), system.free
    matrix = system.hessian.array + matmul(rows.T, rows / system.softness[:, None])
    # Stiff rows round away the curvature across them, which must not turn negative.
    shift = system.shift + 4 * eps(matrix) * jnp.abs(diagonal(matrix))
    matrix = add_diagonal(jnp.where(free[:, None] & free, matrix, 0.0), jnp.where(free, shift, 1.0))
    return Condensed(dense.cholesky(matrix))


def saddle(program: Program, stiffness: Array) -> Saddle:
    """The system for the change of `w` under a force, with a spring on every entry."""
    shift, softness = program.split(stiffness)
    free = program.split(jnp.not_equal(*program.box()))[0]
    return Saddle(program.hessian, shift, program.jacobian, softness, free)


def respond(program: Program, system: Saddle, factor: SaddleFactor, force: Array) -> Array:
    """The change of `w` that cancels `force`."""
    dx, minus_dy = factor.solve(system, *program.split(-force))
    return jnp.concatenate([dx, -minus_dy])


def respond_accurately(
    program: Program, system: Saddle, factor: SaddleFactor, force: Array, units: Units, goal: Array
) -> tuple[Array, Array]:
    """`respond`, refined while the force left over is above `goal` and falls, and that force."""

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        dw, before, error, _, count = carry
        trial = dw + respond(program, system, factor, before)
        dx, dy = program.split(trial)
        top, bottom = system.mv(dx, -dy)
        left = force + jnp.concatenate([top, bottom])
        left = jnp.where(program.spread(system.free, 1.0) > 0, left, 0.0)
        new = max_abs(left / units.force)
        going = (new > goal) & (new < error / 2) & (count < _REFINEMENTS)
        return *loops.select(new >= error, (dw, before), (trial, left)), new, going, count + 1

    unknown = jnp.full((), jnp.inf, force.dtype)
    start = (jnp.zeros_like(force), force, unknown, jnp.asarray(True), jnp.asarray(0))
    dw, left, *_ = loops.while_loop(lambda carry: carry[3], refine, start)
    return dw, left


def is_convex(program: Program, algebra: Algebra, factors: Array) -> Array:
    """Whether the Hessian is positive semidefinite, up to the rounding of its own entries."""
    hessian, columns = program.hessian, program.split(factors)[0]
    reach = program.entrywise(jnp.abs).hessian.mv(columns) / columns
    shift = jnp.where(reach > 0, eps(reach) ** 0.75 * reach, 1.0)
    system = saddle(program, program.spread(shift, 1.0))
    if isinstance(hessian, DenseMatrix):
        rowless = system._replace(jacobian=DenseMatrix(hessian.array[:0]), softness=shift[:0])
    else:
        rowless = system._replace(jacobian=program.entrywise(jnp.zeros_like).jacobian)
    return factorise(rowless, algebra).has_minimum
