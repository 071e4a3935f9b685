"""Parts that solvers are assembled from. Pass them to a solver to get a variant of it.

Their base classes, for writing new ones, are in `jaxopt_lab.extend`.
"""

from jaxopt_lab.parts.box_step import BoxedLimitedMemory
from jaxopt_lab.parts.conjugate import (
    Conjugate,
    ConjugateDescent,
    Daniel,
    FletcherReeves,
    HagerZhang,
    HestenesStiefel,
    MemoryGradient,
    PolakRibiere,
)
from jaxopt_lab.parts.direction import BarzilaiBorwein, SteepestDescent
from jaxopt_lab.parts.lagrangian import DampedBFGS, ExactHessian
from jaxopt_lab.parts.limited_memory import LimitedMemory
from jaxopt_lab.parts.line_search import Backtracking, Goldstein, Nonmonotone, StrongWolfe, Wolfe
from jaxopt_lab.parts.newton import (
    FlipEigenvalues,
    GoldsteinPrice,
    Marquardt,
    ModifiedCholesky,
    NewtonDirection,
    ShiftDiagonal,
)
from jaxopt_lab.parts.quasi_newton import (
    DFP,
    SR1,
    BFGSUpdate,
    BroydenFamily,
    BroydenUnsymmetric,
    Huang,
    McCormick,
    Oren,
    Pearson,
    QuasiNewton,
    SR1Hessian,
    Zoutendijk,
)
from jaxopt_lab.parts.trust_steps import (
    CauchyPoint,
    Dogleg,
    ExactStep,
    Lanczos,
    SaddleFree,
    Subspace,
    TruncatedCG,
)

__all__ = [
    "DFP",
    "SR1",
    "BFGSUpdate",
    "Backtracking",
    "BarzilaiBorwein",
    "BoxedLimitedMemory",
    "BroydenFamily",
    "BroydenUnsymmetric",
    "CauchyPoint",
    "Conjugate",
    "ConjugateDescent",
    "DampedBFGS",
    "Daniel",
    "Dogleg",
    "ExactHessian",
    "ExactStep",
    "FletcherReeves",
    "FlipEigenvalues",
    "Goldstein",
    "GoldsteinPrice",
    "HagerZhang",
    "HestenesStiefel",
    "Huang",
    "Lanczos",
    "LimitedMemory",
    "Marquardt",
    "McCormick",
    "MemoryGradient",
    "ModifiedCholesky",
    "NewtonDirection",
    "Nonmonotone",
    "Oren",
    "Pearson",
    "PolakRibiere",
    "QuasiNewton",
    "SR1Hessian",
    "SaddleFree",
    "ShiftDiagonal",
    "SteepestDescent",
    "StrongWolfe",
    "Subspace",
    "TruncatedCG",
    "Wolfe",
    "Zoutendijk",
]
