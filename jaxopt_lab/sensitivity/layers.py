"""Derivatives of fixed points, bracketed roots and non-smooth minima.

Each is that of a root, `J dx = -dF`. What differs is the structure of `J`, which lets a short
iteration solve it: one that compiles in a fraction of the time of a general method.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxopt_lab.core import driver, precision
from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Problem, Start
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.vectors import dot, eps, max_abs, norm
from jaxopt_lab.sensitivity import root
from jaxopt_lab.sensitivity.gates import Change, has_answer, zero_unless
from jaxopt_lab.sensitivity.implicit import Derivative, Job, Point
from jaxopt_lab.solvers.fixed_point.iteration import Anderson
from jaxopt_lab.solvers.proximal.composite import metric, prox_of, term_of
from jaxopt_lab.xla import loops
from jaxopt_lab.xla.staging import fused

Linear = Callable[[Array], Array]

# Up to this size a Jacobian costs no more products than an iteration does.
_DENSE_UNKNOWNS = 32


@dataclass(frozen=True)
class OfFixedPoint(Derivative):
    """What `Implicit` means for a fixed point or a bracketed root, whose bounds only confine."""

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        found, solver = job.run(), job.solver
        problem = dataclasses.replace(job.problem, lower_bound=None, upper_bound=None)
        if isinstance(solver, Anderson) and problem.size > _DENSE_UNKNOWNS:
            solver = dataclasses.replace(solver, history=max(solver.history, Anderson.history))
            attach: Any = functools.partial(_attach_fixed, solver)
        else:
            attach, problem = root.attach, dataclasses.replace(problem, algebra=DenseAlgebra())
        return found._replace(x=attach(problem, found.x, has_answer(found.status)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach_fixed(solver: Anderson, problem: Problem, x: Array, ok: Array) -> Array:
    return x


def _attach_fixed_jvp(solver: Anderson, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The tangent is the fixed point of the linearised map, which contracts as the map does."""
    x, ok = _attach_fixed(solver, *primals), primals[2]
    change = Change(primals[0], tangents[0], ok)
    linear = jax.linearize(change.tree.objective, x)[1]
    tol = loops.vary(lax.stop_gradient(jnp.asarray(primals[0].tol)), loops.varying_axes(x))

    def iterate(multiply: Linear, b: Array) -> Array:
        # A problem with a residual is never called unbounded.
        image = Partial(lambda v: v - multiply(v) + b)
        problem = Problem(image, tol, b.size, residual=image)
        found = fused(driver.solve, problem, solver, Start(b), solver.default_max_steps(problem))
        is_solved = (found.status == Status.CONVERGED) | (found.optimality <= jnp.sqrt(tol))
        # With a free direction, the rounding in b leaves no exact solution. One for a b that close
        # will do, if each equation also holds to half the digits of its own terms.
        is_solved |= (found.violation <= tol * max_abs(b)) & (found.optimality <= 1)
        return jnp.where(jnp.any(b != 0), jnp.where(is_solved, found.x, jnp.nan), b)

    moved = zero_unless(ok, change.of(lambda problem: problem.objective(x)))
    dx = lax.custom_linear_solve(lambda v: v - linear(v), moved, iterate, iterate)
    return x, zero_unless(ok, dx)


_attach_fixed.defjvp(_attach_fixed_jvp, symbolic_zeros=True)


@dataclass(frozen=True)
class OfComposite(Derivative):
    """What `Implicit` means with a term: the answer is a fixed point of the proximal step."""

    def solve(self, job: Job, operand: Any = None) -> Outcome:
        found = job.run()
        point = Point(found.x, found.fun, found.multipliers)
        return found._replace(**_attach(job.problem, point, has_answer(found.status))._asdict())


@jax.custom_jvp
def _attach(problem: Problem, point: Point, ok: Array) -> Point:
    return point


def _attach_jvp(primals: tuple[Problem, Point, Array], tangents: Any) -> tuple[Point, Point]:
    # Through this call the rule itself has a derivative.
    point, ok = _attach(*primals), primals[2]
    change, x = Change(primals[0], tangents[0], ok), point.x
    problem = change.tree
    if problem.derivative_order() < 2:
        raise ValueError(
            "Differentiating a solve with prox needs second derivatives of fun and of the "
            "proximal map, which JAX cannot take. Make their derivative rules differentiable."
        )
    slope, bend = jax.linearize(jax.grad(problem.value), x)
    # Any steps will do for a convex term. Short ones also keep the fixed point of one that is not.
    steps = 0.25 / metric(problem, x, slope, jnp.ones_like(x), ok)
    keep = jax.linearize(lambda v: _into_box(problem, v, steps), x - steps * slope)[1]
    moved = change.of(lambda p: _into_box(p, x - steps * jax.grad(p.value)(x), steps))
    dx = _solve_proximal(keep, bend, steps, zero_unless(ok, moved))

    def totals(problem: Problem, x: Array) -> tuple[Array, Array]:
        total = lambda x: problem.value(x) + term_of(problem, x)
        return jax.value_and_grad(total)(x) if problem.has_bounds else (total(x), x)

    through = jax.jvp(functools.partial(totals, problem), (x,), (dx,))[1]
    d_fun, d_slope = map(jnp.add, change.of(lambda p: totals(p, x)), through)
    old = point.multipliers
    lower, upper = zero_unless(old.lower > 0, d_slope), zero_unless(old.upper > 0, -d_slope)
    tangent = Point(dx, d_fun, old._replace(lower=lower, upper=upper))
    return point, jax.tree.map(lambda t: zero_unless(ok, t), tangent)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _into_box(problem: Problem, v: Array, steps: Array) -> Array:
    free, lower, upper = prox_of(problem, v, steps), problem.lower, problem.upper
    if not problem.has_bounds:
        return free
    return jnp.where(free <= lower, lower, jnp.where(free >= upper, upper, free))


def _solve_proximal(keep: Linear, bend: Linear, steps: Array, b: Array) -> Array:
    """Solve `dx = D (dx - T H dx) + b`, for the proximal map's Jacobian D and the steps T.

    The inverse is `I + D S⁺ D (I - T H)`, with `S = D - D (I - T H) D`. At a minimum S is symmetric
    and not negative, once the variables are divided by the roots of their steps.
    """
    descend, roots = lambda v: v - steps * bend(v), jnp.sqrt(steps)
    symmetric = lambda v: keep(roots * v - descend(keep(roots * v))) / roots

    def inverse(c: Array) -> Array:
        # What D leaves of a vector that it should remove is rounding, which S cannot explain.
        floor = 2 * precision.rounding(c) * norm(c / roots)
        return keep(roots * _conjugate_gradients(symmetric, keep(c) / roots, floor))

    return lax.custom_linear_solve(
        lambda v: v - keep(descend(v)),
        b,
        lambda _, b: b + inverse(descend(b)),
        lambda _, b: b + descend(inverse(steps * b)) / steps,
    )


def _conjugate_gradients(multiply: Linear, b: Array, floor: Array) -> Array:
    """Until the residual is noise or below `floor`. NaN if it stays far above both."""
    size = jnp.where(norm(b) == 0, 1.0, norm(b))
    goal = jnp.maximum(precision.noise(b), floor / size) ** 2

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, left, count = carry
        image = multiply(direction)
        length = left / dot(direction, image)
        residual -= length * image
        new = dot(residual, residual)
        return x + length * direction, residual, residual + new / left * direction, new, count + 1

    going = lambda carry: (carry[3] > goal) & (carry[4] < 10 * b.size + 100)
    unit = b / size
    start: tuple[Array, ...] = (jnp.zeros_like(b), unit, unit, dot(unit, unit), jnp.int32(0))
    x, _, _, left, _ = loops.while_loop(going, advance, start)
    return jnp.where(left <= jnp.maximum(goal, eps(b)), size * x, jnp.nan)
