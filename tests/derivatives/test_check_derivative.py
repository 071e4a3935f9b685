"""`check_derivative`, on functions whose derivatives are known to be right or wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_lab as jl
from jaxopt_lab.api.check_derivative import DerivativeReport

Kind = DerivativeReport.Kind


def with_slope_times(factor, value):
    return value + (factor - 1) * (value - jax.lax.stop_gradient(value))


@pytest.mark.parametrize(("dtype", "wrong"), [("f4", 1.1), ("f8", 1.001)])
@given(st.integers(0, 10_000))
def test_a_wrong_slope_is_told_from_a_right_one_in_any_units(dtype, wrong, seed):
    rng = np.random.default_rng(seed)
    size, unit = (10 ** rng.uniform(-8, 8, 2)).astype(dtype)
    x, factor = size * rng.uniform(0.2, 1.2, ()).astype(dtype), rng.choice([1, wrong]).item()
    report = jl.check_derivative(lambda x: unit * with_slope_times(factor, jnp.sin(x / size)), x)
    assert report.kind == (Kind.AGREES if factor == 1 else Kind.DISAGREES), report


@pytest.mark.slow
@pytest.mark.parametrize("bits", [32, 64])
def test_a_solve_with_a_kink(bits):
    relu = jax.jit(lambda p: jl.minimize(lambda x: (x - p) ** 2, 1.0, lower=0.0))
    with jax.enable_x64(bits == 64):
        reports = [jl.check_derivative(relu, p) for p in (2.0, 0.05, 0.0, -1.0)]
    assert [each.kind for each in reports] == [Kind.AGREES, Kind.AGREES, Kind.KINK, Kind.AGREES]
    assert [reports[2].left, reports[2].right] == pytest.approx([0, 1], abs=0.02)
    assert "kink" in str(reports[2])


def test_the_report_names_the_entry():
    fun = lambda n, p: {"sum": n * p["a"].sum() + with_slope_times(2, p["b"][1]), "count": n}
    report = jl.check_derivative(fun, 3, {"a": np.ones(2), "b": np.array([1.0, 2, np.inf])})
    assert "the result['sum'] with respect to args[1]['b'][1]" in str(report)
    assert [report.derivative, report.difference] == pytest.approx([2, 1])


@pytest.mark.parametrize("factor", [1, 1.01])
def test_large_arrays_are_mixed(factor):
    x = np.random.default_rng(0).normal(size=(50, 40))
    report = jl.check_derivative(lambda x: with_slope_times(factor, jnp.tanh(x @ x.T / 40)), x)
    assert report.agrees == (factor == 1) and "a mix of args[0]" in report.entry


def test_noise_and_nan_never_agree():
    noisy = lambda x: x + jax.lax.stop_gradient(jnp.sin(1e12 * x))
    assert jl.check_derivative(noisy, 1.0).kind == Kind.UNDECIDED
    assert jl.check_derivative(jnp.log, -1.0).kind == Kind.UNDECIDED
    assert jl.check_derivative(lambda x: with_slope_times(jnp.nan, x), 1.0).kind != Kind.AGREES
    assert (
        jl.check_derivative(lambda x: jnp.where(x > 0, x, jnp.sqrt(-x)), 1.0).kind == Kind.DISAGREES
    )


def test_python_control_flow_and_forward_mode_only():
    looped = lambda x: jax.lax.while_loop(lambda v: v < 10, lambda v: v * x, x)
    assert jl.check_derivative(looped, 2.0).agrees
    assert jl.check_derivative(lambda x: x**2 if x > 0 else -x, 2.0).agrees


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"Write 2\.0"):
        jl.check_derivative(jnp.sin, 2)
    with pytest.raises(TypeError, match="fun must return"):
        jl.check_derivative(lambda x: x > 0, 2.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jl.check_derivative(jnp.sin, x))(1.0)


def test_a_result_that_a_solve_leaves_next_to_zero():
    clipped = lambda p: jl.minimize(lambda x: (x - p) ** 2, 1.0, lower=0.0).x
    assert jl.check_derivative(clipped, -1.0).agrees
