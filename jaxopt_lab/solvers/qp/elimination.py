"""Programs with equalities alone, solved by minimising over the freedom that the rows leave.

With `x = x₀ + Zv`, where `x₀` satisfies the rows and the columns of `Z` span their null space, the
program is an unconstrained one in `v` with the Hessian `ZᵀPZ` (Fletcher, "Practical Methods of
Optimization", section 10.1). The two methods differ only in their `Z`.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.solvers.qp.basis import Basis, build
from jaxopt_lab.solvers.qp.faces import Polyhedral, descend
from jaxopt_lab.solvers.qp.problem import QuadraticSolver

# The first step solves the program, and the others only refine its rounding errors.
_MOST_STEPS = 5


class State(NamedTuple):
    iterate: Iterate
    program: Polyhedral
    basis: Basis


@dataclass(frozen=True)
class _Elimination(QuadraticSolver):
    orthogonal: ClassVar[bool]

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.n_ineq or problem.has_bounds:
            raise ValueError(
                f"solver=jl.qp.{type(self).__name__}() takes only A and b, not G, h, lower or "
                "upper. Use jl.qp.ActiveSet(), or leave solver out."
            )

    def init(self, problem: Problem, start: Start) -> State:
        program = Polyhedral.of(problem)
        sides = _sides(program)
        basis = build(program.normals, sides, orthogonal=self.orthogonal)
        u = program.onto(basis, sides, start.x / program.columns)
        iterate = program.report(problem, basis, sides, u, jnp.asarray(1))
        # Only a step looks at the curvature.
        return State(iterate._replace(settled=jnp.asarray(False)), program, basis)

    def step(self, problem: Problem, state: State) -> State:
        last, program, basis = state
        sides, doubt = _sides(program), 10 * precision.noise(last.x)
        u = program.onto(basis, sides, last.x / program.columns)
        way = descend(
            program.hessian, program.gradient(u), basis, doubt * program.gradient_terms(u)
        )
        status = first_status(
            (jnp.any(program.missed(u, doubt) != 0), Status.INFEASIBLE),
            (way.is_ray & program.is_feasible(u), Status.UNBOUNDED),
            (last.evaluations >= _MOST_STEPS, Status.STALLED),
        )
        u = jnp.where(way.is_ray, u, u + way.direction)
        iterate = program.report(problem, basis, sides, u, last.evaluations + 1)
        return State(iterate._replace(status=status, settled=~way.is_ray), program, basis)


@dataclass(frozen=True)
class NullSpace(_Elimination):
    """Solve a dense program with equalities alone in one step, through a QR factorisation of `A`.

    Rows may be dependent, and `P` need be positive semidefinite only on their null space. The
    basis of that space is orthonormal, so it does not worsen the conditioning.
    """

    orthogonal: ClassVar[bool] = True


@dataclass(frozen=True)
class DirectElimination(_Elimination):
    """Like `NullSpace`, but each equality is solved for one variable, which is substituted out.

    It takes less arithmetic and is somewhat less accurate. It is here for comparison.
    """

    orthogonal: ClassVar[bool] = False


def _sides(program: Polyhedral) -> Array:
    return (program.low == program.high).astype(program.low.dtype)
