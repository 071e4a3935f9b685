"""Solvers for quadratic and linear programs, passed to `solve_qp` as `solver=`."""

from jaxopt_lab.solvers.qp.interior import PredictorCorrector

__all__ = ["PredictorCorrector"]
