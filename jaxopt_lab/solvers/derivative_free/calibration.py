"""The scales of the variables at a point, checked against the function along each axis.

A small `x` may be a quantity in small units, or a zero that has not quite been reached. Steps that
shrink geometrically tell them apart: only in the first case does the function still respond to
steps that are small beside `x`. The same steps find any descent that the search was too coarse or
too fine to see.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.variable_scales import variable_scales
from jaxopt_lab.linalg.vectors import finite_or_zero, max_abs
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, value_rounding
from jaxopt_lab.xla import loops


class Scales(NamedTuple):
    """Three scales for each variable. All are `|x|` for a variable that is not small.

    Attributes:
        x: The point that they belong to.
        search: For steps and the tolerance: `|x|` if the function resolves that, else `coarse`.
        fine: The smallest that the function resolves.
        coarse: The move that changes the function as much as the other variables do, up to one.
        unknown: Whether a variable is zero and, moved alone, has no effect that gives it a scale.
    """

    x: Array
    search: Array
    fine: Array
    coarse: Array
    unknown: Array

    @classmethod
    def blank(cls, like: Array) -> "Scales":
        ones = jnp.ones_like(like)
        return cls(jnp.inf * ones, ones, ones, ones, ones < 0)


class _Response(NamedTuple):
    """Near a step of `length`, the function changes by `change` and grows with this `power`."""

    length: Array
    change: Array
    power: Array

    def change_over(self, length: Array) -> Array:
        return finite_or_zero(self.change * (length / self.length) ** self.power)

    def length_for(self, change: Array) -> Array:
        length = self.length * (change / self.change) ** (1 / self.power)
        return jnp.where(self.change > 0, length, jnp.inf)


class _Scan(NamedTuple):
    """The steps along one axis, whose next is `level` factors above the poll's.

    Attributes:
        change: Over the last step, on both sides together.
        falling: Whether that was less than over the step before, in proportion or more.
        resolved: Whether it was so twice in a row, which noise hardly ever is.
        noise: The largest change that did not fall, since the last that was resolved.
        limit: The step after the last at which the function failed.
        last: The shortest resolved step, and `curved` the shortest at which curvature dominated.
    """

    ledger: Any  # None where the scans of all axes are stacked.
    level: Array
    climbing: Array
    going: Array
    change: Array
    falling: Array
    resolved: Array
    noise: Array
    limit: Array
    last: _Response
    curved: _Response


def calibrate(
    problem: Problem, ledger: Ledger, reach: Array, known: Scales, follows: Array | bool = True
) -> tuple[Ledger, Scales]:
    """The scales for a poll at `reach` times each, and the ledger with any lower point found.

    If the scales `known` belong to the best point, nothing is evaluated. Unless `follows`, they
    stay those of that point even if a lower one is found.
    """
    ledger = _try_zero(problem, ledger, reach)

    def again(carry: tuple[Ledger, Scales, Array]) -> tuple[Ledger, Scales, Array]:
        old, _, count = carry
        new, scales = _scan_axes(problem, old, reach)
        # A variable that changed its size is scanned once more.
        moved = jnp.any(jnp.abs(new.best.x - old.best.x) > jnp.abs(old.best.x) / 2)
        return new, scales, jnp.where(moved & follows, count - 1, 0)

    count = 2 * jnp.any(known.x != ledger.best.x).astype(jnp.int32)
    return loops.while_loop(lambda carry: carry[2] > 0, again, (ledger, known, count))[:2]


def _try_zero(problem: Problem, ledger: Ledger, reach: Array) -> Ledger:
    """Set variables that have shrunk far to zero, which relative steps would never reach.

    It tries all of them together, then all but the largest, and so on.
    """
    x = ledger.best.x
    sizes = jnp.abs(x) / jnp.maximum(
        ledger.scales(problem, x), ledger.floor * precision.scale_range(x)
    )
    sizes = jnp.where(ledger.floor > 0, sizes, 0.0)
    largest_below = lambda limit: jnp.max(jnp.where(sizes < limit, sizes, 0.0))

    def attempt(carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
        old, limit = carry
        new, found = old.sample(problem, jnp.where((sizes > 0) & (sizes <= limit), 0.0, x)[None])
        no_higher = new.merit.of(problem, found)[0] <= old.least(problem)
        new = new._replace(best=loops.select(no_higher, found.pick(0), old.best))
        return new, jnp.where(no_higher, 0.0, largest_below(limit))

    first = ledger, largest_below(jnp.sqrt(reach))
    return loops.while_loop(lambda carry: carry[1] > 0, attempt, first)[0]


def _scan_axes(problem: Problem, ledger: Ledger, reach: Array) -> tuple[Ledger, Scales]:
    x, value = ledger.best.x, ledger.least(problem)
    least, most = variable_scales(problem, x, ledger.floor), variable_scales(problem, x, 1.0)
    # Some sixteen steps then span the range from one to the floor, in either precision.
    factor = 1 / precision.nearby(x)
    rounding, log_factor = value_rounding(value), math.log(factor)
    log_poll = jnp.log(jnp.maximum(reach * least, 8 * precision.rounding(x) * jnp.abs(x)))
    levels = jnp.maximum(jnp.round((jnp.log(most) - jnp.log(least)) / log_factor), 1.0)
    # One step below the poll's shows whether that of a small variable is close to the noise.
    lowest = jnp.where(least < most / 2, -1.0, 0.0)
    longest = jnp.minimum(problem.upper - problem.lower, precision.scale_range(x))

    def scan(k: Array, carry: tuple[Ledger, _Scan]) -> tuple[Ledger, _Scan]:
        axis = jnp.arange(problem.size, dtype=k.dtype) == k

        def step(old: _Scan) -> _Scan:
            length = jnp.exp(log_poll[k] + old.level * log_factor)
            move = jnp.where(axis, length, 0.0)
            new, values = old.ledger.values(problem, jnp.stack([x + move, x - move]))
            change = jnp.sum(jnp.abs(values - value))
            flat, is_first = change <= 2 * rounding, old.level == levels[k]
            # Where even the longest step shows nothing, the variable may be far larger than one.
            descends = new.least(problem) < old.ledger.least(problem) - rounding
            climbing = jnp.where(is_first, flat, old.climbing)
            climbs = (flat | descends) & (length < longest[k])
            falling = ~flat & ~climbing & (change < old.change * 2 / factor)
            resolved = falling & old.falling & jnp.isfinite(old.change)
            noise = jnp.maximum(old.noise, finite_or_zero(jnp.where(flat | falling, 0.0, change)))
            here = _Response(length, change, jnp.log(old.change / change) / log_factor)
            here = here._replace(power=jnp.maximum(here.power, 1.0))
            return _Scan(
                ledger=new,
                level=old.level + jnp.where(climbing, 1.0, -1.0),
                climbing=climbing,
                going=jnp.where(climbing, climbs, ~flat & (old.level > lowest[k])) & ~new.exhausted,
                change=change,
                falling=falling,
                resolved=jnp.where(old.level < 0, old.resolved, resolved),
                noise=jnp.where(resolved, 0.0, noise),
                limit=jnp.where(climbing | jnp.isfinite(change), old.limit, length / factor),
                last=loops.select(resolved, here, old.last),
                curved=loops.select(resolved & (here.power > 1.5), here, old.curved),
            )

        start = blank._replace(ledger=carry[0], level=levels[k], going=longest[k] > 0)
        end = loops.while_loop(lambda scan: scan.going, step, start)
        put = lambda one, stack: jnp.where(axis, one, stack)
        return end.ledger, jax.tree.map(put, end._replace(ledger=None), carry[1])

    zero, inf, no = jnp.zeros_like(value), jnp.full_like(value, jnp.inf), jnp.asarray(False)
    none = _Response(zero + 1, zero, zero + 1)
    blank = _Scan(None, zero, no, no, inf, no, no, zero, inf, none, none)
    stacks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape), blank)
    ledger, scans = loops.fori_loop(0, problem.size, scan, (ledger, stacks))

    most = jnp.clip(scans.limit / reach, least, most)
    last, curved = scans.last, scans.curved
    scale_for = lambda change: jnp.clip(
        jnp.minimum(last.length_for(change), curved.length_for(change)), least, most
    )
    own = jnp.maximum(last.change_over(jnp.abs(x)), curved.change_over(jnp.abs(x)))
    terms = jnp.maximum(jnp.abs(value), max_abs(own))
    # Terms that cancel show only by their rounding: as noise, or as a level stretch. If that has a
    # sharp edge, or one that is low beside the visible terms, it is more likely a true plateau.
    lost, edge = (last.change_over(last.length / f) for f in (factor, math.sqrt(factor)))
    cancels = (lost > 2 * rounding) & (terms < jnp.where(curved.change > 0, 100 * edge, lost))
    noisy = scans.noise / precision.rounding(x)
    cancelled = jnp.maximum(noisy, jnp.where(cancels, edge, 0.0) / precision.rounding(x))
    # Where the function responds all the way down to zero, the scales need only balance the axes.
    at_floor = scans.resolved & (jnp.abs(x) <= ledger.floor)
    steepest = jnp.max(jnp.where(at_floor, last.change_over(least), 0.0))
    gentlest = jnp.min(jnp.where(at_floor, last.change_over(most), jnp.inf))
    unresolved = jnp.where(scans.resolved, 0.0, jnp.maximum(jnp.abs(value), cancelled))
    fine = scale_for(jnp.where(at_floor, steepest, unresolved))
    large = jnp.maximum(terms, jnp.where(at_floor, gentlest, noisy))
    coarse = jnp.maximum(fine, scale_for(large))
    search = jnp.where(scans.resolved & ~at_floor, scale_for(noisy), coarse)
    unknown = (last.change == 0) & (scans.change <= 2 * rounding) & (x == 0)
    return ledger, Scales(x, search, fine, coarse, unknown)
