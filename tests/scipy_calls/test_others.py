"""`minimize_scalar`, `root`, `least_squares` and `curve_fit`, beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy_calls.both import agree, array, both

from jaxopt_lab import scipy as ours
from jaxopt_lab.scipy import equations, squares

T = np.linspace(0, 3, 12)
Y = 2.5 / (1 + 1.3 * T) + np.random.default_rng(0).normal(0, 0.05, T.size)


def wells(x, tilt):
    return (x**2 - 4) ** 2 + tilt * x


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"method": "BRENT", "bracket": (-1, -1.5), "tol": 1e-9},
        {"method": "golden", "bracket": (0, -2, -5), "options": {"xtol": 1e-9, "maxiter": 99}},
        {"bounds": (-4, 0)},
        {"method": "bounded", "bounds": [0, 1], "options": {"xatol": 1e-9}},
    ],
    ids=str,
)
def test_minimize_scalar(call):
    agree(both("minimize_scalar", wells, args=(0.3,), **call))


def system(x, a):
    return array([a - x[0] - 0.1 * (x[0] - x[1]) ** 3, 0.1 * (x[0] - x[1]) ** 3 - x[1]])


def columns(x, a):
    k = 0.3 * (x[0] - x[1]) ** 2
    return array([[-1 - k, k], [k, -k - 1]])


@pytest.mark.parametrize("method", equations.METHODS)
def test_root_by_every_method(method):
    agree(both("root", system, [0.9, 0.1], (1.0,), method.upper(), tol=1e-7))


def test_root_with_a_jacobian_by_columns_and_a_callback():
    fun, seen = lambda x: [x[0] ** 2 - 4, x[1] + 3 * x[0]], []
    call = {"jac": lambda x: [[2 * x[0], 3], [0, 1]], "options": {"col_deriv": 1, "maxfev": 50}}
    mine, _ = results = both("root", fun, [1, 1], callback=lambda *xf: seen.append(xf), **call)
    agree(results, "x", "fun", "status")
    assert len(seen) == mine.nit
    assert_allclose(seen[-1][0], mine.x)
    assert_allclose(seen[0][1], fun(seen[0][0]))


def test_root_with_value_and_jacobian_together_at_its_limit():
    fun = lambda x, a: (system(x, a), columns(x, a).T)
    agree(both("root", fun, [0, 0], 1.0, jac=True))
    for result in both("root", fun, [9, 0], 1.0, jac=True, options={"maxfev": 2}):
        assert (result.success, result.status, result.nfev <= 4) == (False, 2, True)


def decay(t, a, b):
    return a / (1 + b * t)


def decay_slopes(t, a, b):
    return array([1 / (1 + b * t), -a * t / (1 + b * t) ** 2]).T


def misfit(p, t, y):
    return decay(t, *p) - y


def test_root_by_lm_with_more_equations_than_unknowns():
    agree(both("root", misfit, [1, 1], (T, Y), "lm"))


FIELDS = "x", "cost", "fun", "jac", "grad", "active_mask"
DATA = {"args": (T,), "kwargs": {"y": Y}}


@pytest.mark.parametrize(
    "call",
    [
        *({"method": method, "x_scale": "jac", "xtol": 1e-12} for method in squares.METHODS),
        {"bounds": (0, [9, 1.1])},
        {"bounds": scipy.optimize.Bounds([0, 0], 2), "method": "dogbox"},
        {"jac": lambda p, t, y: decay_slopes(t, *p), "max_nfev": 100},
        *({"loss": loss, "f_scale": 0.06} for loss in ["huber", "soft_l1", "cauchy", "arctan"]),
    ],
    ids=lambda call: "-".join(call),
)
def test_least_squares(call):
    mine, theirs = results = both("least_squares", misfit, [1, 1], **DATA, **call)
    agree(results, *FIELDS, atol=2e-3 if "loss" in call else 1e-5)
    assert mine.cost <= theirs.cost * (1 + 1e-12) and mine.optimality < 1e-9
    assert set(theirs) <= set(mine)


def test_least_squares_stops_at_its_limit_and_for_its_callback():
    for result in both("least_squares", misfit, [1, 1], max_nfev=3, **DATA):
        assert (result.success, result.status, result.nfev) == (False, 0, 3)

    def stop(intermediate_result):
        assert_allclose(intermediate_result.cost, sum(misfit(intermediate_result.x, T, Y) ** 2) / 2)
        raise StopIteration

    for result in both("least_squares", misfit, [1, 1], callback=stop, **DATA):
        assert (result.success, result.status) == (False, -2)


SIGMA = np.linspace(0.03, 0.1, T.size)


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"p0": (2, 2), "method": "trf", "xtol": 1e-12, "maxfev": 500},
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": np.diag(SIGMA**2) + 1e-3},
        {"bounds": ([0, 0], [np.inf, 1.1])},
        {"jac": decay_slopes},
        {"ydata": np.where(T == 0, np.nan, Y), "nan_policy": "omit"},
        {"xdata": list(T), "ydata": list(Y)},
    ],
    ids=lambda call: "-".join(call),
)
def test_curve_fit(call):
    mine, theirs = both("curve_fit", decay, **{"xdata": T, "ydata": Y} | call, full_output=True)
    assert_allclose(mine[0], theirs[0], rtol=1e-5)
    assert_allclose(mine[1], theirs[1], rtol=1e-3)
    assert_allclose(mine[2]["fvec"], theirs[2]["fvec"], atol=1e-4)
    assert mine[4] == 1 and isinstance(mine[3], str)


def test_curve_fit_with_two_predictors_and_a_parameter_that_does_nothing():
    plane = lambda xy, a, b, c: a * xy[0] + b * xy[1]
    with pytest.warns(ours.OptimizeWarning, match="Covariance"):
        mine = ours.curve_fit(plane, (T, T**2), Y)
    with pytest.warns(ours.OptimizeWarning, match="Covariance"):
        theirs = scipy.optimize.curve_fit(plane, (T, T**2), Y)
    assert_allclose(mine[0], theirs[0], rtol=1e-6)


@pytest.mark.parametrize("module", [ours, scipy.optimize], ids=["ours", "scipy"])
def test_failed_curve_fit_raises(module):
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        module.curve_fit(decay, T, Y, maxfev=2)


def test_all_under_jit():
    def solve(a, module=ours):
        return (
            module.minimize_scalar(wells, (a, 2 * a), args=(a,)).x,
            module.root(system, [a, 0], (a,)).x,
            module.least_squares(misfit, [1, 1], args=(T, a * Y)).x,
            module.curve_fit(decay, T, a * Y)[0],
        )

    compiled = jax.jit(solve)
    assert_allclose(np.hstack(compiled(0.7)), np.hstack(solve(0.7, scipy.optimize)), atol=1e-5)
    assert np.isnan(compiled(np.nan)[-1]).all()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: ours.root(system, [0, 0], 1.0, options={"factor": 1}), "factor"),
        (lambda: ours.least_squares(misfit, [1, 1], ftol=1e-3, **DATA), "ftol.* is xtol"),
        (lambda: ours.curve_fit(decay, T, Y, x_scale=[1, 2]), "x_scale"),
        (lambda: ours.minimize_scalar(wells, (0, 1), (-4, 0), (0.3,)), "bracket"),
    ],
)
def test_what_is_not_honoured_is_reported(call, words):
    with pytest.warns(ours.OptimizeWarning, match=words):
        call()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: ours.minimize_scalar(jnp.cos, bounds=(0, 1), method="brent"), "go together"),
        (lambda: ours.minimize_scalar(jnp.cos, (0, 1, 2)), "fun lowest at b"),
        (lambda: ours.root(np.cos, 1.0), r"jl\.external"),
        (lambda: ours.least_squares(np.cos, 1.0), r"jl\.external"),
        (lambda: ours.curve_fit(lambda t, a: np.exp(a * t), T, Y), r"jl\.external"),
        (lambda: ours.least_squares(jnp.cos, 1.0, bounds=[(0, 1)]), "two sides"),
        (lambda: ours.least_squares(jnp.cos, 1.0, loss=abs), "loss must be"),
        (lambda: ours.curve_fit(lambda t, *p: t, T, Y), "Pass p0"),
    ],
)
def test_bad_input_names_the_mend(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
