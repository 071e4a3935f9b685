"""The certificate of a sum of squares, whose Hessian shows the saddles that the Jacobian cannot.

Squares resolve half the digits; the stopping test has asked for the rest. They are formed in units
of the residuals' terms, so that they neither underflow nor overflow.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import Certificate, certify
from jaxopt_lab.core.hessians import lagrangian_hessian
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.vectors import dot, matmul, max_abs, positive_or, ratio
from jaxopt_lab.solvers.least_squares.jacobian import is_dense
from jaxopt_lab.solvers.least_squares.model import Model
from jaxopt_lab.solvers.least_squares.objective import rescaled
from jaxopt_lab.xla import loops


def certify_fit(problem: Problem, model: Model) -> Certificate:
    x, size = model.x, _power_of_two(positive_or(max_abs(model.terms), 1.0))
    units = _power_of_two(jnp.fmin(size / model.norms, jnp.maximum(jnp.abs(x), 1.0)))
    tol = jnp.maximum(problem.tol, precision.half_digits(x))
    scaled = dataclasses.replace(rescaled(problem, units, size), tol=tol)
    at = scaled.linearise(x / units)
    hessian = lagrangian_hessian(scaled, at.x, at.constraints, holds_matrices=is_dense(problem))

    # Where the chain rule fails, as at a zero in the data, the model has differences.
    gradient = (model.gradient * units / size) * (model.length / size)
    at = at._replace(gradient=_finite_or(at.gradient, gradient))
    is_hidden = jnp.asarray(False)
    if isinstance(hessian, DenseMatrix) and is_dense(problem):
        root = model.values[:, None] * model.directions * (model.scale * units / size)[None, :]
        exact, approximate = hessian.array, matmul(root.T, root)
        exact = _finite_or(exact, approximate)
        # A matrix that is not symmetric comes from a custom rule that lacks its own derivative.
        is_sound = max_abs(exact - exact.T) <= precision.mismatch(x) * max_abs(exact)
        hessian = DenseMatrix(jnp.where(is_sound, exact, approximate))
        # The squares hide a direction that J barely resolves, unless it has real curvature.
        way = ratio(model.unresolved / units, max_abs(model.unresolved / units))
        terms = dot(jnp.abs(way), hessian.magnitudes().mv(jnp.abs(way)))
        is_hidden = dot(way, hessian.mv(way)) < precision.noise(x) * terms
    found = certify(scaled, at, at.constraints, hessian)
    found = found._replace(error=found.error / tol * problem.tol, step=found.step * units)
    return loops.select(is_hidden, Certificate.of(problem, x, ~is_hidden, found.evaluations), found)


def _finite_or(exact: Array, fallback: Array) -> Array:
    return jnp.where(jnp.isfinite(exact), exact, fallback)


def _power_of_two(v: Array) -> Array:
    return jnp.ldexp(jnp.ones_like(v), jnp.frexp(v)[1] - 1)
