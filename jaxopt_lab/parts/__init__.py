"""Parts that solvers are assembled from. Pass them to a solver to get a variant of it."""

from jaxopt_lab.parts.lagrangian import DampedBFGS, ExactHessian

__all__ = ["DampedBFGS", "ExactHessian"]
