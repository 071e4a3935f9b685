"""Masses that span many decades, and rows that contradict each other beside a ray of descent."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxopt_lab as jl

precisions = pytest.mark.parametrize("dtype", ["f4", "f8"])
LANES = 100


@precisions
def test_transport_between_peaked_histograms(dtype):
    rng, bins = np.random.default_rng(0), 5
    sharpness = 10 ** rng.uniform(0, 2, (LANES, 1, 1))
    masses = softmax(sharpness * rng.random((LANES, 2, bins)), axis=2)
    cost = np.abs(np.arange(bins)[:, None] - np.arange(bins)).ravel().astype(dtype)
    ones, eye = np.ones(bins, dtype), np.eye(bins, dtype=dtype)
    sums = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    b = masses.reshape(LANES, -1).astype(dtype)
    found = jax.jit(jax.vmap(lambda b: jl.solve_qp(None, cost, A=sums, b=b, lower=0.0)))(b)

    # On a line the plan that keeps the order is optimal.
    least = np.abs(np.cumsum(masses[:, 0] - masses[:, 1], axis=1)).sum(axis=1)
    tol = {"f4": 1e-3, "f8": 1e-7}[dtype]
    assert found.success.mean() >= 0.97
    assert_allclose(found.fun, least, atol=tol)
    assert_allclose(np.sum(found.multipliers.eq * b, axis=1), least, atol=tol)
    assert np.abs(found.multipliers.eq).max() < 30 * cost.max()


@functools.cache
def compiled(solver, kind):
    def slab(q, a, ends):
        lower = 0.0 if kind == "bounds" else None
        G, h = jnp.stack([a, -a]), jnp.stack([ends[0], -ends[1]])
        return jl.solve_qp(None, q, G=G, h=h, lower=lower, solver=solver)

    def planes(q, a, ends):
        return jl.solve_qp(None, q, A=jnp.stack([a, a]), b=ends, solver=solver)

    return jax.jit(jax.vmap(planes if kind == "equalities" else slab))


def statuses(solver, kind, dtype, gap):
    """Of programs with `level * (1 + gap) <= a·x <= level` and a ray of descent along the rows."""
    rng = np.random.default_rng(1)
    a = rng.uniform(0.2, 2, (LANES, 3)) * [1, -1, 1]
    q = -rng.uniform(0.2, 2, (LANES, 3))
    ends = 10 ** rng.uniform(-2, 4, (LANES, 1)) * [1, 1 + gap]
    found = compiled(solver, kind)(*(v.astype(dtype) for v in (q, a, ends)))
    return {jl.Status(int(status)).name for status in found.status}


@precisions
@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        (jl.qp.PredictorCorrector(), "rows"),
        (jl.qp.PredictorCorrector(), "bounds"),
        (jl.qp.PredictorCorrector(), "equalities"),
        (jl.qp.ActiveSet(), "bounds"),
        (jl.qp.NullSpace(), "equalities"),
        (jl.qp.DirectElimination(), "equalities"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_ray_is_unbounded_only_if_the_rows_can_be_met(solver, kind, dtype):
    assert statuses(solver, kind, dtype, 0.0) == {"UNBOUNDED"}
    assert statuses(solver, kind, dtype, 0.1) == {"INFEASIBLE"}
    narrow = statuses(solver, kind, dtype, 1000 * float(np.finfo(dtype).eps))
    assert narrow <= {"INFEASIBLE", "STALLED", "MAX_STEPS"}
