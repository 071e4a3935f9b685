from jaxopt_lab import losses
from jaxopt_lab.api.least_squares import least_squares
from jaxopt_lab.solvers.squares.levenberg_marquardt import GaussNewton, LevenbergMarquardt

__all__ = ["GaussNewton", "LevenbergMarquardt", "least_squares", "losses"]
