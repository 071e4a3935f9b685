from jaxopt_lab import extend, problems
from jaxopt_lab.api.minimize_scalar import minimize_scalar
from jaxopt_lab.solvers.unconstrained import scalar
from jaxopt_lab.solvers.unconstrained.descent import Descent
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS, LBFGSB
from jaxopt_lab.solvers.unconstrained.optax_steps import Optax
from jaxopt_lab.solvers.unconstrained.presets import BFGS, ConjugateGradient, Newton
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion
from jaxopt_lab.studies.compare import compare

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "ConjugateGradient",
    "Descent",
    "Newton",
    "Optax",
    "TrustRegion",
    "compare",
    "extend",
    "minimize_scalar",
    "problems",
    "scalar",
]
