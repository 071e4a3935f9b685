"""A quadratic program as a `Problem` that any solver takes, and the base of the QP solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Curvature, Iterate, Multipliers, Problem
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.linalg import sparse
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.interface import Matrix, Saddle, SaddleFactor
from jaxopt_lab.linalg.vectors import dot
from jaxopt_lab.solvers.qp.program import Program


class Quadratic(NamedTuple):
    """`x·hessian·x / 2 + linear·x`, for a symmetric `hessian`."""

    hessian: Matrix
    linear: Array

    def __call__(self, x: Array) -> Array:
        return dot(x, self.hessian.mv(x) / 2 + self.linear)


class Affine(NamedTuple):
    """`matrix·x + constant`."""

    matrix: Matrix
    constant: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix.mv(x) + self.constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuadraticProblem(Problem):
    """A problem that holds its derivatives, as long as no reformulation replaces its functions."""

    def _sides(self) -> list[Any]:
        return [side for side in (self.eq, self.ineq) if side is not None]

    @property
    def has_affine_rows(self) -> bool:
        return all(isinstance(side, Affine) for side in self._sides())

    @property
    def is_intact(self) -> bool:
        return self.has_affine_rows and isinstance(self.objective, Quadratic)

    @property
    def program(self) -> Program:
        assert isinstance(self.objective, Quadratic)
        (hessian, linear), sides = self.objective, self._sides()
        constant = jnp.concatenate([linear[:0], *(side.constant for side in sides)])
        blocks = [side.matrix for side in sides]
        jacobian: Matrix
        if isinstance(hessian, DenseMatrix):
            jacobian = DenseMatrix(jnp.concatenate([hessian.array[:0], *(b.array for b in blocks)]))
        else:
            none = sparse.SparseMatrix.zeros((0, self.size), self.dtype)
            jacobian = sparse.vstack([none, *blocks])
        bounds = self.lower_bound, self.upper_bound
        return Program(hessian, linear, jacobian, constant, self.n_eq, *bounds)

    def jacobian(self, x: Array) -> Matrix:
        return self.program.jacobian if self.is_intact else super().jacobian(x)

    def hessian(self, x: Array, rows: Array | None = None, weight: Array | float = 1.0) -> Matrix:
        if not self.is_intact:
            return super().hessian(x, rows, weight)
        return jax.tree.map(lambda entries: weight * entries, self.program.hessian)


@dataclass(frozen=True)
class HeldSparseAlgebra:
    """For a `QuadraticProblem` that holds sparse matrices, and so has no pattern to detect."""

    def jacobian(self, fun: Callable[[Array], Array], x: Array, rows: int) -> Matrix:
        return self.hessian(fun, x)

    def hessian(self, fun: Callable[[Array], Array], x: Array) -> Matrix:
        raise ValueError(
            "This solver cannot take the sparse matrices of solve_qp. Leave solver out, or pass "
            "dense arrays."
        )

    def factor(self, system: Saddle) -> SaddleFactor:
        return sparse.factorise(system)


def program_of(problem: Problem) -> Program:
    assert isinstance(problem, QuadraticProblem)
    return problem.program


def report(problem: Problem, x: Array, rows: Array, evaluations: Any) -> Iterate:
    """The iterate for a point that lies exactly on its active bounds, and the rows' multipliers."""
    program = program_of(problem)
    bend = program.hessian.mv(x)
    gradient = bend + program.linear
    residual = gradient - program.jacobian.rmv(rows)
    lower = upper = jnp.zeros_like(x)
    if problem.has_bounds:
        lower = jnp.where(x == problem.lower, jnp.maximum(residual, 0.0), 0.0)
        upper = jnp.where(x == problem.upper, jnp.maximum(-residual, 0.0), 0.0)
        residual += upper - lower
    return problem.report(x, dot(x, bend / 2 + program.linear), None, evaluations)._replace(
        constraints=program.jacobian.mv(x) + program.constant,
        multipliers=Multipliers(rows[: problem.n_eq], rows[problem.n_eq :], lower, upper),
        gradient=gradient,
        stationarity=residual,
        curvature=Curvature.of(program.hessian, x),
    )


@dataclass(frozen=True)
class QuadraticSolver(Solver):
    """The base of the methods that need the matrices of `solve_qp`."""

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = False
    # The multipliers can make progress while `x` stands still, so each method finds its own stalls.
    patience: ClassVar[int | None] = None

    def dense_entries(self, problem: Problem) -> int:
        is_dense = isinstance(program_of(problem).hessian, DenseMatrix)
        return 3 * problem.size * (problem.size + problem.n_rows) * is_dense

    def held_hessian(self, problem: Problem, state: Any) -> Matrix:
        return program_of(problem).hessian

    def check(self, problem: Problem) -> None:
        name = f"solver=jl.qp.{type(self).__name__}()"
        if not (isinstance(problem, QuadraticProblem) and problem.is_intact):
            raise TypeError(
                f"{name} needs the matrices of a quadratic program. Pass them to jl.solve_qp, or "
                "use jl.InteriorPoint() or jl.SQP() for functions."
            )
        if not (self.takes_sparse or isinstance(problem.program.hessian, DenseMatrix)):
            raise TypeError(f"{name} needs dense matrices. Pass arrays, or leave solver out.")
