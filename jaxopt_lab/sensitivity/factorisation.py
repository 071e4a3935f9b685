"""The factors of the KKT matrix at a solution that may be degenerate.

One solve with a generic right-hand side shows three kinds of trouble.

If `dx` is huge, a zero eigenvalue has been rounded to just minus the regularisation, which is then
raised.

If the multipliers are huge but do not cancel, the rows are nearly dependent, as on a fine mesh.
Their regularisation acts on squared singular values, and is lowered to match.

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
from jaxopt_lab.linalg.vectors import join, max_abs, norm, scatter_pattern
from jaxopt_lab.sensitivity.active_set import ActiveSet, Kkt, has_inequalities, ranges
from jaxopt_lab.sensitivity.linear import Factors, regularisation, regularised
from jaxopt_lab.xla import loops

_MOST_FACTORISATIONS = 32
# A semidefinite matrix keeps its inverse well within this multiple of one over the regularisation.
_GROWTH = 16


class Basis(NamedTuple):
    """A choice of active constraints, with the `w` and the residual that go with it."""

    w: Array
    residual: Array
    held: Array


class _Attempt(NamedTuple):
    """`shift` is added to the variables' regularisation, and `lift` is that of the rows.

    `is_singular` says that a lower lift has been tried, and has shown dependent rows.
    """

    basis: Basis
    factors: Factors
    gain: Array
    shift: Array
    lift: Array
    is_singular: Array
    turns: Array
    is_going: Array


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
    size, usual = problem.size, precision.noise(kkt.w)
    own = regularisation(problem)
    roots = jnp.sqrt(jnp.abs(kkt.hessian.diagonal()))

    def factors_of(basis: Basis, shift: Array, lift: Array) -> Factors:
        system = kkt.system(basis.held, active.row_scales, diagonal)._replace(row_lift=lift)
        return Factors.of(problem, regularised(system, shift))

    def attempt(last: _Attempt) -> _Attempt:
        basis, shift, lift, is_singular = last.basis, last.shift, last.lift, last.is_singular
        factors = factors_of(basis, shift, lift)
        columns, rows = jnp.split(factors.scale, [size])
        probe = join([roots, 1 / rows]) * scatter_pattern(kkt.w)
        dx, y = jnp.split(factors.solve(jnp.where(basis.held, 0.0, probe)), [size])
        of_variables, of_rows = max_abs(roots * dx), max_abs(y / rows)
        is_stable = (of_variables * own <= _GROWTH) | ((lift < usual) & ~(of_rows < jnp.inf))
        is_going = ~is_stable & (shift < precision.half_digits(shift))
        shift = jnp.where(is_going, _GROWTH * jnp.maximum(shift, own / 2), shift)
        if problem.n_rows:
            left = jnp.where(basis.held[:size], 0.0, columns * factors.system.jacobian.rmv(y))
            level = jnp.where(last.is_singular, usual**0.5, precision.solved(y))
            is_dependent = max_abs(left) <= level.astype(y.dtype) * of_rows
            is_weak = ~is_dependent & (norm(y / rows) * usual * _GROWTH > 1) & ~last.is_singular
            is_singular = last.is_singular | (
                (lift < usual) & (is_dependent | ~(of_rows < jnp.inf))
            )
            lift = jnp.where((is_weak | (lift < usual)) & ~is_singular, usual**2, usual)
            lift = lift.astype(y.dtype)
            is_going |= lift != last.lift
            if has_inequalities(problem):
                reduced, is_released = _release(problem, kkt, active, basis, y / of_rows, rows)
                is_released &= is_dependent & may_release & is_stable
                is_released &= last.turns + 1 < _MOST_FACTORISATIONS
                basis, is_going = loops.select(is_released, reduced, basis), is_going | is_released
        gain = jnp.maximum(of_variables, of_rows)
        return _Attempt(basis, factors, gain, shift, lift, is_singular, last.turns + 1, is_going)

    basis, zero = Basis(kkt.w, kkt.residual, active.held), jnp.zeros((), kkt.w.dtype)
    blank = loops.placeholder(lambda: factors_of(basis, zero, zero))
    start = _Attempt(
        basis, blank, zero, zero, zero + usual, zero > 0, jnp.zeros((), jnp.int32), wanted
    )
    return loops.while_loop(lambda last: last.is_going, attempt, start)[:3]


def _release(
    problem: Problem, kkt: Kkt, active: ActiveSet, basis: Basis, y: Array, rows: Array
) -> tuple[Basis, Array]:
    """One inequality fewer, if the null vector `y` involves any. `y / rows` is of size one."""
    (w, residual, held), (low, high), size = basis, ranges(problem), problem.size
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
    return reduced, jnp.min(lengths) < jnp.inf
