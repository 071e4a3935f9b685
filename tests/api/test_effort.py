import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import solved

import jaxopt_lab as jl
from jaxopt_lab.api import effort

bowl = lambda x, centre=1.0: jnp.sum((x - centre) ** 2)


@pytest.fixture
def decisions(monkeypatch):
    seen, decide = [], effort.prefers_fast_compile
    monkeypatch.setattr(
        effort, "prefers_fast_compile", lambda *a: seen.append(decide(*a)) or seen[-1]
    )
    return seen


def test_only_a_tiny_plain_call_is_compiled_fast(decisions):
    looped = lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + bowl(x), 0.0)
    on_data = lambda x: bowl(x[:, None], np.ones(5000))
    for fun, size in [(bowl, 2), (bowl, 13), (looped, 2), (on_data, 2)]:
        np.testing.assert_allclose(solved(jl.minimize(fun, np.zeros(size), solver=jl.BFGS())).x, 1)
    assert decisions == [True, False, False, False]


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.checkpoint, jax.jacfwd])
def test_a_solve_on_constants_works_inside_any_transformation(transform):
    scaled = lambda a: a * solved(jl.minimize(bowl, np.zeros(2), solver=jl.BFGS())).x[0]
    np.testing.assert_allclose(transform(scaled)(1.0), 1)
    np.testing.assert_allclose(jax.vmap(transform(scaled))(jnp.ones(2)), 1)
