"""The pattern search of Hooke and Jeeves (1961)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import max_abs
from jaxopt_lab.solvers.derivative_free.ledger import Ledger
from jaxopt_lab.solvers.derivative_free.local import LocalSearch
from jaxopt_lab.xla import loops

# A pattern of this many steps shows that the mesh is finer than it need be.
_LONG_PATTERN = 16


class Pattern(NamedTuple):
    """`stride` is the last move if it succeeded, and `signs` the side to try first on each axis."""

    stride: Array
    signs: Array
    unit: Array
    size: Array


@dataclass(frozen=True, kw_only=True)
class HookeJeeves(LocalSearch):
    """Pattern search: try a step along each axis, then repeat the whole move if it helped.

    Repeated moves add up, so the search gathers speed along a valley. When no axis helps, the
    step is halved. It only compares values, and it suits bounds well.

    Attributes:
        radius: The length of the first steps, as a fraction of each variable's size.
        max_evaluations: The budget, which is never exceeded.
    """

    fineness: ClassVar[float] = 0.01

    def begin(self, problem: Problem, ledger: Ledger, radius: Array) -> Pattern:
        x = ledger.best.x
        return Pattern(jnp.zeros_like(x), jnp.ones_like(x), ledger.scales(problem, x), radius)

    def move(
        self, problem: Problem, ledger: Ledger, memory: Pattern, target: Array
    ) -> tuple[Ledger, Pattern]:
        base, least = ledger.best.x, ledger.least(problem)
        mesh, ahead = memory.size * memory.unit, problem.clip(base + memory.stride)
        extrapolates = jnp.any(ahead != base)

        def explore(walk: _Walk) -> _Walk:
            # Turn -1 evaluates the pattern move; then each axis has two turns, one for each side.
            axis = jnp.arange(problem.size, dtype=jnp.int32) == walk.turn // 2
            x = problem.clip(walk.x + jnp.where(axis, walk.signs * mesh, 0.0))
            ledger, value = loops.when(
                (walk.turn < 0) | jnp.any(x != walk.x),
                lambda: walk.ledger.value(problem, x),
                (walk.ledger, walk.value),
            )
            helps = value < walk.value
            return _Walk(
                ledger,
                jnp.where(helps, walk.turn | 1, walk.turn) + 1,
                *loops.select(helps, (x, value), (walk.x, walk.value)),
                jnp.where(axis & ~helps, -walk.signs, walk.signs),
            )

        turn = -extrapolates.astype(jnp.int32)
        start = _Walk(ledger, turn, ahead, jnp.where(extrapolates, jnp.inf, least), memory.signs)
        walk = loops.while_loop(lambda walk: walk.turn < 2 * problem.size, explore, start)
        stride = walk.ledger.best.x - base
        steps = max_abs(stride / mesh)
        # A move far shorter than the mesh is rounding, and repeating it would never end.
        gained = steps > 0.25
        factor = jnp.where(gained | extrapolates, jnp.where(steps > _LONG_PATTERN, 2.0, 1.0), 0.5)
        return walk.ledger, Pattern(
            jnp.where(gained, stride, 0.0), walk.signs, memory.unit, factor * memory.size
        )


class _Walk(NamedTuple):
    ledger: Ledger
    turn: Array
    x: Array
    value: Array
    signs: Array
