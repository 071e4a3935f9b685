"""On a GPU no product inside a solve or its derivative is left at the default of ten bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_lab as jl

A = np.random.default_rng(0).normal(size=(30, 30)).astype(np.float32) / 20
START = np.zeros(30, np.float32)


@jax.custom_jvp
def forward_rule(x):
    return jnp.tanh(A @ x)


forward_rule.defjvp(lambda x, t: (forward_rule(*x), (A @ t[0]) / jnp.cosh(A @ x[0]) ** 2))


def reverse_rule(finish):
    ruled = jax.custom_vjp(lambda x: jnp.tanh(A @ x))
    backward = lambda x, g: (finish((g / jnp.cosh(A @ x) ** 2) @ A),)
    ruled.defvjp(lambda x: (jnp.tanh(A @ x), x), backward)
    return ruled


MODELS = {
    "plain": lambda x: jnp.tanh(A @ x),
    "convolution": lambda x: jnp.convolve(x, A[0, :3], "same"),
    "scan in jit": jax.jit(lambda x: lax.scan(lambda c, _: (A @ c, None), x, length=2)[0]),
    "forward rule": forward_rule,
    "forward rule in jit": jax.jit(forward_rule),
    "reverse rule": reverse_rule(lambda g: g),
    "clipping rule in jit": jax.jit(reverse_rule(lambda g: jnp.clip(g, -99, 99))),
}
CALLS = {
    "least_squares": lambda r: jl.least_squares(r, START).x,
    "fixed_point": lambda r: jl.fixed_point(r, START).x,
    "aux": lambda r: jl.root(lambda x: (r(x) - x, r(x)), START, has_aux=True).aux,
    "fit": lambda r: jl.fit(lambda x, _: r(x), START, START, START).stderr,
    "unrolled": lambda r: jl.fixed_point(r, START, derivative=jl.Unrolled(), max_steps=3).x,
    "implicit_root": lambda r: jl.implicit_root(r, START),
}


def precisions(call, model):
    batch = jax.jit(jax.vmap(jax.grad(lambda y: call(lambda x: model(x) - y).sum())))
    with jax.enable_x64(False):
        text = batch.trace(A[:4]).lower(lowering_platforms=("cuda",)).as_text()
    names = ("stablehlo.dot_general", "stablehlo.convolution")
    return {"HIGHEST" in line for line in text.splitlines() if any(n in line for n in names)}


@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_function(model):
    assert precisions(CALLS["least_squares"], MODELS[model]) == {True}


@pytest.mark.parametrize("call", list(CALLS)[1:])
def test_every_kind_of_derivative(call):
    assert precisions(CALLS[call], forward_rule) == {True}


def test_a_chosen_precision_is_kept():
    chosen = lambda x: jnp.matmul(A, x, precision="default")
    assert False in precisions(CALLS["fixed_point"], chosen)
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions(CALLS["fixed_point"], MODELS["plain"])


def test_a_batch_leaves_what_is_outside_a_solve_alone():
    assert "HIGHEST" not in jax.jit(jl.batch(MODELS["plain"])).lower(A).as_text()
