"""The test of a point against its neighbours, two along each axis.

The parabola through each triple of values gives a slope, and a bend that says how far the slope
can be trusted: at a kink the bend is as large as the slope. Multipliers are fitted to the slopes.
Two more points, further out, tell a kink from noise: only at a kink do the values go on rising.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.vectors import (
    add_diagonal,
    matmul,
    matvec,
    max_abs,
    scatter_pattern,
    tiny,
    vecmat,
)
from jaxopt_lab.solvers.derivative_free.ledger import (
    Ledger,
    Sample,
    inward,
    is_eq,
    misses,
    value_rounding,
)
from jaxopt_lab.xla import loops

# A neighbour that fails is replaced by a nearer one, so that stray crashes do not deny success.
_RETRIES = 3
# Keeps the given multipliers in directions that the slopes do not determine.
_RIDGE = 1e-3
# How many times further out the last points lie.
_FURTHER = 30


class Poll(NamedTuple):
    """Slopes and bends per unit of length: a row for the objective, then one for each constraint.

    Attributes:
        scales: The unit of length of each variable.
        blur: The error of the objective's slopes that rounding explains.
        sides: 1 for a variable at its lower bound, -1 at its upper bound, else 0.
        complete: Whether every neighbour has values.
        beaten: Whether some neighbour is lower and no less feasible.
        noise: The objective's noise if its bends are no more than that; else zero.
    """

    centre: Sample
    scales: Array
    slopes: Array
    bends: Array
    blur: Array
    sides: Array
    complete: Array
    beaten: Array
    noise: Array

    @property
    def sizes(self) -> Array:
        """How steep each function is."""
        return max_abs(jnp.abs(self.slopes) + jnp.abs(self.bends), axis=1)

    @property
    def row_sizes(self) -> Array:
        """The value of each constraint that counts as large."""
        sizes = jnp.maximum(self.sizes[1:], jnp.abs(self.centre.constraints))
        return jnp.where(sizes > 0, sizes, 1.0)

    def row_norms(self, problem: Problem) -> Array:
        """How steep each constraint is in the user's variables."""
        steepness = (jnp.abs(self.slopes) + jnp.abs(self.bends))[1:]
        return max_abs(steepness / self.scales, axis=1)

    @property
    def row_terms(self) -> Array:
        """How much each constraint changes if a variable does by its scale, or its size if more."""
        steepness = (jnp.abs(self.slopes) + jnp.abs(self.bends))[1:]
        return max_abs(steepness * jnp.maximum(jnp.abs(self.centre.x) / self.scales, 1.0), axis=1)

    def lagrangian(self, rows: Array) -> tuple[Array, Array]:
        """The slopes of the Lagrangian, and the size of its bends."""
        mix = jnp.concatenate([jnp.ones(1, rows.dtype), -rows])
        return vecmat(mix, self.slopes), jnp.abs(vecmat(mix, self.bends))

    def is_stationary(self, rows: Array, slack: Array) -> Array:
        """Whether the Lagrangian's slopes are lost in its bends, or press against bounds."""
        slope, bend = self.lagrangian(rows)
        downhill = jnp.where(self.sides == 0, jnp.abs(slope), -self.sides * slope)
        return jnp.all(downhill <= bend + self.blur + slack * self.sizes[0]) & (self.noise == 0)

    def multipliers(self, problem: Problem, rows: Array) -> Multipliers:
        reduced = self.lagrangian(rows)[0] / self.scales
        lower, upper = (jnp.where(self.sides == s, s * reduced, 0.0).clip(0.0) for s in (1, -1))
        return Multipliers(rows[: problem.n_eq], rows[problem.n_eq :], lower, upper)


def take_poll(problem: Problem, ledger: Ledger, reach: Array) -> tuple[Ledger, Poll]:
    """Evaluate the neighbours of the best point, `reach` units away."""
    centre, size = ledger.best, problem.size
    x, unit = centre.x, ledger.scales(problem, centre.x)
    # In a very narrow box a fraction of the width may not be representable.
    length = jnp.maximum(reach * unit, 8 * precision.rounding(x) * jnp.abs(x))
    below, above = x - problem.lower, problem.upper - x
    cramped = jnp.minimum(below, above) < length
    far = inward(problem, x, 2 * length)
    moves = jnp.stack([jnp.where(cramped, far / 2, length), jnp.where(cramped, far, -length)])
    axes = jnp.eye(size, dtype=x.dtype)
    aslant = jnp.abs(scatter_pattern(x)) * inward(problem, x, _FURTHER * length)
    # One direction could run along a ridge, where the values hardly rise.
    across = jnp.where(jnp.arange(size) % 2 == 0, aslant, -aslant)
    points = x + jnp.vstack([(moves[:, None] * axes).reshape(2 * size, size), aslant, across])
    ledger, found = ledger.sample(problem, points)
    rise = max_abs(found.fun[-2:] - centre.fun)
    ledger, found = _retry(problem, ledger, x, found.pick(slice(-2)))

    worked = jnp.isfinite(found.fun)
    offsets = jnp.sum((found.x - x).reshape(2, size, size) * axes, axis=2) / unit
    usable = jnp.all(worked.reshape(2, size) & (offsets != 0), axis=0) & (offsets[0] != offsets[1])
    changes = jnp.vstack([found.fun - centre.fun, (found.constraints - centre.constraints).T])
    chords = changes.reshape(-1, 2, size) / offsets
    curve = (chords[:, 0] - chords[:, 1]) / (offsets[0] - offsets[1])
    rounding = value_rounding(centre.fun)
    missed = jnp.abs(misses(problem, centre.constraints))
    as_feasible = jnp.all(jnp.abs(misses(problem, found.constraints)) <= missed, axis=1)
    roughness = max_abs(jnp.where(usable, curve[0] * max_abs(offsets, axis=0) ** 2, 0.0))
    noisy = (roughness > rise / 5 + 4 * rounding) & (_FURTHER * reach < 1)
    return ledger, Poll(
        centre=centre,
        scales=unit,
        slopes=jnp.where(usable, chords[:, 0] - curve * offsets[0], 0.0),
        bends=jnp.where(usable, curve * max_abs(offsets, axis=0), 0.0),
        blur=jnp.where(usable, 4 * rounding / max_abs(offsets, axis=0), 0.0),
        sides=jnp.where(cramped, jnp.sign(above - below), 0.0),
        complete=jnp.all(worked),
        beaten=jnp.any(as_feasible & (found.fun < centre.fun - rounding)),
        # The centre is the luckiest of many values, some three deviations below its neighbours.
        noise=jnp.where(noisy, roughness / 3, 0.0),
    )


def fit_multipliers(problem: Problem, poll: Poll, guess: Array, touching: Array) -> Array:
    """Correct `guess` so that the active rows balance the objective's slopes, by least squares."""
    if not problem.n_rows:
        return guess
    steepness = jnp.maximum(poll.sizes[0], tiny(guess))
    # A kink balances any slope, and so does a bound; neither says anything about multipliers.
    trust = 1 / (1 + (30 * poll.lagrangian(guess)[1] / steepness) ** 2)
    trust = jnp.where(poll.sides == 0, trust, 0.0)
    normals = poll.slopes[1:] / poll.row_sizes[:, None] * trust

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, active = carry
        kept = jnp.where(active[:, None], normals, 0.0)
        factor = dense.cholesky(add_diagonal(matmul(kept, kept.T), _RIDGE))
        change = factor.solve(matvec(kept, trust * poll.lagrangian(rows)[0]))
        rows += jnp.clip(change, -2 * steepness, 2 * steepness) / poll.row_sizes
        active &= is_eq(problem) | (rows > 0)
        return jnp.where(active, rows, 0.0), active

    return loops.fori_loop(0, 5, refine, (guess, is_eq(problem) | touching | (guess > 0)))[0]


def _retry(problem: Problem, ledger: Ledger, x: Array, found: Sample) -> tuple[Ledger, Sample]:
    def wanted(carry: tuple[Ledger, Sample, Array]) -> Array:
        ledger, found, tries = carry
        failed = ~jnp.isfinite(found.fun)
        return jnp.any(failed) & ~jnp.any(failed & (tries >= _RETRIES)) & ~ledger.exhausted

    def again(carry: tuple[Ledger, Sample, Array]) -> tuple[Ledger, Sample, Array]:
        ledger, found, tries = carry
        index = jnp.argmax(~jnp.isfinite(found.fun))
        ledger, new = ledger.sample(problem, (x + 0.7 * (found.x[index] - x))[None])
        here = jnp.arange(tries.size) == index
        found = jax.tree.map(lambda a, b: jnp.where(here, a.T, b.T).T, new, found)
        return ledger, found, jnp.where(here, tries + 1, tries)

    tries = jnp.zeros(found.fun.shape, jnp.int32)
    return loops.while_loop(wanted, again, (ledger, found, tries))[:2]
