"""The optimality report, on points whose kind is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxopt_lab as jl

NAMES = "c x y xx xy yy xxx yyyy".split()  # noqa: SIM905
SLACK = {"c": 1}
DISC = {"c": 1, "xx": -1, "yy": -1}


def polynomial(v, coefficients):
    x, y = v
    return coefficients @ jnp.stack([x**0, x, y, x * x, x * y, y * y, x**3, y**4])


@jax.jit
def examine(point, coefficients, lower, upper):
    fun, ineq = (lambda v, c=c: polynomial(v, c) for c in (coefficients[0], coefficients[1:]))
    return jl.check_optimality(fun, point, ineq=ineq, lower=lower, upper=upper)


def check(point, fun, rows=(), lower=-np.inf, upper=np.inf, units=1.0, dtype=float):
    each = [fun, *rows, SLACK, SLACK][:3]
    coefficients = np.array([[terms.get(name, 0) for name in NAMES] for terms in each])
    box = (np.broadcast_to(side, 2) for side in (lower, upper))
    values = (point, coefficients * np.reshape(units, (-1, 1)), *box)
    return examine(*(np.asarray(v, dtype) for v in values))


def kind(report):
    return report.Kind(int(report.kind)).name


CASES = {
    "bowl": ("MINIMUM", (0, 0), {"xx": 1, "yy": 2}),
    "dome": ("MAXIMUM", (0, 0), {"xx": -1, "yy": -2}),
    "pass": ("SADDLE", (0, 0), {"xy": 1}),
    "slope": ("NOT_STATIONARY", (0.1, 0), {"xx": 1, "yy": 2}),
    "flat floor": ("UNDECIDED", (0, 0), {"xx": 1, "yyyy": 1}),
    "flat ridge": ("NOT_MINIMUM", (0, 0), {"xx": -1, "yyyy": 1}),
    "beside an inflection": ("UNDECIDED", (1e-6, 0), {"xxx": 1, "yy": 1}),
    "bottom of a disc": ("MINIMUM", (0, -1), {"y": 1}, [DISC]),
    "top of a disc": ("MAXIMUM", (0, 1), {"y": 1}, [DISC]),
    "side of a disc": ("NOT_STATIONARY", (1, 0), {"y": 1}, [DISC]),
    "outside a disc": ("INFEASIBLE", (0, -1.1), {"y": 1}, [DISC]),
    "on top of a hole": ("SADDLE", (0, 1), {"y": 1}, [{"c": -1, "xx": 1, "yy": 1}]),
    "a ring of minima": ("UNDECIDED", (0.6, 0.8), {"xx": -1, "yy": -1}, [DISC]),
    "a wall holds a concave slope": ("MINIMUM", (1, 0), {"xx": -1, "yy": 1}, [{"c": 1, "x": -1}]),
    "a wall touches a pass": ("SADDLE", (0, 0), {"xx": -1, "yy": 1}, [{"x": 1}]),
    "the fall leaves the cone": ("UNDECIDED", (0, 0), {"xy": 1}, [{"x": 1}, {"y": 1}]),
    "vertex": ("MINIMUM", (0, 0), {"x": 1, "y": 2}, [{"x": 1}, {"y": 1}]),
    "mixed signs": ("NOT_STATIONARY", (0, 0), {"x": 1, "y": -2}, [{"x": 1}, {"y": 1}]),
    "corner of the box": ("MINIMUM", (0, 1), {"x": 1, "y": -2}, [], 0, 1),
    "outside the box": ("INFEASIBLE", (-0.1, 1), {"x": 1, "y": -2}, [], 0, 1),
    "fixed on a pass": ("MINIMUM", (0, 0), {"xx": -1, "yy": 1}, [], (0, -1), (0, 1)),
    "nan": ("NON_FINITE", (np.nan, 0), {"xx": 1}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "unit"), [("f8", 1e12), ("f4", 1e6)])
def test_kind_in_any_units(name, dtype, unit):
    right, *problem = CASES[name]
    for units in [1.0, (unit, 1 / unit, 1), (1 / unit, unit, 1 / unit)]:
        assert kind(check(*problem, units=units, dtype=dtype)) == right, units


def test_a_stiff_direction_does_not_excuse_a_slope_in_a_soft_one():
    valley = {"xx": 1e9 + 1, "xy": -2e9 + 2, "yy": 1e9 + 1}
    assert kind(check((0.1, 0.1), valley)) == "NOT_STATIONARY"
    assert kind(check((0, 0), valley)) == "MINIMUM"


def test_multipliers_and_curvature_at_both_ends_of_a_disc():
    bottom, top = (check((0, y), {"y": 3}, [{**DISC, "c": 4}]) for y in (-2, 2))
    assert bottom.is_kkt and bottom.is_minimum and not top.is_kkt and not top.is_minimum
    for report, sign in [(bottom, 1), (top, -1)]:
        assert_allclose(report.multipliers.ineq, [sign * 0.75, 0])
        assert_allclose(report.curvatures, [sign * 1.5, np.nan])
        assert report.active.ineq.tolist() == [True, False]


@pytest.mark.parametrize("inside", [0, 5e-6])
def test_an_active_row_without_a_multiplier(inside):
    # An interior-point method stops short of such a row.
    rows = [{"c": 1, "x": -1, "y": -1}, {"c": 1, "x": -1, "y": 1}]
    report = check((1 - inside, inside), {"xx": 1, "x": -3, "yy": 1, "y": -1}, rows)
    assert report.is_minimum and report.licq and not report.strict_complementarity
    assert report.active.ineq.all()
    assert_allclose(report.multipliers.ineq, [1, 0], atol=1e-4)


def test_without_licq_no_minimum_is_denied():
    twice = check((0, -1), {"y": 1}, [DISC, DISC])
    assert twice.is_minimum and not twice.licq
    assert_allclose(twice.multipliers.ineq.sum(), 0.5)
    # The origin minimises y + x² here, though one of its many multipliers shows a fall.
    pinched = check((0, 0), {"y": 1, "xx": 1}, [{"y": 1, "xx": 9}, {"y": 1}])
    assert kind(pinched) == "UNDECIDED" and pinched.is_kkt


def test_duality_gap():
    bowl = {"xx": 1, "yy": 2, "x": 2}
    assert_allclose(check((1, 1), bowl).duality_gap, 6)
    # The minimum over x >= 0 is zero, at the origin.
    assert_allclose(check((0, 0.5), bowl, lower=(0, -9)).duality_gap, 0.5)
    assert check((0.5, 0.5), {"x": 1}, lower=0).duality_gap == np.inf
    assert np.isnan(check((0, 0), {"xy": 1}).duality_gap)


@jax.jit
def examine_programs(x, hessian, gradient, rows, slacks):
    def one(hessian):
        def fun(v, centre):
            move = jnp.append(v["a"], v["b"]) - centre
            return move @ (hessian @ move / 2 + gradient), move

        sides = lambda v, centre: rows @ (jnp.append(v["a"], v["b"]) - centre) + slacks
        eq, ineq = lambda *v: sides(*v)[0], lambda *v: {"walls": sides(*v)[1:]}
        point = {"a": x[:4], "b": x[4]}
        return jl.check_optimality(fun, point, (x,), eq=eq, ineq=ineq, has_aux=True)

    return jax.vmap(one)(hessian)


@given(st.integers(0, 10_000))
def test_planted_programs_in_a_batch_of_pytrees(seed):
    rng = np.random.default_rng(seed)
    x, rows, root = 3 * rng.normal(size=5), rng.normal(size=(4, 5)), rng.normal(size=(5, 5))
    multipliers = np.array([rng.normal(), *rng.uniform(0.5, 2, 2), 0])
    hessians = np.stack([root @ root.T + np.eye(5), (root + root.T) / 2])
    report = examine_programs(x, hessians, multipliers @ rows, rows, np.array([0.0, 0, 0, 1]))

    tangents = np.linalg.svd(rows[:3])[2][3:]
    curvatures = np.linalg.eigvalsh(tangents @ hessians @ tangents.T)
    assert_allclose(report.curvatures[:, :2], curvatures, atol=1e-9)
    kinds = np.where(curvatures[:, 0] > 0, report.Kind.MINIMUM, report.Kind.SADDLE)
    assert report.kind.tolist() == kinds.tolist()
    assert_allclose(report.multipliers.eq, multipliers[0])
    assert_allclose(report.multipliers.ineq["walls"][0], multipliers[1:], atol=1e-9)
    assert report.active.ineq["walls"][0].tolist() == [True, True, False]
    assert report.active.lower["a"].shape == (2, 4) and abs(report.duality_gap[0]) < 1e-9
    assert str(report).startswith("Batch of 2 points: ")


def test_a_solution_and_its_printed_report():
    case = jl.problems.hs71()
    solution = jl.minimize(case.fun, case.x0, **case.constraints)
    report = jl.check_optimality(case.fun, solution, **case.constraints)
    assert report.is_minimum and report.licq and report.strict_complementarity
    assert_allclose(report.multipliers.lower, solution.multipliers.lower, atol=1e-6)
    assert str(report).startswith("MINIMUM\n")
    assert "eq (-0.1615), ineq (0.5523), lower[0] (1.088)" in str(report)


def test_bad_input():
    with pytest.raises(ValueError, match="x holds no numbers"):
        jl.check_optimality(jnp.sum, None)
    with pytest.raises(ValueError, match="tol must be"):
        jl.check_optimality(jnp.sum, 1.0, tol=-1)
    on_host = lambda x: jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x)
    with pytest.raises(ValueError, match="check_optimality needs derivatives"):
        jl.check_optimality(on_host, 1.0)
