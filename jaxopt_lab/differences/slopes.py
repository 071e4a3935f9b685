"""The slopes of a noisy function at zero, with their uncertainty, from a ladder of steps.

The shortest steps show the noise. From there the step grows for as long as the estimate stays
consistent and gets better, much as in Ridders' method (1982), so a distant kink does no harm.
"""

from typing import NamedTuple

import numpy as np

#: Each step is this many times the one before.
RATIO = 4


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray


class Slopes(NamedTuple):
    """An estimate is NaN, with an infinite error, where the function has no values for it."""

    left: Estimate
    central: Estimate
    right: Estimate


def slopes(steps: np.ndarray, below: np.ndarray, above: np.ndarray, rounding: np.ndarray) -> Slopes:
    """`below` and `above` are `f(∓step) - f(0)`, with a row for each step."""
    steps = steps[:, None]
    left, right = -below / steps, above / steps
    sides = _extrapolated(left, 1), _extrapolated(right, 1)
    jumps = [np.abs(np.diff(side[:3], axis=0)) * steps[:2] for side in sides]
    noise = np.fmax(np.fmax.reduce(np.concatenate(jumps)), rounding) / steps[:-1]
    central = _extrapolated((left + right) / 2, 2)
    return Slopes(_best(sides[0], noise), _best(central, noise / 2), _best(sides[1], noise))


def _extrapolated(quotients: np.ndarray, order: int) -> np.ndarray:
    """Richardson's extrapolation of each pair of neighbours."""
    return quotients[:-1] - np.diff(quotients, axis=0) / (RATIO**order - 1)


def _best(values: np.ndarray, noise: np.ndarray) -> Estimate:
    # The truncation error grows at least with the square of the step.
    errors = noise[:-1] + np.abs(np.diff(values, axis=0)) / RATIO
    value, error = values[0], np.where(np.isfinite(errors[0]), errors[0], np.inf)
    is_going = np.isfinite(error)
    for new, new_error in zip(values[1:], errors[1:], strict=False):
        is_going &= (np.abs(new - value) <= 2 * error) & (new_error <= error)
        value, error = np.where(is_going, new, value), np.where(is_going, new_error, error)
    return Estimate(value, error)
