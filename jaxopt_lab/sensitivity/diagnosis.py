"""What kind of point `x` is, from the first- and second-order conditions alone.

The certificate decides whether it is stationary. Multipliers and curvatures are found for variables
divided by `max(1, |x|)` and constraint gradients of unit size. A maximum is a minimum of the
negated objective.
"""

import dataclasses
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import certify
from jaxopt_lab.core.problem import Function, Multipliers, Problem
from jaxopt_lab.linalg.dense_algebra import DenseMatrix, as_array
from jaxopt_lab.linalg.vectors import (
    all_finite,
    dot,
    eps,
    join,
    matmul,
    matvec,
    max_abs,
    norm,
    positive_or,
    vecmat,
)
from jaxopt_lab.sensitivity import curvature
from jaxopt_lab.sensitivity.multipliers import Normals, fit_weights, slacks_at
from jaxopt_lab.xla import loops


class PointKind(IntEnum):
    """The verdict of `check_optimality`. Minima and maxima are strict and local."""

    MINIMUM = 0
    MAXIMUM = 1
    SADDLE = 2
    NOT_MINIMUM = 3
    UNDECIDED = 4
    NOT_STATIONARY = 5
    INFEASIBLE = 6
    NON_FINITE = 7


class Findings(NamedTuple):
    """The tests for a minimum of the objective times a sign.

    Attributes:
        active: Masks in the places of the multipliers.
        proved: The sufficient conditions hold.
        refuted: A necessary condition fails.
    """

    multipliers: Multipliers
    active: Multipliers
    optimality: Array
    licq: Array
    strict: Array
    curvatures: Array
    duality_gap: Array
    proved: Array
    refuted: Array


class Diagnosis(NamedTuple):
    kind: Array
    is_kkt: Array
    fun: Array
    violation: Array
    findings: Findings


def diagnose(problem: Problem, x: Array) -> Diagnosis:
    """Examine `x`, with dense matrices. The functions are evaluated only in the box."""
    site, tol = _Site(problem, x), problem.tol
    both = jax.vmap(site.examine)(jnp.asarray([1, -1], x.dtype))
    low, high = (jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in range(2))
    finite = all_finite(x, site.fun, site.gradient, site.violation, site.normals.matrix)
    is_inside = is_in_box(problem, x)
    verdicts = {
        PointKind.NON_FINITE: ~finite,
        PointKind.INFEASIBLE: ~is_inside | (site.is_violated & jnp.all(both.optimality > tol)),
        PointKind.NOT_STATIONARY: jnp.all(both.optimality > tol),
        PointKind.MINIMUM: low.proved,
        PointKind.MAXIMUM: high.proved,
        PointKind.SADDLE: low.refuted & high.refuted,
        PointKind.NOT_MINIMUM: low.refuted,
    }
    kind = jnp.select([*verdicts.values()], [*map(int, verdicts)], int(PointKind.UNDECIDED))
    # Where only the signs of a maximum fit, its multipliers are the ones that explain the point.
    high = high._replace(duality_gap=low.duality_gap)
    findings = loops.select((low.optimality > tol) & (high.optimality <= tol), high, low)
    is_kkt = (low.optimality <= tol) & is_inside & finite
    return Diagnosis(kind.astype(jnp.int32), is_kkt, site.fun, site.violation, findings)


def is_in_box(problem: Problem, x: Array) -> Array:
    """Whether no bound is crossed by more than `tol` of its size, or of one if it is zero."""
    nearest = problem.clip(x)
    return jnp.all(jnp.abs(x - nearest) <= problem.tol * positive_or(jnp.abs(nearest), 1.0))


def _times(sign: Array, fun: Function, x: Array) -> Array:
    return sign * fun(x)


class _Site:
    """A point with the first derivatives there. Rows are in the order of `Normals`."""

    def __init__(self, problem: Problem, given: Array) -> None:
        self.problem, self.x = problem, problem.clip(given)
        self.lengths = jnp.maximum(1.0, jnp.abs(self.x))
        self.at = problem.linearise(self.x)
        self.fun, self.gradient = self.at.fun, self.at.gradient * self.lengths
        terms = self.at.jacobian.magnitudes().mv(jnp.maximum(jnp.abs(self.x), problem.tol))
        self.is_violated = jnp.any(problem.violations(self.at.constraints) > problem.tol * terms)

        plain, constraints = Normals.at(problem, self.x), self.at.constraints
        sizes = max_abs(plain.matrix * self.lengths[None, :], axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        matrix = plain.matrix * self.lengths[None, :] / sizes[:, None]
        self.normals = Normals(matrix, plain.sizes * sizes, plain.distances)

        n_eq, fixed = problem.n_eq, problem.lower == problem.upper
        values = join([constraints[:n_eq], slacks_at(problem, given, constraints)])
        is_eq = jnp.arange(values.size) < n_eq
        missed = jnp.where(is_eq, jnp.abs(values), jnp.maximum(-values, 0.0))
        self.violation, self.infeasibility = max_abs(missed), max_abs(missed / self.normals.sizes)
        self.slacks = values / self.normals.sizes
        # The two bounds of a fixed variable are one equality, which the lower one stands for.
        self.is_twin = jnp.pad(fixed, (n_eq + problem.size, problem.n_ineq))
        self.is_equality = is_eq | jnp.pad(fixed, (n_eq, problem.size + problem.n_ineq))

    def hessian(self, x: Array, rows: Array, weight: Array) -> Array:
        matrix = as_array(curvature.hessian(self.problem, x, rows, weight))
        return self.lengths[:, None] * matrix * self.lengths[None, :]

    def examine(self, sign: Array) -> Findings:
        problem, normals, tol = self.problem, self.normals, self.problem.tol
        gradient = sign * self.gradient
        weights = fit_weights(problem, normals, gradient)
        rows = normals.multipliers(problem, weights).rows
        signs = jnp.stack([sign, 0 * sign])
        hessian, of_rows = jax.vmap(self.hessian, (None, None, 0))(self.x, rows, signs)
        # Second derivatives by differences have half the digits.
        accuracy = 20 * eps(tol) if problem.derivative_order() == 2 else precision.half_digits(tol)
        rounding = accuracy * jnp.maximum(max_abs(hessian), max_abs(of_rows))
        fractions, gap = self._duality(gradient, weights, hessian, rounding)
        signed = dataclasses.replace(problem, objective=Partial(_times, sign, problem.objective))
        at = self.at._replace(fun=sign * self.fun, gradient=sign * self.at.gradient)
        plain = DenseMatrix(hessian / self.lengths[:, None] / self.lengths[None, :])
        optimality = certify(signed, at, rows, plain, minimum=False).error

        # An error e in complementarity can leave both a slack and its multiplier near sqrt(e).
        error = jnp.fmax(optimality, self.infeasibility)
        blur = jnp.where(error <= tol, jnp.clip(10 * jnp.sqrt(error), tol, jnp.sqrt(tol)), tol)
        active = normals.distances <= blur
        counted = active & ~self.is_twin
        strong = self.is_equality | (counted & (fractions > blur))
        loose = _Tangents.of(hessian, normals.matrix, strong, tol)
        tight = _Tangents.of(hessian, normals.matrix, counted, tol)
        licq = jnp.sum(~tight.exists) == jnp.sum(counted)

        # A curvature counts only if it keeps its sign between here and the stationary point.
        step = -2 * loose.newton(gradient, rounding) * self.lengths
        drift = self.hessian(problem.clip(self.x + step), rows, sign) - hessian

        def doubt(tangents: _Tangents) -> Array:
            return rounding + 2 * tangents.along(drift) + 10 * error * tangents.along(of_rows)

        # The critical cone lies between the two subspaces. A direction of the larger belongs to
        # it if, one way or the other, it crosses no weakly active constraint.
        crossings = jnp.where(counted, matmul(loose.directions, normals.matrix.T), 0.0)
        in_cone = jnp.all(crossings >= -tol, axis=1) | jnp.all(crossings <= tol, axis=1)
        falls = jnp.any((loose.values < -doubt(loose)) & in_cone)
        falls |= jnp.any(tight.values < -doubt(tight))
        rises = jnp.all(~loose.exists | (loose.values > doubt(loose)))

        lengths = self.lengths[None, :]
        unscaled = hessian / (lengths.T * lengths), normals.matrix / lengths
        shown = _Tangents.of(*unscaled, strong, tol)
        masks = normals._replace(sizes=jnp.ones_like(weights)).multipliers(
            problem, active.astype(weights.dtype)
        )
        return Findings(
            multipliers=normals.multipliers(problem, sign * weights),
            active=masks,
            optimality=optimality,
            licq=licq,
            strict=jnp.all(strong == counted),
            curvatures=jnp.sort(jnp.where(shown.exists, sign * shown.values, jnp.nan)),
            duality_gap=gap,
            proved=(optimality <= tol) & rises,
            refuted=licq & ((optimality > tol) | falls),
        )

    def _duality(
        self, gradient: Array, weights: Array, hessian: Array, rounding: Array
    ) -> tuple[Array, Array]:
        """Each multiplier relative to its curvature, and the duality gap."""
        normals, known = self.normals, jnp.where(all_finite(hessian), hessian, 0.0)
        slope, steepest = max_abs(gradient), max_abs(known)
        unit = jnp.minimum(jnp.maximum(slope, steepest), 1.0)
        floor = jnp.maximum(
            precision.secant_step(slope) * slope, precision.half_digits(slope) * steepest
        )
        floor = jnp.where(unit > 0, jnp.maximum(unit, floor), 1.0)

        # Taken along each eigenvector, a steep direction cannot excuse a slope in a flat one.
        values, vectors = jnp.linalg.eigh(known)
        left = vecmat(gradient - vecmat(weights, normals.matrix), vectors)
        scales = jnp.maximum(jnp.abs(values), vecmat(jnp.abs(gradient), jnp.abs(vectors)))
        errors = left / jnp.maximum(scales, floor)
        curvatures = jnp.abs(jnp.sum(matmul(normals.matrix, known) * normals.matrix, axis=1))
        fractions = jnp.abs(weights) / jnp.maximum(curvatures, floor)

        # The objective minus the least value of the Lagrangian's quadratic model.
        is_curved = values > rounding
        falls = jnp.where(jnp.abs(errors) <= self.problem.tol, 0.0, jnp.inf)
        falls = jnp.where(is_curved, left * (left / jnp.where(is_curved, 2 * values, 1.0)), falls)
        gap = dot(weights, jnp.where(weights == 0, 0.0, self.slacks)) + jnp.sum(falls)
        gap = jnp.where(jnp.all(values >= -rounding), gap, jnp.nan)
        return fractions, gap


class _Tangents(NamedTuple):
    """The eigenpairs of a Hessian reduced to the directions that keep some constraints.

    There is room for one pair for each variable; those that do not `exist` are zero.
    """

    values: Array
    directions: Array
    exists: Array

    @classmethod
    def of(cls, hessian: Array, normals: Array, kept: Array, tol: Array) -> "_Tangents":
        sizes = max_abs(normals, axis=1)
        held = jnp.where((kept & (sizes > 0))[:, None], normals / sizes[:, None], 0.0)
        _, spreads, basis = jnp.linalg.svd(jnp.nan_to_num(held), full_matrices=False)
        is_tangent = spreads <= jnp.maximum(tol, 20 * eps(tol))
        basis = jnp.where(is_tangent[:, None], basis, 0.0)
        reduced = matmul(basis, matmul(hessian, basis.T))
        # The other directions get a value above all true ones, so that they come last.
        above = 2 * norm(reduced.ravel())
        filler = jnp.where(is_tangent, 0.0, jnp.where(above > 0, above, 1.0))
        values, vectors = jnp.linalg.eigh(reduced + jnp.diag(filler))
        exists = jnp.arange(values.size) < jnp.sum(is_tangent)
        directions = jnp.where(exists[:, None], matmul(vectors.T, basis), 0.0)
        return cls(jnp.where(exists, values, 0.0), directions, exists)

    def along(self, matrix: Array) -> Array:
        """The size of a matrix's curvature in each direction."""
        return jnp.abs(jnp.sum(matmul(self.directions, matrix) * self.directions, axis=1))

    def newton(self, gradient: Array, least: Array) -> Array:
        """The inverse times a gradient, without the directions whose curvature is below `least`."""
        lengths = matvec(self.directions, gradient) / self.values
        step = vecmat(jnp.where(jnp.abs(self.values) > least, lengths, 0.0), self.directions)
        return jnp.nan_to_num(step)
