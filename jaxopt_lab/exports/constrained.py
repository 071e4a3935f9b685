from jaxopt_lab.solvers import constrained
from jaxopt_lab.solvers.constrained.penalties import AugmentedLagrangian

__all__ = ["AugmentedLagrangian", "constrained"]
