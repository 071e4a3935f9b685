"""The examples that are built on `solve_qp`, against independent answers."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxopt_lab as jl
from examples import compressed_sensing, support_vector_machine, transport


def test_support_vector_machine():
    svm, rounds = support_vector_machine, support_vector_machine.main()
    assert all(found["solution"].success for found in rounds)
    assert rounds[-1]["loss"] < 0.7 * rounds[0]["loss"] and rounds[-1]["accuracy"] > 0.95
    # A point whose weight is inside its bounds lies exactly on its margin.
    (points, labels), solution = svm.rings(60, seed=0), rounds[-1]["solution"]
    weights, gram = np.asarray(solution.x), svm.kernel(points, points, rounds[-1]["width"])
    margins = labels * (gram @ (labels * weights) - solution.multipliers.eq)
    inside = (weights > 1e-3) & (weights < svm.PENALTY - 1e-3)
    assert inside.any()
    assert_allclose(margins[inside], 1, atol=1e-5)


def test_compressed_sensing():
    solution, signal, recovered, least_squares = compressed_sensing.main()
    assert solution.success
    assert_allclose(recovered, signal, atol=1e-7)
    assert np.abs(least_squares - signal).max() > 0.5


def test_transport():
    solution, (by_supply, by_demand), shortage = transport.main()
    sent, received = np.kron(np.eye(3), np.ones(4)), np.tile(np.eye(4), 3)
    right = linprog(transport.COST.ravel(), sent, transport.SUPPLY, received, transport.DEMAND)
    assert solution.success and shortage.status == jl.Status.INFEASIBLE
    assert_allclose(solution.x, right.x, atol=1e-6)
    assert_allclose(
        [-solution.multipliers.ineq, by_supply], [right.ineqlin.marginals] * 2, atol=1e-6
    )
    assert_allclose([solution.multipliers.eq, by_demand], [right.eqlin.marginals] * 2, atol=1e-6)
