"""The limited-memory BFGS direction (Liu and Nocedal, 1989).

With the recent steps and changes of gradient as the rows of `S` and `Y`, each loop of the two-loop
recursion is a triangular solve with `R = triu(SYᵀ)` (Byrd, Nocedal and Schnabel, 1994). Keeping
`R⁻¹` leaves four matrix-vector products, which read the history twice and need no inner loop.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg.vectors import dot, matvec, tiny, vecmat, with_row
from jaxopt_lab.parts.direction import (
    Direction,
    Move,
    Proposal,
    first_scale,
    positive_or,
    stiffening,
)


class Pairs(NamedTuple):
    """A ring of recent steps and changes of gradient.

    Attributes:
        curvatures: `s·y` of each row; zero for a row that is not in use.
        scale: The multiple of the identity from which the inverse Hessian is built up.
        place: The row to write next.
    """

    steps: Array
    changes: Array
    curvatures: Array
    scale: Array
    place: Array

    @classmethod
    def empty(cls, history: int, at: Iterate) -> "Pairs":
        rows = jnp.broadcast_to(jnp.zeros_like(at.x), (history, at.x.size))
        none = jnp.zeros(history, at.x.dtype)
        return cls(rows, rows, none, first_scale(at), jnp.zeros((), jnp.int32))

    @property
    def is_next(self) -> Array:
        return jnp.arange(self.curvatures.size, dtype=self.place.dtype) == self.place

    def add(self, s: Array, y: Array) -> "Pairs":
        """Replace the oldest pair. One without positive curvature leaves its row unused."""
        curvature = dot(s, y)
        usable = (curvature > tiny(s)) & jnp.isfinite(curvature)
        return Pairs(
            with_row(self.steps, self.place, s),
            with_row(self.changes, self.place, y),
            jnp.where(self.is_next, jnp.where(usable, curvature, 0.0), self.curvatures),
            positive_or(curvature / dot(y, y), self.scale),
            (self.place + usable.astype(self.place.dtype)) % self.curvatures.size,
        )

    def forget(self, at: Iterate) -> "Pairs":
        """Mark every row as unused, without touching the rows."""
        return self._replace(curvatures=jnp.zeros_like(self.curvatures), scale=first_scale(at))


class _Memory(NamedTuple):
    pairs: Pairs
    inverse: Array  # R⁻¹, in the order of the ring
    slopes: Array  # S·g
    weights: Array  # Each s·y over its stiffening, which has the effect of multiplying y by it


@dataclass(frozen=True)
class LimitedMemory(Direction):
    """The step `-H·g`, where `H` is a scaled identity after `history` BFGS updates.

    Attributes:
        history: How many recent steps make up `H`.
        cubic: Whether each update takes the curvature at the end of its step, which the values of
            the objective reveal, in place of the mean over the step.
    """

    history: int = 10
    cubic: bool = False

    def __post_init__(self) -> None:
        require(is_count(self.history), self, "history", "a positive integer")
        require(isinstance(self.cubic, bool), self, "cubic", "True or False")

    def dense_entries(self, size: int) -> int:
        return 2 * self.history * size

    def init(self, problem: Problem, at: Iterate) -> _Memory:
        pairs = Pairs.empty(self.history, at)
        inverse = jnp.zeros((self.history,) * 2, problem.dtype)
        return _Memory(pairs, inverse, pairs.curvatures, pairs.curvatures)

    def propose(self, problem: Problem, at: Iterate, memory: _Memory) -> Proposal:
        pairs = memory.pairs
        shares = matvec(memory.inverse, memory.slopes)
        rest = pairs.scale * (vecmat(shares, pairs.changes) - at.gradient)
        misses = memory.weights * shares + matvec(pairs.changes, rest)
        return Proposal(rest - vecmat(vecmat(misses, memory.inverse), pairs.steps))

    def update(self, problem: Problem, move: Move, memory: _Memory) -> _Memory:
        new, pairs = memory.pairs.is_next, memory.pairs.add(move.step, move.change)
        slopes = matvec(pairs.steps, move.new.gradient)
        # The inverse of a triangle without its oldest row and column is the rest of its inverse.
        kept = jnp.where(new[:, None] | new[None, :], 0.0, memory.inverse)
        column = jnp.where(new, 1.0, -matvec(kept, slopes - memory.slopes))
        is_used = new & (pairs.curvatures > 0)
        inverse = jnp.where(is_used[None, :], column[:, None] / pairs.curvatures[None, :], kept)
        weights = pairs.curvatures
        if self.cubic:
            weights = weights / stiffening(move, pairs.curvatures, slopes)
        return _Memory(pairs, inverse, slopes, jnp.where(new, weights, memory.weights))

    def restart(self, problem: Problem, at: Iterate, memory: _Memory) -> _Memory:
        return memory._replace(
            pairs=memory.pairs.forget(at), inverse=jnp.zeros_like(memory.inverse)
        )
