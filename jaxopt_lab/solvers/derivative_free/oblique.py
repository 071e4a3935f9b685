"""The search for descent between the axes, without which a saddle or a ridge passes for a minimum.

Second differences give a Hessian, whose direction of least curvature leads off a saddle. Where
they show a kink or a bound, gradients are sampled around the point. Either their convex hull
holds zero, or its shortest vector points up the ridge (Wolfe, 1975; Burke, Lewis and Overton,
2005). Each part takes of the order of `n²` evaluations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    finite_or_zero,
    matmul,
    matvec,
    max_abs,
    norm,
    positive_or,
    scatter_pattern,
    vecmat,
)
from jaxopt_lab.solvers.derivative_free.calibration import Scales
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, inward, value_rounding
from jaxopt_lab.solvers.derivative_free.line import Reached, search_line
from jaxopt_lab.xla import loops

# The radii at which gradients are sampled, in poll steps. The first resolves gentle slopes, and
# the last kinks that lie close together.
_FIRST_RADIUS, _LAST_RADIUS, _RADIUS_FACTOR = 2.0, 0.125, 16.0
# How far the differences are taken from the kinks already found, in their own spacing.
_JITTER = 3.0
# The spacing of differences, as a fraction of the radius, where noise is suspected.
_WIDE_SPACING = 0.03
# After a move of this many radii, the radius grows.
_LONG_MOVE = 300.0


class Probe(NamedTuple):
    """Whether the point `passed`, or a point was found that is lower beyond the tolerance."""

    ledger: Ledger
    passed: Array
    descended: Array

    @classmethod
    def skipped(cls, ledger: Ledger) -> "Probe":
        return cls(ledger, jnp.asarray(False), jnp.asarray(False))


class _Pass(NamedTuple):
    """The next `scale` to probe at, and for each unknown one whether it `shrinks`."""

    found: Probe
    scale: Array
    shrinks: Array
    turns: Array
    going: Array


def probe(problem: Problem, ledger: Ledger, scales: Scales, reach: Array, seed: Array) -> Probe:
    """Test the best point with steps of `reach` times the coarse scales, then the fine ones.

    A variable whose scale is unknown may still act together with another, as in `x·y`. Its scale
    shrinks for as long as the two are seen to interact, or else grows until they are.
    """
    factor = precision.secant_step(reach)
    most = jnp.minimum(problem.upper - problem.lower, precision.scale_range(reach))

    def turn(old: _Pass) -> _Pass:
        start, is_first = old.found.ledger._replace(best=ledger.best), old.turns == 0
        # Gradients are sampled again only if the known scales have changed.
        refined = jnp.any((old.scale < scales.coarse / 10) & ~scales.unknown)
        samples = is_first | (refined & (old.turns == 1))
        found, coupled = _probe_at(problem, start, old.scale, reach, 2 * seed + old.turns, samples)
        # Next to a zero of the function, a move within the tolerance can gain much of what is left.
        moves = jnp.abs(found.ledger.best.x - ledger.best.x)
        matters = jnp.any(moves > jnp.minimum(problem.tol * scales.search, old.scale / 10))
        descended = found.descended & matters
        found = Probe(found.ledger, found.passed & ~descended, descended)
        shrinks = jnp.where(is_first, coupled, old.shrinks)
        trial = jnp.where(coupled == shrinks, jnp.where(shrinks, factor, 1 / factor), 1.0)
        trial = jnp.clip(trial * old.scale, ledger.floor, most)
        scale = jnp.where(scales.unknown, trial, scales.fine)
        differs = jnp.any((scale < old.scale / 10) | (scale > 10 * old.scale))
        return _Pass(found, scale, shrinks, old.turns + 1, found.passed & differs)

    yes, zero = jnp.asarray(True), jnp.zeros((), jnp.int32)
    first = _Pass(Probe.skipped(ledger), scales.coarse, scales.unknown, zero, yes)
    return loops.while_loop(lambda now: now.going, turn, first).found


def _probe_at(
    problem: Problem, ledger: Ledger, scale: Array, reach: Array, seed: Array, samples: Array
) -> tuple[Probe, Array]:
    """The test at one scale, and which variables have second differences above rounding.

    Here `passed` only says that the last point, which may be a lower one, is stationary.
    """
    centre, value, size = ledger.best, ledger.least(problem), problem.size
    x = centre.x
    steps = inward(problem, x, jnp.maximum(reach * scale, 64 * precision.rounding(x) * jnp.abs(x)))
    axes = jnp.diag(steps)
    ledger, found = ledger.sample(problem, x + jnp.vstack([axes, -axes, axes / 4, -axes / 4]))
    rises = (ledger.merit.of(problem, found) - value).reshape(4, size)
    free = (problem.clip(x - steps) == x - steps) & (steps != 0)

    # Over a quarter of the step a second difference falls to a sixteenth, and at a kink to a
    # quarter. Each function is tested alone, since the curvature of a penalty would hide that.
    here = jnp.append(centre.constraints, centre.fun)
    changes = (jnp.column_stack([found.constraints, found.fun]) - here).reshape(4, size, -1)
    wide, narrow = jnp.abs(changes[0] + changes[1]), jnp.abs(changes[2] + changes[3])
    is_kinked = jnp.any(narrow > wide / 10 + value_rounding(here), axis=1)
    is_kinked = jnp.any(is_kinked | (~free & (steps != 0)))

    # Moving `x` within the tolerance gains this much, on the axis where it gains least.
    steepness = max_abs(finite_or_zero(rises[:2]), axis=0)
    power = jnp.where(max_abs(finite_or_zero(rises[2:]), axis=0) > steepness / 8, 1.0, 2.0)
    rounding = value_rounding(value)
    gains = jnp.where(steepness > rounding, steepness * (problem.tol / reach) ** power, jnp.inf)
    goal = value - rounding - finite_or_zero(jnp.min(gains))

    ledger, coupled = _try_curvature(problem, Reached(ledger, x, value), steps, rises, free, seed)
    sample = lambda: _sample_gradients(problem, ledger, jnp.abs(steps), seed)
    ledger, stationary = loops.when(is_kinked & samples, sample, (ledger, jnp.asarray(True)))
    descended = ledger.least(problem) < goal
    return Probe(ledger, stationary & ~ledger.exhausted, descended), coupled


def _try_curvature(
    problem: Problem,
    centre: Reached,
    steps: Array,
    rises: Array,
    free: Array,
    seed: Array,
) -> tuple[Ledger, Array]:
    """Try the direction of least curvature, Newton's, and one that shares no symmetry with `x`."""
    ledger, x, size = centre.ledger, centre.x, problem.size
    if size == 1:
        return ledger, jnp.zeros_like(free)
    axes, index = jnp.diag(steps), jnp.arange(size, dtype=jnp.int32)

    def add_pairs(shift: Array, carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
        ledger, hessian = carry
        partner = (index + shift.astype(index.dtype)) % size
        ledger, values = ledger.values(problem, x + axes + axes[partner])
        mixed = values - centre.value - rises[0] - rises[0][partner]
        is_pair = partner[:, None] == index
        return ledger, jnp.where(is_pair, mixed[:, None], jnp.where(is_pair.T, mixed, hessian))

    curvatures = finite_or_zero(rises[0] + rises[1])
    ledger, hessian = loops.fori_loop(1, size // 2 + 1, add_pairs, (ledger, jnp.diag(curvatures)))
    coupled = ~(max_abs(hessian, axis=1) <= 4 * value_rounding(centre.value))
    hessian = jnp.where(free & free[:, None], finite_or_zero(hessian), 0.0)
    # Equilibration keeps a steep variable from drowning the others' eigenvalues in rounding.
    sizes = jnp.maximum(max_abs(hessian, axis=1), value_rounding(centre.value))
    weights = jnp.where(free, 1 / jnp.sqrt(positive_or(sizes, 1.0)), 0.0)
    eigenvalues, vectors = dense.eigh(add_diagonal(weights[:, None] * hessian * weights, ~free))
    slope = vecmat(weights * finite_or_zero(rises[0] - rises[1]), vectors)
    newton = matvec(vectors, slope / jnp.maximum(jnp.abs(eigenvalues), precision.noise(x)))
    least = vectors[:, jnp.argmin(eigenvalues)]
    directions = jnp.stack([weights * least, weights * newton, scatter_pattern(x, seed)])
    directions /= positive_or(max_abs(directions, axis=1), 1.0)[:, None]
    moves = jnp.vstack([directions, -directions]) * steps

    # Longer steps show descent of higher order, or descent that a large constant hides.
    def lengthen(carry: tuple[Ledger, Array, Array]) -> tuple[Ledger, Array, Array]:
        old, length, _ = carry
        new = old.values(problem, x + length * moves)[0]
        fell = new.least(problem) < old.least(problem) - value_rounding(old.least(problem))
        return new, growth * length, ((length < growth**1.5) | fell) & ~new.exhausted

    growth = 1 / precision.nearby(x)
    first = ledger, jnp.ones((), x.dtype), jnp.asarray(True)
    return loops.while_loop(lambda carry: carry[2], lengthen, first)[0], coupled


class _Bundle(NamedTuple):
    """Unit gradients from around a point, and the `weights` of their shortest convex combination.

    Attributes:
        inherited: Whether some were sampled at earlier points, and so prove nothing about this one.
        idle: The number of gradients sampled since the point or the radius changed.
    """

    here: Reached
    gradients: Array
    weights: Array
    radius: Array
    inherited: Array
    idle: Array
    turns: Array


def _sample_gradients(
    problem: Problem, ledger: Ledger, steps: Array, seed: Array
) -> tuple[Ledger, Array]:
    """Follow ridges down from the best point. Also say whether it ends at a stationary one.

    The normal of a bound that is in the way counts as one more gradient.
    """
    size, dtype = problem.size, steps.dtype
    narrow, flat = precision.secant_step(steps), precision.central_step(steps) / 5
    stencil = jnp.vstack([jnp.eye(size, dtype=dtype), -jnp.eye(size, dtype=dtype)])
    movable, units = steps > 0, positive_or(steps, 1.0)

    def turn(old: _Bundle) -> _Bundle:
        here, radius = old.here, old.radius
        # Kinks take about a gradient each. After those, suspect curvature or noise.
        is_late = old.idle >= 3 * size + 6
        spacing = jnp.where(is_late, _WIDE_SPACING, narrow).astype(dtype)
        scatter = jnp.where(movable, scatter_pattern(steps, 1000 * seed + old.turns), 0.0)
        direction = jnp.where(
            jnp.any(old.weights > 0), -vecmat(old.weights, old.gradients), scatter
        )
        direction /= positive_or(max_abs(direction), 1.0)
        reach = radius * steps
        trial = here.x + reach * direction
        beyond = (trial - problem.clip(trial)) / (radius * units)
        blocked = max_abs(beyond) > flat
        is_furthest = jnp.arange(size) == jnp.argmax(jnp.abs(beyond))

        def differences() -> tuple[Ledger, Array]:
            # The direction runs along the kinks found so far, which differences must not straddle.
            base, shift = problem.clip(trial), _JITTER * spacing * scatter * reach
            base += jnp.where(problem.clip(base + 2 * shift) == base + 2 * shift, shift, -shift)
            points = problem.clip(base + spacing * stencil * reach)
            new, values = ledger.values(problem, points)
            spans = jnp.sum((points[:size] - points[size:]) / units, axis=1)
            return new, jnp.where(spans > 0, (values[:size] - values[size:]) / spans, 0.0)

        attempt = lambda: here.ledger.value(problem, trial)
        ledger, value = loops.when(~blocked, attempt, (here.ledger, here.value))
        lower = value < here.value - value_rounding(here.value)
        normal = jnp.where(is_furthest, jnp.sign(beyond), 0.0)
        ledger, gradient = loops.when(~blocked & ~lower, differences, (ledger, normal))
        worked = jnp.all(jnp.isfinite(gradient))
        gradient = jnp.where(worked, gradient / positive_or(norm(gradient), 1.0), 0.0)
        bundle = loops.when(
            worked & ~lower,
            lambda: _add_gradient(old.gradients, old.weights, gradient),
            (old.gradients, old.weights),
        )

        here = here._replace(ledger=ledger)
        here, length = _follow(problem, here, direction * steps, radius, lower)
        enough = jnp.where(is_late, narrow / 4, flat).astype(dtype)
        stationary = ~lower & worked & (norm(vecmat(bundle[1], bundle[0])) <= enough)
        shrinks = stationary & ~old.inherited
        # A larger radius allows longer moves along a curved ridge.
        radius = jnp.where(shrinks, radius / _RADIUS_FACTOR, radius)
        radius = jnp.where(jnp.abs(length) > _LONG_MOVE * radius, 4 * radius, radius)
        return _Bundle(
            here=here,
            gradients=bundle[0],
            weights=jnp.where(stationary, 0.0, bundle[1]),
            radius=radius,
            inherited=~stationary & (old.inherited | (lower & jnp.any(old.weights > 0))),
            idle=jnp.where(lower | stationary, 0, old.idle + 1),
            turns=old.turns + 1,
        )

    def going(bundle: _Bundle) -> Array:
        patient = (bundle.idle < 6 * size + 12) & (bundle.turns < 50 * size + 50)
        return (bundle.radius >= _LAST_RADIUS) & patient & ~bundle.here.ledger.exhausted

    zero = jnp.zeros((), jnp.int32)
    first = _Bundle(
        here=Reached(ledger, ledger.best.x, ledger.least(problem)),
        gradients=jnp.zeros((size + 2, size), dtype),
        weights=jnp.zeros(size + 2, dtype),
        radius=jnp.asarray(_FIRST_RADIUS, dtype),
        inherited=jnp.asarray(False),
        idle=zero,
        turns=zero,
    )
    last = loops.while_loop(going, turn, first)
    return last.here.ledger, last.radius < _LAST_RADIUS


def _follow(
    problem: Problem, start: Reached, direction: Array, radius: Array, wanted: Array
) -> tuple[Reached, Array]:
    """Line searches until the next kink is within `radius`, and the distance covered."""

    def search(carry: tuple[Reached, Array, Array, Array]) -> tuple[Reached, Array, Array, Array]:
        here, distance, step, _ = carry
        here, length = search_line(problem, here, direction, step, radius / 4)
        following = jnp.maximum(jnp.abs(length), step) / 16
        going = (following > radius / 2) & jnp.isfinite(following) & ~here.ledger.exhausted
        return here, distance + length, following, going

    first = start, jnp.zeros_like(radius), radius, wanted
    return loops.while_loop(lambda carry: carry[3], search, first)[:2]


def _add_gradient(gradients: Array, weights: Array, new: Array) -> tuple[Array, Array]:
    """One major cycle of Wolfe's method (1976) for the shortest vector in a convex hull."""
    is_new = jnp.arange(weights.size) == jnp.argmin(weights)
    gradients = jnp.where(is_new[:, None], new, gradients)
    gram = matmul(gradients, gradients.T) + 1

    def minor_cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, kept, _ = carry
        ridge = jnp.where(kept, 4 * precision.rounding(gram), 1.0).astype(gram.dtype)
        factor = dense.cholesky(add_diagonal(jnp.where(kept & kept[:, None], gram, 0.0), ridge))
        affine = factor.solve(kept.astype(gram.dtype))
        affine /= jnp.sum(affine)
        # Move towards the shortest vector of the affine hull until a weight reaches zero.
        limits = jnp.where(kept & (affine < 0), weights / (weights - affine), jnp.inf)
        blocked = jnp.min(limits) < 1
        kept &= ~(blocked & (limits == jnp.min(limits)))
        moved = weights + jnp.minimum(jnp.min(limits), 1.0) * (affine - weights)
        moved = jnp.where(jnp.all(jnp.isfinite(moved)), moved, weights)
        return jnp.where(kept, jnp.maximum(moved, 0.0), 0.0), kept, blocked

    first = jnp.where(is_new, 0.0, weights), is_new | (weights > 0), jnp.asarray(True)
    return gradients, loops.while_loop(lambda carry: carry[2], minor_cycle, first)[0]
