"""Successive least-squares models in a trust region.

As in Powell's methods there are two radii: that of the region, which follows the quality of the
last step, and a resolution below which it may not fall. The resolution shrinks only when a step
has failed although the points nearby span every direction.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    diagonal,
    eps,
    matmul,
    matvec,
    norm,
    scatter_pattern,
    vecmat,
)
from jaxopt_lab.parts.exact_step import minimise_in_ball
from jaxopt_lab.solvers.derivative_free import quadratics
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, Sample, inward, is_eq
from jaxopt_lab.solvers.derivative_free.local import LocalSearch
from jaxopt_lab.solvers.derivative_free.quadratics import Quadratics
from jaxopt_lab.xla import loops

# The least sum of squared reaches, in radii, that the nearby points must have in any direction.
_COVERAGE = 0.1
# Beyond this many radii a point counts for less and less.
_NEARBY = 1.5
_REFINEMENT = 0.1
_MOST_NEWTON_STEPS = 12
# The resolution stays where the curvature over it is about this many times the noise.
_SIGNAL = 400.0
# How many times over the store is filled at that resolution before giving up.
_PATIENCE = 3


class Noise(NamedTuple):
    """What the search has learnt of the objective's noise.

    Attributes:
        level: Its standard deviation; zero unless a poll has found noise.
        mark: The objective when it last fell by more than the noise.
        idle: How many steps have been spent since then at the finest useful resolution.
    """

    level: Array
    mark: Array
    idle: Array

    def after_step(self, old: Array, new: Array, lingers: Array) -> "Noise":
        # Noise is often relative. If it is not, the next poll measures it again.
        level = self.level * jnp.minimum(jnp.abs(jnp.where(old == 0, 1.0, new / old)), 2.0)
        fell = new < self.mark - 2 * level
        idle = jnp.where(fell, 0, self.idle + jnp.where(lingers, 1, 0))
        return Noise(level, jnp.where(fell, new, self.mark), idle)


class Models(NamedTuple):
    """The stored points, and models of the steps from `centre` in lengths of `unit`.

    Attributes:
        store: Its empty places have an infinite `fun`.
        size: The resolution.
        pending: Whether the first points are still to be evaluated.
        doubted: Whether the last step failed.
    """

    store: Sample
    models: Quadratics
    centre: Array
    unit: Array
    radius: Array
    size: Array
    pending: Array
    doubted: Array
    noise: Noise


@dataclass(frozen=True, kw_only=True)
class ModelBased(LocalSearch):
    """Minimise quadratic models of past values: the method for costly or noisy functions.

    After `2n` points that are evaluated together, each step costs one evaluation. The objective
    and each constraint have a model of their own, which interpolates where the function is smooth
    and averages where it is noisy. Fitting takes time of order `n³`, so it suits up to some tens
    of variables.

    Examples:
        >>> import jaxopt_lab as jl
        >>> case, solver = jl.problems.rosenbrock(), jl.derivative_free.ModelBased()
        >>> print(jl.minimize(case.fun, case.x0, solver=solver).x.round(1))
        [1. 1.]

    Attributes:
        points: How many points to keep, and at least `2n + 1`. None is `(n + 1)(n + 2)`, up to
            `8n + 4`. More points average more noise.
        radius: The first radius, as a fraction of each variable's size.
        max_evaluations: The budget, which is never exceeded.
    """

    evaluations_per_variable: ClassVar[int] = 1000

    points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        valid = self.points is None or is_count(self.points, 3)
        require(valid, self, "points", "a whole number, three or more, or None")

    def _capacity(self, problem: Problem) -> int:
        n = problem.size
        return max(self.points or min((n + 1) * (n + 2), 8 * n + 4), 2 * n + 1)

    def dense_entries(self, problem: Problem) -> int:
        models = 4 * (1 + problem.n_rows) * problem.size**2
        return super().dense_entries(problem) + models + 16 * self._capacity(problem) ** 2

    def begin(self, problem: Problem, ledger: Ledger, radius: Array) -> Models:
        best, count, n = ledger.best, 1 + problem.n_rows, problem.size
        places = jnp.arange(self._capacity(problem))
        store = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, places.shape + leaf.shape), best)
        store = store._replace(fun=jnp.where(places == 0, best.fun, jnp.inf))
        blank = Quadratics(*(jnp.zeros((count, *[n] * k), problem.dtype) for k in range(3)))
        unit, yes = ledger.scales(problem, best.x), jnp.asarray(True)
        noise = Noise(0 * radius, best.fun, jnp.zeros((), jnp.int32))
        return Models(store, blank, best.x, unit, radius, radius, yes, ~yes, noise)

    def allow_for(self, memory: Models, noise: Array) -> Models:
        return memory._replace(noise=memory.noise._replace(level=noise))

    def gives_up(self, memory: Models) -> Array:
        return memory.noise.idle > _PATIENCE * memory.store.fun.size

    def carry_over(self, old: Models, new: Models) -> Models:
        # Values that only noise tells apart would crowd the store, so just the models go on.
        models = old.models.shifted((new.centre - old.centre) / old.unit)
        return new._replace(models=models.stretched(new.unit / old.unit))

    def move(
        self, problem: Problem, ledger: Ledger, memory: Models, target: Array
    ) -> tuple[Ledger, Models]:
        now = ledger, memory
        filled = loops.when(memory.pending, lambda: _surround(problem, *now), now)
        return loops.when(~memory.pending, lambda: _advance(problem, *now, target), filled)


def _surround(problem: Problem, ledger: Ledger, memory: Models) -> tuple[Ledger, Models]:
    """Evaluate two points along each axis."""
    x, length = memory.centre, memory.radius * memory.unit
    first = inward(problem, x, length)
    cramped = problem.clip(x - first) != x - first
    moves = jnp.vstack([jnp.diag(first), jnp.diag(jnp.where(cramped, first / 2, -first))])
    ledger, found = ledger.sample(problem, x + moves)
    join = lambda old, new: jnp.concatenate([old[:1], new, old[1 + len(moves) :]])
    store = jax.tree.map(join, memory.store, found)
    return ledger, memory._replace(store=store, pending=jnp.asarray(False))


def _advance(
    problem: Problem, ledger: Ledger, memory: Models, target: Array
) -> tuple[Ledger, Models]:
    """Refit the models, and evaluate their minimum or else a point in a neglected direction."""
    best, store, radius, noise = ledger.best, memory.store, memory.radius, memory.noise
    length, known = radius * memory.unit, jnp.isfinite(store.fun)
    steps, radii = (store.x - best.x) / length, jnp.full_like(length, radius)
    values = jnp.column_stack([store.fun - best.fun, store.constraints - best.constraints])
    old = memory.models.shifted((best.x - memory.centre) / memory.unit).stretched(radii)
    old = old._replace(value=jnp.zeros_like(old.value))
    models = quadratics.fit(old, steps, values, known, noise.level)
    below, above = (problem.lower - best.x) / length, (problem.upper - best.x) / length
    step, promised = _lowest(problem, ledger, models, below, above)

    # Where noise would drown a finer model, more points at this resolution average it out.
    bend = jnp.mean(jnp.abs(diagonal(models.hessian[0]))) * (memory.size / radius) ** 2
    at_floor = bend < _SIGNAL * noise.level
    shortest = jnp.where(at_floor, 0.1, 0.5) * memory.size
    is_short = ~((norm(step) * radius >= shortest) & (promised > 0))
    gap, is_covered = _neglected(steps, known, below, above, ledger.spent)
    lingers = at_floor & (radius <= memory.size)
    mends = (memory.doubted | is_short) & (~is_covered | lingers)
    tries = ~mends & ~is_short
    x = best.x + length * jnp.where(mends, gap * jnp.maximum(0.5, memory.size / radius), step)
    nothing = jax.tree.map(lambda leaf: leaf[None], best._replace(fun=best.fun + jnp.inf))
    after, found = loops.when(
        mends | tries, lambda: ledger.sample(problem, x[None]), (ledger, nothing)
    )

    found = found.pick(0)
    # The best of many noisy values is too low, and the model says by how much.
    luck = jnp.clip(models.value[0], 0.0, 3 * noise.level)
    gain = ledger.least(problem) + luck - ledger.merit.of(problem, found)
    after = after._replace(best=loops.select(tries & (gain > 0), found, after.best))
    trial = _Trial(mends, tries, jnp.isfinite(found.fun), norm(step) * radius, gain, promised)
    new, stuck = _resize(memory, trial, is_covered)
    refines = stuck & ~(lingers & trial.worked)
    factor = jnp.where((noise.level > 0) | (~trial.worked & (mends | tries)), 0.5, _REFINEMENT)

    distances = jnp.sum(((store.x - after.best.x) / length) ** 2, axis=1)
    is_dropped = jnp.arange(known.size) == jnp.argmax(jnp.where(known, distances, jnp.inf))
    put = lambda stack, one: jnp.where(is_dropped & trial.worked, one[..., None], stack.T).T
    return after, new._replace(
        store=jax.tree.map(put, store, found),
        models=models.stretched(1 / radii),
        centre=best.x,
        radius=jnp.where(refines, memory.size / 2, new.radius),
        size=jnp.where(refines, jnp.maximum(factor * memory.size, target / 2), memory.size),
        doubted=new.doubted & ~refines,
        noise=noise.after_step(best.fun, after.best.fun, lingers),
    )


class _Trial(NamedTuple):
    """Whether a step was to mend the geometry or to descend, and what came of it."""

    mends: Array
    tries: Array
    worked: Array
    reach: Array
    gain: Array
    promised: Array


def _resize(memory: Models, trial: _Trial, is_covered: Array) -> tuple[Models, Array]:
    """The next radius, and whether nothing more can be done at this resolution."""
    radius, size, ratio = memory.radius, memory.size, trial.gain / trial.promised
    failed = ~(trial.tries & (ratio >= 0.1))
    grown = jnp.maximum(radius / 2, jnp.where(ratio > 0.7, 2, 1) * trial.reach)
    shrunk = jnp.where(trial.tries, jnp.minimum(radius / 2, trial.reach), radius / 4)
    mended = jnp.where(trial.worked, radius, radius / 2)
    new = jnp.where(trial.mends, mended, jnp.where(failed, shrunk, grown))
    stuck = (radius <= size) & ~(trial.gain > 0) & jnp.where(trial.mends, ~trial.worked, is_covered)
    new = jnp.where(new < 1.5 * size, size, new)
    return memory._replace(radius=new, doubted=failed & ~trial.mends), stuck


def _neglected(
    steps: Array, known: Array, below: Array, above: Array, turn: Array
) -> tuple[Array, Array]:
    """The direction in which the nearby points reach least far, and whether they reach enough."""
    far = jnp.maximum(jnp.sqrt(jnp.sum(steps**2, axis=1)) / _NEARBY, 1.0)
    near = jnp.where(known[:, None], steps * far[:, None] ** -3, 0.0)
    is_cramped = above - below < 1
    reaches, directions = dense.eigh(add_diagonal(matmul(near.T, near), is_cramped))
    direction = directions[:, jnp.argmin(reaches)] * jnp.where(turn % 2 == 0, 1, -1)
    # If none is neglected, a slanting one tells most about the cross terms.
    aslant = jnp.where(is_cramped, 0.0, scatter_pattern(direction, turn))
    is_covered = jnp.min(reaches) >= _COVERAGE
    direction = jnp.where(is_covered, aslant / jnp.maximum(norm(aslant), 0.5), direction)
    ahead, back = jnp.clip(direction, below, above), jnp.clip(-direction, below, above)
    return jnp.where(norm(back) > 1.01 * norm(ahead), back, ahead), is_covered


def _lowest(
    problem: Problem, ledger: Ledger, models: Quadratics, below: Array, above: Array
) -> tuple[Array, Array]:
    """The step in the unit ball and the box that lowers the models' merit most, and by how much."""
    merit, rows = ledger.merit, ledger.best.constraints
    lengths = 0.4 ** jnp.arange(12, dtype=below.dtype)

    def value(s: Array) -> Array:
        change = models.change(s)
        return merit.of(problem, Sample(s, change[0], rows + change[1:]))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, least, count = carry
        here = models.shifted(s)
        multipliers = merit.estimate(problem, rows + models.change(s)[1:])
        mix = jnp.concatenate([jnp.ones(1, s.dtype), -multipliers])
        weights = jnp.where(is_eq(problem) | (multipliers > 0), merit.weights, 0.0)
        slope, hessian = vecmat(mix, here.slope), jnp.sum(mix[:, None, None] * here.hessian, 0)
        hessian += matmul(here.slope[1:].T * weights, here.slope[1:])
        held = ((s <= below) & (slope >= 0)) | ((s >= above) & (slope <= 0))
        slope = jnp.where(held, 0.0, slope - matvec(hessian, jnp.where(held, 0.0, s)))
        scale = jnp.maximum(jnp.max(jnp.abs(hessian)), norm(slope))
        hessian = add_diagonal(jnp.where(held | held[:, None], 0.0, hessian / scale), held)
        curvatures, axes = dense.eigh(jnp.nan_to_num(hessian))
        room = jnp.sqrt(jnp.maximum(1 - jnp.sum(jnp.where(held, s, 0.0) ** 2), eps(s)))
        goal = matvec(axes, minimise_in_ball(curvatures, vecmat(slope / scale, axes), room))
        trials = jnp.clip(s + lengths[:, None] * jnp.where(held, 0.0, goal - s), below, above)
        values = jax.vmap(value)(trials)
        index = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        helps = values[index] < least
        going = helps & (least - values[index] > 1e-4 * (first - values[index]))
        going &= problem.has_bounds or problem.n_rows > 0
        found = loops.select(helps, (trials[index], values[index]), (s, least))
        return *found, jnp.where(going, count + 1, _MOST_NEWTON_STEPS)

    origin = jnp.zeros_like(below)
    first = value(origin)
    start = origin, first, jnp.zeros((), jnp.int32)
    step, least, _ = loops.while_loop(lambda carry: carry[2] < _MOST_NEWTON_STEPS, improve, start)
    return step, first - least
