"""The duality gap of a convex quadratic program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.api import matrices
from jaxopt_lab.api.solve_qp import read_task
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.linalg.vectors import dot, max_abs
from jaxopt_lab.solvers.qp.problem import program_of
from jaxopt_lab.tracing import cache


class Duality(NamedTuple):
    """The two objectives of a convex program. With no residuals, the optimum lies between them.

    Attributes:
        gap: `primal - dual`, summed without their cancellation.
        primal: `x'Px/2 + q'x`.
        dual: `-x'Px/2 + b'eq - h'ineq`, plus `lower` and minus `upper` times their multipliers.
        primal_residual: The largest miss of a constraint or a bound.
        dual_residual: The largest entry of the Lagrangian's gradient, or of a multiplier that
            has the wrong sign.
    """

    gap: Array
    primal: Array
    dual: Array
    primal_residual: Array
    dual_residual: Array


def duality_gap(
    solution: Solution,
    P: Any,
    q: Any,
    *,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Duality:
    """Bound how far a solution's objective is above the optimum, by Wolfe's dual.

    Only `solution.x` and `solution.multipliers` are read, so an unfinished solve will do. The
    other arguments are those of `solve_qp`. The bound needs a positive semidefinite `P`.

    Examples:
        >>> import jaxopt_lab as jl
        >>> program = {"P": [[2, 0], [0, 2]], "q": [-2, -5], "G": [[1, 1]], "h": [2]}
        >>> found = jl.qp.duality_gap(jl.solve_qp(**program), **program)
        >>> print(f"{found.primal:.3f} {found.dual:.3f}")
        -6.125 -6.125
    """
    problem = read_task(matrices.read(P, q, G, h, A, b), lower, upper, None).problem
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a result of jl.solve_qp, not {solution!r:.80}.")
    sizes = problem.size, problem.n_eq, problem.n_ineq, problem.size, problem.size
    parts = []
    for value, size in zip((solution.x, *solution.multipliers), sizes, strict=True):
        if value is not None and jnp.shape(value) != (size,):
            raise ValueError(
                f"solution holds an array of shape {jnp.shape(value)} where this program needs "
                f"{(size,)}. Pass the arguments that jl.solve_qp got; use jax.vmap for a batch."
            )
        parts.append(jnp.zeros(size, problem.dtype) if value is None else value)
    return _duality(problem, parts[0], Multipliers(*parts[1:]))


@cache.jit()
def _duality(problem: Problem, x: Array, multipliers: Multipliers) -> Duality:
    program = program_of(problem)
    dual, rows = program.split(program.residual(program.spread(x, multipliers.rows)))
    dual += multipliers.upper - multipliers.lower
    of_bounds = jnp.concatenate([multipliers.lower, multipliers.upper])
    distances = jnp.concatenate([x - problem.lower, problem.upper - x])
    # An absent bound is infinitely far away, and must have no multiplier.
    on_bounds = dot(of_bounds, jnp.where(of_bounds == 0, 0.0, distances))
    gap, primal = dot(x, dual) + dot(multipliers.rows, rows) + on_bounds, problem.value(x)
    missed = jnp.concatenate([problem.violations(rows), jnp.minimum(distances, 0.0)])
    negative = jnp.minimum(jnp.concatenate([multipliers.ineq, of_bounds]), 0.0)
    return Duality(
        gap, primal, primal - gap, max_abs(missed), jnp.maximum(max_abs(dual), max_abs(negative))
    )
