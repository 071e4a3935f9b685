from jaxopt_lab import losses
from jaxopt_lab.api.least_squares import least_squares
from jaxopt_lab.api.linear_least_squares import linear_least_squares
from jaxopt_lab.api.root import root
from jaxopt_lab.solvers.squares.levenberg_marquardt import GaussNewton, LevenbergMarquardt
from jaxopt_lab.studies.fitting import Fit, fit

__all__ = [
    "Fit",
    "GaussNewton",
    "LevenbergMarquardt",
    "fit",
    "least_squares",
    "linear_least_squares",
    "losses",
    "root",
]
