"""Nonlinear conjugate gradients: `d ← -g + β·d`, and the formulas for `β`.

In the formulas `g` is the new gradient, `g₀` the old one and `y = g - g₀`. On a quadratic with
exact line searches they all agree, and end in `n` steps.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.vectors import dot, norm
from jaxopt_lab.parts.direction import Direction, Move, Proposal, first_scale, positive_or
from jaxopt_lab.parts.settings import is_between, require_part


@dataclass(frozen=True)
class ConjugateFormula(abc.ABC):
    """The base of formulas for `β`."""

    derivative_order: ClassVar[int] = 1

    @abc.abstractmethod
    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        """The weight of the last direction `d` in the next."""


@dataclass(frozen=True)
class FletcherReeves(ConjugateFormula):
    """`β = g·g / g₀·g₀` (1964)."""

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        return (norm(move.new.gradient) / norm(move.old.gradient)) ** 2


@dataclass(frozen=True)
class PolakRibiere(ConjugateFormula):
    """`β = g·y / g₀·g₀` (1969), and not negative, which Powell showed convergence needs."""

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        old = move.old.gradient
        return jnp.maximum(dot(move.new.gradient, move.change) / dot(old, old), 0.0)


@dataclass(frozen=True)
class HestenesStiefel(ConjugateFormula):
    """`β = g·y / d·y` (1952), also named after Sorenson and Wolfe. It makes `d·y` zero."""

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        return dot(move.new.gradient, move.change) / dot(d, move.change)


@dataclass(frozen=True)
class ConjugateDescent(ConjugateFormula):
    """`β = -g·g / d·g₀` (Fletcher, 1987). It descends after any strong Wolfe search."""

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        return -dot(move.new.gradient, move.new.gradient) / dot(d, move.old.gradient)


@dataclass(frozen=True)
class HagerZhang(ConjugateFormula):
    """`β = (y - 2·d·(y·y)/(d·y))·g / d·y` (2005). After any search `d·g <= -7/8 g·g`."""

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        g, y = move.new.gradient, move.change
        beta = dot(y - 2 * (dot(y, y) / dot(d, y)) * d, g) / dot(d, y)
        # The floor of their 2013 paper, which unlike the first does not depend on units.
        return jnp.maximum(beta, jnp.minimum(0.4 * dot(d, move.old.gradient) / dot(d, d), 0.0))


@dataclass(frozen=True)
class Daniel(ConjugateFormula):
    """`β = g·Hd / d·Hd` (1967): conjugate with respect to the Hessian at the new point."""

    derivative_order: ClassVar[int] = 2

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        bent = MatrixFreeAlgebra().hessian(problem.value, move.new.x).mv(d / norm(d))
        return dot(move.new.gradient, bent) / dot(d, bent)


@dataclass(frozen=True)
class MemoryGradient(ConjugateFormula):
    """Miele and Cantrell's search over the plane of `g` and `d` (1969).

    The direction points to the minimum of the quadratic model on that plane, so it does not rely
    on the last search having been exact.
    """

    derivative_order: ClassVar[int] = 2

    def beta(self, problem: Problem, move: Move, d: Array) -> Array:
        g, hessian = move.new.gradient, MatrixFreeAlgebra().hessian(problem.value, move.new.x)
        u, v = g / norm(g), d / norm(d)
        bent = hessian.mv(v)
        uu, uv, vv = dot(u, hessian.mv(u)), dot(u, bent), dot(v, bent)
        ratio = (uv - uu * dot(u, v)) / (vv - uv * dot(u, v))
        return jnp.where((vv > 0) & (uu > uv * (uv / vv)), ratio * norm(g) / norm(d), 0.0)


class _Memory(NamedTuple):
    direction: Array
    scale: Array
    age: Array


@dataclass(frozen=True)
class Conjugate(Direction):
    """Conjugate directions. One that does not descend is always replaced by `-g`.

    Attributes:
        formula: For `β`.
        restart_every: Go back to `-g` after this many steps. None: never.
        restart_overlap: Powell's test: go back when `|g·g₀|` reaches this share of `g·g`. He took
            0.2. None: never.
    """

    formula: ConjugateFormula = HagerZhang()
    restart_every: int | None = None
    restart_overlap: float | None = None

    def __post_init__(self) -> None:
        require_part(self, "formula", ConjugateFormula, "PolakRibiere")
        every, overlap = self.restart_every, self.restart_overlap
        require(every is None or is_count(every), self, "restart_every", "None or a count")
        valid = overlap is None or is_between(overlap, 0, jnp.inf)
        require(valid, self, "restart_overlap", "None or a positive number")

    @property
    def derivative_order(self) -> int:
        return self.formula.derivative_order

    def init(self, problem: Problem, at: Iterate) -> _Memory:
        return _Memory(-at.gradient, first_scale(at), jnp.zeros((), jnp.int32))

    def propose(self, problem: Problem, at: Iterate, memory: _Memory) -> Proposal:
        return Proposal(memory.scale * memory.direction)

    def update(self, problem: Problem, move: Move, memory: _Memory) -> _Memory:
        g, age = move.new.gradient, memory.age + 1
        direction = self.formula.beta(problem, move, memory.direction) * memory.direction - g
        slope = dot(direction, g)
        keep = (slope < 0) & jnp.isfinite(slope)
        if self.restart_every is not None:
            keep &= age < self.restart_every
        if self.restart_overlap is not None:
            keep &= jnp.abs(dot(g, move.old.gradient)) < self.restart_overlap * dot(g, g)
        direction = jnp.where(keep, direction, -g)
        # Guess that the next step promises as much as the last one did.
        scale = dot(move.old.gradient, move.step) / dot(direction, g)
        return _Memory(direction, positive_or(scale, memory.scale), jnp.where(keep, age, 0))
