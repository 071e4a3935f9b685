"""A reverse rule gets its forward mode by transposition if it is linear, and else by a Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import trace

X = np.array([0.3, -0.7, 1.1])


def squash(backward):
    ruled = jax.custom_vjp(jnp.tanh)
    ruled.defvjp(lambda x: (ruled(x), x), lambda x, g: (backward(g / jnp.cosh(x) ** 2),))
    return ruled


def doubled_by_a_loop(g):
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + g), (0, 0 * g))[1]


@jax.custom_vjp
def with_counts(x, counts):
    return x * counts, counts + 1


with_counts.defvjp(lambda x, n: (with_counts(x, n), n), lambda n, g: (2 * g[0] * n, None))

LINEAR = {
    "plain": squash(lambda g: g),
    "in jit and scan": jax.jit(lambda x: lax.map(squash(lambda g: 2 * g), x)),
    "masked": squash(lambda g: jnp.where(np.arange(g.size) > 0, g, 0.0)),
    "solving": squash(lambda g: jnp.linalg.solve(np.tri(3), g)),
    "scanning": squash(lambda g: lax.scan(lambda c, v: (c / 2 + v,) * 2, 0.0, g)[1]),
    "integers": lambda x: with_counts(x**2, jnp.arange(3))[0],
}
OTHERS = {
    "clipping": squash(lambda g: jnp.clip(g, -0.5, 0.5)),
    "affine": squash(lambda g: g + 0.25),
    "deaf": squash(jnp.ones_like),
    "looping": squash(doubled_by_a_loop),
    "on the host": squash(lambda g: jax.pure_callback(np.copy, g, g, vmap_method="sequential")),
}


def traced(fun):
    return trace(fun, Layout.of(X), (), lambda value: (value, None))


@pytest.mark.parametrize("name", LINEAR | OTHERS)
def test_both_modes_give_the_rule_as_it_was_written(name):
    fun = (LINEAR | OTHERS)[name]
    ours = traced(fun)
    assert ("custom_vjp" in str(jax.make_jaxpr(ours)(X))) == (name in OTHERS)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(ours))(X), jax.jacrev(fun)(X), atol=1e-12)


@pytest.mark.parametrize("name", LINEAR)
def test_second_derivatives(name):
    right = jax.jacrev(jax.jacrev(LINEAR[name]))(X)
    assert_allclose(jax.jit(jax.hessian(traced(LINEAR[name])))(X), right, atol=1e-12)


LAYERS = {
    "fixed_point": lambda f, p: jl.fixed_point(lambda x: f(x) / 2 + p, p).x,
    "minimize": lambda f, p: jl.minimize(lambda x: jnp.sum((f(x) + x - p) ** 2), p).x,
    "root": lambda f, p: jl.root(lambda x: f(x - x.mean()) + x - p, p).x,
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_memory_of_a_gradient_is_linear(name):
    size = 100_000
    slope = jax.jit(jax.grad(lambda p: LAYERS[name](LINEAR["plain"], p).sum()))
    compiled = slope.lower(jax.ShapeDtypeStruct((size,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 500 * 8 * size


def test_a_jacobian_that_does_not_fit_is_refused_with_its_size():
    slope = jax.grad(lambda p: LAYERS["fixed_point"](OTHERS["looping"], p).sum())
    with pytest.raises(ValueError, match=r"dense Jacobian.*7,450\.6 GiB of memory.*custom_jvp"):
        jax.eval_shape(slope, jax.ShapeDtypeStruct((10**6,), float))
