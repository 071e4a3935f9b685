"""Each trust-region step minimises the model on the set that defines it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from smooth.shared import SIZE, definite, indefinite, name, seeds, symmetric, unit

import jaxopt_lab as jl
from jaxopt_lab import parts
from jaxopt_lab.extend import Quadratic
from jaxopt_lab.linalg.dense_algebra import DenseMatrix

STEPS = CAUCHY, DOGLEG, SUBSPACE, EXACT, CG, LANCZOS = (
    parts.CauchyPoint(),
    parts.Dogleg(),
    parts.Subspace(),
    parts.ExactStep(),
    parts.TruncatedCG(),
    parts.Lanczos(),
)


@jax.jit(static_argnums=0)
def _within(method, matrix, g, radius):
    return method.within(Quadratic.of(g, DenseMatrix(matrix), 1e-12), radius)


def within(method, *model):
    return np.asarray(_within(method, *model))


def draw(rng, kind=None):
    kind = kind or (definite, indefinite)[rng.integers(2)]
    return kind(rng), rng.normal(size=SIZE), 10 ** rng.uniform(-2, 1)


def fall(step, matrix, g, _):
    return -step @ (g + matrix @ step / 2)


def assert_global_minimum(step, matrix, g, radius):
    """The conditions of Moré and Sorensen, which are necessary and sufficient."""
    shift = -step @ (g + matrix @ step) / (step @ step)
    assert_allclose(matrix @ step + shift * step, -g, atol=1e-5)
    assert shift >= max(0, -np.linalg.eigvalsh(matrix)[0]) - 1e-6
    assert shift < 1e-6 or np.isclose(np.linalg.norm(step), radius, rtol=1e-5)


def assert_minimum_on_span(step, vectors, matrix, g, radius):
    basis = np.linalg.qr(np.stack(vectors, 1))[0]
    assert_allclose(basis @ (step @ basis), step, atol=1e-9)
    assert_global_minimum(step @ basis, basis.T @ matrix @ basis, g @ basis, radius)


@pytest.mark.parametrize("method", STEPS, ids=name)
@given(seeds)
def test_stays_inside_and_falls_between_the_cauchy_point_and_the_exact_step(method, rng):
    model = draw(rng)
    least, ours, most = (fall(within(m, *model), *model) for m in (CAUCHY, method, EXACT))
    assert np.linalg.norm(within(method, *model)) <= model[2] * (1 + 1e-5)
    assert 0 < least * (1 - 1e-5) <= ours <= most * (1 + 1e-5)


@given(seeds)
def test_cauchy_point_is_the_minimum_along_the_gradient(rng):
    model = draw(rng)
    assert_minimum_on_span(within(CAUCHY, *model), [model[1]], *model)


@given(seeds)
def test_dogleg_is_where_powells_path_leaves_the_region(rng):
    matrix, g, _ = draw(rng, definite)
    cauchy, newton = -g * (g @ g) / (g @ matrix @ g), -np.linalg.solve(matrix, g)
    for point in cauchy / 2, cauchy + rng.uniform() * (newton - cauchy):
        assert_allclose(within(DOGLEG, matrix, g, float(np.linalg.norm(point))), point, atol=1e-9)
    assert_allclose(within(DOGLEG, matrix, g, 1e3), newton)


@given(seeds)
def test_subspace_step_is_the_minimum_on_the_plane_of_gradient_and_newton_step(rng):
    matrix, g, _ = model = draw(rng, definite)
    assert_minimum_on_span(within(SUBSPACE, *model), [g, np.linalg.solve(matrix, g)], *model)


@pytest.mark.parametrize("method", [EXACT, LANCZOS], ids=name)
@given(seeds)
def test_finds_the_global_minimum(method, rng):
    model = draw(rng)
    assert_global_minimum(within(method, *model), *model)


@given(seeds)
def test_saddle_free_step_is_exact_for_the_magnitudes_of_the_eigenvalues(rng):
    matrix, g, radius = model = draw(rng)
    values, vectors = np.linalg.eigh(matrix)
    flipped = vectors * np.abs(values) @ vectors.T
    assert_global_minimum(within(parts.SaddleFree(), *model), flipped, g, radius)


@pytest.mark.parametrize("lean", [0.0, 1e-14, 1e-9])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_exact_step_in_and_near_the_hard_case(lean, size):
    matrix = symmetric(np.random.default_rng(0), [-2.0, 1, 2, 3, 4])
    g = np.linalg.eigh(matrix)[1] @ [lean, size, size, size, size]
    assert_global_minimum(within(EXACT, matrix, g, 5.0), matrix, g, 5.0)


@given(seeds)
def test_lanczos_is_the_minimum_on_its_krylov_space(rng):
    matrix, g, _ = model = draw(rng)
    krylov = [g, matrix @ g, matrix @ matrix @ g]
    assert_minimum_on_span(within(parts.Lanczos(3), *model), krylov, *model)


@given(seeds)
def test_truncated_cg_ends_at_the_newton_step_or_on_the_boundary(rng):
    matrix, g, _ = draw(rng, definite)
    assert_allclose(within(CG, matrix, g, 1e3), -np.linalg.solve(matrix, g), atol=1e-10)
    assert_allclose(within(CG, matrix, g, 1e-3), -1e-3 * unit(g))
    assert_allclose(np.linalg.norm(within(CG, indefinite(rng), g, 1e3)), 1e3)


def test_trust_region_leaps_over_ripples():
    # The ripples keep the steps so short that a thousand of them cover a fiftieth of the way.
    rippled = lambda x: jnp.sqrt(1 + x @ x) + 0.03 * jnp.sum(jnp.sin(20 * x) ** 2)
    found = jl.minimize(rippled, jnp.array([9000.0, -200.0]), solver=jl.TrustRegion(radius=0.01))
    assert found.success
    assert found.fun < 2
