"""Fused kernels compute what the plain program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxopt_lab.xla.staging import fused

REDUCTIONS = jnp.sum, jnp.max, jnp.min
PROGRAMS = {
    "products": lambda a, v: jnp.einsum("ij,jk,k->i", a, a.T, v) + v @ a,
    "scatters": lambda a, v: a.at[jnp.array([0, 2, 0, 9])].add(v).at[1:3, 0].set(v[:2]),
    "library call": lambda a, v: jnp.linalg.solve(a, v) * jnp.cumsum(v),
    "empty parts": lambda a, v: jnp.concatenate(jnp.split(jnp.append(v, a[0]), [0, 8])),
    "ignored input": lambda a, v: 0 * jnp.zeros_like(a).sum() + v,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_same_values_alone_and_under_vmap(name):
    def program(a, v):
        step = lambda _, v: jnp.tanh(PROGRAMS[name](a, v).ravel()[:4]) ** 2 - jnp.sin(v) / 3 + 0.1
        return lax.fori_loop(0, 3, step, v)

    rng = np.random.default_rng(0)
    a, v = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4))
    right, ours = jax.jit(jax.vmap(program))(a, v), lambda a, v: fused(program, a, v)
    assert_allclose(jax.jit(ours)(a[0], v[0]), right[0], rtol=1e-10)
    assert_allclose(jax.jit(jax.vmap(ours))(a, v), right, rtol=1e-10)


@pytest.mark.parametrize("size", [33, 700, 5000])
def test_long_reductions_and_products(size):
    def program(v, a):
        floats = [reduce(w) for w in (v, v.at[size // 2].set(jnp.nan)) for reduce in REDUCTIONS]
        counts = (100 * v).astype(jnp.int32)
        exact = [counts.max(), counts.min(), jnp.all(v > -9), jnp.all(v > 0), jnp.any(v > 9)]
        return jnp.stack([*floats[: 3 if size > 4095 else 6], *exact, *(a @ v), (a @ v @ a)[-1]])

    rng = np.random.default_rng(size)
    v, a = rng.normal(size=size), rng.normal(size=(7, size))
    assert_allclose(jax.jit(lambda *v: fused(program, *v))(v, a), program(jnp.asarray(v), a))


@pytest.mark.parametrize("shape", [(20, 30, 20), (300, 4, 5), (5, 4, 300), (40, 50, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
def test_products_of_matrices(shape, dtype):
    def program(a, b):
        step = lambda _, c: (c + a @ b + (b.T @ (a + c[0, 0]).T).T) % 7
        return lax.fori_loop(0, 3, step, a @ b)

    rng = np.random.default_rng(0)
    a, b = (rng.integers(0, 5, size).astype(dtype) for size in (shape[:2], shape[1:]))
    assert_allclose(jax.jit(lambda *v: fused(program, *v))(a, b), program(a, b))


def test_repeated_and_unused_work_is_not_lowered():
    def program(v):
        step = lambda _, v: jnp.where(v > 0, jnp.sin(v), 0.0) + jnp.where(v > 0, jnp.sin(v), -0.0)
        return (lax.fori_loop(0, 3, step, v), jnp.tanh(v))[0]

    first, v = jax.jit(lambda v: fused(program, v)), jnp.arange(-2.0, 3)
    text = first.lower(v).as_text()
    assert (text.count("stablehlo.sine"), text.count("stablehlo.tanh")) == (1, 0)
    assert_allclose(first(v), program(v))


def test_the_switch_turns_fusion_off(monkeypatch):
    program = lambda v: lax.fori_loop(0, 3, lambda _, v: jnp.sin(v) * v + v**2 - v / 3 + 1, v)
    text = lambda: jax.jit(lambda v: fused(program, v)).lower(np.ones(3)).as_text()
    assert "xla_cpu_small_call" in text()
    monkeypatch.setenv("JAXOPT_LAB_FUSE", "0")
    assert "xla_cpu_small_call" not in text()
