"""Newton directions, and the ways to mend a Hessian that is not positive definite."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.solver import require
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseMatrix
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    diagonal,
    dot,
    extent,
    matvec,
    max_abs,
    norm,
    vecmat,
)
from jaxopt_lab.parts.direction import Direction, Move, Proposal, first_scale
from jaxopt_lab.parts.quadratic import Quadratic, forcing
from jaxopt_lab.parts.settings import is_between, require_part
from jaxopt_lab.xla import loops


@dataclass(frozen=True)
class NewtonStep(abc.ABC):
    """The base of ways to get a descent step from a model that may be indefinite."""

    #: Whether the Hessian is wanted as products only.
    matrix_free: ClassVar[bool] = False

    @abc.abstractmethod
    def descend(self, model: Quadratic) -> Array:
        """The step. It is asked for only if `model.definite` is false."""

    def solve(self, model: Quadratic) -> Array:
        """The Newton step if the Hessian is known to be positive definite, else `descend`."""
        return loops.when(~model.definite, lambda: self.descend(model), model.newton)


@dataclass(frozen=True)
class FlipEigenvalues(NewtonStep):
    """Replace each eigenvalue by its magnitude (Greenstadt, 1967).

    The Hessian is first scaled to a unit diagonal, so the units of the variables do not matter.
    """

    def descend(self, model: Quadratic) -> Array:
        sizes = jnp.maximum(jnp.abs(diagonal(model.matrix)), _floor(model.matrix, axis=1))
        scale = jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1.0))
        values, vectors = dense.eigh(scale[:, None] * model.matrix * scale[None, :])
        values = jnp.maximum(jnp.abs(values), _floor(values))
        return -scale * matvec(vectors, vecmat(scale * model.gradient, vectors) / values)


@dataclass(frozen=True)
class ShiftDiagonal(NewtonStep):
    """Add a multiple of the identity, raised until a Cholesky factorisation succeeds."""

    def descend(self, model: Quadratic) -> Array:
        least = jnp.maximum(-2 * jnp.min(diagonal(model.matrix)), _floor(model.matrix))
        return _shifted_step(model, least)


@dataclass(frozen=True)
class ModifiedCholesky(NewtonStep):
    """Raise pivots while factorising, so the factors stay bounded (Gill and Murray, 1974)."""

    def descend(self, model: Quadratic) -> Array:
        matrix, size = model.matrix, model.gradient.size
        rows = jnp.arange(size)
        bound = jnp.maximum(max_abs(diagonal(matrix)), max_abs(matrix) / size)

        def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            work, added = carry
            column = jnp.where(rows > k, work[k], 0.0)
            pivot = jnp.maximum(jnp.abs(work[k, k]), max_abs(column) * (max_abs(column) / bound))
            pivot = jnp.maximum(pivot, _floor(matrix))
            added = jnp.where(rows == k, pivot - work[k, k], added)
            return work - jnp.outer(column, column / pivot), added

        added = loops.fori_loop(0, size, eliminate, (matrix, jnp.zeros_like(model.gradient)))[1]
        return -dense.cholesky(add_diagonal(matrix, added)).solve(model.gradient)


class _Memory(NamedTuple):
    last_gradient: Array
    stuck: Array
    damping: Array


@dataclass(frozen=True)
class NewtonDirection(Direction):
    """The Newton step; at a saddle or a maximum, a direction of negative curvature.

    Attributes:
        subproblem: How the system is solved, and mended where the Hessian is indefinite.
    """

    subproblem: NewtonStep = FlipEigenvalues()

    def __post_init__(self) -> None:
        require_part(self, "subproblem", NewtonStep, "TruncatedCG")

    @property
    def derivative_order(self) -> int:
        return 2

    def dense_entries(self, size: int) -> int:
        return 0 if self.subproblem.matrix_free else 6 * size**2

    def init(self, problem: Problem, at: Iterate) -> _Memory:
        zero = jnp.zeros_like(at.fun)
        return _Memory(zero, jnp.asarray(False), zero)

    def propose(self, problem: Problem, at: Iterate, memory: _Memory) -> Proposal:
        algebra = MatrixFreeAlgebra() if self.subproblem.matrix_free else DenseAlgebra()
        hessian = algebra.hessian(problem.value, at.x)
        model = Quadratic.of(at.gradient, hessian, forcing(at.gradient, memory.last_gradient))
        step = self._step(model, memory)
        usable = (dot(step, at.gradient) < 0) & jnp.isfinite(norm(step))
        step = jnp.where(usable & ~memory.stuck, step, -first_scale(at) * at.gradient)
        # A nearly singular Hessian asks for a step far beyond where its model can hold.
        step *= jnp.minimum(1.0, _LONGEST * extent(at.x) / max_abs(step))
        way, convex = model.way_down(memory.stuck | (max_abs(at.gradient) <= problem.tol))
        way *= extent(at.x)
        escapes = jnp.any(way != 0)
        bend = jnp.where(escapes, model.curvature(way), 0.0)
        return Proposal(jnp.where(escapes, way, step), bend, convex, model.decrease_left)

    def update(self, problem: Problem, move: Move, memory: _Memory) -> _Memory:
        return memory._replace(last_gradient=norm(move.old.gradient), stuck=jnp.asarray(False))

    def restart(self, problem: Problem, at: Iterate, memory: _Memory) -> _Memory:
        return memory._replace(stuck=jnp.asarray(True))

    def _step(self, model: Quadratic, memory: _Memory) -> Array:
        return self.subproblem.solve(model)


_LONGEST = 100.0


@dataclass(frozen=True, kw_only=True)
class Marquardt(NewtonDirection):
    """Marquardt's compromise (1963): `(H + λI)·p = -g`, from steepest descent over to Newton.

    `λ` halves after a step taken in full, and doubles after one that had to be shortened.

    Attributes:
        damping: The first `λ`, as a multiple of the one that makes a gradient step of length one.
    """

    damping: float = 1.0

    def __post_init__(self) -> None:
        require(is_between(self.damping, 0, jnp.inf), self, "damping", "a positive number")
        require_part(self, "subproblem", NewtonStep, "ShiftDiagonal")
        require(not self.subproblem.matrix_free, self, "subproblem", "one for a dense Hessian")

    def init(self, problem: Problem, at: Iterate) -> _Memory:
        return super().init(problem, at)._replace(damping=self.damping / first_scale(at))

    def update(self, problem: Problem, move: Move, memory: _Memory) -> _Memory:
        damping = memory.damping * jnp.where(move.length >= 1, 0.5, 2.0)
        return super().update(problem, move, memory)._replace(damping=damping)

    def _step(self, model: Quadratic, memory: _Memory) -> Array:
        damped = DenseMatrix(add_diagonal(model.matrix, memory.damping))
        return self.subproblem.solve(Quadratic.of(model.gradient, damped))


@dataclass(frozen=True)
class GoldsteinPrice(Direction):
    """Goldstein and Price (1967): Newton's step from differences of `n` more gradients.

    Where that step does not descend it takes the gradient. Pair it with `Goldstein`.

    Attributes:
        spacing: The differences are taken over this share of the last step's length.
    """

    spacing: float = 1e-3

    def __post_init__(self) -> None:
        require(is_between(self.spacing, 0, jnp.inf), self, "spacing", "a positive number")

    def dense_entries(self, size: int) -> int:
        return 4 * size**2

    def init(self, problem: Problem, at: Iterate) -> Array:
        return jnp.ones_like(at.fun)

    def propose(self, problem: Problem, at: Iterate, memory: Array) -> Proposal:
        width = jnp.maximum(self.spacing * memory, precision.half_digits(at.x) * extent(at.x))
        points = at.x[None, :] + width * jnp.eye(problem.size, dtype=problem.dtype)
        hessian = (jax.vmap(jax.grad(problem.value))(points) - at.gradient[None, :]) / width
        step = -dense.lu(hessian.T).solve(at.gradient)
        usable = (dot(step, at.gradient) < 0) & jnp.isfinite(norm(step))
        step = jnp.where(usable, step, -memory * first_scale(at) * at.gradient)
        return Proposal(step, evaluations=problem.size)

    def update(self, problem: Problem, move: Move, memory: Array) -> Array:
        return norm(move.step)


def _floor(values: Array, axis: int | None = None) -> Array:
    """The least curvature that can be told from zero beside these."""
    return precision.noise(values) * max_abs(values, axis)


def _shifted_step(model: Quadratic, shift: Array) -> Array:
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor = dense.cholesky(add_diagonal(model.matrix, carry[0]))
        return 4 * carry[0], -factor.solve(model.gradient), factor.ok

    going = lambda carry: ~carry[2] & (carry[0] > 0) & jnp.isfinite(carry[0])
    return loops.while_loop(going, attempt, (shift, model.newton, jnp.asarray(False)))[1]
