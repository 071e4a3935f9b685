"""The point at which a minimum is linearised: one Newton step on from the solver's answer.

The eigenvalues of a symmetry are as large as the gradient that a solver has left, and could not be
told from real curvature. The step takes that gradient from `tol` down to rounding. It is left
out if the matrix is so far from singular that it would change nothing.

The same trial moves each variable on which no derivative depends. If its slope stays zero it is
unused. Otherwise the minimum is of higher order, and no linear system gives its derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.matrix_free import Operator
from jaxopt_lab.linalg.vectors import join
from jaxopt_lab.sensitivity.active_set import ActiveSet, Kkt, ranges, read, verify
from jaxopt_lab.sensitivity.barrier_terms import BarrierTerms
from jaxopt_lab.sensitivity.factorisation import factorise
from jaxopt_lab.sensitivity.linear import Factors
from jaxopt_lab.xla import loops


class Polished(NamedTuple):
    """The point `w`, with its active set.

    Attributes:
        is_flat: The entries on which no derivative depends. They are held where they are.
        is_pinned: As in `Kkt`.
        factors: None if the Hessian is an operator, which a loop cannot carry.
    """

    w: Array
    active: ActiveSet
    is_flat: Array
    is_pinned: Array
    is_higher_order: Array
    factors: Factors | None


class _Visit(NamedTuple):
    """`is_reduced` says that dependent constraints have been released, which moves multipliers."""

    found: Polished
    following: Array
    error: Array
    turns: Array
    is_reduced: Array
    is_going: Array


def displaced(problem: Problem, x: Array, chosen: Array) -> Array:
    """`x` with the `chosen` entries moved by half their digits."""
    sizes = precision.secant_step(x) * jnp.where(x == 0, 1.0, jnp.abs(x))
    return jnp.where(chosen, problem.beside(x, sizes), x)


def _stepped(problem: Problem, given: Array, active: ActiveSet) -> Array:
    return jnp.clip(given + active.move, *ranges(problem))


def polish(
    problem: Problem, given: Array, ok: Array, is_solution: Array, terms: BarrierTerms | None
) -> Polished:
    """Only a solution is polished. On the central path, `terms` take the place of an active set.

    The given point, the trial and any later points are turns of one loop, with one Hessian.
    """
    size, diagonal = problem.size, None if terms is None else terms.diagonal()
    is_exact = jnp.asarray(True) if terms is None else ~terms.is_on
    is_solution, is_variable = is_solution & is_exact, jnp.arange(given.size) < size

    def first_sight(kkt: Kkt, active: ActiveSet) -> Polished:
        is_free = ~active.held
        is_flat = is_exact & is_variable & is_free & (kkt.terms(is_free.astype(given.dtype)) == 0)
        held = active.held if terms is None else terms.relax(active.held)
        active, no = active._replace(held=held | is_flat), jnp.asarray(False)
        return Polished(given, active, is_flat, kkt.is_pinned, no, None)

    def factorised(
        kkt: Kkt, found: Polished, wanted: Array, may_release: Array
    ) -> tuple[Polished, Array | float]:
        if isinstance(kkt.hessian, Operator):
            return found, jnp.inf
        kkt = kkt._replace(is_pinned=found.is_pinned | found.is_flat)
        basis, factors, gain = factorise(problem, kkt, found.active, diagonal, wanted, may_release)
        active = found.active._replace(held=basis.held)
        return found._replace(w=basis.w, active=active, factors=factors), gain

    def visit(last: _Visit) -> _Visit:
        w, is_first = last.following, last.turns == 0
        kkt, is_trial = Kkt.at(problem, w), (last.turns == 1) & ~last.is_reduced
        reading = read(problem, kkt)
        seen = first_sight(kkt, reading.active)
        found = loops.select(is_first, seen, last.found._replace(w=w, factors=None))

        # The trial stands if it is closer, once its flat variables are back in place.
        has_slope = is_trial & is_solution & jnp.any(found.is_flat & (kkt.residual != 0))
        found = found._replace(is_higher_order=found.is_higher_order | has_slope)
        error = found.active.error(problem, kkt._replace(is_pinned=found.is_pinned | found.is_flat))
        kept = jnp.where(error < last.error, _stepped(problem, given, found.active), given)
        is_back = is_trial & is_solution & jnp.any(kept != w)

        # Factorise, unless another point is sure to follow.
        is_unclear = is_first & ok & is_exact & jnp.any(reading.may_change)
        is_rough = is_first & is_solution & (reading.error > precision.rounding(w))
        is_tried = is_unclear | (is_first & is_solution & jnp.any(found.is_flat))
        may_release = is_solution & ~is_rough & ~last.is_reduced
        found, gain = factorised(kkt, found, ~(is_back | is_tried), may_release)
        is_reduced = may_release & jnp.any(found.w != w) & (not problem.has_affine_rows)

        # At the given point, the factors say whether its error can affect the derivative.
        effect = gain * jnp.maximum(reading.error, precision.noise(w))
        is_tried |= is_rough & ~(effect <= precision.mismatch(w))
        active = verify(problem, kkt, reading, is_tried)
        active = active._replace(held=active.held | found.is_flat)
        found = found._replace(active=loops.select(is_tried, active, found.active))
        trial = _stepped(problem, given, active)
        trial = join([displaced(problem, trial[:size], found.is_flat[:size]), trial[size:]])
        following = jnp.where(is_tried & is_solution, trial, jnp.where(is_back, kept, found.w))
        is_going = is_tried | is_back | is_reduced
        return _Visit(found, following, error, last.turns + 1, is_reduced, is_going)

    def blank() -> Polished:
        kkt = Kkt.at(problem, given)
        return factorised(kkt, first_sight(kkt, read(problem, kkt).active), ok, ok)[0]

    zero, count, no = jnp.zeros((), given.dtype), jnp.zeros((), jnp.int32), jnp.asarray(False)
    start = _Visit(loops.placeholder(blank), given, zero, count, no, ~no)
    return loops.while_loop(lambda last: last.is_going, visit, start).found
