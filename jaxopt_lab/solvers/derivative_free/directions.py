"""Searches along each of a set of directions in turn. They differ in how they renew the set."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solver import require
from jaxopt_lab.linalg.vectors import norm, tiny
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, inward
from jaxopt_lab.solvers.derivative_free.line import Reached, search_line
from jaxopt_lab.solvers.derivative_free.local import LocalSearch
from jaxopt_lab.xla import loops

# The least determinant that Zangwill's rule allows, for each dimension.
_LEAST_SPREAD = 0.03


class Directions(NamedTuple):
    """Unit vectors as rows, in lengths of `unit`, with the first step to try along each.

    Attributes:
        log_volume: The logarithm of their determinant, which falls as they grow dependent.
    """

    rows: Array
    steps: Array
    unit: Array
    log_volume: Array

    @property
    def size(self) -> Array:
        return jnp.max(self.steps)


class Cycle(NamedTuple):
    """The length moved and the merit gained along each direction, and then along their sum."""

    lengths: Array
    gains: Array
    overall: Array
    distance: Array


@dataclass(frozen=True, kw_only=True)
class AlternatingVariables(LocalSearch):
    """Minimise along each axis in turn.

    One cycle solves a separable quadratic. In a slanting valley it zigzags, and is very slow.
    """

    fineness: ClassVar[float] = 0.01
    #: Whether a cycle ends with a search along its overall move.
    extrapolates: ClassVar[bool] = False

    def begin(self, problem: Problem, ledger: Ledger, radius: Array) -> Directions:
        axes = jnp.eye(problem.size, dtype=radius.dtype)
        unit = ledger.scales(problem, ledger.best.x)
        return Directions(axes, jnp.full(problem.size, radius), unit, jnp.zeros_like(radius))

    def carry_over(self, old: Directions, new: Directions) -> Directions:
        alike = jnp.all((old.unit < 2 * new.unit) & (new.unit < 2 * old.unit))
        return loops.select(alike, old._replace(steps=new.steps), new)

    def move(
        self, problem: Problem, ledger: Ledger, memory: Directions, target: Array
    ) -> tuple[Ledger, Directions]:
        size, origin = problem.size, ledger.best.x

        def search(k: Array, carry: tuple[Reached, Cycle]) -> tuple[Reached, Cycle]:
            here, cycle = carry
            overall, distance = _normalised((here.x - origin) / memory.unit)
            own = jnp.minimum(k, size - 1)
            row, step = loops.select(
                k < size, (memory.rows[own], memory.steps[own]), (overall, distance)
            )
            there, length = search_line(problem, here, row * memory.unit, step, target / 10)
            turn = jnp.arange(size + 1) == k
            gains = jnp.where(turn, here.value - there.value, cycle.gains)
            return there, Cycle(jnp.where(turn, length, cycle.lengths), gains, overall, distance)

        zeros = jnp.zeros(size + 1, origin.dtype)
        start = Reached(ledger, origin, ledger.least(problem))
        end, cycle = loops.fori_loop(
            0, size + self.extrapolates, search, (start, Cycle(zeros, zeros, zeros[1:], zeros[0]))
        )
        steps = _next_steps(cycle.lengths[:size], memory.steps, target)
        return end.ledger, self.renew(memory._replace(steps=steps), cycle)

    def renew(self, directions: Directions, cycle: Cycle) -> Directions:
        """The directions of the next cycle."""
        return directions


@dataclass(frozen=True, kw_only=True)
class RotatingDirections(AlternatingVariables):
    """Rosenbrock's method (1960): turn the axes so that the first follows the last cycle's move.

    This is the form with line searches of Davies, Swann and Campey. The Gram-Schmidt process is
    in Palmer's closed form (1969), which survives directions along which nothing moved.
    """

    fineness: ClassVar[float] = 0.1

    def renew(self, directions: Directions, cycle: Cycle) -> Directions:
        old = directions.rows
        lengths = _normalised(cycle.lengths[:-1])[0]
        remaining = jnp.cumsum((lengths[:, None] * old)[::-1], axis=0)[::-1]
        squares = jnp.cumsum(lengths[::-1] ** 2)[::-1, None]
        later = lengths[:-1, None] * remaining[1:] - squares[1:] * old[:-1]
        turned = jnp.concatenate([remaining[:1], later / jnp.sqrt(squares[:-1] * squares[1:])])
        # The divisor is a product of two squares, which must not underflow.
        return directions._replace(rows=jnp.where(squares * squares > tiny(old), turned, old))


@dataclass(frozen=True, kw_only=True)
class Powell(AlternatingVariables):
    """Powell's conjugate directions (1964), for smooth functions of up to some tens of variables.

    After a search along each direction, the overall move is searched too, and takes the place of
    one of them. On a quadratic the new directions are conjugate.

    Attributes:
        safeguard: How the directions are kept independent. `"sargent"` drops the one that gained
            most, and only if that makes the set more nearly conjugate. `"zangwill"` drops the one
            that moved furthest, and only if the determinant stays large. None always drops the
            oldest, which ends in `n` cycles on a quadratic but can lose a dimension.
        radius: The length of the first steps, as a fraction of each variable's size.
        max_evaluations: The budget, which is never exceeded.
    """

    fineness: ClassVar[float] = 0.1
    extrapolates: ClassVar[bool] = True

    safeguard: Literal["sargent", "zangwill"] | None = "sargent"

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self.safeguard in ("sargent", "zangwill", None)
        require(known, self, "safeguard", '"sargent", "zangwill" or None')

    def renew(self, directions: Directions, cycle: Cycle) -> Directions:
        lengths, gains, size = jnp.abs(cycle.lengths[:-1]), cycle.gains[:-1], cycle.overall.size
        ranking = {"sargent": gains, "zangwill": lengths, None: -jnp.arange(size)}
        dropped = jnp.argmax(ranking[self.safeguard])
        log_volume = directions.log_volume + jnp.log(lengths[dropped] / cycle.distance)
        whole = jnp.abs(cycle.distance + cycle.lengths[-1])
        accepted = cycle.distance > 0
        if self.safeguard == "sargent":
            accepted &= (whole / cycle.distance) ** 2 * gains[dropped] >= jnp.sum(cycle.gains)
        elif self.safeguard == "zangwill":
            accepted &= log_volume > size * math.log(_LEAST_SPREAD)
        order = jnp.arange(size) + jnp.where(jnp.arange(size) >= dropped, 1, 0)
        renewed = directions._replace(
            rows=jnp.concatenate([directions.rows, cycle.overall[None]])[order],
            steps=jnp.append(directions.steps, jnp.maximum(whole, cycle.distance))[order],
            log_volume=log_volume,
        )
        return loops.select(accepted, renewed, directions)


@dataclass(frozen=True, kw_only=True)
class Smith(AlternatingVariables):
    """Smith's method (1962), the forerunner of Powell's, which builds its directions afresh.

    The best point is displaced along a new axis and minimised along the directions found so far.
    The line through the two minima is conjugate to them all, so one cycle of `n(n + 1)/2`
    searches solves a quadratic.
    """

    fineness: ClassVar[float] = 0.1

    def move(
        self, problem: Problem, ledger: Ledger, memory: Directions, target: Array
    ) -> tuple[Ledger, Directions]:
        origin, step, unit = ledger.best.x, memory.size, memory.unit

        def add_direction(k: Array, carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
            ledger, rows = carry
            base, least, axis = ledger.best.x, ledger.least(problem), jnp.arange(problem.size) == k
            aside = problem.clip(base + jnp.where(axis, inward(problem, base, step * unit), 0.0))
            ledger, value = ledger.value(problem, aside)

            def search(j: Array, carry: tuple[Reached, Array]) -> tuple[Reached, Array]:
                here, row = carry
                sets_out = (j == k) & (least < here.value)
                new = _normalised((here.x - base) / unit)[0]
                row = jnp.where(j < k, rows[j], jnp.where(sets_out, -new, new))
                here = loops.select(sets_out, Reached(here.ledger, base, least), here)
                return search_line(problem, here, row * unit, step, target / 10)[0], row

            end, row = loops.fori_loop(0, k + 1, search, (Reached(ledger, aside, value), rows[0]))
            return end.ledger, jnp.where(axis[:, None], row, rows)

        ledger, rows = loops.fori_loop(0, problem.size, add_direction, (ledger, memory.rows))
        steps = _next_steps(norm((ledger.best.x - origin) / unit), memory.steps, target)
        return ledger, memory._replace(rows=rows, steps=steps)


def _normalised(vector: Array) -> tuple[Array, Array]:
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1.0), length


def _next_steps(lengths: Array, steps: Array, target: Array) -> Array:
    # A search that did not move has only shown that the minimum is nearer than its step.
    return jnp.maximum(jnp.maximum(jnp.abs(lengths), steps / 10), target / 2)
