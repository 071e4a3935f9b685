"""`jax.vmap` of a solve gives each lane its own result, however the lanes are laid out."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lab as jl
from jaxopt_lab.batching import rule

STARTS = np.random.default_rng(0).uniform(1, 2, (5, 7)) ** 12


def halvings(x, floor, each=lambda x: x):
    """A loop whose length depends on its input."""
    step = lambda carry: (each(carry[0]) / 2, carry[1] + 1)
    return lax.while_loop(lambda carry: carry[0] > floor, step, (x, 0))


def counting(sizes, method):
    """The identity, as a host function that notes how many points it gets at once."""
    note = lambda x: sizes.append(np.size(x)) or x
    return lambda x: jax.pure_callback(note, jax.typeof(x), x, vmap_method=method)


def logarithm(p):
    solution = jl.minimize(lambda x: jnp.exp(x) - p * x, 0.0, solver=jl.BFGS())
    return solution.x, solution.success


@pytest.mark.parametrize("layout", ["in turn", "vectorised", "refilled"])
@pytest.mark.parametrize(
    "mapping",
    [
        lambda f: jax.vmap(f)(STARTS[0], STARTS[1] / 99),
        lambda f: jax.vmap(f, (None, 0))(9.0, STARTS[1] / 99),
        lambda f: jax.vmap(jax.vmap(f, (0, None)), (1, 0))(STARTS, STARTS[0] / 99),
        lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(STARTS[0], STARTS[:, 0] / 99),
        lambda f: jax.vmap(f, (0, None))(np.zeros(0), 1.0),
    ],
    ids=["both", "one", "nested", "outer product", "empty"],
)
def test_every_layout_gives_the_results_of_vmap(layout, mapping, accelerator):
    if layout != "in turn":
        accelerator(2 if layout == "refilled" else 100)
    found = jax.jit(lambda: mapping(functools.partial(rule.lanewise, halvings)))()
    chex.assert_trees_all_equal(found, mapping(halvings))


def test_on_a_cpu_no_lane_waits_for_another():
    sizes = []
    solve = lambda x: rule.lanewise(halvings, x, 1.0, counting(sizes, "sequential"))
    _, steps = jax.jit(jax.vmap(solve))(STARTS[0])
    assert steps.sum() == len(sizes) < steps.size * steps.max()


def test_refilling_keeps_the_places_busy(accelerator):
    accelerator(16)
    sizes, starts = [], 2 ** np.random.default_rng(0).lognormal(2.5, 0.5, 128)
    solve = lambda x: rule.lanewise(halvings, x, 1.0, counting(sizes, "broadcast_all"))
    _, steps = jax.jit(jax.vmap(solve))(starts)
    assert steps.tolist() == np.ceil(np.log2(starts)).tolist() and set(sizes) == {16}
    assert steps.sum() / sum(sizes) > 0.7 > 0.5 > steps.mean() / steps.max()


def test_refilled_solves_converge_and_lower_for_cuda(accelerator):
    accelerator(2)
    solve = lambda p: jl.minimize(lambda x: jnp.exp(x) - p * x, 0.0, upper=5.0)
    traced = jax.jit(jax.vmap(solve)).trace(STARTS[0])
    # Two lanes step at a time, of the seven.
    assert "tensor<2x1xf64>" in traced.lower(lowering_platforms=("cuda",)).as_text()
    solution = traced.lower().compile()(STARTS[0])
    assert solution.success.all()
    assert_allclose(solution.x, np.minimum(np.log(STARTS[0]), 5), atol=1e-6)


def test_a_stalled_lane_does_not_repeat_its_failed_search(accelerator):
    accelerator(100)

    def evaluations(signs):
        calls = []

        @jax.custom_jvp
        def valley(x, sign):
            return rosenbrock(counting(calls, "broadcast_all")(x))

        rosenbrock = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        valley.defjvp(lambda v, t: (valley(*v), v[1] * jax.grad(rosenbrock)(v[0]) @ t[0]))
        solve = lambda sign: jl.minimize(valley, -np.ones(6), (sign,), solver=jl.LBFGS()).success
        assert jax.jit(jax.vmap(solve))(signs).tolist() == (signs > 0).tolist()
        return len(calls)

    apart = evaluations(np.ones(2)) + evaluations(-np.ones(2))
    assert evaluations(np.array([1.0, -1])) <= apart


def test_a_branch_does_not_copy_shared_data_to_each_lane():
    def lane(v, table):
        step = lambda v: lax.cond(v[0] > 0, lambda: table @ v, lambda: v / 2)
        return lax.while_loop(lambda v: v.sum() > 1, step, v)

    solve = jax.jit(jax.vmap(functools.partial(rule.lanewise, lane), (0, None)))
    traced = solve.trace(np.ones((32, 200)), np.ones((200, 200)))
    assert "32x200x200" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_an_external_function_gets_its_points_together():
    sizes = []
    solve = lambda x: rule.lanewise(halvings, x, 1.0, counting(sizes, "broadcast_all"))
    jax.block_until_ready(jax.jit(jax.vmap(solve))(STARTS[0]))
    assert set(sizes) == {7}


def test_work_on_shared_operands_is_done_once():
    sizes = []

    def lane(x, table):
        return halvings(x, counting(sizes, "sequential")(table).mean())

    solve = jax.vmap(functools.partial(rule.lanewise, lane), (0, None))
    found = jax.jit(solve)(STARTS[0], np.ones(5000))
    chex.assert_trees_all_equal(found, jax.vmap(halvings, (0, None))(STARTS[0], 1.0))
    assert sizes == [5000]


def test_large_shared_data_meet_all_lanes_in_one_product():
    def lane(v, table):
        return lax.while_loop(lambda v: v.sum() > 1, lambda v: table @ v / 400, v)

    solve = jax.jit(jax.vmap(functools.partial(rule.lanewise, lane), (0, None)))
    text = solve.lower(np.ones((32, 200)), np.ones((200, 200))).as_text()
    assert any("dot_general" in line and "32x" in line for line in text.splitlines())


def test_vmap_and_grad_in_either_order():
    total = lambda p: (lambda x, success: (x.sum(), success))(*jax.vmap(logarithm)(p))
    for slopes in (jax.vmap(jax.grad(logarithm, has_aux=True)), jax.grad(total, has_aux=True)):
        found, success = jax.jit(slopes)(STARTS[0])
        assert success.all()
        assert_allclose(found, 1 / STARTS[0], rtol=1e-6)


def test_lanes_that_are_split_among_devices_stay_split():
    mesh = Mesh(np.array(jax.devices()), ("lanes",))
    sharding = NamedSharding(mesh, PartitionSpec("lanes"))
    with jax.set_mesh(mesh):
        x, success = jax.jit(jax.vmap(logarithm))(jax.device_put(STARTS[0, :4], sharding))
    assert np.all(success) and x.sharding.is_equivalent_to(sharding, 1)
    assert_allclose(x, np.log(STARTS[0, :4]), rtol=1e-6)


@pytest.mark.parametrize("mapped", [jax.vmap, jl.batch])
def test_export_for_any_number_of_lanes(mapped):
    any_length = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    exported = jax.export.export(jax.jit(mapped(logarithm)), platforms=["cpu", "cuda"])(any_length)
    x, success = exported.call(STARTS[0])
    assert success.all()
    assert_allclose(x, np.log(STARTS[0]), rtol=1e-6)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("mapped", [jax.vmap, jl.batch])
def test_memory_guard_counts_the_lanes(mapped, platform):
    options = {"history": True, "max_steps": 10_000, "solver": jl.LBFGS()}
    solve = jax.jit(mapped(lambda x: jl.minimize(lambda x: x @ x, x, **options)))
    with pytest.raises(ValueError, match="100,000 lanes would need"):
        solve.trace(jax.ShapeDtypeStruct((100_000, 1000), float)).lower(
            lowering_platforms=(platform,)
        )


def test_vmap_of_grad_inside_shard_map():
    mesh, spec = Mesh(np.array(jax.devices()), ("lanes",)), PartitionSpec("lanes")
    slopes = jax.vmap(jax.grad(logarithm, has_aux=True))
    sharded = jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=spec, out_specs=spec))
    found, success = sharded(STARTS[0, :6])
    assert success.all()
    assert_allclose(found, 1 / STARTS[0, :6], rtol=1e-6)
