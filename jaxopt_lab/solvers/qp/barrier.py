"""The gaps and reactions that keep an interior point away from the ends of its range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.qp.scaling import Units


class Point(NamedTuple):
    """`w`, with a row of gaps and of reactions for the lower ends, and another for the upper.

    An end that is absent has a gap of one and no reaction.
    """

    w: Array
    gaps: Array
    reactions: Array

    def moved(self, direction: "Point", length: Array) -> "Point":
        return Point(*(now + length * by for now, by in zip(self, direction, strict=True)))

    def room(self, direction: "Point") -> Array:
        """The step length, up to ten, at which the first gap or reaction reaches zero."""
        reactions = jnp.where(self.reactions > 0, self.reactions, 1.0)
        rates = jnp.minimum(direction.gaps / self.gaps, direction.reactions / reactions)
        return 1 / jnp.maximum(-jnp.min(rates), 0.1)


class Ends(NamedTuple):
    """The ends of the range of `w`, shaped like the gaps. Absent ones have sign zero."""

    sign: Array
    place: Array

    @classmethod
    def of(cls, program: Program) -> "Ends":
        low, high = program.box()
        sides = 1 if program.upper is None and program.penalty is None else 2
        place = jnp.stack([low, high][:sides])
        present = jnp.isfinite(place) & (low != high)
        sign = jnp.asarray([[1.0], [-1.0]][:sides], low.dtype)
        return cls(jnp.where(present, sign, 0.0), jnp.where(present, place, 0.0))

    def only(self, values: Array, otherwise: float = 0.0) -> Array:
        return jnp.where(self.sign != 0, values, otherwise)

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.only(values)) / jnp.maximum(jnp.sum(jnp.abs(self.sign)), 1.0)

    def net(self, reactions: Array) -> Array:
        """The force with which both ends together push each entry up."""
        return jnp.sum(self.sign * reactions, axis=0)

    def pin(self, w: Array, touched: Array) -> Array:
        """`w`, moved onto the ends marked as `touched`."""
        places = jnp.sum(jnp.where(touched, self.place, 0.0), axis=0)
        return jnp.where(jnp.any(touched, axis=0), places, w)

    def drift(self, point: Point) -> Array:
        """By how much the true distances exceed the gaps, which they equal only in the end."""
        return self.only(self.sign * (point.w - self.place) - point.gaps)


def centre(ends: Ends, w: Array, force: Array, units: Units, width: Array | float) -> Point:
    """Gaps and reactions with the product `width²`, whose differences are those found at `w`."""
    lead = ends.sign * ((w - ends.place) / units.length - force / units.force) / 2
    larger = jnp.abs(lead) + jnp.hypot(lead, width)
    smaller = width**2 / larger
    gaps = units.length * jnp.where(lead > 0, larger, smaller)
    reactions = units.force * jnp.where(lead > 0, smaller, larger)
    return Point(w, ends.only(gaps, 1.0), ends.only(reactions))
