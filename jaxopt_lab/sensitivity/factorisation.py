"""The factors of the KKT matrix at a solution that may be degenerate.

One solve with a generic right-hand side shows two kinds of trouble.

If `dx` is huge, a zero eigenvalue has been rounded to just minus the regularisation, which is then
raised.

If the multipliers are huge and cancel, the active constraints are dependent. They move along that
null vector until the multiplier of an inequality vanishes, and it is released (Carathéodory's
reduction). That changes nothing if a parameter keeps the constraints consistent. If it pulls them
apart the solution has a kink, and the derivative becomes that of one side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.vectors import join, max_abs, scatter_pattern
from jaxopt_lab.sensitivity.active_set import ActiveSet, Kkt, has_inequalities, ranges
from jaxopt_lab.sensitivity.linear import Factors, regularised
from jaxopt_lab.xla import loops

_MOST_FACTORISATIONS = 32
# A semidefinite matrix keeps its inverse well within this multiple of one over the regularisation.
_GROWTH = 16


class Basis(NamedTuple):
    """A choice of active constraints, with the `w` and the residual that go with it."""

    w: Array
    residual: Array
    held: Array


def factorise(
    problem: Problem,
    kkt: Kkt,
    active: ActiveSet,
    diagonal: Array | None,
    wanted: Array,
    may_release: Array,
) -> tuple[Basis, Factors, Array]:
    """The constraints that stay active, and the factors of their system if those are `wanted`.

    The last result estimates the norm of its inverse, after equilibration.
    """
    size, least = problem.size, precision.noise(kkt.w)
    roots = jnp.sqrt(jnp.abs(kkt.hessian.diagonal()))

    def factors_of(basis: Basis, level: Array) -> Factors:
        system = kkt.system(basis.held, active.row_scales, diagonal)
        return Factors.of(problem, regularised(system, level))

    def turn(carry: tuple[Basis, Factors, Array, Array, Array, Array]) -> tuple:
        basis, _, _, level, count, _ = carry
        factors = factors_of(basis, level)
        probe = join([roots, 1 / factors.scale[size:]]) * scatter_pattern(kkt.w)
        dx, y = jnp.split(factors.solve(jnp.where(basis.held, 0.0, probe)), [size])
        is_stable = max_abs(roots * dx) * least <= _GROWTH
        is_going = ~is_stable & (level < precision.half_digits(level))
        level = jnp.where(is_going, _GROWTH * jnp.maximum(level, least / 2), level)
        if problem.n_rows and has_inequalities(problem):
            reduced, has_released = _release(problem, kkt, active, basis, factors, y)
            has_released &= may_release & is_stable & (count + 1 < _MOST_FACTORISATIONS)
            basis, is_going = loops.select(has_released, reduced, basis), is_going | has_released
        gain = max_abs(join([roots * dx, y / factors.scale[size:]]))
        return basis, factors, gain, level, count + 1, is_going

    basis, zero = Basis(kkt.w, kkt.residual, active.held), jnp.zeros((), kkt.w.dtype)
    blank = loops.placeholder(lambda: factors_of(basis, zero))
    start = basis, blank, zero, zero, jnp.zeros((), jnp.int32), wanted
    return loops.while_loop(lambda carry: carry[5], turn, start)[:3]


def _release(
    problem: Problem, kkt: Kkt, active: ActiveSet, basis: Basis, factors: Factors, y: Array
) -> tuple[Basis, Array]:
    """One inequality fewer, and whether `y` shows that it depends on the others."""
    (w, residual, held), (low, high), size = basis, ranges(problem), problem.size
    columns, rows = jnp.split(factors.scale, [size])
    y /= max_abs(y / rows)
    left = jnp.where(held[:size], 0.0, columns * factors.system.jacobian.rmv(y))
    is_dependent = max_abs(left) <= precision.solved(y)

    # The rates at which the multipliers of the bounds and of the rows change.
    of_rows = jnp.where(jnp.abs(y / rows) > precision.mismatch(y), active.row_scales * y, 0.0)
    of_bounds, terms = -kkt.jacobian.rmv(of_rows), kkt.jacobian.magnitudes().rmv(jnp.abs(of_rows))
    of_bounds = jnp.where(jnp.abs(of_bounds) > precision.mismatch(y) * terms, of_bounds, 0.0)
    rates, is_row = join([of_bounds, of_rows]), jnp.arange(w.size) >= size

    is_inequality = jnp.where(is_row, ~held & (low == 0), held & (low < high) & ~kkt.is_pinned)
    steps = -jnp.where(is_row, w, residual) / rates
    lengths = jnp.where(is_inequality & jnp.isfinite(steps), jnp.abs(steps), jnp.inf)
    is_first = jnp.arange(w.size) == jnp.argmin(lengths)
    change = jnp.sum(jnp.where(is_first, steps, 0.0)) * rates
    w = jnp.where(is_row, jnp.where(is_first, 0.0, w + change), w)
    reduced = Basis(w, jnp.where(is_row, residual, residual + change), held ^ is_first)
    return reduced, is_dependent & (jnp.min(lengths) < jnp.inf)
