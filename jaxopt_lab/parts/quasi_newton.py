"""Dense quasi-Newton directions, and the formulas that update the inverse Hessian `H`.

`s` is the last step and `y` the change of the gradient over it. Every formula but Zoutendijk's
satisfies the secant equation `H·y = s`.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Linearisation, Problem
from jaxopt_lab.core.solver import require
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import all_finite, dot, matvec, norm, vecmat
from jaxopt_lab.parts.direction import Direction, Move, Proposal, first_scale, stiffening
from jaxopt_lab.parts.lagrangian import LagrangianHessian
from jaxopt_lab.parts.settings import is_between, require_part
from jaxopt_lab.xla import loops


@dataclass(frozen=True)
class InverseUpdate(abc.ABC):
    """The base of update formulas. A result that is not finite is discarded."""

    #: Whether the update needs `s·y > 0`, and is skipped otherwise.
    needs_curvature: ClassVar[bool] = True

    @abc.abstractmethod
    def apply(self, h: Array, s: Array, y: Array) -> Array:
        """The updated matrix."""

    def times(self, h: Array, gradient: Array) -> Array:
        """The product whose negative is the step."""
        return matvec(h, gradient)

    @property
    def loses_rank(self) -> bool:
        """Whether nothing is left of `H` after `n` updates, so that it must start again."""
        return False


@dataclass(frozen=True)
class BroydenFamily(InverseUpdate):
    """`(1 - phi)·DFP + phi·BFGS`. Every `phi >= 0` keeps `H` positive definite."""

    phi: float = 0.5

    def __post_init__(self) -> None:
        require(is_between(self.phi, -jnp.inf, jnp.inf), self, "phi", "a number")

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        dfp, bfgs = DFP().apply(h, s, y), BFGSUpdate().apply(h, s, y)
        return (1 - self.phi) * dfp + self.phi * bfgs


@dataclass(frozen=True)
class BFGSUpdate(InverseUpdate):
    """`H ← (I - syᵀ/s·y) H (I - ysᵀ/s·y) + ssᵀ/s·y`: Broyden, Fletcher, Goldfarb and Shanno."""

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        # One factor at a time: multiplied out, the terms cancel when H must shrink a great deal.
        weight = s / dot(s, y)
        half = h - jnp.outer(matvec(h, y), weight)
        return half + jnp.outer(weight, s - vecmat(y, half))


@dataclass(frozen=True)
class DFP(InverseUpdate):
    """`H ← H + ssᵀ/s·y - HyyᵀH/y·Hy`: Davidon, Fletcher and Powell. It needs a tight search."""

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        return Huang().apply(h, s, y)


@dataclass(frozen=True)
class Oren(InverseUpdate):
    """Oren's self-scaling (1974): multiply `H` by `s·y / y·Hy`, then update it.

    Attributes:
        update: The formula that follows the scaling. Oren's was DFP.
    """

    update: InverseUpdate = DFP()

    def __post_init__(self) -> None:
        require_part(self, "update", InverseUpdate, "DFP")

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        return self.update.apply(h * (dot(s, y) / dot(y, matvec(h, y))), s, y)


@dataclass(frozen=True)
class SR1(InverseUpdate):
    """`H ← H + rrᵀ/r·y` with `r = s - Hy`: the symmetric rank-one update. It may be indefinite."""

    needs_curvature: ClassVar[bool] = False

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        miss = s - matvec(h, y)
        safe = jnp.abs(dot(miss, y)) > precision.half_digits(h) * norm(miss) * norm(y)
        return jnp.where(safe, h + jnp.outer(miss, miss / dot(miss, y)), h)


@dataclass(frozen=True)
class BroydenUnsymmetric(InverseUpdate):
    """`H ← H + (s - Hy) sᵀH / s·Hy`: Broyden's update for equations (1965)."""

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        row = vecmat(s, h)
        return h + jnp.outer(s - matvec(h, y), row / dot(row, y))


@dataclass(frozen=True)
class Huang(InverseUpdate):
    """Huang's family (1970): `H ← H + omega·saᵀ/a·y - Hybᵀ/b·y`, which gives `Hy = omega·s`.

    The step is `-Hᵀg`. With exact searches on a quadratic all members visit the same points.

    Attributes:
        first: The weights of `s` and `Hᵀy` in `a`. The defaults give DFP.
        second: Likewise in `b`.
    """

    omega: float = 1.0
    first: tuple[float, float] = (1.0, 0.0)
    second: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        require(is_between(self.omega, -jnp.inf, jnp.inf), self, "omega", "a number")
        for name, pair in [("first", self.first), ("second", self.second)]:
            valid = isinstance(pair, tuple) and len(pair) == 2 and any(pair)
            require(valid, self, name, "a tuple of two numbers, not both zero")

    def apply(self, h: Array, s: Array, y: Array) -> Array:
        a, b = (p * s + q * vecmat(y, h) for p, q in (self.first, self.second))
        return h + jnp.outer(self.omega * s, a / dot(a, y)) - jnp.outer(matvec(h, y), b / dot(b, y))

    def times(self, h: Array, gradient: Array) -> Array:
        return vecmat(gradient, h)

    @property
    def loses_rank(self) -> bool:
        return self.omega == 0


@dataclass(frozen=True)
class McCormick(Huang):
    """`H ← H + (s - Hy) sᵀ / s·y`, Pearson's second formula."""

    second: tuple[float, float] = (1.0, 0.0)


@dataclass(frozen=True)
class Pearson(Huang):
    """`H ← H + (s - Hy) yᵀH / y·Hy`, Pearson's third formula (1969)."""

    first: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True)
class Zoutendijk(Huang):
    """`H ← H - HyyᵀH / y·Hy`: projects out each `y` in turn, and restarts every `n` steps."""

    omega: float = 0.0


class _Memory(NamedTuple):
    inverse: Array
    updates: Array


@dataclass(frozen=True)
class QuasiNewton(Direction):
    """The step `-H·g`, with `H` learnt from the gradients.

    Attributes:
        formula: How `H` is updated.
        enlarge: Whether `H` is first multiplied by Oren's factor `s·y / y·Hy` when that exceeds
            one. BFGS soon mends an `H` that is too large, but not one that is too small.
        cubic: Whether `y` is scaled to the curvature at the end of the step, which the values of
            the objective reveal, from the mean over the step.
    """

    formula: InverseUpdate = BFGSUpdate()
    enlarge: bool = False
    cubic: bool = False

    def __post_init__(self) -> None:
        require_part(self, "formula", InverseUpdate, "DFP")
        require(isinstance(self.enlarge, bool), self, "enlarge", "True or False")
        require(isinstance(self.cubic, bool), self, "cubic", "True or False")

    def dense_entries(self, size: int) -> int:
        return 3 * size**2

    def init(self, problem: Problem, at: Iterate) -> _Memory:
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        return _Memory(first_scale(at) * identity, jnp.zeros((), jnp.int32))

    def propose(self, problem: Problem, at: Iterate, memory: _Memory) -> Proposal:
        step = -self.formula.times(memory.inverse, at.gradient)
        # An indefinite H may point uphill, and then the other way is down.
        return Proposal(jnp.where(dot(step, at.gradient) > 0, -step, step))

    def update(self, problem: Problem, move: Move, memory: _Memory) -> _Memory:
        s, y, h = move.step, move.change, memory.inverse
        if self.enlarge:
            factor = dot(s, y) / dot(y, matvec(h, y))
            h = h * jnp.where(factor > 1, factor, 1.0)
        if self.cubic:
            y = y * stiffening(move, dot(s, y), dot(s, move.new.gradient))
        updated = self.formula.apply(h, s, y)
        usable = all_finite(updated) & ((dot(s, y) > 0) | (not self.formula.needs_curvature))
        memory = loops.select(usable, _Memory(updated, memory.updates + 1), memory)
        if not self.formula.loses_rank:
            return memory
        return loops.select(memory.updates >= problem.size, self.init(problem, move.new), memory)


@dataclass(frozen=True)
class SR1Hessian(LagrangianHessian):
    """A model of the Hessian itself by symmetric rank-one updates, for a trust region.

    Unlike BFGS it can be indefinite, as the Hessian can.
    """

    derivative_order: ClassVar[int] = 1

    def init(self, x: Array, curvature: Array) -> Array:
        return curvature * jnp.eye(x.size, dtype=x.dtype)

    def matrix(self, problem: Problem, memory: Any, x: Array, rows: Array, weight: Any) -> Matrix:
        return DenseMatrix(weight * memory)

    def update(self, memory: Any, old: Linearisation, new: Linearisation, rows: Array) -> Array:
        change = new.gradient - old.gradient - new.jacobian.rmv(rows) + old.jacobian.rmv(rows)
        # The formula is its own dual: with s and y exchanged it updates the Hessian.
        updated = SR1().apply(memory, change, new.x - old.x)
        return jnp.where(all_finite(updated), updated, memory)
