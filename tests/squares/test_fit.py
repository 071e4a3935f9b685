"""Fits: error bars against SciPy and closed forms, and data as people hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxopt_lab as jl

X = np.linspace(0, 4, 15)
Y = 3 * np.exp(-1.2 * X) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 15)
SIGMA = 0.03 + 0.01 * X
START = {"amplitude": 1.0, "offset": 0.0, "rate": 1.0}


def decay(p, x):
    return p["amplitude"] * jnp.exp(-p["rate"] * x) + p["offset"]


def line(p, x):
    return p[0] + p[1] * x


def flat(tree):
    return np.array(jax.tree.leaves(tree))


def by_scipy(x=X, y=Y, **options):
    model = lambda x, amplitude, offset, rate: amplitude * np.exp(-rate * x) + offset
    return curve_fit(model, x, y, flat(START), xtol=1e-14, ftol=1e-14, **options)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "sigma",
    [None, SIGMA, np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(X[:, None] - X)],
    ids=["none", "vector", "matrix"],
)
def test_agrees_with_curve_fit(sigma, absolute):
    found = jl.fit(decay, START, X, Y, sigma=sigma, absolute_sigma=absolute)
    params, covariance = by_scipy(sigma=sigma, absolute_sigma=absolute)
    assert found.success and found.dof == 12 and found.stderr.keys() == START.keys()
    assert_allclose(flat(found.params), params, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-4)
    assert_allclose(flat(found.stderr), np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_the_table():
    found = jl.fit(decay, START, X, Y)
    assert_allclose(found.residuals, Y - decay(found.params, X), atol=1e-14)
    assert_allclose(found.chi2, np.sum(np.square(found.residuals)))
    rate = next(row.split() for row in str(found).splitlines() if "rate" in row)
    assert_allclose(np.array(rate[1:], float), [found.params["rate"], found.stderr["rate"]], 1e-2)
    assert "12 degrees of freedom" in str(found)


@pytest.mark.parametrize("wrap", [list, tuple, pd.Series, jnp.asarray])
def test_data_as_people_hold_it(wrap):
    found = jl.fit(decay, START, wrap(X), wrap(Y), sigma=wrap(SIGMA))
    assert_allclose(flat(found.params), by_scipy(sigma=SIGMA)[0], rtol=1e-6)


def test_a_data_frame_of_integers_in_float32():
    frame = pd.DataFrame({"u": [1, 2, 3, 4], "v": [100_000, 300_000, 200_000, 500_000]})
    model = lambda p, x: p[0] * x["u"] + p[1] * x["v"] ** 2
    found = jl.fit(model, np.ones(2, np.float32), frame, 2 * frame.u + 1e-10 * frame.v**2)
    assert found.success
    assert_allclose(found.params, [2, 1e-10], rtol=1e-5)
    assert {v.dtype.name for v in jax.tree.leaves(found) if v.dtype.kind == "f"} == {"float32"}


@pytest.mark.parametrize("name", ["xdata", "ydata", "sigma"])
def test_nan_is_named_or_left_out(name):
    data = {"xdata": X.copy(), "ydata": Y.copy(), "sigma": SIGMA.copy()}
    data[name][6] = np.nan
    with pytest.raises(ValueError, match=f"{name} is NaN or infinite in row 6"):
        jl.fit(decay, START, **data)
    found = jl.fit(decay, START, **data, nan_policy="omit")
    params, covariance = by_scipy(np.delete(X, 6), np.delete(Y, 6), sigma=np.delete(SIGMA, 6))
    assert found.dof == 11 and np.isnan(found.residuals[6])
    assert_allclose(flat(found.params), params, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-4)


@pytest.mark.parametrize("fixed", ["rate", {"amplitude": False, "offset": False, "rate": True}])
def test_a_fixed_parameter(fixed):
    found = jl.fit(decay, START, X, Y, fixed=fixed)
    right, covariance = np.polyfit(np.exp(-X), Y, 1, cov=True)
    assert found.dof == 13 and "fixed" in str(found)
    assert_allclose(flat(found.params), [*right, 1], rtol=1e-12)
    assert_allclose(flat(found.stderr), [*np.sqrt(np.diag(covariance)), 0], rtol=1e-10)


def test_a_parameter_on_a_bound_is_flagged():
    found = jl.fit(decay, START, X, Y, lower=-9.0, upper={"amplitude": 9, "offset": 0.3, "rate": 9})
    assert found.success and found.params["offset"] == 0.3
    assert flat(found.at_bound).tolist() == [False, True, False]
    assert "On a bound: offset" in found.message


def test_parameters_that_cannot_be_told_apart_are_flagged():
    found = jl.fit(lambda p, x: p[0] * p[1] * x + p[2], [1, -2, 0], X, Y)
    assert found.success and found.identifiable.tolist() == [False, False, True]
    intercept_error = np.sqrt(np.polyfit(X, Y, 1, cov=True)[1][1, 1])
    assert_allclose(found.stderr, [np.inf, np.inf, intercept_error], rtol=1e-10)
    assert "Not identifiable: params[0], params[1]" in found.message


def test_an_exact_fit_has_no_error_bars():
    three = np.where(np.arange(15) % 7 == 0, Y, np.nan)
    found = jl.fit(decay, START, X, three, nan_policy="omit")
    assert np.isinf(flat(found.stderr)).all() and "No degrees of freedom" in found.message


def test_monte_carlo_agrees_with_the_standard_errors():
    found = jl.fit(decay, START, X, Y, monte_carlo=1000, key=jax.random.key(0))
    assert found.spread.success.all() and found.spread.samples["rate"].shape == (1000,)
    assert_allclose(flat(found.spread.std), flat(found.stderr), rtol=0.08)
    assert_allclose(flat(found.spread.mean), flat(found.params), rtol=0.01)
    assert "Monte Carlo" in str(found)


def test_robust_error_bars_match_the_scatter_under_outliers():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 100)
    y = 1 + 2 * x + rng.normal(size=(500, 100)) * np.where(rng.random((500, 100)) < 0.1, 20, 1)
    found = jl.batch(lambda y: jl.fit(line, [0, 0], x, y, loss="soft_l1"))(y)
    assert found.success.all() and "Batch of 500 fits" in str(found)
    assert_allclose(np.mean(found.stderr, 0), np.std(found.params, 0), rtol=0.1)


def test_params_and_stderr_differentiate_and_a_failed_lane_is_zero():
    def answers(y):
        found = jl.fit(lambda p, x: jnp.exp(p * x), 0.0, X, y)
        return (jnp.stack([found.params, found.stderr]),) * 2

    run, step = jax.jit(jax.jacrev(answers, has_aux=True)), 1e-6 * np.cos(X)
    difference = (run(Y + step)[1] - run(Y - step)[1]) / 2
    assert_allclose(run(Y)[0] @ step, difference, rtol=1e-5)
    assert not np.any(run(np.where(X > 3, np.nan, Y))[0])


def test_complex_data():
    y = (1 + 2j) * X + 0.1 * np.exp(5j * X)
    found = jl.fit(lambda p, x: p * x, 1j, X, y)
    assert_allclose(found.params, X @ y / (X @ X))
    assert found.dof == 28 and "params.imag" in str(found)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": lambda x, a, b: x}, "SciPy"),
        ({"ydata": Y[:-1]}, r"shape \(14,\) like ydata"),
        ({"ydata": ["a"] * 15}, "ydata must be"),
        ({"ydata": pd.Series([1, None], index=["a", "b"], dtype="Int64")}, r"row 1 \(index b\)"),
        ({"sigma": SIGMA[:3]}, "sigma has shape"),
        ({"sigma": X}, "positive, but is 0.0 in row 0"),
        ({"sigma": np.ones((15, 15))}, "positive definite"),
        ({"fixed": "slope"}, "fixed must be"),
        ({"nan_policy": "drop"}, "nan_policy"),
        ({"monte_carlo": 100}, "key"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jl.fit(**{"model": decay, "params0": START, "xdata": X, "ydata": Y} | changes)
