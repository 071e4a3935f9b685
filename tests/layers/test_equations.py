"""Fixed points and bracketed roots, in float32. One compiled solver serves each table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab import scipy as optimize

single = functools.partial(np.asarray, dtype=np.float32)
NONE, UNDEFINED = jl.Status.INFEASIBLE, jl.Status.NON_FINITE
BRACKETS = {
    "thirty decades": (lambda x: x**3 - 8, 0, 1e30, 2),
    "infinite value": (lambda x: jnp.log(x) + 40, 0, 1e30, np.exp(-40)),
    "infinite ends": (lambda x: jnp.exp(x) - 5, -np.inf, np.inf, np.log(5)),
    "reversed": (jnp.cos, 3, 0, np.pi / 2),
    "zero": (lambda x: x**3, -1, 2, 0),
    "at an end": (lambda x: x - 2, 0, 2, 2),
    "infinite slope": (lambda x: jnp.cbrt(x - 1.3), -1, 2, 1.3),
    "tiny values": (lambda x: 1e-30 * (x * x - 2), 0, 9, 2**0.5),
    "vanishing tails": (lambda x: (x - 0.1) * jnp.exp(-x * x), -8, 9, 0.1),
    "rounding steps": (lambda x: (x + 100) - 100 - 0.3, -1, 1, 0.3),
    "hole": (lambda x: jnp.where(abs(x - 1) < 0.5, jnp.nan, x - 1.8), 0, 2, 1.8),
    "equal signs": (lambda x: x * x + 1, -1, 2, NONE),
    "pole": (jnp.tan, 1, 2, NONE),
    "pole among huge values": (lambda x: 1 / (x - 1.1) + (x - 1.1) ** 9, -100, 200, NONE),
    "jump": (lambda x: jnp.where(x > 0.3, x + 1, x - 1), -1, 2, NONE),
    "jump beside a huge end": (lambda x: jnp.where(x > 0.3, x + 1, x - 1), -1, 1e10, NONE),
    "jump at zero": (lambda x: jnp.where(x > 0, x + 1, x - 1), -1e6, 1e6, NONE),
    "jump at an end": (lambda x: jnp.where(x > 1, x, -1), 1, 1e6, NONE),
    "small jump": (lambda x: x**3 - 8 + jnp.where(x > 2, 0.1, -0.1), 0, 100, NONE),
    "jump in small units": (lambda x: jnp.where(x > 1e-9, 1e9 * x, -1), 0, 1e-6, NONE),
    "undefined end": (lambda x: jnp.sqrt(x) - 1, -1, 2, UNDEFINED),
}
UNITS = single([1e8, 1e-8])
MAPS = {
    "units": (lambda x: UNITS * jnp.cos(x / UNITS), [0, 0], 0.7390851 * UNITS),
    "hidden slow entry": (lambda x: single([0.5, 0.9999]) * (x - 1) + 1, [0, 0.7], 1),
    "far below the start": (lambda x: (x + 1e-12 / x) / 2, [1, 1], 1e-6),
    "huge": (lambda x: x / 2 + 1e25, [0, 0], 2e25),
    "zero": (lambda x: 0.9 * x, [1, 2], 0),
    "repelling": (lambda x: 3.9 * x * (1 - x), [0.3, 0.6], 1 - 1 / 3.9),
    "projection": (lambda x: jnp.clip(x, 0, 1), [0.3, 2], [0.3, 1]),
    "NaN on the way": (lambda x: -jnp.log(x), [3, 0.1], 0.5671433),
    "shift": (lambda x: x + 1, [1e7, 1e6], None),
    "fading shift": (lambda x: x + 1 / x, [1, 1], None),
    "quickly fading shift": (lambda x: x + jnp.exp(-x), [0, 1], None),
    "jump": (lambda x: (x <= 0.5).astype(x.dtype), [0, 1], None),
}


def one_of(table):
    return lambda x, k: jax.lax.switch(k, [row[0] for row in table.values()], x)


bracketed = jax.jit(lambda k, *ends: jl.root_scalar(one_of(BRACKETS), *ends, (k,)))
iterated = jax.jit(lambda k, x0: jl.fixed_point(one_of(MAPS), x0, (k,)))


@pytest.mark.parametrize("name", BRACKETS)
def test_brackets(name):
    _, *ends, right = BRACKETS[name]
    found = bracketed(list(BRACKETS).index(name), *single(ends))
    assert found.steps <= 10 + 2 * 32
    if isinstance(right, jl.Status):
        assert found.status == right
    else:
        assert found.success
        assert_allclose(found.x, right, rtol=2e-5)


power = jax.jit(lambda root, k: jl.root_scalar(lambda x: (x / root) ** k - 1, 1e-200, 1e200))


@given(exponent=st.floats(-100, 100), k=st.floats(0.1, 20))
def test_any_root_in_any_decade(exponent, k):
    found = power(10**exponent, k)
    assert found.success and found.steps <= 10 + 2 * 64
    assert_allclose(found.x, 10**exponent, rtol=1e-14)


def test_bracket_holds_where_values_are_rounding():
    kepler = lambda mean: jl.root_scalar(lambda e: e - 0.9 * jnp.sin(e) - mean, 0.0, 7.0)
    found = jax.vmap(kepler)(np.linspace(0.01, 6.2, 5000))
    assert found.success.all() and found.violation.max() < 1e-14 and found.steps.mean() < 10


@pytest.mark.parametrize("name", MAPS)
def test_maps(name):
    _, x0, right = MAPS[name]
    found = iterated(list(MAPS).index(name), single(x0))
    assert found.success == (right is not None)
    if right is not None:
        assert_allclose(found.x, right, rtol=3e-3, atol=1e-10 * (name == "zero"))


@jax.jit
@functools.partial(jax.grad, has_aux=True)
def weighted_value(reward, moves, x0, weights):
    found = jl.fixed_point(lambda v: reward + moves @ v, x0)
    return found.x @ weights, found.success


@pytest.mark.parametrize("discount", [0.9, 0.999])
@pytest.mark.parametrize("spread", [0, 5])
def test_slope_of_a_slow_contraction_in_any_units(discount, spread):
    rng, eye = np.random.default_rng(0), np.eye(64)
    units = 10 ** rng.uniform(-spread, spread, 64)
    moves = discount * (0.5 * np.roll(eye, 1, 1) + 0.4 * np.roll(eye, -1, 1) + 0.1 / 64)
    reward, weights = rng.random(64), rng.random(64)
    given = units * reward, units[:, None] * moves / units, 0 * units, weights / units
    slope, success = weighted_value(*map(single, given))
    assert success
    assert_allclose(slope * units, np.linalg.solve(eye - moves.T, weights), rtol=2e-3)


def test_damped_iteration_of_a_pytree():
    flip = lambda x: {"a": 1 - x["a"], "z": 1j - x["z"]}
    solver = jl.Anderson(history=0, damping=0.25)
    found = jl.fixed_point(flip, {"a": 0.0, "z": np.zeros(2, complex)}, solver=solver, history=True)
    assert found.success
    assert_allclose(found.history.x["a"][:3], [0, 0.25, 0.375])
    assert_allclose(found.x["z"], 0.5j, atol=1e-8)


def test_scipy_calls():
    f = lambda x, a: x**3 - a
    assert_allclose(optimize.brentq(f, 0, 5, args=(2.0,)), 2 ** (1 / 3), rtol=1e-15)
    found = optimize.root_scalar(f, (2.0,), bracket=[0, 5])
    assert found.converged and found.flag == "converged" and found.function_calls > found.iterations
    with pytest.raises(ValueError, match="different signs"):
        optimize.brentq(f, 3, 5, args=(2.0,))
    with pytest.raises(RuntimeError, match="limit"):
        optimize.brentq(f, 0, 5, args=(2.0,), maxiter=1)
    g = lambda x, a, b: (a / (x + b)) ** 0.5
    given = [1.2, 1.3], (np.array([10, 12.0]), np.array([3, 5.0]))
    assert_allclose(optimize.fixed_point(g, *given), scipy.optimize.fixed_point(g, *given))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.fixed_point(jnp.sum, np.ones(2)), "structure and shapes of x0"),
        (lambda: jl.fixed_point(jnp.cos, 1.0, solver=jl.LBFGS()), "Anderson"),
        (lambda: jl.Anderson(damping=0), "damping must be"),
        (lambda: jl.root_scalar(jnp.cos, (0, 3), None), "lower must be one real number"),
    ],
)
def test_slips(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
