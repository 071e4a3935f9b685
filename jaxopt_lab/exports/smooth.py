from jaxopt_lab import extend, problems
from jaxopt_lab.solvers.unconstrained.descent import Descent
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS, LBFGSB
from jaxopt_lab.solvers.unconstrained.presets import BFGS, ConjugateGradient, Newton
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "ConjugateGradient",
    "Descent",
    "Newton",
    "TrustRegion",
    "extend",
    "problems",
]
