"""What a solver is: a frozen value with `init` and `step`."""

import abc
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from jaxopt_lab.core import stopping
from jaxopt_lab.core.certificate import Certificate, certify
from jaxopt_lab.core.hessians import lagrangian_hessian
from jaxopt_lab.core.problem import Iterate, Linearisation, Problem, Start
from jaxopt_lab.core.scaling import Scale, jacobian_at
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.interface import Algebra, Matrix
from jaxopt_lab.linalg.sparse import Sparsity
from jaxopt_lab.report.log import StepKind


class State(Protocol):
    """What the driver reads of a solver's state."""

    @property
    def iterate(self) -> Iterate: ...


class Step(NamedTuple):
    """How a step was taken, for the iteration log. Zero stands for what a method does not have.

    Attributes:
        length: The share of the proposed step that was taken.
        parameter: The barrier parameter, the penalty or the radius.
        shift: The regularisation of the Hessian.
        kind: The value of a `StepKind`.
    """

    length: Array | float = 0.0
    parameter: Array | float = 0.0
    shift: Array | float = 0.0
    kind: Array | int = StepKind.ORDINARY


@dataclass(frozen=True)
class Solver(abc.ABC):
    """The base of all solvers.

    A state is any pytree of arrays with a field `iterate`. The driver measures that iterate and
    decides when to stop; a solver only says, through `iterate.status`, when it cannot go on.
    """

    takes_bounds: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = False
    #: Whether the method works on the Jacobian of the residuals, and needs no Hessian.
    works_on_residual: ClassVar[bool] = False
    #: After this many steps in a row that change nothing the solve has stalled. None: never.
    patience: ClassVar[int | None] = 4
    #: How many steps the method may take to find a finite value.
    survey_steps: ClassVar[int] = 0

    @abc.abstractmethod
    def init(self, problem: Problem, start: Start) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one more step."""

    @property
    def derivative_order(self) -> int:
        """How many derivatives of the user's functions the method takes."""
        return 1

    @property
    def is_monotone(self) -> bool:
        """Whether each iterate is the best so far, so that the driver need keep no copy."""
        return self.derivative_order == 0

    def describe(self, state: Any) -> Step:
        """How the step that led to `state` was taken."""
        return Step()

    @property
    def name(self) -> str:
        """What the user calls the method, for messages."""
        return type(self).__name__

    @property
    def sparse(self) -> bool | Sparsity | None:
        """False for a method that cannot use sparse matrices. One that can has this as a field."""
        return False

    def dense_entries(self, problem: Problem) -> int:
        """How many numbers the method's dense matrices hold at once, for the memory check."""
        return 0

    def algebra(self, problem: Problem) -> Algebra:
        """The linear algebra for this method's steps and for the derivative of its answer."""
        return problem.algebra

    def default_max_steps(self, problem: Problem) -> int:
        return 1000

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the method cannot take `problem`, for a reason particular to the method."""

    def measure(self, problem: Problem, state: Any, scale: Scale) -> Errors:
        """The errors of the stopping test. A method without gradients brings its own."""
        return stopping.measure(problem, state.iterate, scale)

    def held_hessian(self, problem: Problem, state: Any) -> Matrix | None:
        """The exact Hessian of the Lagrangian at the iterate, if the method holds it."""
        return None

    def certify(self, problem: Problem, state: Any) -> Certificate:
        """The test that grants success to a method with gradients, from its iterate alone."""
        at, hessian = state.iterate, self.held_hessian(problem, state)
        point = Linearisation(at.x, at.fun, at.gradient, at.constraints, jacobian_at(problem, at))
        holds_matrices = self.dense_entries(problem) >= problem.size**2
        if hessian is None:
            hessian = lagrangian_hessian(problem, at.x, at.multipliers.rows, holds_matrices)
        return certify(problem, point, at.multipliers.rows, hessian)


def require(holds: bool, owner: Any, name: str, wanted: str) -> None:
    """Check one setting of a solver or part, from its `__post_init__`."""
    if not holds:
        found = getattr(owner, name)
        raise ValueError(f"{type(owner).__name__}: {name} must be {wanted}, not {found!r}.")


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and value >= least  # type: ignore[operator]
