"""The linear solve of the implicit rule, which is right or NaN.

At a degenerate answer the matrix is singular. The system is still consistent if the answer moves
smoothly (forward mode), or if the quantity that is differentiated is unique (reverse mode), and
then any of its solutions will do. Otherwise a residual is left, and the result is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.batching.rule import lanewise
from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra, DenseFactor
from jaxopt_lab.linalg.interface import Saddle, SaddleFactor
from jaxopt_lab.linalg.krylov import Linear
from jaxopt_lab.linalg.matrix_free import IterativeFactor, Operator
from jaxopt_lab.linalg.refinement import Refined, refine
from jaxopt_lab.linalg.sparse.banded import BandedFactor
from jaxopt_lab.linalg.sparse.scaling import equilibrate
from jaxopt_lab.linalg.vectors import finite_or_zero, join, max_abs
from jaxopt_lab.xla import loops

# A right-hand side from autodiff is good to about this many roundings.
_ROUNDINGS = 8
# From a right-hand side to a solution, with its errors in the equilibrated system.
Solver = Callable[[Array], Refined]


class Factors(NamedTuple):
    """A factorised, slightly regularised saddle system, and the scales that equilibrate it."""

    system: Saddle
    factor: SaddleFactor
    scale: Array

    @classmethod
    def of(cls, problem: Problem, system: Saddle) -> "Factors":
        factor: SaddleFactor
        if isinstance(problem.algebra, DenseAlgebra):
            factor = problem.algebra.factor(system, singular=True)
        else:
            if not isinstance(system.hessian, Operator):
                system = regularised(system, regularisation(problem))
            factor = problem.algebra.factor(system)
        if isinstance(factor, DenseFactor | BandedFactor):
            return cls(system, factor, factor.scale)
        return cls(system, factor, equilibrate(system))

    @property
    def is_iterative(self) -> bool:
        return isinstance(self.factor, IterativeFactor)

    def stopping_at(self, rtol: Array | float) -> "Factors":
        """The same, where an iteration stops at this relative residual."""
        if not isinstance(self.factor, IterativeFactor):
            return self
        return self._replace(factor=self.factor._replace(rtol=jnp.asarray(rtol, self.scale.dtype)))

    def solve(self, rhs: Array) -> Array:
        top, bottom = jnp.split(rhs, [self.system.free.size])
        dx, y = self.factor.solve(self.system, top, bottom)
        return join([jnp.where(self.system.free, dx, top), y])


def regularisation(problem: Problem) -> float:
    """Of the variables. It is least on a mesh, which has too many weak modes to refine."""
    if isinstance(problem.algebra, DenseAlgebra):
        return precision.noise(problem.tol)
    return 3 * _ROUNDINGS * precision.rounding(problem.tol)


def regularised(system: Saddle, level: Array | float) -> Saddle:
    """`system`, with each variable's curvature raised by this fraction of itself."""
    return system._replace(shift=system.shift + level * jnp.abs(system.hessian.diagonal()))


class Tolerances(NamedTuple):
    """The residuals that may be left in an equilibrated system.

    A right-hand side may be all rounding, as it is for a quantity that is constant. No relative
    test can know that, so a residual also passes if it is rounding in absolute terms.

    Attributes:
        relative: To the right-hand side, which belongs to an answer that is off by `tol`.
        forward: Absolute, for a tangent; `backward` is for a cotangent.
    """

    relative: Array
    forward: Array
    backward: Array

    @classmethod
    def at(
        cls, problem: Problem, x: Array, scale: Array, offset: Array | float = 0.0
    ) -> "Tolerances":
        """`scale` equilibrates the columns of the variables, and is infinite for a held one."""
        level = 4 * precision.noise(x) + jnp.fmin(_ROUNDINGS * offset, problem.tol)
        sizes = jnp.where(x == 0, 1.0, jnp.abs(x)), jnp.maximum(jnp.abs(x), 1.0)
        least, most = (max_abs(jnp.where(jnp.isfinite(x), v / scale, 0.0)) for v in sizes)
        relative = jnp.maximum(precision.mismatch(x), 10 * problem.tol)
        found = lax.stop_gradient(cls(relative, precision.noise(x) * least, level / most))
        # Under shard_map, JAX's linear solve takes only constants that vary as its result does.
        return loops.vary(found, loops.varying_axes(found))


def solve(
    multiply: Linear,
    rhs: Array,
    tolerances: Tolerances,
    forward: Solver,
    backward: Solver,
    symmetric: bool = False,
) -> Array:
    """The solution, which differentiates and transposes. `backward` solves the transposed system.

    It is NaN if a residual is left; but zero stays zero, so that a masked lane does no harm.
    """

    def checked(solver: Solver, floor: Array) -> Callable[[Any, Array], Array]:
        def run(b: Array) -> Array:
            found = solver(b)
            is_solved = found.correction <= precision.secant_step(b) / 2
            is_solved |= max_abs(found.residual) <= floor
            return jnp.where(jnp.any(b != 0), jnp.where(is_solved, found.x, jnp.nan), b)

        return lambda _, b: lanewise(run, b)

    solvers = checked(forward, tolerances.forward), checked(backward, tolerances.backward)
    rhs = loops.vary(rhs, loops.varying_axes(tolerances))
    return lax.custom_linear_solve(multiply, rhs, *solvers, symmetric=symmetric)


def by_iteration(inverse: Linear, scale: Array, multiply: Linear | None = None) -> Solver:
    """For an iterative method that gives NaN if it fails. `scale` equilibrates the rows.

    Given `multiply`, it may also give a least-squares solution, whose residual is checked here.
    """

    def solver(b: Array) -> Refined:
        x = inverse(b)
        has_failed = ~jnp.all(jnp.isfinite(x))
        x, residual = jnp.where(has_failed, 0.0, x), jnp.where(has_failed, b, 0.0)
        if multiply is not None:
            residual = b - multiply(x)
        return Refined(x, scale * residual, max_abs(scale * residual) / max_abs(scale * b))

    return solver


def solve_symmetric(
    problem: Problem,
    x: Array,
    factors: Factors,
    multiply: Linear,
    inverse: Callable[[Factors, Array], Array],
    rhs: Array,
    offset: Array | float = 0.0,
) -> Array:
    """`solve`, where `inverse(factors, b)` solves roughly, and eliminates any further unknowns.

    Args:
        offset: How far the matrix's point is from the answer, relatively. A cotangent belongs to
            the answer, and so is inconsistent by that much.
    """
    size = factors.scale.size
    scale = jnp.pad(factors.scale, (0, rhs.size - size), constant_values=1)
    columns = jnp.where(factors.system.free, scale[: x.size], jnp.inf)
    tolerances = Tolerances.at(problem, x, columns, offset)
    inconsistency = jnp.fmin(_ROUNDINGS * offset, tolerances.relative)
    if factors.is_iterative:
        ways = (
            functools.partial(inverse, v) for v in (factors, factors.stopping_at(inconsistency))
        )
        forward, backward = (by_iteration(way, scale, multiply) for way in ways)
        return solve(multiply, rhs, tolerances, forward, backward, symmetric=True)
    scaled = lambda v: scale * multiply(scale * v), lambda v: inverse(factors, v / scale) / scale

    # Equilibration magnifies a variable that hardly matters, and the rounding in its terms.
    sizes = finite_or_zero(jnp.maximum(jnp.abs(x), 1.0) / columns)
    weights = jnp.fmax(sizes / max_abs(sizes), precision.secant_step(x))
    weights = lax.stop_gradient(jnp.pad(weights, (0, rhs.size - x.size), constant_values=1))

    def solver(level: Array | float, is_forward: bool, unscaled: Array) -> Refined:
        b = scale * unscaled
        terms = lambda v: max_abs(b[:size]) + max_abs(v[size:])
        is_noise = lambda residual, v: max_abs(residual[:size]) <= level * terms(v)
        acceptable = tolerances.relative * max_abs(b)
        v, residual, correction = refine(*scaled, b, acceptable, is_noise)
        if is_forward and rhs.size > size:
            # What is left here has been multiplied by a singular value, and must be mere rounding.
            is_small, residual = max_abs(residual[:size]) <= 4 * precision.noise(b) * terms(v), b
        else:
            is_small = max_abs(weights * residual) <= tolerances.relative * max_abs(weights * b)
            is_small |= max_abs(residual) <= acceptable
        return Refined(scale * v, residual, jnp.where(is_small, 0.0, correction))

    level = _ROUNDINGS * precision.rounding(x)
    displaced = level + inconsistency
    solvers = functools.partial(solver, level, True), functools.partial(solver, displaced, False)
    return solve(multiply, rhs, tolerances, *solvers, symmetric=True)
