"""The update formulas, dense and with limited memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from smooth.shared import SIZE, definite, flat, indefinite, name, on_quadratic, seeds, unit, walk

from jaxopt_lab import parts

DEFINITE = [parts.BFGSUpdate(), parts.DFP(), parts.BroydenFamily(0.3), parts.Oren()]
SECANT = [*DEFINITE, parts.SR1(), parts.McCormick(), parts.Pearson(), parts.BroydenUnsymmetric()]
HUANG = parts.Huang(omega=2.0, first=(1.0, 0.5), second=(0.3, 1.0))


@jax.jit(static_argnums=0)
def apply(formula, h, s, y):
    return formula.apply(h, s, y)


def draw(rng):
    s = rng.normal(size=SIZE)
    return definite(rng), s, definite(rng) @ s


def bfgs(h, s, y):
    left = np.eye(s.size) - np.outer(s, y) / (s @ y)
    return left @ h @ left.T + np.outer(s, s) / (s @ y)


@pytest.mark.parametrize("formula", SECANT, ids=name)
@given(seeds)
def test_secant_equation(formula, rng):
    h, s, y = draw(rng)
    assert_allclose(apply(formula, h, s, y) @ y, s, atol=1e-10)


@pytest.mark.parametrize("formula", DEFINITE, ids=name)
@given(seeds)
def test_stays_symmetric_and_positive_definite(formula, rng):
    h = np.asarray(apply(formula, *draw(rng)))
    assert_allclose(h, h.T, atol=1e-12)
    assert np.linalg.eigvalsh(h)[0] > 0


@given(seeds)
def test_bfgs_and_dfp_are_dual_and_span_the_broyden_family(rng):
    h, s, y = draw(rng)
    ours, dfp, between = (apply(formula, h, s, y) for formula in DEFINITE[:3])
    assert_allclose(ours, bfgs(h, s, y), atol=1e-11)
    assert_allclose(np.linalg.inv(dfp), bfgs(np.linalg.inv(h), y, s), atol=1e-9)
    assert_allclose(between, 0.7 * dfp + 0.3 * ours, atol=1e-11)


@given(seeds)
def test_oren_forgets_the_scale_of_the_matrix(rng):
    h, s, y = draw(rng)
    assert_allclose(apply(parts.Oren(), 1e6 * h, s, y), apply(parts.Oren(), h, s, y), atol=1e-12)


@given(seeds)
def test_unsymmetric_formulas_change_the_matrix_along_their_own_row(rng):
    h, s, y = draw(rng)
    rows = {parts.McCormick(): s, parts.Pearson(): y @ h, parts.BroydenUnsymmetric(): s @ h}
    for formula, row in rows.items():
        assert_allclose(np.abs(unit(apply(formula, h, s, y) - h) @ unit(row)), 1)


@given(seeds)
def test_huang_scales_the_secant_equation_and_zoutendijk_projects(rng):
    h, s, y = draw(rng)
    assert_allclose(apply(HUANG, h, s, y) @ y, 2 * s, atol=1e-10)
    assert_allclose(apply(parts.Zoutendijk(), h, s, y) @ y, 0, atol=1e-10)


@given(seeds)
def test_sr1_learns_an_indefinite_matrix_from_any_steps_and_then_keeps_it(rng):
    matrix, h = indefinite(rng), np.eye(SIZE)
    for s in rng.normal(size=(SIZE, SIZE)):
        h = apply(parts.SR1(), h, s, matrix @ s)
    assert_allclose(h @ matrix, np.eye(SIZE), atol=1e-6)
    assert_allclose(apply(parts.SR1(), np.eye(SIZE), s, s), np.eye(SIZE))


@pytest.mark.parametrize("formula", [*SECANT[:-1], HUANG, parts.Zoutendijk()], ids=name)
def test_exact_searches_visit_the_points_of_conjugate_gradients_and_end_in_n_steps(formula):
    rng = np.random.default_rng(0)
    matrix, x0 = definite(rng), rng.normal(size=SIZE)
    points = on_quadratic(parts.QuasiNewton(formula), matrix, x0)[0].x
    assert_allclose(points, on_quadratic(parts.Conjugate(), matrix, x0)[0].x, atol=1e-8)
    assert_allclose(points[SIZE], 0, atol=1e-8)


@pytest.mark.parametrize("stiffness, is_enlarged", [(1e-3, True), (1e3, False)])
def test_enlarging_scales_the_matrix_up_and_never_down(stiffness, is_enlarged):
    matrix, x0 = stiffness * definite(np.random.default_rng(0)), np.full(SIZE, stiffness**-0.5)
    at, steps = on_quadratic(parts.QuasiNewton(enlarge=True), matrix, x0 / 10, 1, 0.5)
    s, y = at.x[1] - at.x[0], at.gradient[1] - at.gradient[0]
    scale = s @ y / (y @ y) if is_enlarged else 1 / np.linalg.norm(at.gradient[0])
    assert_allclose(steps[1], -bfgs(scale * np.eye(SIZE), s, y) @ at.gradient[1])


@pytest.mark.parametrize("direction", [parts.QuasiNewton, parts.LimitedMemory])
def test_cubic_updates_give_newtons_step_on_a_cubic_unless_rounding_hides_it(direction):
    @jax.jit
    def second_step(level):
        problem = flat(lambda x: jnp.sum(level + x**3 + x**2), 1)
        at, steps = walk(direction(cubic=True), problem, jnp.full(1, 2.0), 1, lambda at, step: 1.0)
        return at.x[1, 0], steps[1, 0]

    # From 2 to 1 the slope falls from 16 to 5, and the curvature ends at 8.
    assert_allclose(second_step(0.0), [1, -5 / 8])
    assert_allclose(second_step(1e16), [1, -5 / 11])


def test_broydens_unsymmetric_update_ends_in_2n_whole_steps():
    matrix, direction = definite(np.random.default_rng(0)), parts.QuasiNewton(SECANT[-1])
    problem, whole = flat(lambda x: x @ matrix @ x / 2), lambda at, step: 1.0
    points = jax.jit(lambda: walk(direction, problem, jnp.ones(SIZE), 2 * SIZE, whole))()[0].x
    assert_allclose(points[-1], 0, atol=1e-8)


# The larger size writes its history by index, and the smaller through a mask.
@pytest.mark.parametrize("size, cubic", [(SIZE, False), (1500, False), (SIZE, True)])
def test_limited_memory_is_the_two_loop_recursion_on_the_newest_pairs(size, cubic):
    weights = np.linspace(1, 9, size)
    problem = flat(lambda x: jnp.sum(weights * x**2 + x**4), size)
    x0, damped = np.random.default_rng(0).normal(size=size), lambda at, step: 0.7
    at, steps = jax.jit(lambda: walk(parts.LimitedMemory(3, cubic), problem, x0, 8, damped))()
    s, y = np.diff(at.x, axis=0), np.diff(at.gradient, axis=0)
    scales, stiffening = np.sum(s * y, axis=1) / np.sum(y * y, axis=1), np.ones(8)
    if cubic:
        gaps = np.sum(s * at.gradient[1:], axis=1) - np.diff(at.fun)
        stiffening = np.clip(6 * gaps / np.sum(s * y, axis=1) - 2, 0.25, 4)
    y = stiffening[:, None] * y

    def times_inverse(v, oldest, k, scale):
        if k < oldest:
            return scale * v
        share = s[k] @ v / (s[k] @ y[k])
        inner = times_inverse(v - share * y[k], oldest, k - 1, scale)
        return inner + (share - y[k] @ inner / (s[k] @ y[k])) * s[k]

    for k in range(8):
        right = -times_inverse(np.asarray(at.gradient[k + 1]), max(k - 2, 0), k, scales[k])
        assert_allclose(steps[k + 1], right, atol=1e-10)
