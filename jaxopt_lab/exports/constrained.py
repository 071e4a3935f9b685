from jaxopt_lab.solvers import constrained
from jaxopt_lab.solvers.constrained.penalties import AugmentedLagrangian
from jaxopt_lab.solvers.constrained.sqp.solver import SQP

__all__ = ["SQP", "AugmentedLagrangian", "constrained"]
