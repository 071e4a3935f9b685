"""Every call solves the function as it is now, and compiles only what has changed."""

import dataclasses
import functools
import gc
import types

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import trace

DATA = np.arange(3.0)
EXTERNAL = jl.external(np.sum)
SCALAR = jax.ShapeDtypeStruct((), float)


def program(fun):
    return trace(fun, Layout.of(DATA), (), lambda value: (value, None)).program


def scaled_slope(factor):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, tangents: (same(*primals), factor() * tangents[0]))
    return same


def scaled_curvature(factor):
    @jax.custom_jvp
    def half_square(x):
        return x**2 / 2

    half_square.defjvp(lambda x, t: (half_square(*x), scaled_slope(factor)(x[0]) * t[0]))
    return half_square


def scaled_cotangent(factor):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (factor() * cotangent,))
    return same


SAME = {
    "relu": lambda x: jax.nn.relu(x) + jax.nn.softplus(x),
    "linalg": lambda x: jnp.linalg.solve(jnp.diag(x), x) * jnp.linalg.slogdet(jnp.diag(x))[1],
    "iterative": lambda x: jax.scipy.sparse.linalg.cg(lambda v: x * v, DATA)[0],
    "scan": lambda x: lax.scan(lambda c, v: (jax.nn.relu(c + v), c), 0.0, x * DATA)[1],
    "checkpoint": lambda x: jax.checkpoint(lambda v: jax.nn.relu(v).at[0].add(1.0))(x),
    "new jit": lambda x: jax.jit(lambda v: v * np.arange(3.0))(x),
    "new rules": lambda x: scaled_curvature(lambda: 2.0)(x) + scaled_cotangent(lambda: DATA)(x),
    "external": lambda x: EXTERNAL(x),
    "callback": lambda x: jax.pure_callback(lambda v: np.sum(v * DATA), SCALAR, x),
    "debugging": lambda x: (jax.debug.print("{}", x), x)[1],
    "solve": lambda x: jl.minimize(lambda y: jnp.sum((y - x) ** 2), DATA, solver=jl.BFGS()).x,
}


@pytest.mark.parametrize("name", SAME)
def test_tracing_again_gives_the_same_program(name):
    assert program(SAME[name]) is program(SAME[name])


@pytest.mark.parametrize("ruled", [scaled_slope, scaled_curvature, scaled_cotangent])
@pytest.mark.parametrize("factors", [(1.0, 2.0), (DATA, DATA + 1)])
def test_a_changed_rule_is_another_program(ruled, factors):
    state = types.SimpleNamespace(factor=factors[0])
    rule = ruled(lambda: state.factor)
    fun = lambda x: lax.map(lambda k: k * rule(x), DATA)
    before = program(fun)
    state.factor = factors[1]
    assert program(fun) != before


def test_callbacks_that_write_to_different_places_are_different_programs():
    def logging_to(log):
        return lambda x: (jax.debug.callback(lambda v: log.append(v), x), x)[1]

    def counting():
        count = 0

        def bump(_):
            nonlocal count
            count += 1

        return lambda x: (jax.debug.callback(bump, x), x)[1]

    assert program(logging_to([])) != program(logging_to([]))
    assert program(counting()) != program(counting())


def test_a_callback_stands_only_for_itself():
    @dataclasses.dataclass(frozen=True)
    class Shift:
        by: float = dataclasses.field(compare=False)

        def __call__(self, x):
            return np.sum(x) - self.by

    calling = lambda host: program(lambda x: jax.pure_callback(host, SCALAR, x))
    first = Shift(1.0)
    assert calling(first) is calling(first) and calling(first) != calling(Shift(2.0))


@pytest.mark.parametrize("ruled", [scaled_slope, scaled_curvature, scaled_cotangent])
def test_a_change_to_an_earlier_rule_does_not_reach_a_later_one(ruled):
    def curvature(state, differentiate):
        rule = ruled(lambda: state.factor)
        traced = trace(lambda x: jnp.sum(rule(x) ** 2), Layout.of(DATA), (), lambda v: (v, None))
        return differentiate and jax.hessian(lambda x: traced(x)[0])(DATA)

    earlier = types.SimpleNamespace(factor=3.0)
    curvature(earlier, False)
    earlier.factor = 5.0
    rule = ruled(lambda: 3.0)
    right = jax.jacrev(jax.grad(lambda x: jnp.sum(rule(x) ** 2)))(DATA)
    assert_allclose(curvature(types.SimpleNamespace(factor=3.0), True), right)


def test_the_code_of_old_solves_is_released(monkeypatch):
    monkeypatch.setattr(cache, "_jitted", functools.lru_cache(4)(cache._jitted.__wrapped__))

    def sweep(levels):
        for level in levels:
            assert jl.root_scalar(lambda x: x - level, 0.0, 99.0).x == pytest.approx(level)  # noqa: B023
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    assert sweep([1.5, 2.5, 3.5, 4.5]) == sweep([5.5, 6.5, 7.5])


def test_settings_are_part_of_the_program():
    before = program(jnp.sin)
    with jax.default_matmul_precision("highest"):
        assert program(jnp.sin) != before


def test_changes_that_no_inspection_could_find_are_seen(tmp_path):
    path = tmp_path / "target.txt"
    solve = lambda: jl.minimize(lambda x: jnp.sum((x - np.loadtxt(path)) ** 2), DATA)
    scale = jl.batch(lambda v: v * np.loadtxt(path)[0])
    for target in (DATA + 1, DATA + 5):
        np.savetxt(path, target)
        solution = solve()
        assert solution.success
        assert_allclose(solution.x, target, atol=1e-7)
        assert_allclose(scale(DATA), DATA * target[0])


def hs71(sides):
    return jl.minimize(
        lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        np.array([1.0, 5, 5, 1]),
        (sides,),
        eq=lambda x, p: x @ x - p[0],
        ineq=lambda x, p: jnp.prod(x) - p[1],
        lower=1.0,
        upper=5.0,
    )


def test_second_plain_call_compiles_nothing(compiles):
    assert hs71(np.array([40.0, 26])).success and compiles
    compiles.clear()
    solution = hs71(np.array([40.0, 25]))
    assert not compiles and solution.success
    assert_allclose(solution.fun, 17.0140173, rtol=1e-7)


def test_second_batch_compiles_nothing(compiles):
    def slopes(centres, weights):
        cost = lambda x, c: jnp.sum(weights * (x - jax.nn.relu(c)) ** 2)
        total = lambda c: (lambda s: (s.x.sum(), s.success))(jl.minimize(cost, DATA, (c,)))
        return jl.batch(jax.grad(total, has_aux=True))(centres)

    slopes(np.ones(4), DATA + 1)
    compiles.clear()
    found, success = slopes(np.array([1.0, -1, 2, 3]), DATA + 2)
    assert not compiles and success.all()
    assert_allclose(found, [3, 0, 3, 3], atol=1e-7)
