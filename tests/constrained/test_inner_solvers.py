"""The augmented Lagrangian around solvers that form no matrix, or take no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.problems import restricted

PAIRS = 300


def largest_array(jaxpr):
    own = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
    inner = (j for equation in jaxpr.eqns for j in jaxprs_in_params(equation.params))
    return max([0, *own, *map(largest_array, inner)])


@pytest.mark.slow
@pytest.mark.parametrize("inner", [None, jl.Newton(jl.parts.TruncatedCG())], ids=["default", "CG"])
def test_hundreds_of_rows_without_a_matrix(inner):
    points = np.random.default_rng(0).normal(size=(PAIRS, 2))

    def project(radius):
        solution = jl.minimize(
            lambda x: jnp.sum((x - points) ** 2) / 2,
            np.zeros_like(points),
            ineq=lambda x: radius**2 - jnp.sum(x**2, axis=1),
            solver=jl.AugmentedLagrangian(inner=inner),
        )
        return solution.x, solution

    traced = jax.jit(lambda r: jax.jvp(project, (r,), (1.0,), has_aux=True)).trace(1.0)
    assert largest_array(traced.jaxpr.jaxpr) < 100 * PAIRS
    x, slopes, solution = traced.lower().compile()(1.0)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    assert solution.success, solution
    assert_allclose(x, points / np.maximum(lengths, 1), atol=1e-6)
    assert_allclose(solution.multipliers.ineq, np.maximum(lengths[:, 0] - 1, 0) / 2, atol=1e-6)
    assert_allclose(slopes, np.where(lengths > 1, x, 0), atol=1e-5)


def test_without_derivatives():
    case = restricted.parabola_and_line()
    solver = jl.AugmentedLagrangian(inner=jl.NelderMead())
    solution = jl.minimize(case.fun, case.x0, **case.constraints, solver=solver)
    assert solution.success, solution
    assert_allclose(solution.x, case.x, atol=1e-5)
    assert_allclose(solution.multipliers.ineq, 2 / 3, atol=1e-2)
