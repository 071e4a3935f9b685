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

__all__ = [
    "DifferentialEvolution",
    "HookeJeeves",
    "NelderMead",
    "Powell",
    "SimulatedAnnealing",
    "derivative_free",
    "external",
    "interop",
]
