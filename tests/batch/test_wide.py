"""A batch wide enough to be vectorised gives every lane the right answer.

The compiler takes other paths for it than for a few lanes, and has been wrong on them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_lab as jl

pytestmark = pytest.mark.slow

LANES = 1024
# As users compile it, where the other tests ask for quick compiles.
OPTIMISED = {"xla_backend_optimization_level": 3}
if jax.__version__.startswith("0.10."):
    OPTIMISED["xla_cpu_use_fusion_emitters"] = True


def hs71(sides):
    return jl.minimize(
        lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        np.array([1.0, 5, 5, 1]),
        (sides,),
        eq=lambda x, p: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - p[0],
        ineq=lambda x, p: x[0] * x[1] * x[2] * x[3] - p[1],
        lower=1.0,
        upper=5.0,
        max_steps=30,
    )


def test_every_lane_takes_the_same_steps_to_the_published_answer():
    solve = jax.jit(jax.vmap(hs71), compiler_options=OPTIMISED)
    solution = solve(jnp.tile(jnp.array([40.0, 25]), (LANES, 1)))
    assert solution.success.all()
    assert len(set(solution.steps.tolist())) == 1
    assert_allclose(solution.x, [[1, 4.7429996, 3.8211500, 1.3794083]] * LANES, atol=1e-6)
