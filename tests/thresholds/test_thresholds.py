"""Each size at which the code changes its path, with a problem on either side.

Where the real size would take too long, the threshold is moved to the problem.
"""

import importlib
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_lab as jl
from benchmarks.gpu_check import families
from benchmarks.gpu_check.answers import ACCURACY
from benchmarks.gpu_check.families import Family, result
from jaxopt_lab.api import patterns
from jaxopt_lab.linalg.sparse import factor, ordering
from jaxopt_lab.tracing import program

pytestmark = pytest.mark.slow

NEVER = 10**12


class Threshold(NamedTuple):
    """`family(size)` lies below the threshold, and `family(size + step)` above.

    If the threshold is `moved`, one problem is solved with it out of reach and at that value.
    """

    family: Callable
    size: int
    step: int = 1
    moved: int | None = None
    on_accelerator: bool = False
    lanes: int = 3


def sized(solve):
    return lambda size: Family(size, solve)


def with_rows(size):
    """Of this many residuals in all."""
    return lambda rows: Family(size, families.squares(rows - size - 1))


def chain(y):
    return y + jnp.sinh(jnp.append(0.0, y[:-1])) / 4


def long_minimum(solver=None, **options):
    cost = lambda y: jnp.sum(jnp.cosh(chain(y)))
    return lambda offset, x0: result(
        jl.minimize(lambda x: cost(offset(x)), x0, solver=solver, **options)
    )


def long_fit(offset, x0):
    fun = lambda y: jnp.append(chain(y), y / 2)
    return result(jl.least_squares(lambda x: fun(offset(x)), x0))


def long_fixed_point(offset, x0):
    return result(jl.fixed_point(lambda x: jnp.roll(jnp.tanh(offset(x)), 1) / 2 - offset(0.0), x0))


def terms_in_a_loop(count, size=3):
    def solve(offset, x0):
        cost = lambda y: sum(jnp.sum(jnp.cosh((1 + k / count) * y)) for k in range(count))
        return result(jl.minimize(lambda x: cost(offset(x)), x0, solver=jl.BFGS()))

    return Family(size, solve)


def with_long_rows(count):
    """A chain, and rows that each read all of it."""

    def solve(offset, x0):
        eq = lambda x: families.matrix(count, x0.size) @ offset(x)
        return long_minimum(jl.InteriorPoint(sparse=True), eq=eq)(offset, x0)

    return Family(150, solve)


def with_shared_table(rows):
    """Reading a table of 32 columns is most of the work."""

    def solve(offset, x0):
        table = families.matrix(rows, 32)
        pull = lambda y: jnp.tanh(jnp.sum(table @ y)) / rows
        return result(jl.fixed_point(lambda x: pull(offset(x)) - offset(0.0), x0))

    return Family(32, solve)


def with_history(history):
    return Family(40, families.bounded(jl.LBFGSB(history=history)))


smooth, bounded = sized(families.smooth()), sized(families.bounded())
constrained, quadratic = sized(families.constrained()), sized(families.quadratic())
stages, squares = sized(families.stages), sized(families.squares(60))
by_products = sized(families.root(jl.LevenbergMarquardt(matrix_free=True)))

# A name may be followed by a remark, if it decides more than one thing.
THRESHOLDS = {
    "linalg.svd.SMALL_RANK": Threshold(squares, 12),
    "linalg.svd.SMALL_RANK on an accelerator": Threshold(squares, 12, on_accelerator=True),
    "linalg.svd.TALL": Threshold(with_rows(4), 64),
    "linalg.svd.TALL on an accelerator": Threshold(with_rows(14), 224, on_accelerator=True),
    "linalg.dense.SMALL for a Hessian": Threshold(smooth, 16),
    "linalg.dense.SMALL for a saddle point": Threshold(constrained, 14),
    "linalg.dense.SMALL for linear parameters": Threshold(squares, 16),
    "linalg.dense.SMALL_CHOLESKY": Threshold(quadratic, 32),
    "linalg.dense._SMALL_EIGH": Threshold(smooth, 6),
    "linalg.dense._UNROLLED_CHOLESKY": Threshold(constrained, 12, on_accelerator=True),
    "linalg.dense_algebra._MANY_DIRECTIONS": Threshold(smooth, 31),
    "core.hessians._FEW_VARIABLES": Threshold(sized(families.smooth(jl.LBFGS())), 32),
    "linalg.vectors._FUSED_PRODUCT": Threshold(sized(long_minimum()), 4095),
    "linalg.vectors._LONG": Threshold(sized(long_minimum()), 4096),
    "linalg.krylov._RESTART": Threshold(by_products, 40),
    "linalg.sparse.algebra._SMALL_ENTRIES": Threshold(stages, 60, moved=0),
    "linalg.sparse.algebra._BATCH_ENTRIES": Threshold(stages, 4200, moved=5000, lanes=1),
    "linalg.sparse.ordering._MOST_REACH": Threshold(stages, 400, moved=1),
    "linalg.sparse.ordering._MOST_WORK": Threshold(stages, 400, moved=1),
    "linalg.sparse.ordering._MOST_LONG": Threshold(with_long_rows, 8),
    "linalg.sparse.host._MOST_UNPIVOTED_WORK": Threshold(sized(families.network), 400, moved=0),
    "xla.plain_ops.SMALL_ARRAY": Threshold(sized(long_fixed_point), 4095),
    "xla.plain_ops.SMALL_ARRAY for sparse products": Threshold(stages, 2048, 2, lanes=1),
    "xla.plain_ops.TILED_PRODUCT": Threshold(with_rows(4), 50),
    "xla.plain_ops._LOOPED_PRODUCT": Threshold(quadratic, 31),
    "xla.plain_ops._WINDOW": Threshold(sized(long_minimum(jl.LBFGS())), 32),
    "xla.fusion._SHORTEST_STRETCH": Threshold(smooth, 3, moved=1),
    "xla.revectorise._FEWEST_EQUATIONS": Threshold(terms_in_a_loop, 40, moved=0),
    "xla.revectorise._SMALL": Threshold(terms_in_a_loop, 40, moved=2),
    "xla.unroll._MOST_TURNS": Threshold(constrained, 4, moved=2, on_accelerator=True),
    "xla.unroll._MOST_OPERATIONS": Threshold(squares, 4, moved=0, on_accelerator=True),
    "xla.unroll._MOST_ENTRIES": Threshold(smooth, 32, moved=0, on_accelerator=True),
    "xla.refill._BUSY_BYTES": Threshold(constrained, 3, moved=50, on_accelerator=True, lanes=20),
    "batching.rule._LARGE_DATA": Threshold(with_shared_table, 16000, moved=1, lanes=64),
    "batching.rule._WORTH_SHARING": Threshold(quadratic, 8, moved=1),
    "api.choice._UNSTRUCTURED_UNKNOWNS": Threshold(stages, 42, 2),
    "api.choice._DENSE_UNKNOWNS": Threshold(smooth, 500, lanes=1),
    "api.choice._DENSE_UNKNOWNS with bounds": Threshold(bounded, 500, lanes=1),
    "api.choice._DENSE_UNKNOWNS for residuals": Threshold(sized(long_fit), 500, lanes=1),
    "api.choice._MOST_DENSE_UNKNOWNS": Threshold(constrained, 520, moved=500, lanes=1),
    "api.choice._MOST_DENSE_UNKNOWNS for residuals": Threshold(squares, 30, moved=20),
    "solvers.unconstrained.shared._DENSE_UNKNOWNS": Threshold(sized(long_minimum(jl.LBFGS())), 500),
    "solvers.penalty.sequential._DENSE_UNKNOWNS": Threshold(
        sized(families.constrained(jl.AugmentedLagrangian())), 20, moved=10
    ),
    "solvers.fixed_point.iteration._CHEAP_TO_MIX": Threshold(sized(long_fixed_point), 4096),
    "linalg.vectors._MASKED_WRITE": Threshold(sized(long_minimum(jl.LBFGS(history=8))), 512),
    "parts.box_step._LEAST_BLOCK": Threshold(sized(families.bounded(jl.LBFGSB())), 512, lanes=1),
    "parts.box_step._SMALL_INVERSE": Threshold(with_history, 32),
    "sensitivity.fixed_point._DENSE_UNKNOWNS": Threshold(sized(families.fixed_point), 32),
    "sensitivity.gates._CHEAP_TO_COPY": Threshold(smooth, 18),
}


def forget():
    jax.clear_caches()
    for cached in (patterns._analyses, ordering.as_band, program._first_program):
        cached.cache_clear()
    factor._hosts.clear()


def move(patch, name, value):
    """Set a constant in its module, and in those that have imported it."""
    path, constant = name.split()[0].rsplit(".", 1)
    old = getattr(importlib.import_module(f"jaxopt_lab.{path}"), constant)
    for key, module in list(sys.modules.items()):
        is_public = key.startswith("jaxopt_lab.") and not constant.startswith("_")
        if (key == f"jaxopt_lab.{path}" or is_public) and getattr(module, constant, None) == old:
            patch.setattr(module, constant, value)
    forget()


@pytest.fixture(autouse=True)
def _afresh():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A problem with .* goes to jl.AugmentedLagrangian")
        yield
    forget()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in THRESHOLDS]
)
@pytest.mark.parametrize("bits", [32, 64])
def test_answer_status_and_gradient_on_both_sides(name, bits, monkeypatch):
    threshold = THRESHOLDS[name]
    monkeypatch.setenv("JAXOPT_LAB_ACCELERATOR", str(int(threshold.on_accelerator)))
    is_moved = threshold.moved is not None

    def lowered(size, value=None):
        if value is not None:
            move(monkeypatch, name, value)
        batch, data = threshold.family(size).batch(threshold.lanes)
        return jax.jit(batch).lower(*data), data

    def check(size, value):
        program, data = lowered(size, value)
        status, x_error, gradient_error = program.compile()(*data)
        assert np.all(status == jl.Status.CONVERGED)
        assert np.abs(x_error).max() <= ACCURACY[bits]
        assert np.abs(gradient_error).max() <= ACCURACY[bits]
        return program.as_text()

    with jax.enable_x64(bits == 64):
        below = check(threshold.size, NEVER if is_moved else None)
        size = threshold.size if is_moved else threshold.size + threshold.step
        above = check(size, threshold.moved)
        # The case is of no use unless the threshold decides something in it.
        if bits == 64 and "host" not in name:
            assert above != (below if is_moved else lowered(size, 4 * size**3)[0].as_text())


def bowl_on_the_host(x):
    return jax.pure_callback(lambda x: np.sum((x - 1) ** 2), x[0], x, vmap_method="sequential")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [10, 11])
def test_the_two_defaults_without_derivatives(size, dtype):
    found = jl.minimize(bowl_on_the_host, np.zeros(size, dtype))
    assert found.success
    np.testing.assert_allclose(found.x, 1, atol=1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [12, 13])
def test_plain_calls_with_and_without_fast_compilation(size, dtype):
    found = jl.minimize(lambda x: jnp.sum(jnp.cosh(chain(x - 1))), np.zeros(size, dtype))
    assert found.success
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


@pytest.mark.parametrize("lanes", [8, 9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_in_one_block_and_in_several(lanes, dtype):
    def root(p):
        found = jl.root_scalar(lambda x: x**2 - p, dtype(0), dtype(9))
        return found.x, found.success

    ps = np.arange(1, lanes + 1, dtype=dtype)
    (x, success), slope = jl.batch(jax.value_and_grad(root, has_aux=True), progress=True)(ps)
    assert success.all()
    np.testing.assert_allclose([x, slope], [ps**0.5, 0.5 / ps**0.5], rtol=1e-5)


@pytest.mark.parametrize("points", [4096, 4097])
def test_a_table_in_one_chunk_and_in_several(points):
    table = jl.tabulate(jnp.square, 0.0, 1.0, points=points)
    np.testing.assert_allclose(table.values, np.linspace(0, 1, points) ** 2)
