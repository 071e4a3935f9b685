"""Mehrotra's predictor-corrector iteration with proximal steps, as functions of a `Program`.

Every finite end of the range of `w = (x, y)` has a gap and a reaction, both kept positive while
their products go to zero together (Mehrotra, 1992). Each step also pays a small price for its
length in `x` and in `y`, which leaves the solution alone and makes the system quasi-definite
whatever the ranks of the Hessian and the rows (Friedlander and Orban, 2012).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Multipliers
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.vectors import all_finite, eps, max_abs, scatter_pattern
from jaxopt_lab.solvers.qp import certificates, newton
from jaxopt_lab.solvers.qp.program import Program
from jaxopt_lab.solvers.qp.scaling import Scaling, Units, equilibrate

K = {"reg": 0.6, "cold": 1.0, "warm": 0.1, "tau": 0.01}


class Point(NamedTuple):
    """`w`, with a row of gaps and of reactions for the lower ends, and another for the upper."""

    w: Array
    gaps: Array
    reactions: Array


class State(NamedTuple):
    """The iteration.

    Attributes:
        error: The residuals and the mean product of gap and reaction, in natural units.
        damping: What the proximal price is multiplied by. It rises when a factorisation fails.
        curves_up: Whether the program is convex, or at least the last barrier problem was.
        status: `RUNNING`, `INFEASIBLE` or `UNBOUNDED`.
    """

    point: Point
    force: Array
    error: Array
    scaling: Scaling
    damping: Array
    convex: Array
    curves_up: Array
    status: Array


class Result(NamedTuple):
    """The answer of `solve`. Multipliers follow the convention of `Problem`."""

    x: Array
    multipliers: Multipliers
    status: Array
    error: Array
    steps: Array
    convex: Array


class Ends(NamedTuple):
    """The ends of the range of `w`, shaped like the gaps. Absent ones have sign zero."""

    sign: Array
    place: Array

    @classmethod
    def of(cls, program: Program) -> "Ends":
        low, high = program.box()
        sides = 1 if program.upper is None and program.penalty is None else 2
        place = jnp.stack([low, high][:sides])
        present = jnp.isfinite(place) & (low != high)
        sign = jnp.asarray([[1.0], [-1.0]][:sides], low.dtype)
        return cls(jnp.where(present, sign, 0.0), jnp.where(present, place, 0.0))

    def only(self, values: Array, otherwise: float = 0.0) -> Array:
        return jnp.where(self.sign != 0, values, otherwise)

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.only(values)) / jnp.maximum(jnp.sum(jnp.abs(self.sign)), 1.0)


def solve(
    program: Program,
    algebra: Algebra = DenseAlgebra(),
    *,
    tol: Array | float | None = None,
    max_steps: int = 60,
    guess: tuple[Array, Array] | None = None,
) -> Result:
    """Solve a subproblem of another method, and return the best point met.

    Args:
        program: The problem.
        algebra: That of the program's matrices.
        tol: On `State.error`. None asks for three quarters of the digits.
        max_steps: The step limit.
        guess: `x` and the rows' multipliers, for a warm start.
    """
    goal = eps(program.linear) ** 0.75 if tol is None else tol

    def going(carry: tuple[State, State, Array, Array]) -> Array:
        state, best, steps, idle = carry
        at_floor = (idle >= 3) & (best.error <= eps(best.error) ** 0.5)
        running = (state.status == Status.RUNNING) & (steps < max_steps)
        return running & (best.error > goal) & ~at_floor

    def advance(carry: tuple[State, State, Array, Array]) -> tuple[State, State, Array, Array]:
        state, best, steps, idle = carry
        state = step(program, algebra, state)
        idle = jnp.where(state.error < 0.9 * best.error, 0, idle + 1)
        return state, loops.select(state.error < best.error, state, best), steps + 1, idle

    first, zero = init(program, algebra, guess), jnp.zeros((), jnp.int32)
    last, best, steps, _ = loops.while_loop(going, advance, (first, first, zero, zero))
    status = first_status(
        (~all_finite(best.error), Status.NON_FINITE),
        ((best.error <= goal) & best.curves_up, Status.CONVERGED),
        (last.status != Status.RUNNING, last.status),
        (steps >= max_steps, Status.MAX_STEPS),
        (True, Status.STALLED),
    )
    return Result(*answer(program, best.point), status, best.error, steps, best.convex)


def answer(program: Program, point: Point) -> tuple[Array, Multipliers]:
    """The variables and the multipliers, each within its range."""
    low, high = program.box()
    w = jnp.clip(point.w, low, high)
    x, y = program.split(w)
    net = jnp.sum(Ends.of(program).sign * point.reactions, axis=0)
    if program.lower is not None and program.upper is not None:
        net = jnp.where(low == high, program.force(w), net)
    net = program.split(net)[0]
    eq, ineq = y[: program.n_eq], y[program.n_eq :]
    return x, Multipliers(eq, ineq, jnp.maximum(net, 0.0), jnp.maximum(-net, 0.0))


def init(program: Program, algebra: Algebra, guess: tuple[Array, Array] | None = None) -> State:
    """Centre the iteration around `guess`, or around a least-squares estimate of the solution."""
    scaling, (low, high) = equilibrate(program), program.box()
    convex = newton.is_convex(program, algebra, scaling.factors)
    if guess is None:
        w, width = _estimate(program, algebra, scaling), K["cold"]
    else:
        w, width = jnp.clip(jnp.concatenate(guess), low, high), K["warm"]
    # A symmetric start would stay on the ridge that leads to a saddle.
    nudge = program.spread(0.01, 0.0) * scaling.factors * scatter_pattern(w)
    w = jnp.where(convex | (low == high), w, w + nudge)
    force, units = program.force(w), scaling.units(program, w)
    miss = max_abs((w - jnp.clip(w - force / units.stiffness, low, high)) / units.length)
    point = _centre(Ends.of(program), w, force, units, jnp.maximum(width * miss, eps(w) ** 0.5))
    error = _error(program, point, force, units)
    return State(point, force, error, scaling, jnp.ones_like(error), convex, convex, first_status())


def step(program: Program, algebra: Algebra, state: State) -> State:
    """One factorisation, a predictor and a corrector."""
    ends, (w, gaps, reactions) = Ends.of(program), state.point
    units = state.scaling.units(program, w)
    price = eps(w) ** K["reg"] * state.damping * units.stiffness
    system = newton.saddle(program, price + jnp.sum(reactions / gaps, axis=0))
    factor = newton.factorise(system, algebra)
    drift = ends.only(ends.sign * (w - ends.place) - gaps)

    def load(target: Array | float) -> Array:
        return state.force - jnp.sum(ends.sign * (target - reactions * drift) / gaps, axis=0)

    def complete(dw: Array, target: Array | float) -> Point:
        d_gaps = ends.sign * dw + drift
        return Point(dw, d_gaps, ends.only((target - reactions * d_gaps) / gaps - reactions))

    predictor = complete(newton.respond(program, system, factor, load(0.0)), 0.0)
    reach = jnp.minimum(1.0, _room(state.point, predictor))
    ahead = _move(state.point, predictor, reach)
    product = ends.mean(gaps * reactions)
    shrink = jnp.where(product > 0, ends.mean(ahead.gaps * ahead.reactions) / product, 0.0)
    centring = jnp.clip(shrink, 0.0, 1.0) ** 3
    target = centring * product - predictor.gaps * predictor.reactions
    goal = 1e-3 * jnp.minimum(state.error, 1e-3)
    dw = newton.respond_accurately(program, system, factor, load(target), units, goal)
    corrector = complete(dw, target)
    margin = jnp.clip(shrink, eps(w) ** 0.25, K["tau"])
    length = jnp.minimum(1.0, (1 - margin) * _room(state.point, corrector))
    point = _move(state.point, corrector, length)

    ok = factor.has_minimum & all_finite(*point)
    point = loops.select(ok, point, state.point)
    force = program.force(point.w)
    error = _error(program, point, force, units)
    ray = certificates.recession(program, jnp.where(ok, dw, 0.0))
    status = first_status(
        (certificates.proves_infeasible(program, w, ray, units), Status.INFEASIBLE),
        (certificates.proves_unbounded(program, ray, state.scaling.factors), Status.UNBOUNDED),
    )
    return state._replace(
        point=point,
        force=force,
        error=error,
        damping=jnp.where(ok, jnp.maximum(state.damping / 3, 1.0), 100 * state.damping),
        curves_up=state.convex | (ok & (state.damping == 1)),
        status=status,
    )


def _estimate(program: Program, algebra: Algebra, scaling: Scaling) -> Array:
    """A step from the origin with soft rows, which asks nothing of inequalities that hold."""
    low, high = program.box()
    w = jnp.clip(jnp.zeros_like(low), low, high)
    force, units = program.force(w), scaling.units(program, w)
    force = jnp.where((program.spread(0.0, 1.0) > 0) & (low == 0), jnp.minimum(force, 0.0), force)
    system = newton.saddle(program, units.stiffness)
    dw = newton.respond(program, system, newton.factorise(system, algebra), force)
    return jnp.where(all_finite(dw), w + dw, w)


def _centre(ends: Ends, w: Array, force: Array, units: Units, width: Array) -> Point:
    """Gaps and reactions with the product `width²`, whose differences are those found at `w`."""
    lead = ends.sign * ((w - ends.place) / units.length - force / units.force) / 2
    larger = jnp.abs(lead) + jnp.hypot(lead, width)
    smaller = width**2 / larger
    gaps = units.length * jnp.where(lead > 0, larger, smaller)
    reactions = units.force * jnp.where(lead > 0, smaller, larger)
    return Point(w, ends.only(gaps, 1.0), ends.only(reactions))


def _room(point: Point, change: Point) -> Array:
    """The step length at which the first gap or reaction reaches zero."""
    rates = jnp.minimum(
        change.gaps / point.gaps,
        change.reactions / jnp.where(point.reactions > 0, point.reactions, 1.0),
    )
    return 1 / jnp.maximum(-jnp.min(rates), 0.1)


def _move(point: Point, change: Point, length: Array) -> Point:
    return Point(*(now + length * by for now, by in zip(point, change, strict=True)))


def _error(program: Program, point: Point, force: Array, units: Units) -> Array:
    ends, (w, gaps, reactions) = Ends.of(program), point
    unbalanced = force - jnp.sum(ends.sign * reactions, axis=0)
    unbalanced = jnp.where(jnp.equal(*program.box()), 0.0, unbalanced) / units.force
    drift = ends.only(ends.sign * (w - ends.place) - gaps) / jnp.maximum(units.length, gaps)
    residual = jnp.maximum(max_abs(unbalanced), max_abs(drift))
    return jnp.maximum(residual, ends.mean(gaps * reactions) / units.energy)
