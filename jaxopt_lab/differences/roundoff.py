"""The rounding noise of a function, as observed near a point (Moré and Wild, 2011).

Each value along a short ray is compared with the chord through its two neighbours. Noise makes
those deviations alternate in sign. Curvature does not, and a jump makes them alternate only once,
so the largest alternation is left out. The ray starts beside the point, which may lie on a kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.differences.boxed import Boxed
from jaxopt_lab.linalg.vectors import finite_or_zero, scatter_pattern

# Uneven, so that rounding errors cannot line up.
_PLACES = np.array([1.0, 1.83, 3.14, 3.89, 5.27, 6.02, 7.41, 8.09, 9.33, 10.58, 11.21, 12.47])
_WEIGHTS = np.r_[0, 0, np.diff(_PLACES)[:-1] / (_PLACES[2:] - _PLACES[:-2])]
#: How many evaluations an observation takes.
SAMPLES = _PLACES.size
# The mean alternation is about half a standard deviation, and is itself uncertain.
_MARGIN = 16
_STEPS_APART = 8


class Observer(NamedTuple):
    """The last two samples, the last deviation, and the sum and the largest of the alternations.

    Each is a pytree like the samples.
    """

    first: Any
    middle: Any
    deviation: Any
    total: Any
    largest: Any

    @classmethod
    def blank(cls, like: Any) -> "Observer":
        return cls(*[jax.tree.map(jnp.zeros_like, like)] * 5)

    def after(self, k: Array, last: Any) -> "Observer":
        """With the sample at the `k`-th point of a ray. Any beyond its end are ignored."""

        def deviate(first: Array, middle: Array, last: Array) -> Array:
            chord = jnp.asarray(_WEIGHTS, last.dtype).at[k].get(mode="clip") * (last - first)
            return jnp.where((k < 2) | (k >= SAMPLES), 0.0, (middle - first) - chord)

        def alternate(old: Array, new: Array) -> Array:
            size = finite_or_zero(jnp.minimum(jnp.abs(old), jnp.abs(new)))
            return jnp.where((old > 0) != (new > 0), size, 0.0)

        deviation = jax.tree.map(deviate, self.first, self.middle, last)
        size = jax.tree.map(alternate, self.deviation, deviation)
        sums = (
            jax.tree.map(jnp.add, self.total, size),
            jax.tree.map(jnp.maximum, self.largest, size),
        )
        return Observer(self.middle, last, deviation, *sums)

    @property
    def noise(self) -> Any:
        """For each entry, the error that cannot be told from rounding."""
        level = lambda total, largest: _MARGIN * (total - largest) / (SAMPLES - 4)
        return jax.tree.map(level, self.total, self.largest)


def ray(box: Boxed, x: Array, step: Array, scales: Array) -> Callable[[Array], Array]:
    """The `k`-th point of a ray from `x` in the box, long enough to cross what rounded `step`."""
    spacing = jnp.minimum(_STEPS_APART * jnp.abs(step), precision.central_step(x) / SAMPLES)
    spacing = jnp.fmax(spacing, precision.noise(x) * scales)
    move, room = spacing * scatter_pattern(x), jnp.maximum(x - box.lower, box.upper - x)
    end = x + _PLACES[-1].astype(x.dtype) * move
    inward = jnp.where(box.upper - x >= room, 1, -1).astype(x.dtype)
    inward *= jnp.minimum(jnp.abs(move), room / SAMPLES / 2)
    move = jnp.where((box.lower <= end) & (end <= box.upper), move, inward)
    return lambda k: x + jnp.asarray(_PLACES, x.dtype).at[k].get(mode="clip") * move
