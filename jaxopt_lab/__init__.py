"""Constrained numerical optimisation for JAX that compiles, batches and differentiates."""

from jaxopt_lab import parts
from jaxopt_lab.api.minimize import minimize
from jaxopt_lab.api.stepper import Stepper
from jaxopt_lab.core.implicit import Implicit
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.status import Status
from jaxopt_lab.exports.analysis import *  # noqa: F403
from jaxopt_lab.exports.constrained import *  # noqa: F403
from jaxopt_lab.exports.qp import *  # noqa: F403
from jaxopt_lab.exports.search import *  # noqa: F403
from jaxopt_lab.exports.smooth import *  # noqa: F403
from jaxopt_lab.exports.sparse import *  # noqa: F403
from jaxopt_lab.exports.squares import *  # noqa: F403
from jaxopt_lab.exports.studies import *  # noqa: F403
from jaxopt_lab.solvers.constrained.interior_point import InteriorPoint
from jaxopt_lab.studies.batch import batch

__all__ = [
    "Implicit",
    "InteriorPoint",
    "Solution",
    "Status",
    "Stepper",
    "batch",
    "minimize",
    "parts",
]
