"""The scales in which the constrained Newton methods measure their steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Scales are too large if they exceed the move to a feasible point by more than this factor.
_FAR = 100.0


class Units(NamedTuple):
    """A large move of each variable, and the size of its effect on the objective and each row."""

    lengths: Array
    objective: Array
    rows: Array

    @property
    def multipliers(self) -> Array:
        """The size of a multiplier with which a row balances the objective."""
        return self.objective / self.rows


def local_scales(scales: Array, x: Array, violation: Array) -> Array:
    """The variables' `scales`, less what they owe to a start that was far larger than `x`.

    In the units of such a start a real `violation` looks like noise. A variable may be small only
    by chance, so no scale falls below one, nor near the move that would remove the violation.
    """
    least = jnp.maximum(_FAR * violation * scales, 1.0)
    return jnp.minimum(scales, jnp.maximum(jnp.abs(x), least))
