"""The scales of the variables at a point, checked against the function along each axis.

A small `x` may be a quantity in small units, or a zero that has not quite been reached. Steps that
shrink geometrically tell them apart: only in the first case does the function still respond to
steps that are small beside `x`. The same steps find any descent that the search was too coarse or
too fine to see.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.variable_scales import scale_range, variable_scales
from jaxopt_lab.linalg.vectors import finite_or_zero, max_abs
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, value_rounding
from jaxopt_lab.xla import loops


class Scales(NamedTuple):
    """Three scales for each variable. All are `|x|` for a variable that is not small.

    Attributes:
        search: For steps and the tolerance: `|x|` if the function resolves that, else `coarse`.
        fine: The smallest that the function resolves.
        coarse: The move that changes the function as much as the other variables do, up to one.
    """

    search: Array
    fine: Array
    coarse: Array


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
    """The steps along one axis, whose next is `level` factors above the shortest.

    Attributes:
        change: Over the last step, on both sides together.
        falling: Whether that was less than over the step before, in proportion or more.
        resolved: Whether it was so twice in a row, which noise hardly ever is.
        last: The shortest resolved step, and `curved` the shortest at which curvature dominated.
    """

    ledger: Ledger
    level: Array
    climbing: Array
    going: Array
    change: Array
    falling: Array
    resolved: Array
    last: _Response
    curved: _Response


def calibrate(problem: Problem, ledger: Ledger, reach: Array) -> tuple[Ledger, Scales]:
    """The scales for a poll at `reach` times each, and the ledger with any lower point found."""
    ledger = _try_zero(problem, ledger, reach)

    def again(carry: tuple[Ledger, Scales, Array]) -> tuple[Ledger, Scales, Array]:
        old, _, count = carry
        new, scales = _scan_axes(problem, old, reach)
        # The scales belong to the point, so a variable that changed its size is scanned again.
        moved = jnp.any(jnp.abs(new.best.x - old.best.x) > jnp.abs(old.best.x) / 2)
        return new, scales, jnp.where(moved, count + 1, 2)

    first = ledger, Scales(*[ledger.typical] * 3), jnp.zeros((), jnp.int32)
    return loops.while_loop(lambda carry: carry[2] < 2, again, first)[:2]


def _try_zero(problem: Problem, ledger: Ledger, reach: Array) -> Ledger:
    """Set the variables that are next to zero to zero, which relative steps would never reach."""
    x = ledger.best.x
    is_near = (jnp.abs(x) <= reach * ledger.scales(problem, x)) & (ledger.floor > 0)

    def attempt() -> Ledger:
        new, found = ledger.sample(problem, jnp.where(is_near, 0.0, x)[None])
        no_higher = new.merit.of(problem, found)[0] <= ledger.least(problem)
        return new._replace(best=loops.select(no_higher, found.pick(0), ledger.best))

    return loops.when(jnp.any(is_near & (x != 0)), attempt, ledger)


def _scan_axes(problem: Problem, ledger: Ledger, reach: Array) -> tuple[Ledger, Scales]:
    x, value = ledger.best.x, ledger.least(problem)
    least, most = variable_scales(problem, x, ledger.floor), variable_scales(problem, x, 1.0)
    # Some sixteen steps then span the range from one to the floor, in either precision.
    factor = 1 / math.sqrt(precision.secant_step(x))
    rounding, log_factor = value_rounding(value), math.log(factor)
    shortest = jnp.log(jnp.maximum(reach * least, 8 * precision.rounding(x) * jnp.abs(x)))
    levels = jnp.maximum(jnp.round((jnp.log(most) - jnp.log(least)) / log_factor), 1.0)
    longest = jnp.minimum(problem.upper - problem.lower, scale_range(x))

    def scan(k: Array, carry: tuple[Ledger, _Scan]) -> tuple[Ledger, _Scan]:
        axis = jnp.arange(problem.size, dtype=k.dtype) == k

        def step(old: _Scan) -> _Scan:
            length = jnp.exp(shortest[k] + old.level * log_factor)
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
            here = _Response(length, change, jnp.log(old.change / change) / log_factor)
            here = here._replace(power=jnp.maximum(here.power, 1.0))
            return _Scan(
                new,
                old.level + jnp.where(climbing, 1.0, -1.0),
                climbing,
                jnp.where(climbing, climbs, ~flat & (old.level > 0)) & ~new.exhausted,
                change,
                falling,
                resolved,
                loops.select(resolved, here, old.last),
                loops.select(resolved & (here.power > 1.5), here, old.curved),
            )

        start = blank._replace(ledger=carry[0], level=levels[k], going=longest[k] > 0)
        end = loops.while_loop(lambda scan: scan.going, step, start)
        put = lambda one, stack: jnp.where(axis, one, stack)
        return end.ledger, jax.tree.map(put, end._replace(ledger=None), carry[1])

    zero, no = jnp.zeros_like(value), jnp.asarray(False)
    none = _Response(zero + 1, zero, zero + 1)
    blank = _Scan(None, zero, no, no, zero + jnp.inf, no, no, none, none)  # type: ignore[arg-type]
    stacks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape), blank)
    ledger, scans = loops.fori_loop(0, problem.size, scan, (ledger, stacks))

    last, curved = scans.last, scans.curved
    scale_for = lambda change: jnp.clip(
        jnp.minimum(last.length_for(change), curved.length_for(change)), least, most
    )
    own = jnp.maximum(last.change_over(jnp.abs(x)), curved.change_over(jnp.abs(x)))
    terms = jnp.maximum(jnp.abs(value), max_abs(own))
    # Terms that cancel show only by their rounding, in which the next shorter step was lost.
    cancelled = last.change_over(last.length / factor) / (8 * precision.rounding(x))
    # Noise far above rounding is no reason to enlarge a variable that is clearly not zero.
    is_noisy = (scans.change > precision.noise(x) * terms) & (own > 10 * scans.change)
    is_sized = scans.resolved | (is_noisy & ~scans.climbing)
    at_floor = scans.resolved & (jnp.abs(x) <= ledger.floor)
    fine = jnp.where(is_sized, least, scale_for(jnp.maximum(jnp.abs(value), cancelled)))
    coarse = jnp.where(at_floor, most, jnp.maximum(fine, scale_for(terms)))
    return ledger, Scales(jnp.where(is_sized & ~at_floor, least, coarse), fine, coarse)
