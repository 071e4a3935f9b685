"""A Python loop compiles as operations on arrays, with the same values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import trace
from jaxopt_lab.xla import revectorise
from jaxopt_lab.xla.jaxprs import equations
from jaxopt_lab.xla.revectorise import packed

TIMES = np.linspace(0.0, 2.0, 60)
POINT = np.linspace(0.3, 1.4, 6)


def pack(fun, *inputs):
    closed = packed(jax.make_jaxpr(fun)(*inputs))
    assert closed is not None
    return lambda *values: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *values)[0]


def assert_same(fun, x, rtol=1e-11):
    """The plain function runs operation by operation, since it would take long to compile."""
    short, direction = pack(fun, x), np.cos(np.arange(x.size), dtype=x.dtype)
    slope = lambda f: jax.grad(lambda x: jnp.sum(f(x) ** 2))
    everything = lambda f, x: (f(x), *jax.jvp(slope(f), (x,), (direction,)))
    for ours, right in zip(
        jax.jit(everything, static_argnums=0)(short, x), everything(fun, x), strict=True
    ):
        assert ours.dtype == right.dtype and np.isfinite(right).all()
        assert_allclose(ours, right, rtol=rtol, atol=rtol * np.abs(right).max())


def _alternating(x):
    total = 1.0
    for k, t in enumerate(TIMES):
        term = jnp.cos(t * x[k % 6])
        total = total - term if k % 3 else term + total
    return total


def _assigned(x):
    table = jnp.ones((25, 2))
    for k, t in enumerate(TIMES):
        table = table.at[k % 28, k % 2].set(jnp.exp(t * x[k % 6]))  # Some rows do not exist.
    return table.at[3].set(x[:2]).at[jnp.argmax(x), 0].set(x[0]).at[-1].add(x[1])


def _opaque_between(x):
    y = lax.fori_loop(0, 3, lambda _, y: jnp.sin(y) + 0.5, x) + jax.nn.softplus(jnp.cumsum(x))
    return jnp.sort(jnp.array([jnp.exp(-t * y[k % 6]) * y[-1] for k, t in enumerate(TIMES)]))


def _with_constant_roots(x):
    zero = lambda: lax.stop_gradient(x[0] - POINT[0])
    return sum(jnp.sqrt(x[k % 6] * t if k % 2 else zero() * t) for k, t in enumerate(TIMES))


def _with_roots_only_compared(x):
    root = lambda k, t: jnp.sqrt(x[k % 6] * t)
    return sum(jnp.where(root(k, 0.0) < 1, root(k, t + 1), 0.0) for k, t in enumerate(TIMES))


LOOPS = {
    "sum": lambda x: sum((x[0] * jnp.exp(-x[1] * t) - t) ** 2 for t in jnp.asarray(TIMES)),
    "rows": lambda x: jnp.array([x[k % 6] * x[(5 * k) % 4] - t for k, t in enumerate(TIMES)]),
    "nested": lambda x: jnp.array([sum(jnp.sin(t * v) for v in [*x, *x]) for t in TIMES[:9]]),
    "vectors": lambda x: sum(jnp.outer(x[:2], x[3:] * t).T @ x[1:5:2] for t in TIMES),
    "branches": lambda x: sum(jnp.where(x[1] > t, x[0] ** 3, jnp.abs(x[2] - t)) for t in TIMES),
    "complex": lambda x: jnp.abs(sum(jnp.exp(1j * t * x[0]) * x[1] for t in TIMES)),
    "applied": lambda x: LOOPS["rows"](x + jnp.asarray(lax.stop_gradient(x)).at[0].apply(jnp.exp)),
    "alternating": _alternating,
    "assigned": _assigned,
    "opaque between": _opaque_between,
    "constant roots": _with_constant_roots,
    "roots only compared": _with_roots_only_compared,
}


@pytest.mark.parametrize("name", LOOPS)
def test_same_value_and_derivatives(name):
    assert_same(LOOPS[name], POINT)


def test_float32_stays():
    fun = lambda x: sum(jnp.tanh(x[k % 6] * float(t)) for k, t in enumerate(TIMES))
    assert_same(fun, POINT.astype(np.float32), rtol=1e-5)


ROWS = np.array([2, 0, 2])
# Each takes two vectors of three entries and a number, and gives such a vector.
STEPS = [
    lambda a, b, t: a * b,
    lambda a, b, t: a - t * b[::-1],
    lambda a, b, t: jnp.sin(a) + b[0],
    lambda a, b, t: a / (1 + b**2) + b**3,
    lambda a, b, t: jnp.maximum(a, t) - b,
    lambda a, b, t: jnp.stack([a, b])[:, 1:].T.reshape(-1)[:3],
    lambda a, b, t: jnp.sqrt(a) + jnp.log(b),
    lambda a, b, t: jnp.where(a > t, jnp.sqrt(a - t), b),
    lambda a, b, t: a * lax.stop_gradient(jnp.max(b) + jnp.min(a)),
    lambda a, b, t: a * (a @ b) / (1 + jnp.prod(b) ** 2),
    lambda a, b, t: a + lax.stop_gradient(b).at[1].apply(jnp.tanh),
    lambda a, b, t: a.at[:2].set(b[1:]).at[7].set(t),
    lambda a, b, t: a.at[ROWS].add(b).at[0].max(t),
    lambda a, b, t: a * lax.stop_gradient(b) + jnp.floor(b),
]


@settings(max_examples=16, phases=[Phase.generate])
@given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=4), st.integers(0, 1000))
def test_random_bodies_keep_value_gradient_and_nan(steps, seed):
    rng = np.random.default_rng(seed)
    picks, x = rng.integers(0, 4, (12, 2)).tolist(), jnp.asarray(rng.uniform(-0.3, 1.5, 6))

    def fun(x):
        rows = []
        for (i, j), t in zip(picks, TIMES, strict=False):
            a, b = (
                jnp.exp(t * x[i : i + 3]) - jnp.cos(x[j : j + 3] + t) ** 2,
                x[j : j + 3] * (1 + t),
            )
            for step in steps:
                a, b = step(a, b, t), a
            rows.append(a)
        return jnp.concatenate([*rows[::3], sum(rows)])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(revectorise, "_LEAST_GAIN", 0)
        patch.setattr(revectorise, "_FEWEST_EQUATIONS", 0)
        short = pack(fun, x)
    both = lambda f: lambda x: (f(x), jax.grad(lambda x: f(x)[-3:].sum())(x))
    for ours, right in zip(jax.jit(both(short))(x), both(fun)(x), strict=True):
        assert_allclose(ours, right, rtol=1e-9, atol=1e-11, equal_nan=True)


def test_many_short_maxima_keep_their_nan(monkeypatch):
    monkeypatch.setattr(revectorise, "_LEAST_GAIN", 0)
    terms = lambda x, t: lax.stop_gradient(jnp.max(jnp.sqrt(x - t))) * x[0]
    fun = lambda x: sum(terms(x, t) for t in np.linspace(0, 1, 70).tolist())
    x = np.r_[2.0, 0.5, np.full(62, 2.0)]
    assert np.isnan(jax.jit(pack(fun, x))(x))


def test_a_maximum_that_is_differentiated_is_left_alone():
    assert packed(jax.make_jaxpr(lambda x: jnp.max(LOOPS["rows"](x)))(POINT)) is None


def test_the_switch_turns_packing_off(monkeypatch):
    def length():
        read = lambda value: (value, None)
        function = trace(LOOPS["sum"], Layout.of(POINT), (), read)
        return len(list(equations(jax.make_jaxpr(function)(POINT).jaxpr)))

    short = length()
    monkeypatch.setenv("JAXOPT_LAB_PACK", "0")
    assert length() > 5 * short


def test_differences_are_taken_before_the_sum():
    fun = lambda x: sum((x[0] + 1e15 + k) - (x[1] + 1e15 + k) for k in range(60))
    assert pack(fun, np.zeros(2))(np.array([1.0, 0.0])) == 60


def test_recurrence_is_left_alone():
    def fun(x):
        for _ in range(100):
            x = jnp.sin(x) * 2
        return x

    assert packed(jax.make_jaxpr(fun)(POINT)) is None


def decay_misfit(p, data):
    return sum((p[0] * jnp.exp(-p[1] * t) - data[k]) ** 2 for k, t in enumerate(TIMES[: len(data)]))


def test_solver_does_not_grow_with_the_loop():
    def length(count):
        solve = lambda data: jl.minimize(decay_misfit, [1.0, 1.0], (data,)).x
        return len(list(equations(jax.make_jaxpr(solve)(np.ones(count)).jaxpr)))

    assert length(60) <= length(30)


def test_solve_and_its_derivative():
    def solve(height):
        misfit = lambda p: (decay_misfit(p, height * np.exp(-0.7 * TIMES)), jnp.sqrt(0 * p[0]))
        solution = jl.minimize(misfit, [1.0, 1.0], has_aux=True)
        return solution.x, solution.success

    found, slope, success = jax.jvp(solve, (2.0,), (1.0,), has_aux=True)
    assert success
    assert_allclose(found, [2.0, 0.7], atol=1e-7)
    assert_allclose(slope, [1.0, 0.0], atol=1e-7)
