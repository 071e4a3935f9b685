"""Mehrotra's predictor-corrector iteration with proximal steps, as functions of a `Program`.

Every finite end of the range of `w = (x, y)` has a slack and a dual, both kept positive while their
products go to zero together (Mehrotra, 1992). For a row the two change names: the slack of its
multiplier's end is the multiplier, and the dual is the row's own slack.

A proximal term makes the system quasi-definite whatever the ranks of the Hessian and the rows, and
leaves the solution alone (Friedlander and Orban, 2012). Its weight for each entry comes from the
terms of the equations that this entry enters, so no variable or row sets the scale of another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.vectors import all_finite, eps, max_abs, scatter_pattern, tiny
from jaxopt_lab.solvers.qp import certificates, newton, scaling
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.xla import loops

# The most that the barrier parameter is taken to fall in a step, and the most that a step leaves of
# the way to the boundary.
_FALL = _MARGIN = 0.01
# An entry on its way to zero falls with the barrier parameter, and soon is below this share of its
# root, which is the size of an entry whose fate is still open.
_VANISHING = 0.01
# Too wide a start costs a step for each two decades, and too narrow a one many short steps.
_WIDTH = 2.0
# The length of a step that counts as short.
_SHORT = 0.1


class Point(NamedTuple):
    """`w`, with a row of slacks and of duals for the lower ends, and another for the upper.

    An end that is absent has a slack of one and no dual.
    """

    w: Array
    slacks: Array
    duals: Array

    def moved(self, direction: "Point", length: Array) -> "Point":
        return Point(*(now + length * by for now, by in zip(self, direction, strict=True)))


class State(NamedTuple):
    """The iteration.

    Attributes:
        answer: The `w` at which the last step aimed, put on the ends that look active.
        metric: The relative units of `w`, from `scaling.metric`.
        barrier: The mean product of slack and dual.
        width: Its root at the start.
        shift: The inertia correction, as a share of the proximal weight's unit.
        length: Of the last step; zero if the factorisation failed.
        restarts: Whether the next step chooses slacks and duals anew.
        on_face: Whether it goes straight to the minimum on the face that `w` lies on.
        infeasible: Whether the last step proves that no point is feasible.
        has_ray: Whether some step has proved that no multipliers are.
    """

    point: Point
    answer: Array
    metric: Array
    barrier: Array
    width: Array
    shift: Array
    length: Array
    restarts: Array
    on_face: Array
    infeasible: Array
    has_ray: Array

    @property
    def curves_up(self) -> Array:
        """Whether the last barrier problem was convex, up to noise."""
        return (self.length > 0) & (self.shift <= precision.noise(self.shift))


class Ends(NamedTuple):
    """The ends of the range of `w`, shaped like the slacks. Absent ones have sign zero."""

    sign: Array
    place: Array

    @classmethod
    def of(cls, program: Program) -> "Ends":
        low, high = program.box()
        sides = 1 if program.upper is None and program.penalty is None else 2
        place = jnp.stack([low, high][:sides])
        present = jnp.isfinite(place) & (low != high)[None, :]
        sign = jnp.asarray([[1.0], [-1.0]][:sides], low.dtype)
        return cls(jnp.where(present, sign, 0.0), jnp.where(present, place, 0.0))

    def distances(self, w: Array) -> Array:
        return self.sign * (w[None, :] - self.place)

    def net(self, duals: Array) -> Array:
        return jnp.sum(self.sign * duals, axis=0)

    def mean_product(self, point: Point) -> Array:
        return jnp.sum(point.slacks * point.duals) / jnp.maximum(jnp.sum(jnp.abs(self.sign)), 1.0)


def init(program: Program, guess: Array | None = None) -> State:
    """Start next to the origin, or from a `guess` at `w`, whose face is tried first."""
    ends, (low, high) = Ends.of(program), program.box()
    w = jnp.clip(jnp.zeros_like(low) if guess is None else guess, low, high)
    residual = program.residual(w)
    metric = scaling.metric(program, w, residual, ends.distances(w))
    width = _width(program, w, residual, metric)
    zero, no, is_warm = jnp.zeros((), w.dtype), jnp.asarray(False), jnp.asarray(guess is not None)
    blank = Point(w, ends.sign, ends.sign)
    return State(blank, w, metric, zero, width, zero, zero, ~no, is_warm, no, no)


def step(program: Program, algebra: Algebra, state: State) -> State:
    """One factorisation, a predictor and a corrector."""
    ends, w, root = Ends.of(program), state.point.w, jnp.sqrt(state.metric)
    residual = program.residual(w)
    centred = _centre(program, ends, state, residual)
    old, barrier = loops.select(state.restarts, centred, (state.point, state.barrier))

    # Terms that vanish at the solution count with their size on the central path.
    central = jnp.sqrt(barrier)
    terms = program.terms(w) + central * root
    # A step of one length changes some residual by its terms; an entry that enters none has a long
    # one. As a diagonal, `unit` dominates the KKT matrix.
    lengths = jnp.minimum(1 / program.sums(1 / terms), jnp.abs(w) + terms / state.metric / eps(w))
    unit = terms / lengths
    weights = program.spread(precision.rounding(w) + state.shift, newton.least_dual_shift(program))
    # Rows whose terms vanish may clash by the rounding of the data, which is on the scale of the
    # start. A larger weight keeps that from driving their multipliers away.
    clash = program.spread(0.0, precision.rounding(w)) * state.width * root / terms
    weights += jnp.minimum(clash, precision.secant_step(w))
    added = weights * unit + jnp.sum(old.duals / old.slacks, axis=0)
    way, room, shrink, ok = _direction(program, algebra, old, residual, added, state.on_face)

    # The margin falls with the products, which makes the convergence superlinear.
    margin = jnp.clip(shrink, min(precision.secant_step(w), _MARGIN), _MARGIN)
    length = jnp.minimum((1 - margin) * room, 1.0)
    new = old.moved(way, length)
    ok &= all_finite(new.slacks + new.duals)
    mean, lead = ends.mean_product(new), new.duals - unit[None, :] * new.slacks
    answer = _purified(program, w + jnp.minimum(room, 1.0) * way.w, lead, jnp.sqrt(mean) / root)

    # A short step means that the solution is much further away than the products suggest; but not
    # if they have grown far already, as on a ray, or have fallen far, towards rounding.
    share = central / state.width
    is_early = (share > precision.central_step(w)) & (share * precision.secant_step(w) < 1)
    growth = jnp.where((length < _SHORT) & is_early, 1 / _SHORT, 1.0)
    of_slacks = jnp.where(lead > 0, growth, 1.0)
    new = Point(new.w, new.slacks * of_slacks, new.duals * (growth / of_slacks))
    # Where the inertia is wrong, a symmetric point would stay on the ridge that leads to a saddle.
    nudge = program.spread(_MARGIN, 0.0) * scatter_pattern(w)
    nudge = jnp.where(jnp.equal(*program.box()), 0.0, nudge) * central / root

    # A proof must hold on the scale of the start as well, or rounding in the data would pass.
    terms += state.width * root
    lengths = jnp.maximum(jnp.maximum(lengths, jnp.abs(w)), state.width / root)
    infeasible, has_ray = certificates.find(program, w, way.w, residual, terms, lengths)
    return state._replace(
        point=loops.select(ok, new, old._replace(w=w + nudge)),
        answer=jnp.where(ok, answer, state.answer),
        barrier=jnp.where(ok, jnp.maximum(mean, _FALL * barrier), barrier),
        shift=jnp.where(ok, state.shift / 3, 100 * jnp.maximum(state.shift, eps(w))),
        length=jnp.where(ok, length, 0.0),
        restarts=state.on_face,
        on_face=jnp.asarray(False),
        infeasible=ok & infeasible,
        has_ray=state.has_ray | (ok & has_ray),
    )


def _purified(program: Program, w: Array, lead: Array, undecided: Array) -> Array:
    """`w`, on the ends whose dual has the `lead`, and zero where it is far below `undecided`."""
    (low, high), side = program.box(), Ends.of(program).net(jnp.maximum(lead, 0.0))
    w = jnp.clip(jnp.where(jnp.abs(w) < _VANISHING * undecided, 0.0, w), low, high)
    return jnp.where(side > 0, low, jnp.where(side < 0, high, w))


def _direction(
    program: Program, algebra: Algebra, old: Point, residual: Array, added: Array, exact: Array
) -> tuple[Point, Array, Array, Array]:
    """Mehrotra's direction, or if `exact` Newton's, with no regard for the boundary.

    Returns:
        The direction, the step length at which it meets the boundary, the share of the products
        that is left there, and whether the system had the right inertia.
    """
    ends, (w, slacks, duals) = Ends.of(program), old
    system = newton.saddle(program, added, program.split(jnp.not_equal(*program.box()))[0])
    factor = newton.factorise(system, algebra)
    present, mean = jnp.abs(ends.sign), jnp.maximum(ends.mean_product(old), tiny(w))
    drift = ends.distances(w) - present * slacks

    def complete(dw: Array, target: Array) -> Point:
        """The step that brings the products to `target`, given that of `w`."""
        d_slacks = ends.sign * dw[None, :] + drift
        return Point(dw, d_slacks, (target - duals * d_slacks) / slacks - duals)

    # The corrector starts from the predictor, and so also refines away its proximal error.
    def improve(_: Array, carry: tuple[Point, Array, Array, Array]) -> tuple:
        way, target = carry[:2]
        left = residual + program.change(way.w) - ends.net(duals + complete(way.w, target).duals)
        way = complete(way.w + newton.solve(program, system, factor, left), target)
        rates = jnp.minimum(way.slacks / slacks, way.duals / jnp.maximum(duals, tiny(w)))
        room = jnp.where(exact, jnp.inf, 1 / max_abs(jnp.minimum(rates, 0.0)))
        length = jnp.minimum(room, 1.0)
        shrink = ends.mean_product(old.moved(way, length)) / mean
        central = present * (jnp.minimum(shrink, 1.0) ** 3 * mean)
        # The predictor's own products say little about a step that the boundary cuts short.
        target = jnp.where(exact, 0.0, central - length * way.slacks * way.duals)
        return way, target, room, shrink

    one = jnp.ones_like(mean)
    first = (old._replace(w=jnp.zeros_like(w)), jnp.zeros_like(slacks), one, one)
    way, _, room, shrink = loops.fori_loop(0, 2, improve, first)
    return way, room, shrink, factor.has_minimum


def _centre(program: Program, ends: Ends, state: State, residual: Array) -> tuple[Point, Array]:
    """Slacks and duals that differ as they do at `w`, with a product as large as its error."""
    w, root = state.point.w, jnp.sqrt(state.metric)
    error = _width(program, w, residual, state.metric)
    width = jnp.where(state.on_face, eps(w) * error, error)
    lead = (ends.distances(w) * root[None, :] - ends.sign * (residual / root)[None, :]) / 2
    larger = jnp.abs(lead) + jnp.maximum(jnp.abs(lead), width)
    slacks = jnp.where(lead > 0, larger, width**2 / larger) / root[None, :]
    duals = jnp.abs(ends.sign) * width**2 / slacks
    return Point(w, jnp.where(ends.sign != 0, slacks, 1.0), duals), error**2


def _width(program: Program, w: Array, residual: Array, metric: Array) -> Array:
    """The root of a barrier parameter that suits the largest error in the KKT conditions."""
    low, high = program.box()
    error = max_abs(jnp.sqrt(metric) * jnp.clip(residual / metric, w - high, w - low))
    return jnp.where(error > 0, _WIDTH * error, 1.0)
