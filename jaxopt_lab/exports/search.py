from jaxopt_lab import interop
from jaxopt_lab.interop.external import external
from jaxopt_lab.solvers import derivative_free
from jaxopt_lab.solvers.derivative_free import (
    DifferentialEvolution,
    HookeJeeves,
    NelderMead,
    Powell,
    SimulatedAnnealing,
)
from jaxopt_lab.studies import transforms
from jaxopt_lab.studies.minimax import minimax
from jaxopt_lab.studies.multistart import multistart
from jaxopt_lab.studies.pareto import pareto_front
from jaxopt_lab.studies.tabulate import tabulate

__all__ = [
    "DifferentialEvolution",
    "HookeJeeves",
    "NelderMead",
    "Powell",
    "SimulatedAnnealing",
    "derivative_free",
    "external",
    "interop",
    "minimax",
    "multistart",
    "pareto_front",
    "tabulate",
    "transforms",
]
