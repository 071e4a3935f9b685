"""Fitting a model to measurements, with error bars."""

from jaxopt_lab.studies.fitting.front import fit
from jaxopt_lab.studies.fitting.result import Fit, Spread

__all__ = ["Fit", "Spread", "fit"]
