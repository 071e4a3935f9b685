"""Directions that separate the constraints being held from the freedom that they leave.

A held constraint owns one direction, which changes it at unit rate and no other held one. The
remaining directions change none of them, and so span their null space. Holding or releasing a
constraint is a rank-one update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import dot, matvec, norm, vecmat
from jaxopt_lab.xla import loops


def least_pivot(like: Array) -> float:
    """A unit normal with less than this outside the span of the held ones depends on them."""
    return 4 * precision.noise(like)


class Basis(NamedTuple):
    """One direction in each row, and the index of the constraint that owns it, or -1."""

    directions: Array
    owners: Array

    @property
    def free(self) -> Array:
        return self.owners < 0

    @property
    def null_space(self) -> Array:
        """The free directions, with zeros in place of the others."""
        return jnp.where(self.free[:, None], self.directions, 0.0)

    def move(self, changes: Array) -> Array:
        """The step that changes each held constraint by its entry of `changes`."""
        return vecmat(jnp.where(self.free, 0.0, changes[self.owners]), self.directions)

    def by_constraint(self, values: Array, count: int) -> Array:
        """Give each held constraint the value of its direction, and the others zero."""
        return jnp.zeros(count, values.dtype).at[self.owners].add(jnp.where(self.free, 0.0, values))

    def multipliers(self, normals: Array, gradient: Array) -> Array:
        """The weights with which the held normals make up `gradient`, refined once."""
        share = lambda v: self.by_constraint(matvec(self.directions, v), len(normals))
        first = share(gradient)
        return first + share(gradient - vecmat(first, normals))

    def hold(self, normals: Array, index: Array) -> "Basis":
        """Add a constraint that is independent of the held ones."""
        return _pivot(self, matvec(self.directions, normals[index]), index, orthogonal=True)

    def release(self, index: Array) -> "Basis":
        """Drop a constraint from an orthogonal basis."""
        slot = self.owners == jnp.asarray(index, self.owners.dtype)
        freed = vecmat(slot.astype(self.directions.dtype), self.directions)
        freed -= vecmat(matvec(self.null_space, freed), self.null_space)
        freed /= norm(freed)
        others = self.directions - matvec(self.directions, freed)[:, None] * freed[None, :]
        return Basis(jnp.where(slot[:, None], freed, others), jnp.where(slot, -1, self.owners))


def build(normals: Array, priority: Array, *, orthogonal: bool = True) -> Basis:
    """Hold as many constraints of positive `priority` as are independent, the highest first.

    With `orthogonal` this is Householder's QR factorisation with column pivoting, and the free
    directions are orthonormal. Without, it is Gauss-Jordan elimination with full pivoting. The
    last rows of `normals` must be the identity.
    """
    size = normals.shape[1]

    # Each row holds a direction's product with every normal, and so ends in the direction itself.
    def scores(table: Basis) -> Array:
        left = jnp.sqrt(jnp.sum(table.null_space**2, axis=0))
        return jnp.where(
            (priority > 0) & (left > least_pivot(left)), 2 * priority + left / (1 + left), 0.0
        )

    def hold_best(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        table, index = carry[0], jnp.argmax(carry[1])
        table = _pivot(table, table.directions[:, index], index, orthogonal=orthogonal)
        return table, scores(table)

    empty = Basis(normals.T, jnp.full(size, -1, jnp.int32))
    table, _ = loops.while_loop(lambda c: jnp.any(c[1] > 0), hold_best, (empty, scores(empty)))
    return Basis(table.directions[:, -size:], table.owners)


def _pivot(basis: Basis, rates: Array, index: Array, *, orthogonal: bool) -> Basis:
    """Hand a free direction to the constraint `index`, which the directions change at `rates`."""
    directions, loose = basis.directions, jnp.where(basis.free, rates, 0.0)
    best = jnp.argmax(jnp.abs(loose))
    slot = jnp.arange(rates.size) == best
    if orthogonal:
        gathered = jnp.where(slot, -jnp.sign(loose) * norm(loose), 0.0)
        mirror = loose - gathered
        directions -= 2 / dot(mirror, mirror) * jnp.outer(mirror, vecmat(mirror, directions))
        rates = jnp.where(basis.free, gathered, rates)
    own = directions[best] / rates[best]
    directions = jnp.where(slot[:, None], own[None, :], directions - jnp.outer(rates, own))
    return Basis(directions, jnp.where(slot, index.astype(jnp.int32), basis.owners))
