"""Newton's method on the faces of a box, for functions whose curvature may jump.

The step minimises the quadratic model in a ball, and holds each variable that it takes to a
bound, as in Lin and Moré (1999). A line search for the weak Wolfe conditions then follows it, so
that a step which meets the wall of a penalty ends inside the wall, where the next Hessian sees it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Curvature, Iterate, Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, as_array
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    eps,
    matvec,
    max_abs,
    norm,
    vecmat,
)
from jaxopt_lab.parts.exact_step import minimise_in_ball
from jaxopt_lab.parts.radius import next_radius
from jaxopt_lab.solvers.penalty.scaling import lengths
from jaxopt_lab.xla import loops

_MOST_TRIALS = 50


class State(NamedTuple):
    iterate: Iterate
    radius: Array


class Model(NamedTuple):
    """A quadratic in the scaled step, which must lie between `low` and `high`."""

    gradient: Array
    hessian: Array
    low: Array
    high: Array

    def value(self, step: Array) -> Array:
        return dot(step, self.gradient + matvec(self.hessian, step) / 2)


@dataclass(frozen=True)
class ProjectedNewton(Solver):
    """The default inner solver of the penalty methods, for dense problems with bounds."""

    takes_bounds: ClassVar[bool] = True

    @property
    def derivative_order(self) -> int:
        return 2

    def algebra(self, problem: Problem) -> DenseAlgebra:
        return DenseAlgebra()

    def dense_entries(self, problem: Problem) -> int:
        return 6 * problem.size**2

    def default_max_steps(self, problem: Problem) -> int:
        return 300

    def init(self, problem: Problem, start: Start) -> State:
        iterate = problem.report(start.x, *problem.value_and_gradient(start.x), 1)
        unknown = Curvature(*[jnp.zeros_like(start.x)] * 2)
        return State(
            iterate._replace(settled=jnp.asarray(False), curvature=unknown),
            jnp.ones_like(iterate.fun),
        )

    def step(self, problem: Problem, state: State) -> State:
        old = state.iterate
        scale = lengths(problem, old.x)
        matrix = problem.hessian(old.x).finite_part()
        hessian = scale[:, None] * as_array(matrix) * scale[None, :]
        model = Model(
            scale * old.gradient,
            hessian,
            (problem.lower - old.x) / scale,
            (problem.upper - old.x) / scale,
        )
        step, convex = _descend_faces(model, state.radius)
        end = jnp.where(step <= model.low, problem.lower, old.x + scale * step)
        end = jnp.where(step >= model.high, problem.upper, end)
        # Terms that cancel leave more rounding in the value than its own size suggests.
        terms = jnp.abs(old.fun) + dot(jnp.abs(old.x / scale), max_abs(model.hessian, axis=1))
        new, share, met_nan = _search(problem, old, end, 10 * eps(end) * terms)

        length = norm(step)
        kept = jnp.where(share == 1, (new.fun - old.fun) / model.value(step), 0.0)
        radius = next_radius(state.radius, length, jnp.where(share == 1, jnp.fmax(kept, 0.5), 0.0))
        # A small ball would turn the step towards the gradient, and so into the same NaN.
        radius = jnp.where(met_nan, 3 * state.radius, radius)
        fell = old.fun - new.fun > 10 * eps(end) * jnp.abs(old.fun)
        iterate = new._replace(
            settled=(convex | ~fell) & (share * length <= 1e-2),
            curvature=Curvature.of(matrix, new.x),
        )
        return State(iterate, jnp.clip(radius, eps(end), 1e3))


def _descend_faces(model: Model, radius: Array) -> tuple[Array, Array]:
    """A step that lowers the model, and whether the model is convex in the free variables."""

    def on_face(carry: tuple) -> tuple:
        step, free, convex, _ = carry
        values, vectors = dense.eigh(jnp.where(free[:, None] & free[None, :], model.hessian, 0.0))
        # Curvature within rounding of zero must not pass for a way down.
        flat = 10 * eps(values) * max_abs(values)
        convex &= jnp.min(values) >= -100 * flat
        values = jnp.where(values < -100 * flat, values, jnp.maximum(values, flat / 10))
        gradient = jnp.where(free, model.gradient + matvec(model.hessian, step), 0.0)
        move = matvec(vectors, minimise_in_ball(values, vecmat(gradient, vectors), radius))
        move = jnp.where(free, move, 0.0)

        wall = jnp.where(move < 0, model.low, model.high)
        room = jnp.where(move != 0, (wall - step) / move, jnp.inf)
        reach = jnp.min(room, initial=1.0)
        best = jnp.where(room <= reach, wall, step + reach * move)
        held = room <= reach
        # Projecting meets many bounds at once. From a saddle on a bound, the way may be backwards.
        for sign in (1, -1):
            unclipped = step + sign * move
            projected = jnp.clip(unclipped, model.low, model.high)
            better = (reach < 1) & (model.value(projected) < model.value(best))
            best, held = loops.select(better, (projected, projected != unclipped), (best, held))
        return best, free & ~held, convex, jnp.any(free & held)

    gradient, yes = model.gradient, jnp.asarray(True)
    binding = ((model.low >= 0) & (gradient > 0)) | ((model.high <= 0) & (gradient < 0))
    start = (jnp.zeros_like(gradient), ~binding & (model.low < model.high), yes, yes)
    step, _, convex, _ = loops.while_loop(lambda carry: carry[3], on_face, start)
    return step, convex


def _search(
    problem: Problem, old: Iterate, end: Array, noise: Array
) -> tuple[Iterate, Array, Array]:
    """Bisect the way to `end` for a point that is lower and where the slope has eased.

    Returns that point, its share of the way, and whether the function was NaN on the way.
    """
    direction = end - old.x
    slope = jnp.minimum(dot(old.gradient, direction), 0.0)

    def attempt(carry: tuple) -> tuple:
        best, low, high, share, tries, met_nan = carry
        x = problem.clip(jnp.where(share == 1, end, old.x + share * direction))
        fun, gradient = problem.value_and_gradient(x)
        new_slope = dot(gradient, direction)
        # Where rounding hides the values, a slope that has not turned too far shows a decrease.
        hidden = (fun <= old.fun + noise) & (new_slope <= -0.8 * slope)
        lower = ((fun <= old.fun + 1e-4 * share * slope) | hidden) & all_finite(fun, gradient)
        done = lower & ((share == 1) | (new_slope >= 0.9 * slope))
        best = loops.select(lower, (x, fun, gradient), best)
        low, high = jnp.where(lower, share, low), jnp.where(lower, high, share)
        # An empty bracket ends the search. So does a narrow one, which holds a jump.
        high = jnp.where(done | (high - low <= precision.half_digits(x) * low), low, high)
        # Nor is there any use in creeping up to where the function ends.
        high = jnp.where(lower & met_nan, low, high)
        share = low + (high - low) * jnp.where(low > 0, 0.5, 0.3)
        return best, low, high, share, tries + 1, met_nan | jnp.isnan(fun)

    one, none = jnp.ones_like(old.fun), jnp.zeros_like(old.evaluations)
    start = ((old.x, old.fun, old.gradient), 0 * one, one, one, none, jnp.asarray(False))
    going = lambda carry: (carry[1] < carry[2]) & (carry[4] < _MOST_TRIALS)
    best, share, _, _, tries, met_nan = loops.while_loop(going, attempt, start)
    return problem.report(*best, old.evaluations + tries), share, met_nan
