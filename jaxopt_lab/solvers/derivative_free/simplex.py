"""Searches that move a simplex of `n + 1` points downhill."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import eps, max_abs, vecmat
from jaxopt_lab.solvers.derivative_free.ledger import Ledger, inward
from jaxopt_lab.solvers.derivative_free.local import LocalSearch
from jaxopt_lab.xla import loops


class Simplex(NamedTuple):
    """The best vertex comes first. `pending` says that the others have no values yet."""

    vertices: Array
    values: Array
    pending: Array
    size: Array

    def scaled(self, problem: Problem, factor: Array | float) -> Array:
        """The other vertices, with their distances from the best multiplied by `factor`."""
        return problem.clip(self.vertices[0] + factor * (self.vertices[1:] - self.vertices[0]))


@dataclass(frozen=True, kw_only=True)
class SimplexSearch(LocalSearch):
    def begin(self, problem: Problem, ledger: Ledger, radius: Array) -> Simplex:
        x, size = ledger.best.x, problem.size
        edges = inward(problem, x, radius * ledger.scales(problem, x))
        vertices = problem.clip(x + jnp.eye(size + 1, size, -1, x.dtype) * edges)
        return Simplex(
            vertices, jnp.full(size + 1, ledger.least(problem)), jnp.asarray(True), radius
        )


@dataclass(frozen=True, kw_only=True)
class NelderMead(SimplexSearch):
    """The downhill simplex, for a few variables and functions that may have kinks.

    The worst vertex is reflected through the centre of the others, and the simplex stretches or
    contracts by the result (Nelder and Mead, 1965). When it has collapsed it is built anew around
    the best point, until that no longer helps.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> kinked = lambda x: jnp.abs(x[0] - 1) + jnp.abs(x[0] + x[1])
        >>> print(jl.minimize(kinked, [3.0, 2.0], solver=jl.NelderMead()).x.round(2))
        [ 1. -1.]

    Attributes:
        adaptive: Whether the moves grow gentler with the dimension (Gao and Han, 2012).
        radius: The length of the first edges, as a fraction of each variable's size.
        max_evaluations: The budget, which is never exceeded.
    """

    adaptive: bool = True

    def move(
        self, problem: Problem, ledger: Ledger, memory: Simplex, target: Array
    ) -> tuple[Ledger, Simplex]:
        ledger, simplex = loops.when(
            ~memory.pending, lambda: self._replace_worst(problem, ledger, memory), (ledger, memory)
        )

        def fill() -> tuple[Ledger, Array]:
            new, values = ledger.values(problem, simplex.vertices[1:])
            return new, jnp.concatenate([simplex.values[:1], values])

        after, values = loops.when(simplex.pending, fill, (ledger, simplex.values))
        return after, _ordered(problem, after, simplex.vertices, values)

    def _replace_worst(
        self, problem: Problem, ledger: Ledger, simplex: Simplex
    ) -> tuple[Ledger, Simplex]:
        """Put a better point in the place of the worst vertex, or else shrink the simplex."""
        vertices, values, size = simplex.vertices, simplex.values, problem.size
        n = max(size, 2) if self.adaptive else 2
        expansion, contraction, shrinkage = 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n
        index = 1 + jnp.argmax(values[1:])
        is_worst = jnp.arange(size + 1) == index
        worst, second = values[index], jnp.max(jnp.where(is_worst, -jnp.inf, values))
        # Averaging the edges leaves a variable that all vertices share exactly as it is.
        shares = (~is_worst).astype(values.dtype) / size
        centre = vertices[0] + vecmat(shares, vertices - vertices[0])
        away = centre - vertices[index]
        # Contracting towards a reflection that a bound has cut short would flatten the simplex.
        fits = jnp.all(problem.clip(centre + away) == centre + away)

        def attempt(trial: _Trial) -> _Trial:
            x = problem.clip(centre + trial.factor * away)
            new, value = trial.ledger.value(problem, x)
            reflecting, outside = trial.factor == 1, fits & (value < worst)
            expands = value < values[0]
            factor = jnp.where(expands, expansion, jnp.where(outside, contraction, -contraction))
            is_kept = jnp.where(reflecting, expands | (value < second), value < trial.bar)
            return _Trial(
                ledger=new,
                factor=factor.astype(x.dtype),
                x=jnp.where(is_kept, x, trial.x),
                bar=jnp.where(expands | outside, value, worst),
                value=jnp.where(is_kept, value, trial.value),
                going=reflecting & (expands | ~is_kept),
            )

        first = _Trial(ledger, jnp.ones_like(worst), centre, worst, worst, jnp.asarray(True))
        last = loops.while_loop(lambda trial: trial.going, attempt, first)
        shrinks = ~(last.value < worst)
        shrunk = jnp.concatenate([vertices[:1], simplex.scaled(problem, shrinkage)])
        return last.ledger, simplex._replace(
            vertices=jnp.where(shrinks, shrunk, jnp.where(is_worst[:, None], last.x, vertices)),
            values=jnp.where(is_worst, last.value, values),
            pending=shrinks,
        )


class _Trial(NamedTuple):
    """The next point is `factor` reflections out and must beat `bar`; `x` is the one kept."""

    ledger: Ledger
    factor: Array
    x: Array
    bar: Array
    value: Array
    going: Array


@dataclass(frozen=True, kw_only=True)
class Multidirectional(SimplexSearch):
    """Torczon's search (1989), which reflects, doubles or halves the simplex about its best vertex.

    The simplex keeps its shape, so the method provably converges on smooth functions, and it
    evaluates `n` points at once. It needs many more evaluations than `NelderMead`.
    """

    fineness: ClassVar[float] = 0.01

    def move(
        self, problem: Problem, ledger: Ledger, memory: Simplex, target: Array
    ) -> tuple[Ledger, Simplex]:
        def attempt(
            carry: tuple[Ledger, Array, Array, Array],
        ) -> tuple[Ledger, Array, Array, Array]:
            ledger, factor, kept, kept_values = carry
            points = memory.scaled(problem, factor)
            ledger, values = ledger.values(problem, points)
            is_kept = (factor != -2) | (jnp.min(values) < jnp.min(kept_values))
            following = jnp.where(jnp.min(values) < memory.values[0], -2.0, 0.5)
            factor = jnp.where(factor == -1, following, 0 * factor)
            return ledger, factor, *loops.select(is_kept, (points, values), (kept, kept_values))

        factor = jnp.where(memory.pending, 1, -1).astype(problem.dtype)
        start = (ledger, factor, memory.vertices[1:], memory.values[1:])
        ledger, _, points, values = loops.while_loop(lambda carry: carry[1] != 0, attempt, start)
        return ledger, _ordered(
            problem,
            ledger,
            jnp.concatenate([memory.vertices[:1], points]),
            jnp.concatenate([memory.values[:1], values]),
        )


def _ordered(problem: Problem, ledger: Ledger, vertices: Array, values: Array) -> Simplex:
    """The simplex with its best vertex first. One whose values are all alike has no size."""
    order = (jnp.arange(values.size) + jnp.argmin(values)) % values.size
    vertices, values = vertices[order], values[order]
    size = max_abs((vertices - vertices[0]) / ledger.scales(problem, vertices[0]))
    level = jnp.max(values) - values[0] <= eps(values) * jnp.abs(values[0])
    return Simplex(vertices, values, jnp.asarray(False), jnp.where(level, 0.0, size))
