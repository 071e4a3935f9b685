"""The derivative of a root: `J dx = -dF`, which takes no second derivative of F."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import krylov
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.matrix_free import Operator
from jaxopt_lab.sensitivity.gates import Change, has_answer, zero_unless
from jaxopt_lab.sensitivity.implicit import Derivative, Job, solve_linear
from jaxopt_lab.solvers.least_squares.jacobian import linear_system, linearise
from jaxopt_lab.solvers.least_squares.objective import residual_of


@dataclass(frozen=True)
class OfRoot(Derivative):
    """What `Implicit` means for a system of equations. Among many roots, `dx` is the shortest."""

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        found = job.run()
        return found._replace(x=attach(job.problem, found.x, has_answer(found.status)))


@jax.custom_jvp
def attach(problem: Problem, x: Array, ok: Array) -> Array:
    """`x`, with the derivative of a root of the problem's residual if `ok`."""
    return x


def _attach_jvp(primals: tuple[Problem, Array, Array], tangents: Any) -> tuple[Array, Array]:
    # Through this call the rule itself has a derivative.
    x, ok = attach(*primals), primals[2]
    change = Change(primals[0], tangents[0], ok)
    problem = change.tree
    jacobian = linearise(problem, x)[1]
    d_values, d_lower = change.of(lambda p: (residual_of(p)(x), p.lower))
    free = problem.lower < problem.upper
    carried = zero_unless(~free, d_lower)
    if problem.has_bounds:
        d_values += jacobian.mv(carried)
    return x, zero_unless(ok, carried + newton_step(problem, jacobian, x, d_values, ok))


def newton_step(problem: Problem, jacobian: Matrix, x: Array, values: Array, ok: Array) -> Array:
    """The shortest `dx` with `jacobian dx = -values` that moves no fixed variable."""
    if values.size == x.size == 1 and not problem.has_bounds:
        slope = jacobian.mv(jnp.ones_like(x))
        is_open = ok & (slope != 0)
        return zero_unless(is_open, -values / jnp.where(is_open, slope, 1.0))
    if isinstance(jacobian, Operator) and values.size == x.size and not problem.has_bounds:
        # By products, the augmented system below would square the condition number.
        return krylov.solve_square(jacobian.mv, -values, jacobian.precondition)
    shift, free = jnp.full_like(x, values.size < x.size), problem.lower < problem.upper
    system = linear_system(jacobian, shift, jnp.zeros_like(values), free)
    return solve_linear(problem, system, jnp.zeros_like(x), -values)[0]


attach.defjvp(_attach_jvp, symbolic_zeros=True)
