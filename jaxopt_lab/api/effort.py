"""How hard the compiler should work on a solve."""

from typing import Any

import jax

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.tracing.layout import is_traced
from jaxopt_lab.tracing.program import Traced
from jaxopt_lab.xla import fast_compile, platforms

# Up to these, an unoptimised solve still takes less than Python needs to check its arguments.
_MOST_UNKNOWNS = 12
_MOST_WORK = 2000


def prefers_fast_compile(problem: Problem, solver: Solver, *operands: Any) -> bool:
    """Whether this is a tiny solve called straight from Python, where compiling is all the cost."""
    # Methods without derivatives take thousands of evaluations even in two variables.
    if problem.size + problem.n_rows > _MOST_UNKNOWNS or solver.derivative_order == 0:
        return False
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Traced))
    work = sum(n.program.work if isinstance(n, Traced) else getattr(n, "size", 1) for n in nodes)
    if work > _MOST_WORK or platforms.device_of((problem, operands)).platform != "cpu":
        return False
    return not (is_traced((problem, operands)) or fast_compile.is_staging())
