"""The primal active-set method: walk from face to face of the feasible polyhedron.

A working set of independent constraints is held with equality. Each step goes downhill on their
face until another constraint blocks the way and joins them. At a face's minimum, a constraint
whose multiplier has the wrong sign leaves. While some constraints are violated, the sum of the
violations stands in for the objective (Fletcher, "Practical Methods of Optimization", sections
10.3 and 10.4). On a linear program it is the simplex method with steepest edges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg.vectors import dot, extent, matvec, max_abs, scatter_pattern, vecmat
from jaxopt_lab.solvers.qp.basis import Basis, build, least_pivot
from jaxopt_lab.solvers.qp.faces import Descent, Polyhedral, descend
from jaxopt_lab.solvers.qp.problem import QuadraticSolver
from jaxopt_lab.xla import loops

# Rounding errors gather in the updated basis, so it is built anew this often.
_FRESH_STEPS = 64
# After this many steps on the spot, choices are shuffled, which breaks a cycle.
_DEGENERATE_STEPS = 12
_MOST_REFINEMENTS = 4


class State(NamedTuple):
    """The walk.

    Attributes:
        sides: 1 for a constraint held at its lower end, -1 at its upper end, else 0.
        doubt: The relative error that counts as rounding. It rises if rounding proves larger.
        at_minimum: Whether the last step reached the minimum of its face.
        still_steps: How many steps in a row have not moved `u`.
        refinements: How many steps in a row have found nothing left to do.
        probed: Whether the constraints with zero multipliers have been let go at this point.
        seen_feasible: Whether some point has been feasible to within rounding, whatever `doubt`.
    """

    iterate: Iterate
    program: Polyhedral
    u: Array
    basis: Basis
    sides: Array
    doubt: Array
    convex: Array
    at_minimum: Array
    still_steps: Array
    refinements: Array
    probed: Array
    seen_feasible: Array


class Block(NamedTuple):
    """How far a step can go, and the constraint and side that it meets there, if `exists`."""

    length: Array
    constraint: Array
    side: Array
    exists: Array


@dataclass(frozen=True)
class ActiveSet(QuadraticSolver):
    """The primal active-set method, for small dense programs that are solved again and again.

    A step adds or drops a constraint, so a cold start takes many, and a warm start whose active
    set is still right takes one. The answer lies exactly on its active constraints. If `P` is
    indefinite it follows negative curvature to a local minimum.

    Reference:
        Fletcher, "Practical Methods of Optimization", 1987, chapter 10.
    """

    def default_max_steps(self, problem: Problem) -> int:
        return 100 + 10 * (problem.size + problem.n_rows)

    def init(self, problem: Problem, start: Start) -> State:
        program = Polyhedral.of(problem)
        u, sides = start.x / program.columns, jnp.zeros_like(program.low)
        if start.multipliers is not None:
            sides = _pressed(program, start)
        basis, sides = _working_set(program, sides)
        u = program.onto(basis, sides, u)
        convex = program.is_convex()
        iterate = program.report(problem, basis, sides, u, jnp.asarray(1))._replace(settled=convex)
        doubt = jnp.full((), 4 * precision.rounding(u), u.dtype)
        no, zero = jnp.asarray(False), jnp.int32(0)
        return State(iterate, program, u, basis, sides, doubt, convex, no, zero, zero, no, no)

    def step(self, problem: Problem, state: State) -> State:
        program, u, basis, sides = state.program, state.u, state.basis, state.sides
        missed = jnp.where(sides == 0, program.missed(u, state.doubt), 0.0)
        feasible = jnp.all(missed == 0)
        gradient = jnp.where(feasible, program.gradient(u), -vecmat(missed, program.normals))
        terms = jnp.where(feasible, program.gradient_terms(u), jnp.sum(jnp.abs(missed)))
        noise = state.doubt * terms

        level = (state.at_minimum & feasible) | (
            max_abs(matvec(basis.null_space, gradient)) <= noise
        )
        gains = _gains(state, gradient)
        leaving = jnp.argmax(jnp.where(gains > noise, gains * _shuffle(state), 0.0))
        leaves = level & (gains[leaving] > noise)
        basis = loops.select(leaves, basis.release(leaving), basis)
        sides = jnp.where(leaves & _only(leaving, sides), 0.0, sides)

        way = descend(jnp.where(feasible, program.hessian, 0.0), gradient, basis, noise)
        way = _downhill(state, way, gradient, noise)
        block = _first_block(state, sides, missed, way, dot(gradient, way.direction))
        basis = loops.select(block.exists, basis.hold(program.normals, block.constraint), basis)
        sides = jnp.where(block.exists & _only(block.constraint, sides), block.side, sides)
        endless = way.is_ray & ~block.exists
        u = program.onto(basis, sides, u + jnp.where(endless, 0.0, block.length) * way.direction)

        # A verdict needs evidence well clear of rounding; anything less was rounding after all.
        done = level & ~leaves & ~way.is_ray
        clear = precision.half_digits(u)
        falls = dot(gradient, way.direction) < -clear * terms * max_abs(way.direction)
        unbounded = endless & feasible & (falls | way.curves_down)
        infeasible = done & jnp.any(missed * program.missed(u, clear) != 0)
        doubt = jnp.where(endless | (done & ~feasible), 4 * state.doubt, state.doubt)

        # A constraint with no multiplier may hide a way down along negative curvature.
        still = max_abs(u - state.u) <= state.doubt * extent(u)
        probes = done & feasible & ~state.convex & ~state.probed
        sides = jnp.where(probes & (gains >= -noise), 0.0, sides)
        count = state.iterate.evaluations + 1
        stale = done | (count % _FRESH_STEPS == 0)
        basis, sides = loops.when(stale, lambda: _working_set(program, sides), (basis, sides))

        finished = done & feasible & ~probes
        refinements = jnp.where(finished, state.refinements + 1, 0)
        seen_feasible = state.seen_feasible | program.is_feasible(state.u) | program.is_feasible(u)
        status = first_status(
            (infeasible, Status.INFEASIBLE),
            (unbounded & seen_feasible, Status.UNBOUNDED),
            (unbounded | (refinements >= _MOST_REFINEMENTS), Status.STALLED),
        )
        iterate = program.report(problem, basis, sides, u, count)
        return state._replace(
            iterate=iterate._replace(status=status, settled=state.convex | finished),
            u=u,
            basis=basis,
            sides=sides,
            doubt=doubt,
            at_minimum=feasible & ~way.is_ray & ~block.exists,
            still_steps=jnp.where(still, state.still_steps + 1, 0),
            refinements=refinements,
            probed=probes | (state.probed & (still | ~way.is_ray)),
            seen_feasible=seen_feasible,
        )


def _pressed(program: Polyhedral, start: Start) -> Array:
    """The sides of the constraints that an earlier solution pressed against."""
    old = start.multipliers
    assert old is not None
    duals = jnp.concatenate([old.rows, old.lower - old.upper]) * program.norms
    # An interior point leaves a small multiplier on every constraint.
    pressed = jnp.abs(duals) > precision.central_step(duals) * max_abs(duals)
    exists = jnp.isfinite(jnp.where(duals > 0, program.low, program.high))
    return jnp.where(pressed & exists, jnp.sign(duals), 0.0)


def _working_set(program: Polyhedral, sides: Array) -> tuple[Basis, Array]:
    """Hold the equalities, and then those constraints in `sides` that are independent."""
    is_equality = program.low == program.high
    sides = jnp.where(is_equality, 1.0, sides)
    basis = build(program.normals, jnp.abs(sides) + is_equality.astype(sides.dtype))
    return basis, sides * basis.by_constraint(jnp.ones_like(program.linear), sides.size)


def _gains(state: State, gradient: Array) -> Array:
    """How fast the objective falls along the edge that leaves each held inequality."""
    program, basis, sides = state.program, state.basis, state.sides
    edges = basis.by_constraint(jnp.linalg.norm(basis.directions, axis=1), sides.size)
    gains = -sides * basis.multipliers(program.normals, gradient) / edges
    return jnp.where((sides != 0) & (program.low < program.high), gains, -jnp.inf)


def _downhill(state: State, way: Descent, gradient: Array, noise: Array) -> Descent:
    """Turn a ray of negative curvature downhill, or if it is level, away from what `u` touches."""
    program, slope = state.program, dot(gradient, way.direction)
    inward = dot(program.missed(state.u, -state.doubt), matvec(program.normals, way.direction))
    backward = way.curves_down & jnp.where(jnp.abs(slope) > noise, slope > 0, inward < 0)
    return way._replace(direction=jnp.where(backward, -way.direction, way.direction))


def _first_block(state: State, sides: Array, missed: Array, way: Descent, slope: Array) -> Block:
    """Harris's ratio test: of the constraints met within rounding, the one met most squarely."""
    program = state.program
    values, rates = matvec(program.normals, state.u), matvec(program.normals, way.direction)
    speeds = jnp.abs(rates)
    moving = (sides == 0) & (speeds > least_pivot(rates) * jnp.linalg.norm(way.direction))
    time_to = lambda side: (jnp.where(side > 0, program.low, program.high) - values) / rates

    # Violated constraints may be passed for as long as the sum of the violations still falls.
    mending = moving & (missed * rates > 0)
    order = jnp.argsort(jnp.where(mending, time_to(missed), jnp.inf))
    slowing = jnp.cumsum(jnp.where(mending, speeds, 0.0)[order])
    last = order[jnp.argmax(slowing >= jnp.minimum(-slope, jnp.max(slowing)))]
    met = jnp.where(mending & _only(last, sides), missed, -jnp.sign(rates))

    times = jnp.where(moving & (missed * rates >= 0), time_to(met), jnp.inf)
    leeway = jnp.where(moving, state.doubt / 2 * extent(state.u) / speeds, 0.0)
    latest = jnp.maximum(jnp.min(times + leeway), 0.0)
    index = jnp.argmax(jnp.where(times <= latest, speeds * _shuffle(state), -1.0))
    exists = times[index] < jnp.where(way.is_ray, jnp.inf, 1.0)
    return Block(jnp.where(exists, jnp.maximum(times[index], 0.0), 1.0), index, met[index], exists)


def _shuffle(state: State) -> Array:
    """Weights for a choice among the constraints: all one, unless the walk may be cycling."""
    weights = scatter_pattern(state.sides, state.iterate.evaluations) ** 6
    return jnp.where(state.still_steps > _DEGENERATE_STEPS, weights, 1.0)


def _only(index: Array, like: Array) -> Array:
    return jnp.arange(like.size) == index
