"""The levels of error that floating point sets, as multiples of the magnitudes involved."""

from typing import Any

import jax.numpy as jnp


def eps(like: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def rounding(like: Any) -> float:
    """What rounding `x`, and then a sum of terms, leaves of their magnitudes."""
    return 2 * eps(like)


def noise(like: Any) -> float:
    """What a function may lose, by long sums and cancellation that its derivatives do not show."""
    return eps(like) ** 0.75


def half_digits(like: Any) -> float:
    """A step this short changes a function at its minimum, or a linear model, only by rounding."""
    return eps(like) ** 0.5


def secant_step(like: Any) -> float:
    """A step over which a change of gradient is curvature: far above noise, far below one."""
    return eps(like) ** 0.25


def central_step(like: Any) -> float:
    """The step at which a central difference loses as much to rounding as to curvature."""
    return eps(like) ** (1 / 3)


def least_scale(like: Any) -> float:
    """The rounding error of a rounding error: the scale of what is exactly zero."""
    return eps(like) ** 2


def solved(like: Any) -> float:
    """A relative residual of a solve that is not worth more work: between noise and half digits."""
    return eps(like) ** 0.625


def mismatch(like: Any) -> float:
    """Two ways of computing one derivative differ by less than this, even if both are noisy."""
    return eps(like) ** 0.375


def nearby(like: Any) -> float:
    """An eighth of the digits: far beyond the error of a rough answer, and still well below one."""
    return eps(like) ** 0.125


def largest_penalty(like: Any) -> float:
    """Beyond this a penalty hides the objective wherever a row is off by its noise."""
    return eps(like) ** -1.5


def scale_range(like: Any) -> float:
    """The factor by which a true scale may differ from a guess: twice the digits."""
    return 1 / rounding(like) ** 2


def negligible(like: Any) -> float:
    """An entry this far below the others is lost in the rounding of a few sums with them."""
    return eps(like) ** 0.875
