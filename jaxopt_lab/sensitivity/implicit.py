"""The ways to differentiate a solve, and the default one, which applies `rule` to its answer."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Problem, Start
from jaxopt_lab.core.solver import Solver, require
from jaxopt_lab.sensitivity.minimum import Minimum
from jaxopt_lab.sensitivity.rule import Conditions, Point, attach
from jaxopt_lab.tracing.layout import is_numeric


@dataclass
class Job(abc.ABC):
    """A solve that is ready to run, as a `Derivative` sees it.

    Attributes:
        step_limit: `max_steps` if it is known at compile time and the derivative asks for it.
    """

    problem: Problem
    solver: Solver
    start: Start
    step_limit: int | None

    @abc.abstractmethod
    def run(self, keep_best: bool = True) -> Outcome:
        """Solve, with no derivative. Without `keep_best` a failure returns the last point."""


@dataclass(frozen=True)
class Derivative(abc.ABC):
    """A way to differentiate a solve. It is hashable once its `operand` is taken out."""

    @abc.abstractmethod
    def solve(self, job: Job, operand: Any = None) -> Outcome:
        """The outcome of `job`, differentiable with respect to its problem."""

    def split(self) -> tuple["Derivative", Any]:
        """What is fixed at compile time, and the operand of `solve`, which may change freely."""
        return self, None

    def step_limit(self, max_steps: Any) -> int | None:
        """The step limit, if it has to be fixed at compile time."""
        return None


@dataclass(frozen=True)
class Implicit(Derivative):
    """Differentiate the optimality conditions at the answer, not the steps that led there.

    It costs one linear solve. A solve that is infeasible, unbounded or not finite has zero
    derivative. That of a successful solve is right or NaN, also if the answer is not unique.

    Examples:
        >>> import jax, jaxopt_lab as jl
        >>> def relu(p, smoothing):
        ...     rule = jl.Implicit(smoothing=smoothing)
        ...     return jl.minimize(lambda x: (x - p) ** 2 / 2, 1.0, lower=0.0, derivative=rule).x
        >>> print(f"{jax.grad(relu)(-1.5, 1.0):.2f}")
        0.20

    Attributes:
        smoothing: A barrier parameter μ, in the units of the objective. If it is positive, the
            answer stays exact, but its derivative is that of the minimiser of
            `f - μ Σ log(slack)`, summed over inequalities and bounds. That derivative does not jump
            or vanish when a constraint becomes active, which helps learning. μ may be traced.
            Where no such minimiser is found, the derivative is the exact one.
    """

    smoothing: Any = 0.0

    def __post_init__(self) -> None:
        value = self.smoothing
        valid = is_numeric(value) and np.ndim(value) == 0 and not jnp.iscomplexobj(value)
        valid = valid and (isinstance(value, jax.core.Tracer) or 0 <= value < np.inf)
        require(valid, self, "smoothing", "one number that is not negative, such as 1e-2")

    def split(self) -> tuple[Derivative, Any]:
        is_exact = not isinstance(self.smoothing, jax.core.Tracer) and self.smoothing == 0
        return Implicit(), None if is_exact else self.smoothing

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        problem, barrier = job.problem, None
        if operand is not None and (problem.has_bounds or problem.n_ineq):
            barrier = lax.stop_gradient(jnp.asarray(operand, problem.dtype))
        conditions = Minimum(is_certified=job.solver.derivative_order > 0)
        return _ByConditions(conditions).solve(job, barrier)


@dataclass(frozen=True)
class _ByConditions(Derivative):
    conditions: Conditions

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        found = job.run()
        point = Point(found.x, found.fun, found.multipliers)
        if operand is not None:
            # Under vmap a result must be batched if its tangent is.
            point = jax.tree.map(lambda leaf: jnp.where(operand > 0, leaf, leaf), point)
        point = attach(self.conditions, job.problem, point, found.status, operand)
        return found._replace(**point._asdict())


def with_conditions(derivative: Derivative, conditions: Conditions) -> Derivative:
    """`derivative` for an answer that is not a smooth minimum."""
    return _ByConditions(conditions) if isinstance(derivative, Implicit) else derivative
