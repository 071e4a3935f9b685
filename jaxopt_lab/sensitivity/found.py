"""Derivatives of an answer that was found elsewhere, and so needs its certificate first."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core.certificate import certify, certify_root
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.linalg.vectors import finite_or_zero
from jaxopt_lab.sensitivity import curvature, implicit, root
from jaxopt_lab.sensitivity.diagnosis import is_in_box
from jaxopt_lab.sensitivity.gates import Change, is_live
from jaxopt_lab.sensitivity.multipliers import Normals, fit_weights
from jaxopt_lab.solvers.least_squares.jacobian import linearise

# Checks a point, and returns whether it is an answer and how that depends on the problem.
Check = Callable[[Problem, Array], tuple[Array, Callable[[Problem], Array]]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(check: Check, problem: Problem, x: Array) -> Array:
    """`x`, with the derivative of an answer if it passes `check`, and else with NaN."""
    return x


def _attach_jvp(check: Check, primals: tuple[Problem, Array], tangents: Any) -> tuple[Array, Array]:
    is_answer, follow = check(*lax.stop_gradient(primals))
    # On both sides, since the rule itself may hold exact zeros.
    mark = lambda t: t * jnp.where(is_answer, 1.0, jnp.nan).astype(t.dtype) if is_live(t) else t
    dx = Change(primals[0], jax.tree.map(mark, tangents[0]), jnp.asarray(True)).of(follow)
    return attach(check, *primals), mark(dx)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def check_root(problem: Problem, x: Array) -> tuple[Array, Callable[[Problem], Array]]:
    (values, jacobian), yes = linearise(problem, x), jnp.asarray(True)
    sizes, step = jacobian.magnitudes(), root.newton_step(problem, jacobian, x, values, yes)
    terms = sizes.mv(jnp.abs(x))
    coupled = finite_or_zero(1 / sizes.rmv(finite_or_zero(1 / terms)))
    scales = jnp.maximum(jnp.abs(x), jnp.minimum(coupled, 1.0))
    found = certify_root(problem, x, values, terms, (step, problem.tol * scales))
    return found.error <= problem.tol, lambda live: root.attach(live, x, yes)


def check_minimum(problem: Problem, given: Array) -> tuple[Array, Callable[[Problem], Array]]:
    problem = curvature.with_curvature(problem, "implicit_minimum")
    at, zeros = problem.linearise(problem.clip(given)), jnp.zeros_like(given)
    multipliers = Multipliers(zeros[:0], zeros[:0], zeros, zeros)
    if problem.n_rows:
        normals = Normals.at(problem, at.x)
        multipliers = normals.multipliers(problem, fit_weights(problem, normals, at.gradient))
    rows = multipliers.rows
    found = certify(problem, at, rows, curvature.hessian(problem, at.x, rows))
    point = implicit.Point(at.x, at.fun, multipliers)
    is_minimum = (found.error <= problem.tol) & is_in_box(problem, given)
    return is_minimum, lambda live: implicit.attach_exact(live, point).x
