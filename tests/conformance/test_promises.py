"""What the library promises, shown for every listed solver that it can apply to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conformance.family import (
    Member,
    accuracy,
    by_precision,
    fits_squares,
    lowers_strictly,
    objective,
    on_disc,
    run,
    solve,
)
from conformance.listed import SLOW
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxopt_lab as jl

NO_BOX = {"lower": (-np.inf,) * 3, "upper": (np.inf,) * 3}


def reaches(solution, right, tol):
    assert solution.success, solution
    assert_allclose(solution.x, right, atol=tol, rtol=0)


def needs(applies, what):
    if not applies:
        pytest.skip(f"applies to solvers that {what}")


def stacked(*members):
    return jax.tree.map(lambda *values: np.stack(values), *(m.arrays() for m in members))


class TestSuccessIsEarned:
    def test_finds_the_minimum(self, solver):
        reaches(run(solver), [1, 1, 1], accuracy(solver))

    @pytest.mark.parametrize("units", [1e-12, 1e12])
    def test_units_of_the_objective(self, solver, units):
        reaches(run(solver, units=units), [1, 1, 1], 10 * accuracy(solver))

    @pytest.mark.parametrize("row_units", [1e-10, 1.0, 1e10])
    def test_units_of_the_constraints(self, solver, row_units):
        needs(solver.takes_constraints, "take constraints")
        solution = run(solver, radius_squared=1.0, row_units=row_units)
        if solver.derivative_order or row_units == 1 or solution.success:
            reaches(solution, on_disc(1.0), 10 * accuracy(solver))

    def test_huge_gradient_at_the_start(self, solver):
        solution = run(solver, cliff=1e6, x0=(-2.0, 1.0, -2.0))
        if solver.derivative_order == 2 or solution.success:
            reaches(solution, [1, 1, 1], 10 * accuracy(solver))

    def test_step_limit_is_no_success(self, solver):
        solution = run(solver, max_steps=1, radius_squared=1.0)
        assert solution.status == jl.Status.MAX_STEPS and solution.steps == 1

    def test_leaves_a_saddle(self, solver):
        solution = run(solver, twin=1.0, x0=(0.0, 0.0, 0.0))
        assert solution.success, solution
        assert_allclose(np.abs(solution.x), 1, atol=accuracy(solver))


@pytest.mark.parametrize("max_steps", [0, 2, 20_000])
def test_results_belong_to_one_point(solver, max_steps):
    solution = run(solver, max_steps=max_steps, radius_squared=1.0)
    assert solution.status == (jl.Status.CONVERGED if max_steps > 2 else jl.Status.MAX_STEPS)
    x = np.asarray(solution.x)
    right = objective(x, Member().arrays())
    assert_allclose(
        solution.fun, right, rtol=by_precision(1e-9, 1e-5), atol=by_precision(1e-20, 1e-9)
    )
    assert_allclose(solution.aux, 2 * x)
    missed = max(0, x[0] ** 2 + x[1] ** 2 - 1, abs(x[2] - x[0])) if solver.takes_constraints else 0
    assert_allclose(solution.violation, missed, atol=by_precision(1e-14, 1e-6))


def test_box_holds_and_history_and_callback_follow_the_steps(solver):
    seen, reported = [], []
    member = Member(x0=(-1.0, 9.0, 0.5), lower=(-1.0, 0.0, -1.0), upper=(0.5, 2.0, 2.0)).arrays()
    watch = lambda x: jax.debug.callback(lambda v: seen.append(np.array(v)), x)
    solution = solve(solver, member, watch, history=True, callback=reported.append, max_steps=3000)
    jax.effects_barrier()
    assert solution.success, solution
    if solver.takes_bounds:
        assert_allclose(solution.x, [0.5, 0.25, 0.5], atol=accuracy(solver))
        assert np.all((member.lower <= np.array(seen)) & (np.array(seen) <= member.upper))
    steps = int(solution.steps)
    assert [s.steps for s in reported] == list(range(1, steps + 1))
    assert_allclose(solution.history.x[1 : steps + 1], [s.x for s in reported])
    assert_allclose(solution.history.x[steps], solution.x)
    assert np.isnan(solution.history.fun[steps + 1 :]).all()


class TestNaNIsSurvivable:
    def test_at_a_trial_point(self, solver):
        solution = run(solver, target=-0.5, wall=-0.45, x0=(-0.9, -2.0, 2.0))
        reaches(solution, [-0.5, 0.25, -0.5], accuracy(solver))

    def test_at_the_start(self, solver):
        solution = run(solver, wall=-10.0)
        assert solution.status == jl.Status.NON_FINITE and solution.steps == solver.survey_steps


class TestFailuresAreData:
    def test_infeasible(self, solver):
        needs(solver.takes_constraints, "take constraints")
        solution = run(solver, radius_squared=-1.0)
        assert not solution.success and solution.violation >= 1
        assert solution.status == jl.Status.INFEASIBLE or not solver.derivative_order

    def test_crossed_bounds(self, solver):
        needs(solver.takes_bounds, "take bounds")
        assert run(solver, lower=(4.0, 0.0, 0.0)).status == jl.Status.INFEASIBLE

    def test_unbounded(self, solver):
        needs(solver.derivative_order and not fits_squares(solver), "follow an objective's slope")
        # An Optax optimiser sets its own step lengths, which need not grow.
        right = jl.Status.MAX_STEPS if isinstance(solver, jl.Optax) else jl.Status.UNBOUNDED
        assert run(solver, drop=1.0, **NO_BOX).status == right

    def test_structure_that_the_solver_cannot_take(self, solver):
        needs(not solver.takes_constraints and not fits_squares(solver), "take no constraints")
        with pytest.raises(ValueError, match="InteriorPoint"):
            jl.minimize(jnp.sum, jnp.ones(2), eq=jnp.diff, solver=solver)


def test_derivatives_in_both_modes_with_a_failed_lane(solver):
    def slopes(member):
        def answer(p):
            changed = member._replace(target=p[0], radius_squared=p[1], upper=p[2] * jnp.ones(3))
            solution = solve(solver, changed, max_steps=20_000)
            return jnp.append(solution.x, solution.fun), solution.success

        p = jnp.stack([member.target, member.radius_squared, member.upper[0]])
        _, linear, success = jax.linearize(answer, p, has_aux=True)
        backward = jax.vmap(jax.linear_transpose(linear, p))(jnp.eye(4))[0]
        return jax.vmap(linear, out_axes=1)(jnp.eye(3)), backward, success

    boxed = Member(upper=(0.5,) * 3) if solver.takes_bounds else Member()
    lanes = Member(), Member(wall=-10.0), boxed, Member(radius_squared=1.0)
    forward, backward, success = jax.jit(jax.vmap(slopes))(stacked(*lanes))
    tol = 30 * accuracy(solver)
    assert success.tolist() == [True, False, True, True]
    assert_allclose(backward, forward, atol=by_precision(1e-7, 1e-4))
    assert_allclose(forward[0], np.outer([1, 2, 1, 0], [1, 0, 0]), atol=tol)
    assert not forward[1].any() and not backward[1].any()
    if solver.takes_bounds:
        assert_allclose(forward[2, 0], [0, 0, 1], atol=tol)
        assert_allclose(forward[2, 3], [0.5, 0, -0.5], atol=tol)
    if solver.takes_constraints:
        difference = (on_disc(1 + 1e-6) - on_disc(1 - 1e-6)) / 2e-6
        assert_allclose(forward[3, :3, 1], difference, atol=tol)


class TestComposes:
    def test_warm_starts_in_scan_under_shard_map(self, solver):
        needs(not isinstance(solver, jl.Optax), "pass check_vma, unlike Optax's own line search")

        def follow(targets):
            def step(previous, target):
                member = Member().arrays()._replace(target=target)
                solution = solve(solver, member, warm_start=previous, max_steps=20_000)
                return solution, (solution.x, solution.success)

            like = jax.eval_shape(lambda: solve(solver, Member().arrays()))
            blank = lambda s: jax.lax.pcast(jnp.zeros(s.shape, s.dtype), "i", to="varying")
            return jax.lax.scan(step, jax.tree.map(blank, like), targets)[1]

        spec, targets = PartitionSpec("i"), np.array([0.5, 0.6, 1.0, 1.1])
        mesh = Mesh(np.array(jax.devices()[:2]), ("i",))
        x, success = jax.jit(jax.shard_map(follow, mesh=mesh, in_specs=spec, out_specs=spec))(
            targets
        )
        assert success.all()
        assert_allclose(x, np.stack([targets, targets**2, targets], 1), atol=accuracy(solver))

    def test_any_batch_of_gradients_lowers_for_cuda_in_the_strict_modes(self, solver):
        lowers_strictly(lambda t: solve(solver, Member().arrays()._replace(target=t)).x.sum())


@pytest.mark.slow
class TestDebuggingModes:
    """These modes turn JAX's caches off, so the further solvers are tried only with --solver."""

    @pytest.fixture(autouse=True)
    def _only_the_usual(self, solver, request):
        needs(request.node.callspec.id not in SLOW, "`make test` lists")

    def test_no_tracer_leaks(self, solver):
        answer = lambda t: solve(solver, Member().arrays()._replace(target=t)).x.sum()
        with jax.checking_leaks():
            assert jax.eval_shape(jax.grad(answer), 1.0).shape == ()

    def test_a_step_is_the_same_without_jit(self, solver):
        with jax.disable_jit():
            found = solve(solver, Member().arrays(), max_steps=1)
        compiled = run(solver, max_steps=1)
        assert found.status == compiled.status == jl.Status.MAX_STEPS
        assert_allclose(found.x, compiled.x, atol=accuracy(solver))


def test_debug_nans_lets_the_padding_of_a_history_pass_and_nothing_else():
    fun, options = lambda x, p: jnp.sum((x - jnp.sqrt(p)) ** 2), {"history": True, "max_steps": 20}
    with jax.debug_nans(True):
        solution = jl.minimize(fun, np.zeros(2), (4.0,), solver=jl.LBFGS(), **options)
        with pytest.raises(FloatingPointError):
            jl.minimize(fun, np.zeros(2), (-4.0,), solver=jl.LBFGS(), **options)
    reaches(solution, [2, 2], 1e-4)
    assert np.isnan(np.asarray(solution.history.fun)[-1])


def test_float32_works_and_stays_float32(solver):
    solution = run(solver, np.float32, radius_squared=1.0)
    reaches(solution, on_disc(1.0) if solver.takes_constraints else [1, 1, 1], 1e-2)
    floats = [leaf for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"]
    assert {leaf.dtype for leaf in floats} == {np.dtype("float32")}
