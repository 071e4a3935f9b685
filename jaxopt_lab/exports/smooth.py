from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion

__all__ = ["LBFGS", "TrustRegion"]
