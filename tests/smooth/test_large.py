"""The limited-memory methods on a million variables, and across devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from smooth.shared import name

import jaxopt_lab as jl

MESHES = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def separable(x, target):
    return jnp.sum(jnp.log(jnp.cosh(x - target)) + (x - target) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jl.LBFGS(history=5), jl.LBFGSB(history=5)], ids=name)
def test_a_million_variables_in_memory_proportional_to_the_history(solver):
    target, box = np.linspace(-1, 1, 10**6), {"upper": 0.5} if solver.takes_bounds else {}
    solve = lambda x0, t: jl.minimize(separable, x0, (t,), solver=solver, tol=1e-6, **box)
    compiled = jax.jit(solve).lower(target, target).compile()
    vectors = compiled.memory_analysis().temp_size_in_bytes / target.nbytes
    assert vectors <= 4 * solver.history + 50
    solution = compiled(0 * target, target)
    assert solution.success, solution
    assert_allclose(solution.x, np.minimum(target, box.get("upper", np.inf)), atol=1e-6)


def run_sharded(solve, *arrays):
    """The solution, and the size of the largest array that passes between the devices."""
    with jax.set_mesh(arrays[0].sharding.mesh):
        compiled = jax.jit(solve).lower(*arrays).compile()
    exchanges = r"= (.*) (?:all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    results = " ".join(re.findall(exchanges, compiled.as_text()))
    sizes = [np.prod(list(map(int, s.split(",")))) for s in re.findall(r"\[([\d,]+)\]", results)]
    assert results, "The devices must work together."
    return compiled(*arrays), max(sizes, default=1)


def split(array, kind):
    return jax.device_put(array, NamedSharding(jax.make_mesh((2,), ("i",), (kind,)), P("i")))


@pytest.mark.parametrize("kind, size", [(AxisType.Auto, 200), (AxisType.Explicit, 10_000)])
def test_sharded_vector_is_never_gathered(kind, size):
    target = split(np.linspace(-1, 1, size), kind)
    solve = lambda x0, t: jl.minimize(separable, x0, (t,), solver=jl.LBFGS())
    solution, exchanged = run_sharded(solve, split(np.zeros(size), kind), target)
    assert solution.success and exchanged <= jl.LBFGS().history
    assert solution.x.sharding.is_equivalent_to(target.sharding, 1)
    assert_allclose(solution.x, target, atol=1e-7)


@MESHES
def test_sharded_data_is_never_gathered(kind):
    rng = np.random.default_rng(0)
    rows, y = rng.normal(size=(600, 4)), rng.normal(size=600)
    loss = lambda w, rows, y: jnp.mean((rows @ w - y) ** 2)
    solve = lambda *data: jl.minimize(loss, np.zeros(4), data, solver=jl.LBFGS())
    solution, exchanged = run_sharded(solve, split(rows, kind), split(y, kind))
    assert solution.success and exchanged <= 4 * 4  # The certificate sums a Hessian.
    assert_allclose(solution.x, np.linalg.lstsq(rows, y)[0], atol=1e-7)
