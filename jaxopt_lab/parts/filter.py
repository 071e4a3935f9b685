"""The filter of Fletcher and Leyffer: pairs of violation and objective that a point must beat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Entries that a new one dominates make room for it, so a few are enough.
_CAPACITY = 16


class Filter(NamedTuple):
    violations: Array
    objectives: Array

    @classmethod
    def empty(cls, dtype: jnp.dtype) -> "Filter":
        unused = jnp.full(_CAPACITY, jnp.inf, dtype)
        return cls(unused, unused)

    def accepts(self, violation: Array, objective: Array) -> Array:
        """Whether the pair is better than each entry in at least one respect. NaN is not."""
        return jnp.all((violation < self.violations) | (objective <= self.objectives))

    def add(self, violation: Array, objective: Array) -> "Filter":
        """The filter with one more entry, in place of a dominated or else the most violated one."""
        dominated = (self.violations >= violation) & (self.objectives >= objective)
        place = jnp.arange(_CAPACITY) == jnp.argmax(jnp.where(dominated, jnp.inf, self.violations))
        return Filter(
            jnp.where(place, violation, self.violations),
            jnp.where(place, objective, self.objectives),
        )
