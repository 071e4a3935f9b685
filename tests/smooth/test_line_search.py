"""Each line search ends where its own conditions hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from smooth.shared import flat, name, visit

from jaxopt_lab import parts
from jaxopt_lab.extend import Line

ARMIJO, HALVING = parts.Backtracking(decrease=0.3), parts.Backtracking(shrink=0.5)
GOLDSTEIN, WOLFE = parts.Goldstein(decrease=0.4), parts.Wolfe(curvature=0.3)
STRONG, NONMONOTONE = parts.StrongWolfe(curvature=0.01), parts.Nonmonotone()
lines = given(st.floats(0, 5), st.floats(-5, 5).map(lambda power: 10.0**power))


def curve(x, ripple, wall=np.inf):
    """It falls from zero, with a slope of -4, towards a minimum near one."""
    return (x - 1) ** 4 + ripple * jnp.sin(2 * x) ** 2 / 5 + jnp.where(x > wall, jnp.nan, 0)


@jax.jit(static_argnums=0)
def search(method, ripple, direction, slack=0.0, wall=np.inf, upper=np.inf):
    problem = flat(lambda x: curve(x[0], ripple, wall), 1, upper=jnp.full(1, upper))
    line = Line(
        problem, visit(problem, jnp.zeros(1)), jnp.full(1, direction), -4 * direction, slack
    )
    found = method.search(line, jnp.ones(()))
    return found.x[0], found.fun - 1, found.gradient[0], found.evaluations


@lines
def test_backtracking_satisfies_armijo_and_never_lengthens(ripple, direction):
    x, change, *_ = search(ARMIJO, ripple, direction)
    assert 0 < x <= direction and change <= 0.3 * -4 * x


@lines
def test_a_fixed_factor_takes_the_first_length_that_will_do(ripple, direction):
    x, _, _, trials = search(HALVING, ripple, direction)
    assert x == direction * 0.5 ** (int(trials) - 1)
    assert trials == 1 or curve(2 * x, ripple) - 1 > 1e-4 * -4 * 2 * x


@lines
def test_goldstein_conditions(ripple, direction):
    x, change, *_ = search(GOLDSTEIN, ripple, direction)
    assert x > 0 and 0.6 * -4 * x <= change <= 0.4 * -4 * x


@lines
def test_wolfe_conditions(ripple, direction):
    x, change, slope, _ = search(WOLFE, ripple, direction)
    assert change <= 1e-4 * -4 * x and slope >= 0.3 * -4


@lines
def test_strong_wolfe_conditions(ripple, direction):
    x, change, slope, trials = search(STRONG, ripple, direction)
    assert change <= 1e-4 * -4 * x and abs(slope) <= 0.01 * 4 and trials <= 20


def test_nonmonotone_goes_uphill_but_not_past_the_recent_values():
    assert search(NONMONOTONE, 0.0, 3.0, 16.0)[:2] == (3, 15)
    assert search(NONMONOTONE, 0.0, 3.0, 14.0)[0] < 3


@pytest.mark.parametrize("method", [ARMIJO, GOLDSTEIN, STRONG], ids=name)
def test_nan_bounds_and_uphill_lines(method):
    x, change, *_ = search(method, 0.0, 1e3, 0.0, 0.9, np.inf)
    assert 0 < x <= 0.9 and change < 0
    assert search(method, 0.0, 7.0, 0.0, np.inf, 0.1)[0] == 0.1
    assert search(method, 0.0, -1.0, 0.0, np.inf, np.inf)[:2] == (0, 0)
