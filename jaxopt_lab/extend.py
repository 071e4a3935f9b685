"""What it takes to write a new part or a new solver. See docs/extending.md."""

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.parts.conjugate import ConjugateFormula
from jaxopt_lab.parts.direction import Direction, Move, Proposal
from jaxopt_lab.parts.lagrangian import LagrangianHessian
from jaxopt_lab.parts.line_search import Line, LineSearch, Trial
from jaxopt_lab.parts.newton import NewtonStep
from jaxopt_lab.parts.quadratic import Quadratic
from jaxopt_lab.parts.quasi_newton import InverseUpdate
from jaxopt_lab.parts.trust_steps import TrustStep

__all__ = [
    "ConjugateFormula",
    "Direction",
    "InverseUpdate",
    "Iterate",
    "LagrangianHessian",
    "Line",
    "LineSearch",
    "Move",
    "NewtonStep",
    "Problem",
    "Proposal",
    "Quadratic",
    "Solver",
    "Start",
    "Trial",
    "TrustStep",
]
