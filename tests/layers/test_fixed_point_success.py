"""What a success of `fixed_point` says of the distance to a solution, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose

import jaxopt_lab as jl

LANES = 24
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# The test takes the coordinates as directions up to eight unknowns, and Krylov vectors beyond.
SIZES = pytest.mark.parametrize("size", [8, 9])


def cast(dtype, *arrays):
    return [np.asarray(array, dtype) for array in arrays]


@jax.jit
@jax.vmap
def affine(a, b, x0):
    return jl.fixed_point(lambda x: a @ x + b, x0)


def slow_errors(dtype, size, gap, case):
    """Of contractions with one rate of `1 - gap`: the successes, and the relative errors."""
    rng, eye = np.random.default_rng(0), np.eye(size)
    modes = np.linalg.qr(rng.normal(size=(LANES, size, size)))[0]
    rates = np.c_[np.full(LANES, 1 - gap), rng.uniform(-0.9, 0.9, (LANES, size - 1))]
    a = np.einsum("bij,bj,bkj->bik", modes, rates, modes).astype(dtype).astype(float)
    b = np.einsum("bij,bj->bi", eye - a, rng.normal(size=(LANES, size))).astype(dtype)
    right = np.linalg.solve(eye - a, b[..., None])[..., 0]
    units = 2.0 ** (rng.integers(-25, 25, b.shape) * (case == "units"))
    starts = {"far": 1e6 * rng.normal(size=b.shape), "slow mode alone": right + modes[..., 0] / 4}
    given = units[:, :, None] * a / units[:, None, :], units * b, starts.get(case, 0 * b)
    found = affine(*cast(dtype, *given))
    return found.success, np.abs(found.x / units - right).max(1) / np.abs(right).max(1)


@DTYPES
@SIZES
@pytest.mark.parametrize("case", ["zero", "far", "units", "slow mode alone"])
def test_slow_mode_is_resolved(dtype, size, case):
    gap, accuracy = (1e-3, 1e-3) if dtype == np.float32 else (1e-6, 1e-7)
    success, errors = slow_errors(dtype, size, gap, case)
    assert success.all() and errors.max() < accuracy


@DTYPES
@SIZES
def test_mode_too_slow_for_the_precision_passes_no_distant_point(dtype, size):
    gap, accuracy = (1e-5, 3e-2) if dtype == np.float32 else (1e-12, 1e-4)
    success, errors = slow_errors(dtype, size, gap, "zero")
    assert not np.any(success & (errors > accuracy))


@DTYPES
def test_solution_far_below_the_start_is_not_taken_for_zero(dtype):
    a, ones = np.tile(0.99 * np.eye(8), (LANES, 1, 1)), np.ones((LANES, 8))
    found = affine(*cast(dtype, a, 1e-14 * ones, ones))
    assert found.success.all()
    assert_allclose(found.x, 1e-12, rtol=2e-4)


def sinkhorn(cost, a, b, blur):
    rows = lambda g: blur * (jnp.log(a) - logsumexp((g - cost) / blur, axis=1))
    columns = lambda f: blur * (jnp.log(b) - logsumexp((f[:, None] - cost) / blur, axis=0))
    found = jl.fixed_point(lambda g: columns(rows(g)), jnp.zeros_like(b))
    return jnp.exp((rows(found.x)[:, None] + found.x - cost) / blur), found


transport = jax.jit(jax.vmap(sinkhorn, (0, 0, 0, None)))


def clouds(size, is_empty):
    rng = np.random.default_rng(1)
    (x, y), masses = rng.random((2, LANES, size, 2)), 0.1 + rng.random((2, LANES, size))
    masses[1, :, 1] *= not is_empty
    return np.sum((x[:, :, None] - y[:, None]) ** 2, -1), *masses / masses.sum(2, keepdims=True)


@DTYPES
@pytest.mark.parametrize("size", [5, 30])
@pytest.mark.parametrize(("blur", "is_empty"), [(1.0, False), (0.05, False), (0.05, True)])
def test_free_constant_and_empty_bin(dtype, size, blur, is_empty):
    cost, a, b = clouds(size, is_empty)
    plan, found = transport(*cast(dtype, cost, a, b, blur))
    assert found.success.all()
    assert_allclose(plan.sum(1), b, atol=1e-4 if dtype == np.float32 else 1e-8)
    assert np.array_equal(np.isneginf(found.x), b == 0)
    assert np.abs(found.x[b > 0]).max() < 3  # The constant has not drifted.


@pytest.mark.parametrize("size", [5, 40])
def test_gradient_with_an_empty_bin(size):
    cost, a, b = (each[0] for each in clouds(size, True))
    loss = lambda cost, b: jnp.sum(sinkhorn(cost, a, b, 0.1)[0] ** 2)
    slope = jax.jit(jax.grad(loss))
    without = slope(np.delete(cost, 1, 1), np.delete(b, 1))
    assert_allclose(slope(cost, b), np.insert(without, 1, 0, 1), atol=1e-8)


def test_float32_gradient_with_a_free_constant():
    weights = np.random.default_rng(2).normal(size=(40, 40))
    loss = lambda *data: jnp.sum(weights.astype(data[0].dtype) * sinkhorn(*data, 10.0)[0])
    slopes, data = jax.jit(jax.vmap(jax.grad(loss))), clouds(40, False)
    right = slopes(*data)
    assert_allclose(slopes(*cast(np.float32, *data)), right, atol=1e-4 * np.abs(right).max())


# Each is a step towards 20, as a function of the distance left.
PULLS = {
    "saturating": jnp.tanh,
    "weaker beyond": lambda d: jnp.where(d > 0, jnp.tanh(d), jnp.tanh(20 * d) / 20),
    "fading": lambda d: 10 * d / (10 + d * d),
    "with a dip": lambda d: jnp.tanh(d) * (1 - 0.9 * jnp.exp(-((d - 3) ** 2))),
}
OTHERS = {
    "ramp": (lambda x: jnp.minimum(x + 1e-5, 1.2), 1, 1.2),
    "overflow at the start": (
        lambda x: jnp.full_like(x, np.log(2)).at[0].set(x[0] - (jnp.exp(x[0]) - 2) / 10),
        1e3,
        np.log(2),
    ),
    "cancelling constants": (lambda x: jnp.cos(x) + 1e3 - 1e3, 1, 0.739085),
    "shift of one entry": (lambda x: jnp.cos(x).at[0].set(x[0] + 1e-3), 1, None),
    "fading shift of one entry": (lambda x: jnp.cos(x).at[0].set(x[0] + jnp.exp(-x[0])), 1, None),
    "all minus infinity": (lambda x: x / 2 - jnp.inf, 0, None),
}
MAPS = {name: (lambda x, f=f: x + f(20 - x) / 50, 0, 20) for name, f in PULLS.items()} | OTHERS


@jax.jit
def iterated(k, x0):
    return jl.fixed_point(lambda x: jax.lax.switch(k, [row[0] for row in MAPS.values()], x), x0)


@DTYPES
@pytest.mark.parametrize("name", MAPS)
def test_maps(dtype, name):
    _, start, right = MAPS[name]
    found = iterated(list(MAPS).index(name), np.asarray(start + np.arange(3) / 20, dtype))
    assert found.success == (right is not None)
    if right is not None:
        assert_allclose(found.x, right, rtol=1e-3 if dtype == np.float32 else 1e-6)


def test_probes_stay_in_the_box():
    image = lambda x: jnp.where(
        (x < 0) | (x > 1), jnp.nan, jnp.array([x[0] / 2, 0.99 * x[1] + 0.01])
    )
    found = jl.fixed_point(image, np.array([0.5, 0.5]), lower=0.0, upper=1.0)
    assert found.success
    assert_allclose(found.x, [0, 1], atol=1e-8)


def test_fast_contraction_needs_few_probes():
    rng = np.random.default_rng(0)
    weights, inputs = cast(np.float32, rng.normal(size=(64, 64)) / 16, rng.normal(size=(80, 64)))
    layer, start = lambda z: jnp.tanh(z @ weights + inputs), np.zeros_like(inputs)
    found = jl.fixed_point(layer, start)
    assert found.success and found.evaluations <= 28
    assert_allclose(found.x, jax.lax.fori_loop(0, 50, lambda _, z: layer(z), start), atol=1e-4)


def test_unrolled_slope_passes_through_the_newton_step():
    def solve(b):
        options = {"solver": jl.Anderson(history=0), "derivative": jl.Unrolled(), "max_steps": 60}
        found = jl.fixed_point(lambda x: 0.999 * x + b, 990.0, tol=1e-4, **options)
        return found.x, found.success

    slope, success = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    assert success
    assert_allclose(slope, 1000, rtol=1e-4)
