"""Which constraints are active at a solution: read off the point, and verified by Newton's step.

With `w = (x, λ)`, the KKT conditions say that each entry of `w` is at an end of its range, or else
its residual in `F = (∇L, c)` is zero. An entry at an end is *held*: a variable on its bound, or
the multiplier of an inactive row. The distance and the residual are each measured as a fraction of
the terms in the equations that they enter, so no units matter.

Where one fraction is negligible and the other is not, the point itself shows which is zero. The
other entries are decided by one interior-point step (El-Bakry, Tapia and Zhang, 1994), and then
checked by Newton's step on that set, which must leave every sign right (Hintermüller, Ito and
Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import finite_or_zero, join, max_abs, ratio
from jaxopt_lab.sensitivity import curvature
from jaxopt_lab.sensitivity.linear import Factors, regularised
from jaxopt_lab.xla import loops

# The iteration is Newton's, so from next to a solution it needs one or two.
_MOST_TURNS = 8


class Kkt(NamedTuple):
    """The KKT conditions at a point: `w`, the residual `F`, and its derivatives.

    Attributes:
        is_pinned: The variables next to a bound whose curvature is not finite, as that of
            `x log x` is not in float32 below 1e-19. They are held where they are.
    """

    x: Array
    w: Array
    residual: Array
    hessian: Matrix
    jacobian: Matrix
    is_pinned: Array

    @classmethod
    def at(cls, problem: Problem, w: Array) -> "Kkt":
        x, rows = jnp.split(w, [problem.size])
        residual = join([jax.grad(problem.lagrangian)(x, rows), problem.constraints(x)])
        hessian, is_pinned = curvature.hessian(problem, x, rows), jnp.zeros_like(x, bool)
        if problem.has_bounds:
            slack = jnp.minimum(x - problem.lower, problem.upper - x)
            is_pinned = (slack <= precision.noise(x)) & ~jnp.isfinite(hessian.row_norms())
            hessian = hessian.finite_part()
        return cls(x, w, residual, hessian, problem.jacobian(x), jnp.pad(is_pinned, (0, rows.size)))

    def terms(self, sizes: Array) -> Array:
        """`|∂F/∂w| sizes`."""
        magnitudes = self.hessian.magnitudes(), self.jacobian.magnitudes()
        return _product(*magnitudes, *jnp.split(sizes, [self.x.size]))

    def residual_after(self, move: Array) -> Array:
        dx, d_rows = jnp.split(move, [self.x.size])
        return self.residual + _product(self.hessian, self.jacobian, dx, -d_rows)

    def system(self, held: Array, row_scales: Array, diagonal: Array | None = None) -> Saddle:
        """The Newton system of the entries that are not held, with `diagonal` added to `∂F/∂w`.

        Its unknown for a row is the change of the multiplier over `-row_scales`.
        """
        size, zeros = self.x.size, jnp.zeros_like(self.w)
        diagonal = zeros if diagonal is None else diagonal
        inactive, dual_shift = held[size:], row_scales * diagonal[size:] * row_scales
        rows = self.jacobian.scale_rows(jnp.where(inactive, 0.0, row_scales))
        # Without rows, the diagonal alone balances the matrix in any units.
        metric = None if row_scales.size else zeros
        dual_shift = jnp.where(inactive, 1.0, dual_shift)
        return Saddle(self.hessian, diagonal[:size], rows, dual_shift, ~held[:size], metric)


class ActiveSet(NamedTuple):
    """The entries of `w` that are held.

    Attributes:
        at_low: Whether a held entry is at its lower end.
        row_scales: Multiply the rows in the Newton system.
        weights: Give all residuals the same unit, and all distances too if they are divided.
        move: Newton's step on this set, if one has been taken.
        verified: False if no set was found on which all signs are right.
    """

    held: Array
    at_low: Array
    row_scales: Array
    weights: Array
    move: Array
    verified: Array

    def error(self, problem: Problem, kkt: Kkt) -> Array:
        """How far a point is from meeting the conditions of this set; NaN if it is undefined."""
        distance = finite_or_zero(_to_ends(problem, kkt, self.at_low) / self.weights)
        return max_abs(
            jnp.where(self.held, distance + 0 * kkt.residual, self.weights * kkt.residual)
        )


def has_inequalities(problem: Problem) -> bool:
    return problem.has_bounds or problem.n_ineq > 0


def ranges(problem: Problem) -> tuple[Array, Array]:
    """The lower and the upper ends of `w`."""
    least = np.repeat([-np.inf, 0.0], [problem.n_eq, problem.n_ineq]).astype(problem.dtype)
    most = np.full_like(least, np.inf)
    return join([problem.lower, jnp.asarray(least)]), join([problem.upper, jnp.asarray(most)])


class Reading(NamedTuple):
    """The active set as the point shows it.

    Attributes:
        error: That of the set, relative to the terms of the conditions.
        may_change: The entries that are not clear, of which the `undecided` ones are least so.
        barrier: The diagonal of an interior-point step for the latter.
        per_term: The inverse of each residual's terms; `per_length` is that of each entry's scale.
    """

    active: ActiveSet
    error: Array
    may_change: Array
    undecided: Array
    barrier: Array
    per_term: Array
    per_length: Array


def read(problem: Problem, kkt: Kkt) -> Reading:
    w, residual, size = kkt.w, kkt.residual, problem.size
    terms = jnp.abs(residual) + kkt.terms(jnp.abs(w))
    per_term, small = finite_or_zero(1 / terms), precision.half_digits(w)
    per_length = kkt.terms(per_term)
    weights = finite_or_zero(jnp.sqrt(per_term) / jnp.sqrt(per_length))
    row_scales = _row_scales(kkt, jnp.abs(w[:size]), terms[:size]) if problem.n_rows else w[:0]
    held = at_low = may_change = undecided = jnp.zeros_like(w, bool)
    barrier = zeros = jnp.zeros_like(w)
    if has_inequalities(problem):
        low, high = ranges(problem)
        at_low = (residual > 0) | (jnp.arange(w.size) >= size)
        at_low = jnp.where(kkt.is_pinned, w - low < high - w, at_low)
        distance = jnp.where(at_low, w - low, high - w)
        pressing = jnp.maximum(jnp.where(at_low, residual, -residual), 0.0)
        apart, pressed = distance * per_length, pressing * per_term
        least, most = jnp.minimum(apart, pressed), jnp.maximum(apart, pressed)
        is_open = (low < high) & ((low > -jnp.inf) | (high < jnp.inf)) & ~kkt.is_pinned
        undecided = (least > small) & (distance < jnp.inf) & is_open
        may_change = ((least > small) | (most < small**0.5)) & is_open
        barrier = jnp.where(undecided, pressing / distance, 0.0)
        held = (apart < pressed) | (distance <= 0) | kkt.is_pinned
    active = ActiveSet(held, at_low, row_scales, weights, zeros, jnp.asarray(True))
    error = ratio(active.error(problem, kkt), max_abs(weights * terms))
    return Reading(active, error, may_change, undecided, barrier, per_term, per_length)


def verify(problem: Problem, kkt: Kkt, reading: Reading, wanted: Array) -> ActiveSet:
    """If `wanted`, the set on which Newton's step leaves all signs right, and that step.

    Otherwise, or if there is none, the set is that of the reading.
    """
    seen, _, may_change, undecided, barrier, per_term, per_length = reading
    if not has_inequalities(problem):
        step = lambda: _newton_step(problem, kkt, seen)
        return seen._replace(move=loops.when(wanted, step, seen.move))
    (low, high), small = ranges(problem), precision.half_digits(kkt.w)

    def turn(carry: tuple[ActiveSet, Array]) -> tuple[ActiveSet, Array]:
        found, count = carry
        is_interior, held, at_low = (count == 0) & jnp.any(undecided), found.held, found.at_low
        move = _newton_step(problem, kkt, found, jnp.where(is_interior, barrier, 0.0))
        after = kkt.residual_after(move) * per_term
        # An interior-point step takes an entry that belongs at its end more than half way there.
        reached = kkt.w + jnp.where(is_interior & undecided, 2 * move, move)
        beyond = jnp.maximum(low - reached, reached - high) > small / per_length
        wrong = may_change & jnp.where(held, jnp.where(at_low, after, -after) < -small, beyond)
        at_low, verified = jnp.where(held, at_low, reached < low), ~(is_interior | jnp.any(wrong))
        found = found._replace(held=held ^ wrong, at_low=at_low, move=move, verified=verified)
        return found, count + 1

    first = seen._replace(held=seen.held & ~undecided, verified=~wanted)
    going = lambda carry: ~carry[0].verified & (carry[1] < _MOST_TURNS)
    found = loops.while_loop(going, turn, (first, jnp.zeros((), jnp.int32)))[0]
    return loops.select(found.verified & wanted, found, seen._replace(verified=found.verified))


def _to_ends(problem: Problem, kkt: Kkt, at_low: Array) -> Array:
    return jnp.where(kkt.is_pinned, 0.0, jnp.where(at_low, *ranges(problem)) - kkt.w)


def _newton_step(problem: Problem, kkt: Kkt, on: ActiveSet, barrier: Array | None = None) -> Array:
    """Newton's step, but for its parts along flat directions, which are rounding over rounding.

    With a shift `S`, the step `d = (K + S)⁻¹ F` limits those, and `d - (K + S)⁻¹ S d` cancels them.
    """
    plain, size = kkt.system(on.held, on.row_scales, barrier), problem.size
    system = regularised(plain, precision.half_digits(kkt.w))
    factors = Factors.of(problem, system).stopping_at(precision.half_digits(kkt.w))
    move, left = jnp.zeros_like(kkt.w), kkt.residual
    if has_inequalities(problem):
        move = jnp.where(on.held, _to_ends(problem, kkt, on.at_low), 0.0)
        left = kkt.residual_after(move)
    shift = jnp.pad(system.shift - plain.shift, (0, problem.n_rows))

    def add(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        part = factors.solve(jnp.where(on.held, 0.0, carry[1]))
        return carry[0] + part, -shift * part

    rhs = -join([left[:size], on.row_scales * left[size:]])
    step = loops.fori_loop(0, 1 if factors.is_iterative else 2, add, (0 * move, rhs))[0]
    return jnp.where(on.held, move, join([step[:size], -on.row_scales * step[size:]]))


def _product(hessian: Matrix, jacobian: Matrix, x: Array, y: Array) -> Array:
    """`(H x + Jᵀy, J x)`."""
    return join([hessian.mv(x) + jacobian.rmv(y), jacobian.mv(x)]) if y.size else hessian.mv(x)


def _row_scales(kkt: Kkt, sizes: Array, terms: Array) -> Array:
    """A factor for each row that makes it no larger than the curvature that it meets.

    Equilibration cannot tell a Hessian in small units from a flat one, so without the factors a
    factorisation's regularisation would swamp it.
    """
    jacobian = kkt.jacobian.magnitudes()
    norms = jacobian.mv(jnp.ones_like(sizes))
    mean = jacobian.mv(kkt.hessian.magnitudes().diagonal()) / norms / norms
    # The harmonic mean follows the flattest variable, but says nothing where `x` vanishes.
    harmonic = 1 / jacobian.mv(finite_or_zero(sizes / terms))
    scales = jnp.where((mean > 0) & (mean < harmonic), mean, harmonic)
    return jnp.where((scales > 0) & (scales < jnp.inf), scales, 1.0)
