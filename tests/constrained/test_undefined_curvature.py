"""A Hessian that is infinite or NaN at one point does not stop a solver that has a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl


def kinked(x, pull):
    """Where the first variable is zero, the gradient is finite and the Hessian is not."""
    return jnp.abs(x[0]) ** 1.5 - pull * x[0] + (jnp.tanh(x[1]) - 0.5) ** 2


ROOF = {"ineq": lambda x, pull: 5 - x[1]}
CASES = {
    "InteriorPoint": (jl.InteriorPoint(), ROOF),
    "InteriorPoint-sparse": (jl.InteriorPoint(sparse=True), ROOF),
    "SQP": (jl.SQP(), ROOF),
    "AugmentedLagrangian": (jl.AugmentedLagrangian(), ROOF),
    "TrustRegion": (jl.TrustRegion(), {}),
    "TrustRegion-CG": (jl.TrustRegion(subproblem=jl.parts.TruncatedCG()), {}),
    "Newton": (jl.Newton(), {}),
    "Newton-CG": (jl.Newton(subproblem=jl.parts.TruncatedCG()), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_leaves_or_keeps_a_point_without_a_hessian(name):
    solver, options = CASES[name]
    solve = jax.jit(lambda p: jl.minimize(kinked, jnp.zeros(2), (p,), solver=solver, **options))
    for pull in (1.5, 0.0):
        solution = solve(pull)
        assert solution.success, solution
        assert_allclose(solution.x, [(pull / 1.5) ** 2, np.arctanh(0.5)], atol=1e-6)
