"""Methods that use function values alone."""

from jaxopt_lab.solvers.derivative_free.annealing import SimulatedAnnealing
from jaxopt_lab.solvers.derivative_free.directions import (
    AlternatingVariables,
    Powell,
    RotatingDirections,
    Smith,
)
from jaxopt_lab.solvers.derivative_free.evolution import DifferentialEvolution
from jaxopt_lab.solvers.derivative_free.model_based import ModelBased
from jaxopt_lab.solvers.derivative_free.pattern import HookeJeeves
from jaxopt_lab.solvers.derivative_free.simplex import Multidirectional, NelderMead

__all__ = [
    "AlternatingVariables",
    "DifferentialEvolution",
    "HookeJeeves",
    "ModelBased",
    "Multidirectional",
    "NelderMead",
    "Powell",
    "RotatingDirections",
    "SimulatedAnnealing",
    "Smith",
]
