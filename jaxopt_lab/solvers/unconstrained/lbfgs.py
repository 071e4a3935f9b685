"""The limited-memory presets of the line-search method."""

from dataclasses import dataclass
from typing import ClassVar

from jaxopt_lab.parts.box_step import BoxedLimitedMemory
from jaxopt_lab.parts.direction import Direction
from jaxopt_lab.parts.limited_memory import LimitedMemory
from jaxopt_lab.parts.line_search import LineSearch, StrongWolfe
from jaxopt_lab.solvers.unconstrained.descent import LineSearchMethod


@dataclass(frozen=True)
class LBFGS(LineSearchMethod):
    """Limited-memory BFGS (Liu and Nocedal, 1989): the method for large smooth problems.

    It needs gradients only, and memory for about `2·history` vectors. Its updates have Biggs's
    correction; the textbook method is `jl.Descent(jl.parts.LimitedMemory())`.

    Attributes:
        history: How many recent steps make up the model of the Hessian.
        line_search: How far to go along each direction.
    """

    history: int = 10
    line_search: LineSearch = StrongWolfe()

    def parts(self) -> tuple[Direction, LineSearch]:
        return LimitedMemory(self.history, cubic=True), self.line_search


@dataclass(frozen=True)
class LBFGSB(LineSearchMethod):
    """L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995): the method for large problems with bounds.

    Each step finds the active bounds along the projected gradient path and minimises the
    limited-memory model over the other variables. Active variables lie exactly on their bounds.

    Attributes:
        history: How many recent steps make up the model of the Hessian.
        line_search: How far to go along each direction.
    """

    takes_bounds: ClassVar[bool] = True
    history: int = 10
    line_search: LineSearch = StrongWolfe()

    def parts(self) -> tuple[Direction, LineSearch]:
        return BoxedLimitedMemory(self.history), self.line_search
