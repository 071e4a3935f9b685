"""Constrained numerical optimisation for JAX that compiles, batches and differentiates."""

from jaxopt_lab import parts
from jaxopt_lab.api.minimize import minimize
from jaxopt_lab.api.stepper import Stepper
from jaxopt_lab.core.implicit import Implicit
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.status import Status
from jaxopt_lab.solvers.constrained.interior_point import InteriorPoint
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion

__all__ = [
    "LBFGS",
    "Implicit",
    "InteriorPoint",
    "Solution",
    "Status",
    "Stepper",
    "TrustRegion",
    "minimize",
    "parts",
]
