"""Variants of the constrained solvers, for special needs, teaching and comparison."""

from jaxopt_lab.solvers.constrained.penalties import (
    ExactPenalty,
    InverseBarrier,
    LogBarrier,
    QuadraticPenalty,
)
from jaxopt_lab.solvers.constrained.projected_newton import ProjectedNewton

__all__ = ["ExactPenalty", "InverseBarrier", "LogBarrier", "ProjectedNewton", "QuadraticPenalty"]
