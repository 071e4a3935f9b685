"""Top-level names for quadratic programs."""

from jaxopt_lab import qp
from jaxopt_lab.api.solve_qp import solve_qp

__all__ = ["qp", "solve_qp"]
