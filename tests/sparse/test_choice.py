"""Which solver and which algebra a problem gets. Nothing here is compiled."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxopt_lab as jl
from jaxopt_lab.api import choice
from jaxopt_lab.api.inputs import Result
from jaxopt_lab.api.task import pose
from jaxopt_lab.linalg.sparse import operations
from jaxopt_lab.xla import memory

bowl = lambda x, *_: jnp.sum(x**4)
chain = lambda x: x[1:] * x[:-1] - 1
opaque = lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)
mixed = lambda x: jnp.fft.rfft(x).real


@jax.custom_vjp
def once(x):
    return bowl(x)


once.defvjp(
    lambda x: (bowl(x), x),
    lambda x, weight: (weight * jax.pure_callback(lambda x: 4 * x**3, x, x),),
)


def settle(size, fun=bowl, args=(), solver=None, **sides):
    problem = pose(fun, Result("fun", scalar=True), np.ones(size), args, **sides).problem
    return choice.settle(problem, solver, choice.for_minimize)


def names(*arguments, **options):
    problem, solver = settle(*arguments, **options)
    return type(solver).__name__, type(problem.algebra).__name__.removesuffix("Algebra")


@pytest.mark.parametrize(
    ("size", "options", "expected"),
    [
        (10, {}, ("TrustRegion", "Dense")),
        (10, {"fun": once}, ("BFGS", "Dense")),
        (10, {"fun": opaque, "eq": chain}, ("NelderMead", "Dense")),
        (20, {"fun": opaque}, ("Powell", "Dense")),
        (10, {"lower": 0}, ("InteriorPoint", "Dense")),
        (10, {"eq": chain}, ("InteriorPoint", "Dense")),
        (10, {"fun": once, "eq": chain}, ("InteriorPoint", "Dense")),
        (50, {"eq": chain}, ("InteriorPoint", "Sparse")),
        (100, {"eq": mixed}, ("InteriorPoint", "Dense")),
        (1000, {}, ("LBFGS", "MatrixFree")),
        (1000, {"lower": 0}, ("LBFGSB", "MatrixFree")),
        (1000, {"eq": chain}, ("InteriorPoint", "Sparse")),
        (1000, {"eq": mixed}, ("InteriorPoint", "Dense")),
        (1000, {"solver": jl.InteriorPoint()}, ("InteriorPoint", "Sparse")),
        (1000, {"solver": jl.InteriorPoint(sparse=False)}, ("InteriorPoint", "Dense")),
        (5000, {"ineq": chain}, ("InteriorPoint", "Sparse")),
        (5000, {"fun": once, "eq": chain}, ("AugmentedLagrangian", "MatrixFree")),
    ],
)
def test_the_default_follows_structure_and_size(size, options, expected):
    with warnings.catch_warnings(action="error"):
        assert names(size, **options) == expected


def test_a_large_problem_without_a_pattern_goes_matrix_free_and_says_why():
    with pytest.warns(UserWarning, match="AugmentedLagrangian.*`fft` couples") as caught:
        jax.eval_shape(lambda x: jl.minimize(bowl, x, eq=mixed), np.ones(5000))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("size", "algebra"), [(1001, "Dense"), (5001, "MatrixFree")])
def test_an_error_in_detection_falls_back_with_one_warning(monkeypatch, size, algebra):
    monkeypatch.setattr(operations, "moved", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError") as caught:
        assert names(size, eq=chain)[1] == algebra
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_a_sparse_matrix_in_the_function_keeps_its_pattern(kind):
    band = sp.diags_array([1.0, -2.0], offsets=[0, 7], shape=(300, 600), format="csr")
    matrix = kind.from_scipy_sparse(band)
    algebra = settle(600, eq=lambda x: jnp.sin(matrix @ x))[0].algebra
    assert algebra.rows.pattern == jl.Sparsity(jacobian=band).jacobian
    assert algebra.curvature.pattern == jl.Sparsity(hessian=band.T @ band + sp.eye(600)).hessian


def test_indices_in_args_are_followed_unless_they_are_traced():
    ends, edges = np.arange(1000), lambda x, ends: x[ends] * x - 1
    algebra = lambda ends: settle(1000, args=(ends,), eq=edges)[0].algebra
    with pytest.warns(UserWarning, match="index array is traced") as caught:
        jax.eval_shape(lambda ends: algebra(ends) and None, ends)
    assert len(caught) == 1
    for each in (ends, ends[::-1]):
        pattern = algebra(each).rows.pattern
        assert set(pattern.columns[pattern.rows == 0]) == {0, each[0]}
    assert algebra(ends) is algebra(ends.copy())


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"solver": jl.BFGS()}, r"jl.LBFGS\(\)"),
        ({"solver": jl.TrustRegion()}, r"jl.LBFGS\(\)"),
        ({"solver": jl.SQP(), "eq": chain}, "AugmentedLagrangian"),
        ({"solver": jl.InteriorPoint(sparse=False), "lower": 0}, "LBFGSB"),
        ({"solver": jl.InteriorPoint(), "eq": mixed}, "AugmentedLagrangian.*`fft` couples"),
    ],
)
def test_too_large_for_dense_is_an_error_with_the_memory_and_the_mend(options, mend):
    with pytest.raises(ValueError, match=rf"500,000 variables.*[\d,.]+ GiB.*{mend}"):
        jl.minimize(bowl, np.ones(500_000), **options)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (jl.InteriorPoint(sparse="yes"), "sparse must be None, True, False"),
        (jl.InteriorPoint(sparse=True, hessian=jl.parts.DampedBFGS()), "quasi-Newton Hessian"),
        (jl.InteriorPoint(sparse=jl.Sparsity(jacobian=np.eye(3))), r"needs \(9, 10\)"),
    ],
)
def test_a_wrong_sparse_setting_is_named(solver, message):
    with pytest.raises(ValueError, match=message):
        jl.minimize(bowl, np.ones(10), eq=chain, solver=solver)


def test_the_limit_of_a_container_or_of_its_parent_counts(tmp_path):
    (tmp_path / "jobs/mine").mkdir(parents=True)
    (tmp_path / "jobs/memory.max").write_text("1000\n")
    (tmp_path / "jobs/mine/memory.max").write_text("max\n")
    assert memory.cgroup_limits(tmp_path, "0::/jobs/mine") == [1000]


def test_a_ulimit_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = lambda kind: (2**30 if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY, -1)
    monkeypatch.setattr(resource, "getrlimit", limits)
    with pytest.raises(ValueError, match=r"table of 100,000,000 points.* 1\.0 GiB.*Lower points"):
        jl.tabulate(jnp.sum, [0, 0], [1, 0], [0, 1], points=10_000)


def test_long_histories_and_many_draws_are_refused_before_they_are_allocated(monkeypatch):
    monkeypatch.setattr(memory, "present", lambda *_: 2**30)
    with pytest.raises(ValueError, match=r"history=True.* 1\.2 GiB.*Lower max_steps"):
        jl.minimize(bowl, 1.0, history=True, max_steps=20_000_000)
    t, draws = np.arange(1000.0), {"monte_carlo": 10**6, "key": jax.random.key(0)}
    with pytest.raises(ValueError, match=r"monte_carlo=1000000.* 22\.4 GiB.*fewer draws"):
        jl.fit(lambda p, t: p * t, 1.0, t, t, **draws)
