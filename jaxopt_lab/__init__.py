"""Constrained numerical optimisation for JAX that compiles, batches and differentiates."""

from jaxopt_lab import extend, interop, losses, parts, problems, prox, qp
from jaxopt_lab.api.check_derivative import check_derivative
from jaxopt_lab.api.check_optimality import check_optimality
from jaxopt_lab.api.fixed_point import fixed_point, root_scalar
from jaxopt_lab.api.found import implicit_minimum, implicit_root
from jaxopt_lab.api.least_squares import least_squares
from jaxopt_lab.api.linear_least_squares import linear_least_squares
from jaxopt_lab.api.minimize import minimize
from jaxopt_lab.api.minimize_scalar import minimize_scalar
from jaxopt_lab.api.root import root
from jaxopt_lab.api.solve_qp import solve_qp
from jaxopt_lab.api.stepper import Stepper
from jaxopt_lab.batching.batch import batch
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.status import Status
from jaxopt_lab.interop.external import external
from jaxopt_lab.linalg.sparse import Sparsity
from jaxopt_lab.sensitivity.implicit import Implicit
from jaxopt_lab.sensitivity.unrolled import Unrolled
from jaxopt_lab.solvers import constrained, derivative_free
from jaxopt_lab.solvers.derivative_free import (
    DifferentialEvolution,
    HookeJeeves,
    NelderMead,
    Powell,
    SimulatedAnnealing,
)
from jaxopt_lab.solvers.fixed_point.iteration import Anderson
from jaxopt_lab.solvers.interior_point import InteriorPoint
from jaxopt_lab.solvers.least_squares.levenberg_marquardt import GaussNewton, LevenbergMarquardt
from jaxopt_lab.solvers.penalty.penalties import AugmentedLagrangian
from jaxopt_lab.solvers.proximal.gradient import ProximalGradient
from jaxopt_lab.solvers.sqp.solver import SQP
from jaxopt_lab.solvers.unconstrained import scalar
from jaxopt_lab.solvers.unconstrained.descent import Descent
from jaxopt_lab.solvers.unconstrained.lbfgs import LBFGS, LBFGSB
from jaxopt_lab.solvers.unconstrained.optax_steps import Optax
from jaxopt_lab.solvers.unconstrained.presets import BFGS, ConjugateGradient, Newton
from jaxopt_lab.solvers.unconstrained.trust_region import TrustRegion
from jaxopt_lab.studies import transforms
from jaxopt_lab.studies.compare import compare
from jaxopt_lab.studies.fitting import Fit, fit
from jaxopt_lab.studies.minimax import minimax
from jaxopt_lab.studies.multistart import multistart
from jaxopt_lab.studies.pareto import pareto_front
from jaxopt_lab.studies.tabulate import tabulate

__all__ = [
    "BFGS",
    "LBFGS",
    "LBFGSB",
    "SQP",
    "Anderson",
    "AugmentedLagrangian",
    "ConjugateGradient",
    "Descent",
    "DifferentialEvolution",
    "Fit",
    "GaussNewton",
    "HookeJeeves",
    "Implicit",
    "InteriorPoint",
    "LevenbergMarquardt",
    "NelderMead",
    "Newton",
    "Optax",
    "Powell",
    "ProximalGradient",
    "SimulatedAnnealing",
    "Solution",
    "Sparsity",
    "Status",
    "Stepper",
    "TrustRegion",
    "Unrolled",
    "batch",
    "check_derivative",
    "check_optimality",
    "compare",
    "constrained",
    "derivative_free",
    "extend",
    "external",
    "fit",
    "fixed_point",
    "implicit_minimum",
    "implicit_root",
    "interop",
    "least_squares",
    "linear_least_squares",
    "losses",
    "minimax",
    "minimize",
    "minimize_scalar",
    "multistart",
    "pareto_front",
    "parts",
    "problems",
    "prox",
    "qp",
    "root",
    "root_scalar",
    "scalar",
    "solve_qp",
    "tabulate",
    "transforms",
]
