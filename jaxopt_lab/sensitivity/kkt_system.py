"""The linearised conditions of a minimum, and their solution.

The matrix is the Lagrangian's Hessian in `x` and the multipliers together. It is factorised once,
but the products for refinement come from autodiff, which does not square a condition number as
forming `JᵀJ` does. For that reason the residuals of a fit are unknowns too (Björck, 1967).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Problem
from jaxopt_lab.linalg.krylov import Linear, transposed
from jaxopt_lab.linalg.vectors import dot, join, max_abs, ratio
from jaxopt_lab.sensitivity import curvature, linear
from jaxopt_lab.sensitivity.gates import zero_unless
from jaxopt_lab.sensitivity.linear import Factors
from jaxopt_lab.sensitivity.polish import Polished
from jaxopt_lab.solvers.least_squares.objective import HalfSquares


class KktSystem(NamedTuple):
    """The Lagrangian's gradient at one point, in `x`, the multipliers and a fit's residuals.

    Attributes:
        conditions: That gradient, as a function of the problem.
        multiply: The product with its derivative in those unknowns.
        jacobian: The product with the Jacobian of the residuals, if they are unknowns.
    """

    x: Array
    conditions: Callable[[Problem], Array]
    multiply: Linear
    jacobian: Linear | None = None

    @classmethod
    def at(cls, problem: Problem, w: Array, by_residuals: bool) -> "KktSystem":
        x, rows = jnp.split(w, [problem.size])
        if problem.derivative_order() < 2:
            return cls._by_differences(problem, x, rows)
        jacobian, unknowns = None, w
        if by_residuals and isinstance(problem.objective, HalfSquares):
            residuals, jacobian = jax.linearize(problem.objective.residuals, x)
            unknowns = join([w, residuals])

        def lagrangian(p: Problem, unknowns: Array) -> Array:
            x, rows, residuals = jnp.split(unknowns, [p.size, w.size])
            if jacobian is None:
                return p.lagrangian(x, rows)
            assert isinstance(p.objective, HalfSquares)
            value = dot(residuals, p.objective.residuals(x) - residuals / 2)
            return value - dot(rows, p.constraints(x))

        gradient = jax.grad(lagrangian, 1)
        multiply = jax.linearize(lambda v: gradient(problem, v), unknowns)[1]
        return cls(x, lambda p: gradient(p, unknowns), multiply, jacobian)

    @classmethod
    def _by_differences(cls, problem: Problem, x: Array, rows: Array) -> "KktSystem":
        hessian, jacobian = curvature.hessian(problem, x, rows), problem.jacobian(x)

        def multiply(v: Array) -> Array:
            dx, d_rows = jnp.split(v, [x.size])
            return join([hessian.mv(dx) - jacobian.rmv(d_rows), -jacobian.mv(dx)])

        conditions = lambda p: join([curvature.differenced_gradient(p, x, rows), -p.constraints(x)])
        return cls(x, conditions, multiply)


def response(
    problem: Problem,
    system: KktSystem,
    base: Polished,
    answer: Array,
    diagonal: Array | None,
    rhs: Array,
) -> Array:
    """The response of the unknowns that are not held. It is NaN unless their set is verified."""
    factors, active = base.factors, base.active
    assert factors is not None
    size, count = problem.size, rhs.size - base.w.size
    extended = lambda v, value: jnp.pad(v, (0, count), constant_values=value)
    is_free = extended(~active.held, True)
    units = extended(join([jnp.ones_like(system.x), -active.row_scales]), 1)

    def multiply(v: Array) -> Array:
        dw = units * zero_unless(is_free, v)
        image = system.multiply(dw)
        if diagonal is not None:
            image += extended(join([diagonal[:size], -diagonal[size:]]), 0) * dw
        return jnp.where(is_free, units * image, v)

    def inverse(factors: Factors, b: Array) -> Array:
        if system.jacobian is None:
            return factors.solve(b)
        # Eliminating the residuals leaves the Hessian of the sum of squares.
        b, of_residuals = jnp.split(b, [base.w.size])
        b += jnp.pad(transposed(system.jacobian, system.x)(of_residuals), (0, problem.n_rows))
        dw = factors.solve(zero_unless(~active.held, b))
        return join([dw, system.jacobian(dw[:size]) - of_residuals])

    trusted = lambda factors, b: jnp.where(active.verified, inverse(factors, b), jnp.nan)
    rhs = units * zero_unless(is_free, rhs)
    balanced = lambda v: max_abs(v[:size] / factors.scale[:size])
    offset = ratio(balanced(base.w - answer), balanced(answer))
    solved = linear.solve_symmetric(problem, system.x, factors, multiply, trusted, rhs, offset)
    return units * zero_unless(is_free, solved)
