"""The classical presets of the line-search method."""

from dataclasses import dataclass

from jaxopt_lab.parts.conjugate import Conjugate, ConjugateFormula, HagerZhang
from jaxopt_lab.parts.direction import Direction
from jaxopt_lab.parts.line_search import LineSearch, StrongWolfe
from jaxopt_lab.parts.newton import FlipEigenvalues, NewtonDirection, NewtonStep
from jaxopt_lab.parts.quasi_newton import QuasiNewton
from jaxopt_lab.solvers.unconstrained.descent import LineSearchMethod


@dataclass(frozen=True)
class BFGS(LineSearchMethod):
    """The BFGS quasi-Newton method: gradients only, for up to a few thousand variables.

    It steps along `-H·g` and updates the dense `H` so that `H·Δg = Δx` (Nocedal and Wright, 2006,
    section 6.1), first enlarging an `H` that the step has shown to be too small, and scaling
    `Δg` by Biggs's correction. For the textbook method and other formulas see `jl.Descent` and
    `jl.parts.QuasiNewton`.

    Attributes:
        line_search: How far to go along each direction.
    """

    line_search: LineSearch = StrongWolfe()

    def parts(self) -> tuple[Direction, LineSearch]:
        return QuasiNewton(enlarge=True, cubic=True), self.line_search


@dataclass(frozen=True)
class Newton(LineSearchMethod):
    """Newton's method with a line search: `∇²f·p = -∇f`. It leaves saddle points.

    `jl.Newton(jl.parts.TruncatedCG())` is Newton-CG, which never forms the Hessian.

    Attributes:
        subproblem: How the system is solved, and mended where the Hessian is indefinite.
        line_search: How far to go along each direction.
    """

    subproblem: NewtonStep = FlipEigenvalues()
    line_search: LineSearch = StrongWolfe()

    def parts(self) -> tuple[Direction, LineSearch]:
        return NewtonDirection(self.subproblem), self.line_search


@dataclass(frozen=True)
class ConjugateGradient(LineSearchMethod):
    """Nonlinear conjugate gradients, `d ← -g + β·d`: a few vectors of memory, gradients only.

    Attributes:
        formula: For `β`.
        restart_every: Go back to `-g` after this many steps. None: never.
        restart_overlap: Powell's test: go back when `|g·g₀|` reaches this share of `g·g`. He took
            0.2. None: never.
        line_search: Conjugacy needs a tighter search than quasi-Newton methods do.
    """

    formula: ConjugateFormula = HagerZhang()
    restart_every: int | None = None
    restart_overlap: float | None = None
    line_search: LineSearch = StrongWolfe(curvature=0.1)

    def parts(self) -> tuple[Direction, LineSearch]:
        return Conjugate(self.formula, self.restart_every, self.restart_overlap), self.line_search
