"""Which solver takes a problem, and whether the user's choice can."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.parts.lagrangian import DampedBFGS
from jaxopt_lab.solvers.constrained.interior_point import InteriorPoint
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion

# Up to here a dense Hessian and its factorisation cost less than the steps that they save.
_DENSE_UNKNOWNS = 500


def for_minimize(problem: Problem) -> Solver:
    """The most dependable method for the problem's structure and size."""
    order = problem.derivative_order()
    if problem.n_rows or problem.has_bounds:
        return InteriorPoint() if order == 2 else InteriorPoint(hessian=DampedBFGS())
    return TrustRegion() if order == 2 and problem.size <= _DENSE_UNKNOWNS else LBFGS()


def settle(
    problem: Problem, solver: Any, default: Callable[[Problem], Solver]
) -> tuple[Problem, Solver]:
    """The solver to run, checked against the problem, and the problem with its algebra."""
    solver = default(problem) if solver is None else solver
    if not isinstance(solver, Solver):
        is_class = isinstance(solver, type) and issubclass(solver, Solver)
        mend = (
            f"Add parentheses: {solver.__name__}()."
            if is_class
            else "Leave it out for the default."
        )
        raise TypeError(f"solver must be a value such as jl.LBFGS(), not {solver!r}. {mend}")
    _check_structure(problem, solver)
    solver.check(problem)
    problem = dataclasses.replace(problem, algebra=solver.algebra(problem))
    require_memory(
        solver.dense_entries(problem) * problem.dtype.itemsize,
        f"solver={type(solver).__name__}() with {problem.size} variables and {problem.n_rows} "
        "constraints",
        "Use a method that forms no dense matrix, such as jl.LBFGS().",
    )
    return problem, solver


def _check_structure(problem: Problem, solver: Solver) -> None:
    name = type(solver).__name__
    if problem.n_rows and not solver.takes_constraints:
        raise ValueError(
            f"solver={name}() cannot take eq or ineq. Use jl.InteriorPoint(), or leave solver out."
        )
    if problem.has_bounds and not solver.takes_bounds:
        raise ValueError(
            f"solver={name}() cannot take lower or upper. Use jl.InteriorPoint(), or leave solver "
            "out."
        )
    order = problem.derivative_order(solver.derivative_order)
    if order < solver.derivative_order:
        raise ValueError(
            f"solver={name}() needs {('first', 'second')[order]} derivatives, which JAX cannot "
            "take of these functions. Leave solver out to get a method that does without them."
        )


def require_memory(needed: int, what: str, mend: str) -> None:
    """Raise now, rather than be killed later, if `needed` bytes exceed half of the memory."""
    try:
        present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf.
        present = 16 * 2**30
    if needed > present / 2:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.0f} GiB of memory, and this machine has "
            f"{present / 2**30:.0f} GiB. {mend}"
        )
