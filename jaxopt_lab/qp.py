"""Solvers to pass to `solve_qp` as `solver=`, and the duality gap of its answer."""

from jaxopt_lab.api.duality import Duality, duality_gap
from jaxopt_lab.solvers.qp.active_set import ActiveSet
from jaxopt_lab.solvers.qp.elimination import DirectElimination, NullSpace
from jaxopt_lab.solvers.qp.interior import PredictorCorrector

__all__ = [
    "ActiveSet",
    "DirectElimination",
    "Duality",
    "NullSpace",
    "PredictorCorrector",
    "duality_gap",
]
