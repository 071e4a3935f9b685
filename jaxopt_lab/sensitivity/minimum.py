"""The conditions of a minimum: the Lagrangian's gradient and the active constraints vanish."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.batching.rule import lanewise
from jaxopt_lab.core import kkt
from jaxopt_lab.core.certificate import certify
from jaxopt_lab.core.problem import Linearisation, Multipliers, Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg.vectors import dot, join
from jaxopt_lab.sensitivity import central_path, curvature
from jaxopt_lab.sensitivity.active_set import Kkt
from jaxopt_lab.sensitivity.barrier_terms import BarrierTerms
from jaxopt_lab.sensitivity.diagnosis import is_in_box
from jaxopt_lab.sensitivity.gates import Change, nan_unless, zero_unless
from jaxopt_lab.sensitivity.kkt_system import KktSystem, response
from jaxopt_lab.sensitivity.linear import Factors
from jaxopt_lab.sensitivity.multipliers import Normals, fit_weights
from jaxopt_lab.sensitivity.polish import polish
from jaxopt_lab.sensitivity.rule import Conditions, Point
from jaxopt_lab.xla import loops


@dataclass(frozen=True)
class Minimum(Conditions):
    """The operand is a barrier parameter or None.

    Attributes:
        is_certified: Whether a success comes with multipliers and the certificate. If not, both
            are found here, and a point that is not stationary gets NaN.
        is_given: Whether the point is the user's, and so is held to `tol` as it stands.
    """

    is_certified: bool = True
    is_given: bool = False

    def tangent(self, change: Change, point: Point, status: Array, operand: Any) -> Point:
        purpose = "implicit_minimum" if self.is_given else "Differentiating a solution"
        problem = curvature.with_curvature(change.tree, purpose)
        is_solution, barrier, is_stationary = status == Status.CONVERGED, operand, None
        if not self.is_certified:
            given = lax.stop_gradient((problem, point))
            found, is_stationary = lanewise(_certified, *given, self.is_given)
            is_stationary |= ~is_solution
            point, change = _placed_at(found, point), change.nan_unless(is_stationary)
        if barrier is not None:
            found, barrier = lanewise(
                _central, *lax.stop_gradient((problem, point, change.ok, barrier))
            )
            point = _placed_at(found, point)
        tangent = _tangent(problem, change, point, is_solution, barrier)
        return tangent if is_stationary is None else nan_unless(is_stationary, tangent)


def _placed_at(value: Any, moving: Any) -> Any:
    """`value`, with the derivative of `moving`."""
    return jax.tree.map(lambda v, m: v + (m - lax.stop_gradient(m)), value, moving)


def _certified(problem: Problem, point: Point, is_given: bool) -> tuple[Point, Array]:
    """The point with the multipliers that fit it best, and whether it is a minimum.

    Values alone locate one only to half the digits, so a solver's point gets a Newton step first.
    """
    at, multipliers = _fitted(problem, point.x)
    found, rows = Point(at.x, point.fun, multipliers), multipliers.rows
    hessian = curvature.hessian(problem, at.x, rows)
    if not is_given:
        problem = dataclasses.replace(problem, tol=jnp.sqrt(problem.tol))
        system = kkt.Conditions.of(problem, at, rows, hessian.finite_part())
        at, multipliers = _fitted(problem, at.x + system.newton(True)[1](system.here).x)
    is_minimum = certify(problem, at, multipliers.rows, hessian).error <= problem.tol
    return found, is_minimum & is_in_box(problem, point.x)


def _fitted(problem: Problem, x: Array) -> tuple[Linearisation, Multipliers]:
    at = problem.linearise(problem.clip(x))
    if not problem.n_rows:
        return at, problem.report(at.x, at.fun, at.gradient, 0).multipliers
    normals = Normals.at(problem, at.x)
    return at, normals.multipliers(problem, fit_weights(problem, normals, at.gradient))


def _central(problem: Problem, point: Point, ok: Array, barrier: Array) -> tuple[Point, Array]:
    """The point of the central path and its parameter; the solution and zero if there is none."""
    x, multipliers, found = central_path.centre(problem, point.x, point.multipliers, barrier, ok)
    central = point._replace(x=x, multipliers=multipliers)
    return loops.select(found, central, point), jnp.where(found, barrier, 0.0)


def _tangent(
    problem: Problem, change: Change, point: Point, is_solution: Array, barrier: Array | None
) -> Point:
    size, multipliers = problem.size, point.multipliers
    # The envelope theorem: the value's derivative needs no linear solve.
    values = lambda p: (p.lagrangian(point.x, multipliers.rows), p.lower, p.upper)
    d_fun, d_lower, d_upper = change.of(values)
    d_fun += dot(multipliers.lower, d_lower) - dot(multipliers.upper, d_upper)

    terms = None if barrier is None else BarrierTerms.of(problem, multipliers, barrier)
    w = join([point.x, multipliers.rows])
    base = lanewise(polish, *lax.stop_gradient((problem, w, change.ok, is_solution, terms)))
    active, factors = base.active, base.factors
    diagonal = None if terms is None else terms.diagonal()
    if factors is None:
        at = Kkt.at(lax.stop_gradient(problem), base.w)
        saddle = at.system(active.held, active.row_scales, lax.stop_gradient(diagonal))
        factors = Factors.of(problem, saddle)
    system = KktSystem.at(problem, _placed_at(base.w, w), by_residuals=not factors.is_iterative)
    d_conditions = change.of(system.conditions)
    padded = lambda v: jnp.pad(v, (0, d_conditions.size - v.size))
    if terms is not None:
        d_conditions -= padded(terms.lower * d_lower + terms.upper * d_upper)

    # Variables on a bound follow it; the others respond.
    on_bound = (active.held & ~base.is_flat)[:size]
    at_low, dw = active.at_low[:size], jnp.zeros_like(d_conditions)
    if change.moves(lambda p: (p.lower_bound, p.upper_bound)):
        dw = padded(zero_unless(on_bound, jnp.where(at_low, d_lower, d_upper)))
        d_conditions += system.multiply(dw)
    # A certified point is within `tol` of its active set, however ambiguous that is.
    base = base._replace(
        active=active._replace(verified=active.verified | is_solution), factors=factors
    )
    free = response(problem, system, base, lax.stop_gradient(w), diagonal, -d_conditions)
    dw += nan_unless(~base.is_higher_order, free)

    d_lower_dual = d_upper_dual = jnp.zeros_like(point.x)
    if problem.has_bounds:
        d_net = (d_conditions + system.multiply(free))[:size]
        is_loaded = on_bound & ~base.is_pinned[:size]
        d_lower_dual = zero_unless(is_loaded & at_low, d_net)
        d_upper_dual = zero_unless(is_loaded & ~at_low, -d_net)
    dx, d_eq, d_ineq, _ = jnp.split(dw, [size, size + problem.n_eq, w.size])
    tangent = Point(dx, d_fun, Multipliers(d_eq, d_ineq, d_lower_dual, d_upper_dual))
    return tangent if terms is None else terms.complete(tangent, d_lower, d_upper)
