"""Steepest descent, Barzilai-Borwein and conjugate gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from smooth.shared import SIZE, definite, flat, name, on_quadratic, seeds, unit, visit

from jaxopt_lab import parts
from jaxopt_lab.extend import Move

FORMULAS = [
    parts.FletcherReeves(),
    parts.PolakRibiere(),
    parts.HestenesStiefel(),
    parts.ConjugateDescent(),
    parts.HagerZhang(),
    parts.Daniel(),
    parts.MemoryGradient(),
]


def path(direction, rng, exactness=1.0):
    matrix = definite(rng)
    at, steps = on_quadratic(direction, matrix, rng.normal(size=SIZE), SIZE, exactness)
    return matrix, *map(np.asarray, (at.x, at.fun, at.gradient, steps))


@given(seeds)
def test_steepest_descent_zigzags_at_the_rate_of_kantorovich(rng):
    matrix, _, fun, gradients, steps = path(parts.SteepestDescent(), rng)
    assert_allclose(unit(steps), -unit(gradients), atol=1e-12)
    condition = np.linalg.cond(matrix)
    assert np.all(fun[1:] / fun[:-1] <= ((condition - 1) / (condition + 1)) ** 2)


@pytest.mark.parametrize("long", [True, False])
@given(seeds)
def test_barzilai_borwein_fits_the_secant_equation_by_least_squares(long, rng):
    _, x, _, gradients, steps = path(parts.BarzilaiBorwein(long), rng, 0.6)
    s, y = x[1] - x[0], gradients[1] - gradients[0]
    fit = lambda a, b: np.linalg.lstsq(a[:, None], b)[0]
    assert_allclose(steps[1], -gradients[1] * (1 / fit(s, y) if long else fit(y, s)))


@pytest.mark.parametrize("formula", FORMULAS, ids=name)
@given(seeds)
def test_directions_are_conjugate_and_end_in_n_steps(formula, rng):
    matrix, x, _, _, steps = path(parts.Conjugate(formula), rng)
    products = unit(steps[:SIZE]) @ matrix @ unit(steps[:SIZE]).T
    assert_allclose(products - np.diag(np.diag(products)), 0, atol=1e-6)
    assert_allclose(x[SIZE], 0, atol=1e-8)


@jax.jit
def betas(matrix, x, d, length):
    problem = flat(lambda x: x @ matrix @ x / 2 + jnp.sum(x**4))
    move = Move(visit(problem, x), visit(problem, x + length * d), length)
    found = {name(formula): formula.beta(problem, move, d) for formula in FORMULAS}
    return found, move.new.gradient, problem.hessian(move.new.x).array


@given(seeds)
def test_what_sets_each_formula_apart_after_an_inexact_search(rng):
    matrix, x = definite(rng), rng.normal(size=SIZE)
    old = matrix @ x + 4 * x**3
    d = -definite(rng) @ old
    beta, g, hessian = jax.device_get(betas(matrix, x, d, rng.uniform() / np.linalg.norm(d)))
    new = {key: value * d - g for key, value in beta.items()}
    assert_allclose(beta["FletcherReeves"], g @ g / (old @ old))
    assert_allclose(beta["PolakRibiere"], max(0, g @ (g - old) / (old @ old)))
    assert_allclose(beta["ConjugateDescent"], -g @ g / (d @ old))
    assert_allclose(unit(new["HestenesStiefel"]) @ unit(g - old), 0, atol=1e-10)
    assert_allclose(unit(new["Daniel"]) @ hessian @ unit(d), 0, atol=1e-9)
    assert new["HagerZhang"] @ g <= -7 / 8 * g @ g
    plane = np.stack([g, d])
    lowest = np.linalg.solve(plane @ hessian @ plane.T, -plane @ g) @ plane
    assert_allclose(abs(unit(new["MemoryGradient"]) @ unit(lowest)), 1)


def restarts(direction, exactness):
    _, _, _, g, steps = path(direction, np.random.default_rng(1), exactness)
    return np.isclose(unit(steps), -unit(g), atol=1e-12).all(axis=1), g


def test_periodic_restart():
    restarted, _ = restarts(parts.Conjugate(FORMULAS[0], restart_every=2), 1.0)
    assert restarted.tolist() == [True, False] * 3


def test_powell_restarts_when_successive_gradients_overlap():
    restarted, g = restarts(parts.Conjugate(FORMULAS[0], restart_overlap=0.2), 0.9)
    overlap = np.abs(np.sum(g[1:] * g[:-1], 1)) / np.sum(g[1:] ** 2, 1)
    assert restarted[1:].tolist() == (overlap >= 0.2).tolist()
    assert 0 < restarted[1:].sum() < SIZE
