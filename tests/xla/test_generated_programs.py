"""Random programs with control flow, indexing and custom rules, through detection and rewrites."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxopt_lab.batching.rule import lanewise
from jaxopt_lab.linalg.sparse.detection import jacobian_pattern
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import trace
from jaxopt_lab.xla import pipeline, refill, revectorise

N = 12


def elementwise(rng, inner):
    shift = int(rng.integers(N))
    return lambda x: jnp.sin(x) + jnp.roll(x, shift) ** 2 / 4


def gather(rng, inner):
    picks = rng.integers(-N, N, N)
    return lambda x: inner(x)[picks]


def varying_gather(rng, inner):
    return lambda x: inner(x).at[0].add(x[jnp.argmax(x[:3])])


def scatter(rng, inner):
    picks, is_sum = rng.choice(N, 4, replace=False), rng.random() < 0.5
    return lambda x: x.at[picks // 2].add(inner(x)[:4]) if is_sum else x.at[picks].set(inner(x)[:4])


def scan_of_a_parameter(rng, inner):
    length = int(rng.integers(1, 4))
    return lambda x: lax.scan(lambda s, _: (inner(s) / 2 + x, None), jnp.zeros(N), length=length)[0]


def delay_line(rng, inner):
    step, reverse = lambda c, v: ((v, c[0]), v + jnp.tanh(c[1])), bool(rng.integers(2))
    return lambda x: lax.scan(step, (0.0, 0.0), inner(x), reverse=reverse)[1]


def mapped(rng, inner):
    return lambda x: lax.map(lambda row: row * row[::-1], inner(x).reshape(-1, 3)).ravel()


def loop(rng, inner):
    def run(x):
        turns = 1 + jnp.sum(x[:3] > 0)
        return lax.while_loop(
            lambda c: c[0] < turns, lambda c: (c[0] + 1, inner(c[1]) / 2), (0, x)
        )[1]

    return run


def branch(rng, inner):
    place = int(rng.integers(N))
    return lambda x: lax.cond(x[place] > 0, inner, lambda v: jnp.cos(v[::-1]), x)


def forward_rule(rng, inner):
    ruled = jax.custom_jvp(jnp.tanh)
    ruled.defjvp(lambda x, t: (ruled(*x), jnp.roll(t[0], 1) * jnp.cos(x[0])))
    return lambda x: ruled(inner(x))


def reverse_rule(rng, inner):
    ruled = jax.custom_vjp(jnp.tanh)
    ruled.defvjp(lambda x: (ruled(x), x), lambda x, g: (g * jnp.cos(x) + jnp.roll(g, 2),))
    return lambda x: ruled(inner(x))


def python_loop(rng, inner):
    def run(x):
        y = inner(x)
        return jnp.stack([jnp.sin(y[k] * (k + 1) / N) * y[k - 1] + k / N for k in range(N)])

    return run


PIECES = [elementwise, gather, varying_gather, scatter, scan_of_a_parameter, delay_line, mapped]
PIECES += [branch, forward_rule, python_loop]


def generated(seed):
    """A program, and JAX's own Jacobian of it. JAX has no mode for a loop and a reverse rule."""
    rng = np.random.default_rng(seed)
    special, mode = [(loop, jax.jacfwd), (reverse_rule, jax.jacrev)][seed % 2]
    pieces = [PIECES[seed % len(PIECES)], special, *rng.choice(PIECES, 2)]
    fun = functools.reduce(lambda inner, piece: piece(rng, inner), rng.permutation(pieces), jnp.sin)
    return fun, mode(fun), rng.normal(size=(5, N))


def as_traced(fun):
    return trace(fun, Layout.of(np.zeros(N)), (), lambda value: (value, None))


def seeds(quick, all_told):
    return [pytest.param(k, marks=[pytest.mark.slow] * (k >= quick)) for k in range(all_told)]


@pytest.mark.parametrize("seed", seeds(20, 60))
def test_the_detected_pattern_covers_the_jacobian(seed):
    fun, jacobian, points = generated(seed)
    pattern = jacobian_pattern(as_traced(fun), [jax.ShapeDtypeStruct((N,), float)], {}, 10**6)
    missed = np.any(jax.jit(jax.vmap(jacobian))(points) != 0, axis=0)
    assert missed.any()
    missed = np.array(missed)
    missed[pattern.rows, pattern.columns] = False
    assert not missed.any()


SWITCHES = sorted({rewrite.switch for rewrite in pipeline.REWRITES} - {None})
OF_LANES = {"UNROLL", "MASK", "REFILL"}


@pytest.mark.parametrize("seed", seeds(2, 10))
def test_values_and_derivatives_agree_with_each_rewrite_on_and_off(seed, monkeypatch):
    fun, jacobian, points = generated(seed)

    def iterated(fun, jacobian, x):
        """As in a solver: the function and its derivative, in a loop of uneven length."""
        step = lambda c: (c[0] + 1, jnp.tanh(fun(c[1])), jacobian(c[1]))
        going = lambda c: c[0] < 1 + jnp.sum(x[:2] > 0)
        return lax.while_loop(going, step, (0, x, jnp.zeros((N, N))))[1:]

    right = jax.jit(jax.vmap(functools.partial(iterated, fun, jacobian)))(points)
    monkeypatch.setattr(refill, "width_for", lambda _: 2)
    monkeypatch.setattr(revectorise, "_FEWEST_EQUATIONS", 0)
    cases = [(False, None), (True, None), *((off in OF_LANES, off) for off in SWITCHES)]
    for k, (on_accelerator, off) in enumerate(cases):
        with monkeypatch.context() as patch:
            patch.setenv("JAXOPT_LAB_ACCELERATOR", str(int(on_accelerator)))
            if off is not None:
                patch.setenv(f"JAXOPT_LAB_{off}", "0")
            ours = as_traced(fun)
            mode = (jax.jacfwd, jax.jacrev)[(k + seed // 2) % 2]
            found = jax.jit(jax.vmap(functools.partial(lanewise, iterated, ours, mode(ours))))(
                points
            )
        for each, expected in zip(found, right, strict=True):
            assert_allclose(each, expected, rtol=1e-8, atol=1e-10, err_msg=f"{off} is off")


def test_a_rewrite_is_off_beyond_the_versions_that_it_was_tested_on(monkeypatch):
    assert all(rewrite.is_on for rewrite in pipeline.REWRITES)
    monkeypatch.setattr(jax.version, "__version_info__", (9, 0, 0))
    assert all(rewrite.is_on == (rewrite.switch is None) for rewrite in pipeline.REWRITES)
