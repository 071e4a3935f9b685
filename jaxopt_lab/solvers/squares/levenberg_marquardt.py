"""Levenberg-Marquardt as a scaled trust region (Moré, 1978), and Gauss-Newton.

Each step minimises `|r + J p|` with `|D p| <= radius`, where D holds the lengths of J's columns.
The singular values of `J D⁻¹` give the step for any radius and any rank.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.optimality import Errors, Scale
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.svd import reciprocal
from jaxopt_lab.linalg.vectors import all_finite, dot, eps, norm, vecmat
from jaxopt_lab.parts.exact_step import minimise_in_ball
from jaxopt_lab.solvers.squares import precision
from jaxopt_lab.solvers.squares.model import (
    Model,
    count_residuals,
    examine,
    is_dense,
    promise,
    resolution,
)


class State(NamedTuple):
    iterate: Iterate
    model: Model
    radius: Array


@dataclass(frozen=True)
class LevenbergMarquardt(Solver):
    """The default for `least_squares`, `root` and `fit`. It takes bounds.

    Each step minimises `|r + J p|` within `|D p| <= radius`, through the singular values of the
    scaled Jacobian and never the normal equations, so J may have any shape and rank. `tol` bounds
    the Gauss-Newton step that is left, relative to each variable.

    Reference: Moré, The Levenberg-Marquardt algorithm: implementation and theory, 1978.
    """

    takes_bounds: ClassVar[bool] = True
    # The objective stops changing long before the variables do, so `step` judges stalls itself.
    patience: ClassVar[int | None] = None

    def check(self, problem: Problem) -> None:
        if problem.residual is None:
            raise ValueError(
                f"solver={type(self).__name__}() needs the residuals, not their sum of squares. "
                "Call jl.least_squares with a function that returns them, or leave solver out."
            )

    def dense_entries(self, problem: Problem) -> int:
        return 5 * problem.size * count_residuals(problem) if is_dense(problem) else 0

    def init(self, problem: Problem, start: Start) -> State:
        model = examine(problem, start.x)
        # The first step may change x by its own size. A start at zero says nothing about sizes.
        size = norm(model.scale * start.x)
        radius = jnp.where(size > 0, jnp.maximum(size, model.length / 1000), 100 * model.length)
        return State(_report(problem, model, 1), model, radius)

    def step(self, problem: Problem, state: State) -> State:
        old = state.model
        wanted = self.propose(old, state.radius)
        x = _into_box(problem, old, wanted)
        trial = examine(problem, x, old)
        ratio = _gain_ratio(problem, old, trial)
        accepted = ratio > 1e-4
        model = loops.select(accepted, trial, old)

        shrinking = norm(model.scale * model.newton) < norm(model.scale * old.newton)
        spent = jnp.all(jnp.abs(wanted) <= eps(x) * resolution(old.x, old.peak)) & ~accepted
        stalled = spent | (~shrinking & precision.within_rounding(problem, model))
        iterate = _report(problem, model, state.iterate.evaluations + 1)
        return State(
            iterate._replace(status=first_status((stalled, Status.STALLED))),
            model,
            self.resize(state.radius, norm(old.scale * wanted), ratio),
        )

    def propose(self, model: Model, radius: Array) -> Array:
        """The step for this radius."""
        values, directions, projected = model.spectrum
        turned = minimise_in_ball(values**2, values * projected, radius * reciprocal(model.length))
        return vecmat(turned, directions) * (model.length * reciprocal(model.scale))

    def resize(self, radius: Array, length: Array, ratio: Array) -> Array:
        """The next radius, after a step of this length and gain ratio."""
        growth = jnp.where(jnp.abs(ratio - 1) < 1e-3, 10.0, 2.0)
        grown = jnp.where(ratio > 0.75, jnp.maximum(radius, growth * length), radius)
        return jnp.where(ratio > 0.25, grown, length / jnp.where(ratio > 0, 2, 4))

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        zero = jnp.zeros((), problem.dtype)
        return Errors(precision.relative_error(problem, state.model), zero, zero)

    def at_rounding_floor(self, problem: Problem, state: State, scale: Scale) -> Array:
        return precision.at_floor(problem, state.model)


@dataclass(frozen=True)
class GaussNewton(LevenbergMarquardt):
    """Full steps `p = -J⁺r`, halved until the residual falls. For `root` it is Newton-Raphson.

    It solves a linear problem in one step, and is less dependable than `LevenbergMarquardt` where
    the Jacobian is nearly singular.
    """

    def init(self, problem: Problem, start: Start) -> State:
        return super().init(problem, start)._replace(radius=jnp.full((), jnp.inf, problem.dtype))

    def propose(self, model: Model, radius: Array) -> Array:
        length = norm(model.scale * model.newton)
        return model.newton * jnp.where(length > radius, radius * reciprocal(length), 1.0)

    def resize(self, radius: Array, length: Array, ratio: Array) -> Array:
        return jnp.where(ratio > 1e-4, jnp.inf, length / 2)


def _report(problem: Problem, model: Model, evaluations: Array | int) -> Iterate:
    fun = dot(model.residual, model.residual) / 2
    return problem.report(model.x, fun, model.slope * model.length, evaluations)


def _into_box(problem: Problem, model: Model, step: Array) -> Array:
    """The better of the step's projection on the box and its part up to the first bound."""
    x = model.x
    if not problem.has_bounds:
        return x + step
    room = jnp.where(step < 0, x - problem.lower, problem.upper - x)
    crossing = (room > 0) & (room < jnp.abs(step))
    share = jnp.min(jnp.where(crossing, room, 1.0) / jnp.where(crossing, jnp.abs(step), 1.0))
    # A little further, so that the variable lands on its bound and not next to it.
    projected, cut = problem.clip(x + step), problem.clip(x + share * (1 + 4 * eps(x)) * step)
    better = promise(problem, model, cut - x) > promise(problem, model, projected - x)
    return jnp.where(better, cut, projected)


def _gain_ratio(problem: Problem, old: Model, new: Model) -> Array:
    """The decrease found, over the decrease promised; negative if the trial is not finite.

    Values of the objective resolve only half the digits of x. Once the decrease sinks towards
    their noise, the trapezoid rule on the gradients measures it instead, down to the last digit.
    """
    step, inverse = new.x - old.x, reciprocal(old.length)
    promised, shrink = promise(problem, old, step), new.length * inverse
    by_values = 1 - shrink**2
    by_slopes = -dot(old.slope + new.slope * shrink, step * inverse)
    noise = eps(step) ** 0.5 + 10 * eps(step) * norm(old.terms) * inverse
    faint = jnp.maximum(promised, jnp.abs(by_values)) <= noise
    ratio = jnp.where(faint, by_slopes, by_values) * reciprocal(promised)
    return jnp.where(all_finite(ratio, new.slope, new.norms, new.x), ratio, -1.0)
