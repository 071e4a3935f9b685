"""Iteration on `x = g(x)`, plain or with Anderson's acceleration. Each step evaluates `g` once.

The test of success is the backward error of each equation, `|g(x) - x|` against `|I - g'| |x|`,
times the factor by which steps have exceeded the changes of residual that they caused. For a
contraction by ρ that factor is `1 / (1 - ρ)`. The verdict of `core` needs a gradient, so this one
finds its scales by probes: a few steps that move all entries slightly, and are then taken back.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, is_count, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    all_finite,
    diagonal,
    dot,
    eps,
    finite_or_zero,
    matmul,
    max_abs,
    ratio,
    scatter_pattern,
    with_row,
)
from jaxopt_lab.parts.settings import is_between
from jaxopt_lab.xla import loops

# The relative length of a probe, and of the path along which its scales hold.
_NEAR = 2.0**-7
# One probe stretches x, which is the slow direction of most averaging maps. A row can be nearly
# orthogonal to another, but hardly to three.
_PROBES = 4
# After so many steps without a record the scales may be at fault, and are measured.
_IDLE = 4
# For more unknowns a mix costs as much as a simple map, so it waits until plain steps are slow.
_CHEAP_TO_MIX = 4096


class Gauge(NamedTuple):
    """What turns a residual into a relative error.

    Attributes:
        peak: The largest magnitude of each entry so far.
        response: `|I - g'| |x|` from probes; or, once `path` is long, a guess from the magnitudes.
        path: The relative distance gone since the probes.
        gain: The largest ratio of a step to the change of residual that it caused.
        probes: How many are still to be made.
    """

    peak: Array
    response: Array
    path: Array
    gain: Array
    probes: Array

    def lengths(self, x: Array) -> Array:
        """An entry that has lost all the digits of its peak may be on its way to zero."""
        return jnp.maximum(jnp.abs(x), eps(x) * self.peak)

    def sizes(self, x: Array) -> Array:
        return jnp.maximum(self.lengths(x), self.response)

    def probe(self, x: Array) -> Array:
        pattern = jnp.where(self.probes == _PROBES, -jnp.sign(x), scatter_pattern(x, self.probes))
        return x + _NEAR * pattern * self.lengths(x)

    def error(self, x: Array, residual: Array, level: float) -> Array:
        """The largest relative error that a relative noise of `level` does not account for."""
        # Far out, x + 1/x rounds to x. A residual that does not respond to x excuses nothing.
        is_lost = self.gain * eps(x) > _NEAR / 4
        residual = jnp.maximum(jnp.abs(residual), jnp.where(is_lost, eps(x), 0.0) * jnp.abs(x))
        excused = jnp.minimum(level * self.sizes(x), _NEAR * self.response)
        return self.gain * max_abs(ratio(jnp.maximum(residual - excused, 0.0), self.response))


class State(NamedTuple):
    """
    Attributes:
        image: `g(x)`.
        changes: The latest changes of the residual, and `moves` those of the damped image.
        stored: How many of them there have been since the last restart.
        is_slow: Whether the last step left more than half of the objective.
        share: Of the plain step; less than one after a NaN.
        idle: The steps since `error` or the objective set a record. `least` holds the records.
    """

    iterate: Iterate
    image: Array
    gauge: Gauge
    error: Array
    changes: Array
    moves: Array
    stored: Array
    is_slow: Array
    share: Array
    least: Array
    idle: Array


@dataclass(frozen=True)
class Anderson(Solver):
    """Anderson's acceleration (1965): step from the mix of recent points with the least residual.

    A mix that raises the residual is dropped with its history, and a plain step follows. The
    method also finds fixed points that repel the plain iteration.

    Attributes:
        history: How many earlier steps are mixed. Memory is twice as many copies of `x`. With
            zero this is the plain iteration.
        damping: The share of the way from `x` to `g(x)` that a step goes. Less than one tames a
            map that overshoots.
    """

    takes_bounds: ClassVar[bool] = True
    # How long progress can stay hidden depends on the contraction, which only the method knows.
    patience: ClassVar[int | None] = None

    history: int = 5
    damping: float = 1.0

    def __post_init__(self) -> None:
        require(is_count(self.history, 0), self, "history", "a whole number, zero or more")
        require(is_between(self.damping, 0, 2), self, "damping", "between 0 and 2, such as 0.5")

    @property
    def derivative_order(self) -> int:
        return 0

    @property
    def is_monotone(self) -> bool:
        return False

    def default_max_steps(self, problem: Problem) -> int:
        return 10_000

    def init(self, problem: Problem, start: Start) -> State:
        x, image = start.x, problem.objective(start.x)
        peak = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(image)))
        one, count = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32)
        gauge = Gauge(peak, peak, one, one, count)
        none = jnp.zeros((min(self.history, x.size), x.size), x.dtype)
        at = problem.report(x, _half_squares(image - x), None, 1)
        error = jnp.where(jnp.all(image == x), 0.0, jnp.inf * one)
        return State(
            at,
            image,
            gauge,
            error,
            none,
            none,
            count,
            count > 0,
            one,
            jnp.full(2, jnp.inf, x.dtype),
            count,
        )

    def step(self, problem: Problem, state: State) -> State:
        x, gauge, residual = state.iterate.x, state.gauge, state.image - state.iterate.x
        is_probe, sizes = gauge.probes > 0, lax.stop_gradient(gauge.sizes(x))
        weights = jnp.where(sizes > 0, 1 / sizes, 0.0)
        aim = state.image - (1 - self.damping * state.share) * residual
        is_mixed = (state.stored > 0) & (state.is_slow | (x.size <= _CHEAP_TO_MIX))
        mixed = lambda: aim - _correction(state, residual, weights)
        ordinary = lambda: loops.cond(is_mixed, mixed, lambda: aim) if self.history else aim
        trial = problem.clip(loops.cond(is_probe, lambda: gauge.probe(x), ordinary))
        image = problem.objective(trial)

        new = image - trial
        fun, change = _half_squares(new), new - residual
        moved = ~is_probe & all_finite(new)
        if self.history:
            moved &= ~is_mixed | (dot(weights * change, weights * (new + residual)) <= 0)
            move = image - state.image - (1 - self.damping) * change
            slot = state.stored % len(state.changes)
            put = lambda rows, row: with_row(rows, slot, row, moved)
            state = state._replace(
                changes=put(state.changes, change),
                moves=put(state.moves, move),
                stored=jnp.where(moved, state.stored + 1, jnp.where(is_probe, state.stored, 0)),
                is_slow=jnp.where(is_probe, state.is_slow, fun > state.iterate.fun / 2),
            )
        gauge = _learn(*lax.stop_gradient((gauge, x, trial, image, change, moved)))
        x, image, fun = loops.select(
            moved, (trial, image, fun), (x, state.image, state.iterate.fun)
        )
        share = jnp.where(moved, 1.0, jnp.where(is_probe | is_mixed, 1.0, 0.5) * state.share)
        at = problem.report(x, fun, None, state.iterate.evaluations + 1)
        return _review(problem, state._replace(iterate=at, image=image, gauge=gauge, share=share))

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        return Errors(state.error, state.error, max_abs(state.image - state.iterate.x))

    def at_rounding_floor(self, problem: Problem, state: State, scale: Scale) -> Array:
        x = state.iterate.x
        return state.gauge.error(x, state.image - x, precision.noise(x)) <= problem.tol


def _half_squares(residual: Array) -> Array:
    """The method does not use it, so an overflow is no reason to stop."""
    return jnp.minimum(dot(residual, residual) / 2, jnp.finfo(residual.dtype).max)


def _correction(state: State, residual: Array, weights: Array) -> Array:
    """The mix of earlier moves whose changes best explain the residual, in relative terms."""
    rows = jnp.concatenate([state.changes, residual[None, :]]) * weights[None, :]
    products = matmul(rows, rows.T)
    gram, target = products[:-1, :-1], products[:-1, -1]
    squares = diagonal(gram)
    used = (jnp.arange(len(gram), dtype=jnp.int32) < state.stored) & (squares > 0)
    gram = jnp.where(used[:, None] & used[None, :], gram, 0.0)
    gram = add_diagonal(gram, jnp.where(used, precision.noise(gram) * squares, 1.0))
    shares = finite_or_zero(dense.cholesky(gram).solve(jnp.where(used, target, 0.0)))
    return sum(
        (share * move for share, move in zip(shares, state.moves, strict=True)), start=0 * residual
    )


def _learn(
    gauge: Gauge, x: Array, trial: Array, image: Array, change: Array, moved: Array
) -> Gauge:
    """The gauge after a step or a probe from `x` to `trial`, which changed the residual so."""
    is_probe, is_first = gauge.probes > 0, gauge.probes == _PROBES
    reached = jnp.where(moved, jnp.maximum(jnp.abs(trial), jnp.abs(image)), 0.0)
    sizes = jnp.maximum(gauge.sizes(x), reached)
    length, effect = max_abs(ratio(trial - x, sizes)), max_abs(ratio(change, sizes))
    # A probe that changes nothing went along a family of fixed points.
    counts = moved | (is_probe & (effect > precision.noise(x)))
    gain = jnp.maximum(gauge.gain, jnp.where(counts, length / jnp.maximum(effect, eps(x)), 0.0))
    path = jnp.where(is_probe, 0.0, gauge.path + jnp.where(moved, length, 0.0))

    seen = finite_or_zero(jnp.abs(change) - precision.rounding(x) * jnp.abs(x)) / _NEAR
    probed = jnp.maximum(jnp.where(is_first, 0.0, gauge.response), seen)
    response = jnp.where(is_probe, probed, jnp.where(path > _NEAR, sizes, gauge.response))
    probes = jnp.maximum(gauge.probes - 1, 0)
    return Gauge(jnp.maximum(gauge.peak, reached), response, path, gain, probes)


def _review(problem: Problem, state: State) -> State:
    """Measure the error, and decide whether to probe or to give up."""
    at, gauge = state.iterate, state.gauge
    x, image = lax.stop_gradient((at.x, state.image))
    error = gauge.error(x, image - x, precision.rounding(x))
    is_known = gauge.path <= _NEAR
    marks = jnp.stack([error, lax.stop_gradient(at.fun)])
    idle = jnp.where(jnp.any(marks < state.least), 0, state.idle + 1)
    is_due = ~is_known & ((error <= problem.tol) | (idle >= _IDLE))
    # A slow contraction takes about `gain` steps to show any progress.
    is_stuck = is_known & (idle.astype(x.dtype) >= 4 * _IDLE + gauge.gain)
    status = first_status((is_stuck | (state.share < eps(x) ** 2), Status.STALLED))
    return state._replace(
        iterate=at._replace(status=status, settled=is_known),
        gauge=gauge._replace(probes=jnp.where(is_due, _PROBES, gauge.probes)),
        error=error,
        least=jnp.where(is_due, jnp.inf, jnp.fmin(marks, state.least)),
        idle=jnp.where(is_due, 0, idle),
    )
