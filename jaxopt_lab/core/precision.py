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
    """The scale of a variable that is exactly zero: the rounding error of a rounding error."""
    return eps(like) ** 2
