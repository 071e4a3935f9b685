"""The direction of L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995; Morales and Nocedal, 2011).

The model's first minimum along the projected gradient path, the generalised Cauchy point, says
which variables stay on their bounds. The model is then minimised over the others.

Its Hessian is `θ·(I - Wᵀ K⁻¹ W)`. The rows of `W` are those of `Y` and then of `S`, scaled so that
`θ = 1` and each `s·y = 1`, and `K = [[-I, Lᵀ], [L, SSᵀ]]` with `L` the part of `SYᵀ` whose step is
newer than its change.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core.problem import Iterate, Problem
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg import small
from jaxopt_lab.linalg.vectors import add_diagonal, dot, eps, matmul, matvec, vecmat
from jaxopt_lab.parts.direction import Direction, Move, Proposal
from jaxopt_lab.parts.limited_memory import Pairs
from jaxopt_lab.xla import loops

# Breakpoints are examined a block at a time, so the work arrays stay a fraction of the history.
_LEAST_BLOCK = 512
_MOST_BLOCKS = 32
# Up to here a loop keeps the solve in one kernel, which gains more than a library call would.
_SMALL_INVERSE = 64


class Memory(NamedTuple):
    pairs: Pairs
    newer: Array  # L
    gram: Array  # SSᵀ
    older: Array  # SYᵀ - L
    change_gram: Array  # YYᵀ
    ages: Array  # How many pairs have come since each variable last moved


@dataclass(frozen=True)
class BoxedLimitedMemory(Direction):
    """The step to the minimum of the limited-memory BFGS model on one face of the box."""

    takes_bounds: ClassVar[bool] = True
    history: int = 10

    def __post_init__(self) -> None:
        require(is_count(self.history), self, "history", "a positive integer")

    def dense_entries(self, size: int) -> int:
        return 4 * self.history * size

    def init(self, problem: Problem, at: Iterate) -> Memory:
        square = jnp.zeros((self.history,) * 2, problem.dtype)
        ages = jnp.full_like(at.x, self.history + 1, jnp.int32)
        return Memory(Pairs.empty(self.history, at), square, square, square, square, ages)

    def propose(self, problem: Problem, at: Iterate, memory: Memory) -> Proposal:
        model, gradient = Model.of(memory), memory.pairs.scale * at.gradient
        below, above = problem.lower - at.x, problem.upper - at.x
        cauchy, free = cauchy_step(model, gradient, below, above)
        step = model.minimise(gradient, jnp.where(free, 0.0, cauchy), free)
        projected = jnp.clip(step, below, above)
        # Projecting can turn the step uphill. Stopping at the first bound on the way cannot.
        share = jnp.min(jnp.where(projected == step, 1.0, (projected - cauchy) / (step - cauchy)))
        stopped = jnp.clip(cauchy + share * (step - cauchy), below, above)
        return Proposal(jnp.where(dot(projected, gradient) < 0, projected, stopped))

    def update(self, problem: Problem, move: Move, memory: Memory) -> Memory:
        # The gradient of a variable that cannot move says nothing of the curvature that matters.
        s, y = move.step, jnp.where(move.step == 0, 0.0, move.change)
        new, pairs = memory.pairs.is_next, memory.pairs.add(s, y)
        newer = jnp.where(new[:, None], matvec(pairs.changes, s), memory.newer)
        older = jnp.where(new[:, None], 0.0, memory.older)
        bordered = lambda gram, row: jnp.where(
            new[None, :], row[:, None], jnp.where(new[:, None], row[None, :], gram)
        )
        is_kept = jnp.any(new & (pairs.curvatures > 0))
        return Memory(
            pairs,
            newer=jnp.where(new[None, :], 0.0, newer),
            gram=bordered(memory.gram, matvec(pairs.steps, s)),
            older=jnp.where(new[None, :], matvec(pairs.steps, y)[:, None], older),
            change_gram=bordered(memory.change_gram, matvec(pairs.changes, y)),
            ages=jnp.where(s == 0, memory.ages + is_kept.astype(jnp.int32), 0),
        )

    def restart(self, problem: Problem, at: Iterate, memory: Memory) -> Memory:
        return memory._replace(pairs=memory.pairs.forget(at))


class Model(NamedTuple):
    """The Hessian `I - Wᵀ K⁻¹ W`. `weights` scale the stored rows into those of `W`."""

    memory: Memory
    weights: Array
    middle: Array  # K⁻¹

    @classmethod
    def of(cls, memory: Memory) -> "Model":
        curvatures, root = memory.pairs.curvatures, jnp.sqrt(memory.pairs.scale)
        unit = jnp.where(curvatures > 0, lax.rsqrt(curvatures), 0.0)
        weights = jnp.concatenate([unit * root, unit / root])
        middle = _invert(weights, jnp.zeros_like(memory.gram), memory.newer, memory.gram)
        return cls(memory, weights, middle)

    def project(self, v: Array) -> Array:
        """`W·v`."""
        pairs = self.memory.pairs
        return self.weights * jnp.concatenate([matvec(pairs.changes, v), matvec(pairs.steps, v)])

    def combine(self, shares: Array) -> Array:
        """`Wᵀ·shares`."""
        of_changes, of_steps = jnp.split(self.weights * shares, 2)
        pairs = self.memory.pairs
        return vecmat(of_changes, pairs.changes) + vecmat(of_steps, pairs.steps)

    def columns(self, indices: Array) -> Array:
        pairs = self.memory.pairs
        rows = jnp.concatenate([pairs.changes[:, indices], pairs.steps[:, indices]])
        return self.weights[:, None] * rows

    def minimise(self, gradient: Array, held: Array, free: Array) -> Array:
        """The minimiser that equals `held` where not `free`, by the Woodbury identity."""
        memory, (steps, changes) = self.memory, self.memory.pairs[:2]

        def split() -> tuple[Array, Array, Array]:
            free_changes = jnp.where(free[None, :], changes, 0.0).T
            held_steps = jnp.where(free[None, :], 0.0, steps).T
            sy = memory.newer - matmul(steps, free_changes)
            return matmul(changes, free_changes), sy, matmul(steps, held_steps)

        # A variable that has long been held is zero in every pair, so no sum need leave it out.
        whole = memory.change_gram, -memory.older, jnp.zeros_like(memory.gram)
        is_new = jnp.any(~free & (memory.ages <= steps.shape[0]))
        reduced = _invert(self.weights, *loops.when(is_new, split, whole))
        plain = jnp.where(free, -gradient, held)
        return jnp.where(free, plain + self.combine(matvec(reduced, self.project(plain))), held)


def _invert(weights: Array, yy: Array, sy: Array, ss: Array) -> Array:
    """The inverse of `[[-I - yy, syᵀ], [sy, ss]]` after weighting, with unused rows set apart."""
    matrix = weights[:, None] * jnp.block([[-yy, sy.T], [sy, ss]]) * weights[None, :]
    is_change = jnp.arange(weights.size) < yy.shape[0]
    matrix = add_diagonal(matrix, jnp.where(is_change | (weights == 0), -1.0, 0.0))
    return small.inverse(matrix) if weights.size <= _SMALL_INVERSE else jnp.linalg.inv(matrix)


class _Walk(NamedTuple):
    time: Array
    found: Array
    start: Array
    moving: Array  # the direction of the variables that have not reached their bounds
    stopped: Array  # W times the step of the others


def cauchy_step(model: Model, gradient: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The model's first minimum along `clip(-t·gradient, below, above)`, and who is free there."""
    wall = jnp.where(gradient < 0, above, below)
    breaks = jnp.where(gradient == 0, jnp.where(below == above, 0.0, jnp.inf), -wall / gradient)
    moving = jnp.where(breaks > 0, -gradient, 0.0)
    ahead = jnp.where(moving == 0, jnp.inf, breaks)
    size = gradient.size
    block = min(size, max(_LEAST_BLOCK, -(-size // _MOST_BLOCKS)))

    def lowest_time(square: Array, along: Array, stopped: Array) -> Array:
        """Where the parabola of each segment, one a column, has its minimum."""
        turned = matmul(model.middle, along)
        curvature = jnp.maximum(square - jnp.sum(turned * along, 0), eps(square) * square)
        return jnp.where(square > 0, (square + jnp.sum(turned * stopped, 0)) / curvature, 0.0)

    def walk() -> Array:
        # The padding repeats as a breakpoint that is never reached, so the last segment has an end.
        order = jnp.pad(jnp.argsort(ahead), (0, block), constant_values=size)

        def examine(w: _Walk) -> _Walk:
            indices = lax.dynamic_slice_in_dim(order, w.start, block)
            ends = ahead.at[indices].get(mode="fill", fill_value=jnp.inf)
            speeds = w.moving.at[indices].get(mode="fill", fill_value=0.0)
            rest = w.moving.at[indices].set(0.0, mode="drop")
            columns = model.columns(indices) * speeds[None, :]
            # Summing what still moves, not subtracting what has stopped, avoids cancellation.
            square = dot(rest, rest) + lax.cumsum(speeds**2, reverse=True)
            along = model.project(rest)[:, None] + lax.cumsum(columns, 1, reverse=True)
            arrivals = jnp.where(jnp.isinf(ends)[None, :], 0.0, columns * ends[None, :])
            stopped = w.stopped[:, None] + jnp.pad(lax.cumsum(arrivals, 1), ((0, 0), (1, 0)))
            starts = jnp.concatenate([w.time[None], ends])
            times = jnp.maximum(lowest_time(square, along, stopped[:, :-1]), starts[:-1])
            inside = ~(times >= ends) | jnp.isinf(ends)
            time = jnp.where(jnp.any(inside), times[jnp.argmax(inside)], ends[-1])
            return _Walk(time, jnp.any(inside), w.start + block, rest, stopped[:, -1])

        zero = jnp.zeros((), gradient.dtype)
        start = _Walk(zero, jnp.asarray(False), jnp.zeros((), jnp.int32), moving, none)
        return loops.while_loop(lambda w: ~w.found, examine, start).time

    none = jnp.zeros_like(model.weights)
    first = lowest_time(dot(moving, moving), model.project(moving)[:, None], none[:, None])[0]
    # Once the active set has settled the first segment holds the minimum, and nothing is sorted.
    time = loops.when(first >= jnp.min(ahead), walk, first)
    free = breaks > time
    return jnp.where(free, time * moving, wall), free
