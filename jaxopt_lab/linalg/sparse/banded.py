"""Saddle-point systems in stages, factorised as a band in JAX.

The method is that of `dense_algebra`: pivoted elimination for the solution, and a Cholesky test on
the condensed matrix for the inertia. On a CPU one loop slides a window for each down the band, and
an accelerator takes `cyclic` reduction. Neither calls a library or the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.sparse import cyclic
from jaxopt_lab.linalg.sparse.matrix import SparseMatrix, take
from jaxopt_lab.linalg.sparse.ordering import CONSTANTS, Band, as_band
from jaxopt_lab.linalg.sparse.scaling import equilibrate
from jaxopt_lab.linalg.vectors import eps, join, max_abs
from jaxopt_lab.xla import loops, platforms

_MOST_REFINEMENTS = 6


class _Pivots(NamedTuple):
    """For each column, the window's row that was its pivot, and its parts of L, D⁻¹ and U."""

    row: Array
    lower: Array
    inverse: Array
    upper: Array


class BandedFactor(NamedTuple):
    """An accelerator has no use for `pivots`. Its factors are of other shapes, and quickly made."""

    scale: Array
    pivots: _Pivots
    has_minimum: Array

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        rhs = self.scale * join([jnp.where(system.free, top, 0.0), bottom])
        both = platforms.choose(_solve_in_sequence, _solve_cyclically, self, system, rhs)
        return both[: top.size], both[top.size :]


def band_of(system: Saddle) -> Band | None:
    return as_band(*(block.pattern for block in _blocks(system)))


def factorise(system: Saddle, band: Band) -> BandedFactor:
    scale = equilibrate(lax.stop_gradient(system))
    values, diagonal = _entries(system, band, scale)
    penalised = jnp.where(band.is_variable, diagonal, diagonal - precision.half_digits(scale))

    def in_sequence(values: Array, penalised: Array) -> tuple[_Pivots, Array]:
        fronts = take(values, band.fronts), band.slots, take(penalised, band.turns)
        return _eliminate(take(values, band.rows)), _is_positive_definite(*fronts)

    def cyclically(values: Array, penalised: Array) -> tuple[_Pivots, Array]:
        unused = loops.placeholder(lambda: _eliminate(take(values, band.rows)))
        weights = jnp.where(band.is_variable, 0.0, -1 / penalised)
        return unused, cyclic.is_positive_definite(_matrix(values, band), band.is_variable, weights)

    return BandedFactor(scale, *platforms.choose(in_sequence, cyclically, values, penalised))


def _entries(system: Saddle, band: Band, scale: Array) -> tuple[Array, Array]:
    """The scaled list that the band's tables index, and the diagonal without regularisation."""
    (hessian, jacobian), dtype, n = _blocks(system), scale.dtype, system.shift.size
    moving, of_rows = jnp.where(system.free, scale[:n], 0.0), scale[n:]
    diagonal = jnp.where(system.free, hessian.diagonal() + system.shift, 1.0)
    diagonal = take(
        jnp.pad(scale * join([diagonal, -system.dual_shift]) * scale, (0, 1)), band.order
    )
    lift = jnp.where(band.order < scale.size, system.lifts(band.is_variable), 0.0)
    blocks = [_scaled(hessian, moving, moving), _scaled(jacobian, of_rows, moving)]
    return join([*blocks, jnp.array(CONSTANTS, dtype), diagonal + lift]), diagonal


def _matrix(values: Array, band: Band) -> cyclic.BandMatrix:
    first = values.size - band.order.size - len(CONSTANTS)
    return cyclic.BandMatrix(
        values, band.rows, first + CONSTANTS.index(0), first + CONSTANTS.index(1)
    )


def _solve_in_sequence(factor: BandedFactor, system: Saddle, rhs: Array) -> Array:
    return _refined(lambda b: _substitute(factor.pivots, b), system, factor.scale, rhs)


def _solve_cyclically(factor: BandedFactor, system: Saddle, rhs: Array) -> Array:
    band = band_of(system)
    assert band is not None
    inverse = cyclic.solver(_matrix(_entries(system, band, factor.scale)[0], band))
    return _refined(inverse, system, factor.scale, rhs)


def _refined(inverse: Callable[[Array], Array], system: Saddle, scale: Array, rhs: Array) -> Array:
    """Refining against the unregularised matrix takes the regularisation's error back out."""
    band, goal = band_of(system), precision.noise(rhs) * max_abs(rhs)
    assert band is not None

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        guess, residual, error, _, count = carry
        guess += scale * take(inverse(take(jnp.pad(residual, (0, 1)), band.order)), band.places)
        n = system.shift.size
        residual = rhs - scale * join(system.mv(guess[:n], guess[n:]))
        left = max_abs(residual)
        going = (left > goal) & (left < error / 2) & (count < _MOST_REFINEMENTS)
        return guess, residual, left, going, count + 1

    start: tuple[Array, ...] = (
        jnp.zeros_like(rhs),
        rhs,
        goal + jnp.inf,
        jnp.asarray(True),
        jnp.int32(0),
    )
    return loops.while_loop(lambda carry: carry[3], refine, start)[0]


# In both eliminations a step ends where it has found its rank-one update, and the next one applies
# it. XLA then updates the window in place, and does not compute the two vectors for every entry.
def _eliminate(rows: Array) -> _Pivots:
    """Gaussian elimination with partial pivoting. Each new row takes the last pivot's place."""
    (size, width), reach = rows.shape, rows.shape[1] // 2

    def advance(carry: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[Any, _Pivots]:
        (window, best, lower, upper), (slot, incoming) = carry, step
        window = _put(window - lower[:, None] * upper[None], incoming, best)
        lower = _pick(window, slot, 1)
        best, is_slot = lax.argmax(jnp.abs(lower), 0, np.int32), _mask(slot, upper)
        inverse = 1 / _pick(lower, best)
        upper = jnp.where(is_slot, 1.0, _pick(window, best) * inverse)
        found = _Pivots(best, lower, inverse, jnp.where(is_slot, 0.0, upper))
        return (window, best, lower, upper), found

    rows, zeros = jnp.pad(rows, ((0, reach), (0, 0))), jnp.zeros(width, rows.dtype)
    start = rows[: reach + 1], jnp.int32(reach), zeros[: reach + 1], zeros
    return _scan(advance, start, (_slots(size, width), rows[reach:]))[1]


def _is_positive_definite(fronts: Array, slots: np.ndarray, diagonal: Array) -> Array:
    """The signs of the pivots of LDLᵀ, with each row eliminated before its variables."""
    zeros = jnp.zeros(fronts.shape[1], fronts.dtype)

    def advance(carry: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Any, None]:
        (front, last, lower, row, rounding, is_positive), (incoming, slot, diagonal) = carry, step
        front = _put(_put(front - lower[:, None] * row[None], zeros, last), zeros, last, 1)
        row, is_row = incoming + _pick(front, slot), slot == zeros.size - 1
        pivot = diagonal + _pick(row, slot) + _pick(rounding, slot)
        lower = row * (1 / pivot)
        # What a row adds is rounded, and that must not count as negative curvature.
        rounding -= jnp.where(is_row, 4 * eps(row) * lower * row, 0.0)
        rounding = jnp.where(_mask(slot, row), 0.0, rounding)
        return (front, slot, lower, row, rounding, is_positive & (is_row | (pivot > 0))), None

    start = jnp.outer(zeros, zeros), jnp.int32(0), zeros, zeros, zeros, jnp.asarray(True)
    return _scan(advance, start, (fronts, slots, diagonal))[0][-1]


def _substitute(pivots: _Pivots, b: Array) -> Array:
    (size, height), width = pivots.lower.shape, pivots.upper.shape[1]

    def forward(window: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        best, lower, inverse, incoming = step
        head = _pick(window, best) * inverse
        return jnp.where(_mask(best, window), incoming, window - lower * head), head

    def backward(window: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        slot, upper, head = step
        head -= jnp.sum(upper * window)
        return jnp.where(_mask(slot, window), head, window), head

    b = jnp.pad(b, (0, height))
    half = _scan(forward, b[:height], (*pivots[:3], b[height:]))[1]
    steps = _slots(size, width), pivots.upper, half
    return _scan(backward, jnp.zeros(width, b.dtype), steps, reverse=True)[1]


def _scaled(block: SparseMatrix, rows: Array, columns: Array) -> Array:
    factors = take(rows, block.pattern.rows) * take(columns, block.pattern.columns)
    return jnp.where(factors == 0, 0.0, factors * block.data)


def _blocks(system: Saddle) -> tuple[SparseMatrix, SparseMatrix]:
    assert isinstance(system.hessian, SparseMatrix) and isinstance(system.jacobian, SparseMatrix)
    return system.hessian, system.jacobian


def _scan(body: Callable[..., Any], start: Any, steps: Any, reverse: bool = False) -> Any:
    axes = loops.varying_axes((start, steps))
    return lax.scan(body, *loops.vary((start, steps), axes), reverse=reverse)


def _slots(size: int, width: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) % width


def _mask(k: Array, like: Array) -> Array:
    return jnp.arange(like.size, dtype=jnp.int32) == k


def _pick(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def _put(array: Array, part: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, part, k, axis, allow_negative_indices=False)
