"""Which solver takes a problem, and whether the user's choice can."""

import dataclasses
import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from jaxopt_lab.api import patterns
from jaxopt_lab.api.patterns import Refusal, Request
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.sparse import SparseAlgebra, Sparsity
from jaxopt_lab.parts.lagrangian import DampedBFGS
from jaxopt_lab.solvers import noise_aware
from jaxopt_lab.solvers.derivative_free import NelderMead, Powell
from jaxopt_lab.solvers.interior_point import InteriorPoint
from jaxopt_lab.solvers.penalty.penalties import AugmentedLagrangian
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS, LBFGSB
from jaxopt_lab.solvers.unconstrained.presets import BFGS
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion
from jaxopt_lab.xla import memory
from jaxopt_lab.xla.memory import require_memory

# Up to here a dense factorisation costs no more than that of a band.
_UNSTRUCTURED_UNKNOWNS = 64
# Up to here a dense Hessian and its factorisation cost less than the steps that they save.
_DENSE_UNKNOWNS = 500
# With no useful pattern, a dense factorisation is still the more dependable choice up to here.
_MOST_DENSE_UNKNOWNS = 3000
# A simplex copes with kinks, but beyond this it creeps where conjugate directions do not.
_SIMPLEX_UNKNOWNS = 10


def for_minimize(problem: Problem) -> Solver:
    """The most dependable method for the problem's structure and size."""
    order = problem.derivative_order()
    if order == 0:
        return NelderMead() if problem.size <= _SIMPLEX_UNKNOWNS else Powell()
    is_small = problem.size <= _DENSE_UNKNOWNS
    if not problem.n_rows and not problem.has_bounds:
        return (TrustRegion() if order == 2 else BFGS()) if is_small else LBFGS()
    if not problem.n_rows and not is_small:
        return LBFGSB()
    interior = InteriorPoint() if order == 2 else InteriorPoint(hessian=DampedBFGS())
    if not _is_large(problem) and memory.fits(_dense_bytes(problem, interior)):
        return interior
    found = _sparse_algebra(problem, interior)
    if isinstance(found, SparseAlgebra):
        return interior
    if found is not None:
        _warn(
            f"A problem with {_sizes(problem)} goes to jl.AugmentedLagrangian(), which is less "
            f"dependable than the sparse interior-point method. {found} Pass that solver to "
            "silence this warning."
        )
    return AugmentedLagrangian()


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
    if isinstance(problem.algebra, DenseAlgebra):
        problem = dataclasses.replace(problem, algebra=_algebra(problem, solver))
    problem = dataclasses.replace(problem, algebra=solver.algebra(problem))
    needed = _dense_bytes(problem, solver)
    if not memory.fits(needed):
        what = f"solver={solver.name}() with {_sizes(problem)}"
        require_memory(needed, what, _leaner_methods(problem, solver))
    return noise_aware.adapt(problem, solver)


def _algebra(problem: Problem, solver: Solver) -> Algebra:
    """Sparse where the method can be and that pays; no matrix where a dense one is not worth it."""
    found = _sparse_algebra(problem, solver)
    if isinstance(found, SparseAlgebra):
        return found
    if found is not None and found.is_unexpected:
        _warn(f"{found} Pass sparse=False to jl.{solver.name} to silence this warning.")
    is_large = _is_large(problem)
    if solver.works_on_residual and solver.sparse is None:
        by_products = is_large or not memory.fits(_dense_bytes(problem, solver))
    else:
        # A method that holds no matrix must not need one for the derivative of its answer.
        by_products = is_large and solver.dense_entries(problem) == 0
    return MatrixFreeAlgebra() if by_products else problem.algebra


def _sparse_algebra(problem: Problem, solver: Solver) -> SparseAlgebra | Refusal | None:
    """What the solver's `sparse` setting calls for, or why there is none; None if unwanted."""
    name, setting, of_residual = solver.name, solver.sparse, solver.works_on_residual
    if not (setting is None or isinstance(setting, bool | Sparsity)):
        raise ValueError(
            f"{name}: sparse must be None, True, False or jl.Sparsity(jacobian=..., hessian=...), "
            f"not {setting!r}."
        )
    is_able = of_residual or solver.derivative_order == 2
    if not setting:
        unknowns = problem.size + problem.n_rows
        # The singular values of a dense Jacobian give better steps than a sparse one can.
        most_dense = _DENSE_UNKNOWNS if of_residual else _UNSTRUCTURED_UNKNOWNS
        if setting is False or not is_able or unknowns <= most_dense:
            return None
        request = Request(of_residual, band_only=unknowns <= _DENSE_UNKNOWNS)
        return patterns.sparse_algebra(problem, request)
    if not is_able:
        raise ValueError(f"{name}: a quasi-Newton Hessian is dense. Leave hessian or sparse out.")
    given = setting if isinstance(setting, Sparsity) else Sparsity()
    found = patterns.sparse_algebra(problem, Request(of_residual, insist=True, given=given))
    if isinstance(found, Refusal):
        raise ValueError(
            f"{name}(sparse={setting}): {found} Pass the patterns as "
            "sparse=jl.Sparsity(jacobian=..., hessian=...), or leave sparse out."
        )
    return found


def _warn(message: str) -> None:
    """Warn at the line that called the library."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    inside = itertools.takewhile(lambda module: module.startswith("jaxopt_lab."), modules)
    warnings.warn(message, stacklevel=1 + len(list(inside)))


def _is_large(problem: Problem) -> bool:
    return problem.size + problem.n_rows > _MOST_DENSE_UNKNOWNS


def _sizes(problem: Problem) -> str:
    rows = f" and {problem.n_rows:,} constraints" if problem.n_rows else ""
    return f"{problem.size:,} variables{rows}"


def _dense_bytes(problem: Problem, solver: Solver) -> int:
    return solver.dense_entries(problem) * problem.dtype.itemsize


def _leaner_methods(problem: Problem, solver: Solver) -> str:
    lean = "AugmentedLagrangian" if problem.n_rows else "LBFGSB" if problem.has_bounds else "LBFGS"
    reason = _sparse_algebra(problem, solver) or ""
    mend = f"Leave solver out, or use a method that forms no matrix, such as jl.{lean}(). {reason}"
    return mend.rstrip()


def _check_structure(problem: Problem, solver: Solver) -> None:
    name = solver.name
    if problem.n_rows and not solver.takes_constraints:
        raise ValueError(
            f"solver={name}() cannot take eq or ineq. Use jl.InteriorPoint(), jl.SQP() or "
            "jl.AugmentedLagrangian(), or leave solver out."
        )
    if problem.has_bounds and not solver.takes_bounds:
        raise ValueError(
            f"solver={name}() cannot take lower or upper. Use jl.LBFGSB(), jl.InteriorPoint() or "
            "jl.SQP(), or leave solver out."
        )
    order = problem.derivative_order(solver.derivative_order)
    if order < solver.derivative_order:
        raise ValueError(
            f"solver={name}() needs {('first', 'second')[order]} derivatives, which JAX cannot "
            "take of these functions. Leave solver out to get a method that does without them."
        )
