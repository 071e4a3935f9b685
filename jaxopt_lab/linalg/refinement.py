"""Iterative refinement for a system that may be singular, or nearly so.

The approximate inverse comes from a regularised matrix, so plain refinement would crawl along an
eigenvalue below the regularisation. Combining the corrections so as to minimise the next one is
GMRES (Carson and Higham, 2017), here in Anderson's form, which recomputes the true residual at
every step. A residual that is only noise is not pursued: it may lie along a null direction, whose
eigenvalue is noise too, and their ratio has no bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.vectors import dot, finite_or_zero, matvec, max_abs, norm, vecmat, with_row
from jaxopt_lab.xla import loops

_MEMORY, _MOST_STEPS, _MOST_IDLE_STEPS = 6, 24, 4


class Refined(NamedTuple):
    """An iterate, with its residual and the largest entry of its correction."""

    x: Array
    residual: Array
    correction: Array


class _State(NamedTuple):
    """`images` are orthonormal changes of the correction, caused by the rows of `moves`."""

    x: Array
    last_move: Array
    last_correction: Array
    moves: Array
    images: Array
    best: Refined
    first_correction: Array
    steps: Array
    idle: Array
    is_noise: Array


def refine(
    multiply: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    rhs: Array,
    acceptable: Array,
    is_noise: Callable[[Array, Array], Array],
) -> Refined:
    """The best iterate for an equilibrated system. Its correction is relative to the first.

    Once the residual is `acceptable` it stays so, which bounds any drift along a null direction.
    The iteration ends when `is_noise(residual, x)`.
    """
    memory = min(_MEMORY, rhs.size)

    def advance(s: _State) -> _State:
        residual = rhs - multiply(s.x)
        correction = inverse(residual)
        new, best = Refined(s.x, residual, max_abs(correction)), s.best
        left, least = max_abs(residual), max_abs(best.residual)
        is_closer = (2 * new.correction < best.correction) & (
            (left <= acceptable) | (least > acceptable)
        )
        is_closer |= (2 * left < least) & (new.correction < 2 * best.correction)
        is_quiet = is_noise(residual, s.x) & (s.steps > 0)
        is_closer |= (s.steps <= 1) | is_quiet
        # A large correction for such a residual is a null vector, which the first has added too.
        is_null = (4 * new.correction > s.first_correction) & (s.steps == 1)
        unit = finite_or_zero(correction / norm(correction))
        last = s.x + jnp.where(is_null, -dot(unit, s.x) * unit, correction)
        new = new._replace(x=jnp.where(is_quiet, last, s.x))

        move, image = s.last_move, s.last_correction - correction
        overlaps = matvec(s.images, image)
        move, image = move - vecmat(overlaps, s.moves), image - vecmat(overlaps, s.images)
        inverse_length = finite_or_zero(1 / norm(image))
        put = lambda rows, row: with_row(rows, s.steps % memory, inverse_length * row, s.steps > 0)
        moves, images = put(s.moves, move), put(s.images, image)
        weights = matvec(images, correction)
        move = correction + vecmat(weights, moves) - vecmat(weights, images)
        return _State(
            s.x + move,
            move,
            correction,
            moves,
            images,
            loops.select(is_closer, new, best),
            jnp.where(s.steps == 0, new.correction, s.first_correction),
            s.steps + 1,
            jnp.where(is_closer, 0, s.idle + 1),
            is_quiet,
        )

    def going(s: _State) -> Array:
        is_rough = s.best.correction > precision.noise(rhs) * s.first_correction
        return is_rough & ~s.is_noise & (s.idle < _MOST_IDLE_STEPS) & (s.steps < _MOST_STEPS)

    zeros, size, count = jnp.zeros_like(rhs), max_abs(rhs), jnp.zeros((), jnp.int32)
    rows = jnp.zeros((memory, rhs.size), rhs.dtype)
    start = _State(
        zeros,
        zeros,
        zeros,
        rows,
        rows,
        Refined(zeros, rhs, size),
        0 * size,
        count,
        count,
        size == 0,
    )
    end = loops.while_loop(going, advance, start)
    return end.best._replace(correction=end.best.correction / end.first_correction)
