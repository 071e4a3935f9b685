"""The conditions of a minimum with a non-smooth term: a fixed point of the proximal step."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.krylov import Linear, minres, transposed
from jaxopt_lab.linalg.vectors import norm
from jaxopt_lab.sensitivity import linear
from jaxopt_lab.sensitivity.gates import Change, zero_unless
from jaxopt_lab.sensitivity.linear import Tolerances
from jaxopt_lab.sensitivity.rule import Conditions, Point
from jaxopt_lab.solvers.proximal.composite import metric, prox_of, term_of


@dataclass(frozen=True)
class Proximal(Conditions):
    def tangent(self, change: Change, point: Point, status: Array, operand: Any) -> Point:
        problem, x = change.tree, point.x
        if problem.derivative_order() < 2:
            raise ValueError(
                "Differentiating a solve with prox needs second derivatives of fun and of the "
                "proximal map, which JAX cannot take. Make their derivative rules differentiable."
            )
        slope, hessian = jax.linearize(jax.grad(problem.value), x)
        # Any steps do for a convex term. Short ones also keep the fixed point of one that is not.
        steps = 0.25 / metric(problem, x, slope, jnp.ones_like(x), change.ok)
        keep = jax.linearize(lambda v: _into_box(problem, v, steps), x - steps * slope)[1]
        moved = change.of(lambda p: _into_box(p, x - steps * jax.grad(p.value)(x), steps))
        tolerances = Tolerances.at(problem, x, jnp.sqrt(steps))
        dx = _solve(keep, hessian, steps, moved, tolerances)

        def totals(problem: Problem, x: Array) -> tuple[Array, Array]:
            total = lambda x: problem.value(x) + term_of(problem, x)
            return jax.value_and_grad(total)(x) if problem.has_bounds else (total(x), x)

        through = jax.jvp(functools.partial(totals, problem), (x,), (dx,))[1]
        d_fun, d_slope = map(jnp.add, change.of(lambda p: totals(p, x)), through)
        old = point.multipliers
        lower, upper = zero_unless(old.lower > 0, d_slope), zero_unless(old.upper > 0, -d_slope)
        return Point(dx, d_fun, old._replace(lower=lower, upper=upper))


def _into_box(problem: Problem, v: Array, steps: Array) -> Array:
    free, lower, upper = prox_of(problem, v, steps), problem.lower, problem.upper
    if not problem.has_bounds:
        return free
    return jnp.where(free <= lower, lower, jnp.where(free >= upper, upper, free))


def _solve(keep: Linear, hessian: Linear, steps: Array, b: Array, tolerances: Tolerances) -> Array:
    """Solve `dx = D (dx - T H dx) + b`, for the proximal map's Jacobian D and the steps T.

    The inverse is `I + D S⁺ D (I - T H)`, with `S = D - D (I - T H) D`. At a minimum S is symmetric
    and not negative, once the variables are divided by the roots of their steps.
    """
    descend, roots = lambda v: v - steps * hessian(v), jnp.sqrt(steps)
    symmetric = lambda v: keep(roots * v - descend(keep(roots * v))) / roots
    multiply = lambda v: v - keep(descend(v))

    def inverse(c: Array) -> Array:
        rhs = keep(c) / roots
        # What D leaves of a vector that it should remove is rounding, which S cannot explain.
        goal = precision.noise(c) * norm(rhs) + 2 * precision.rounding(c) * norm(c / roots)
        return keep(roots * minres(symmetric, rhs, goal, 10 * c.size + 100))

    forward = linear.by_iteration(lambda b: b + inverse(descend(b)), 1 / roots, multiply)
    backward = linear.by_iteration(
        lambda b: b + descend(inverse(steps * b)) / steps, roots, transposed(multiply, b)
    )
    return linear.solve(multiply, b, tolerances, forward, backward)
