"""Random nonlinear programs built around a chosen solution and its multipliers.

The objective is strictly convex, the inequalities are concave and the equalities bend only a
little, so the planted point is the only minimum. A parameter moves the objective, rows and bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl

SIZE, N_EQ, N_INEQ = 8, 2, 5


class Planted(NamedTuple):
    """All but `units` is stated in well-scaled variables and functions."""

    x: np.ndarray
    x0: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    normals: np.ndarray
    bends: np.ndarray
    slack: np.ndarray
    rows: np.ndarray
    pressure: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    drift: np.ndarray
    x_units: np.ndarray
    fun_units: np.ndarray
    row_units: np.ndarray


def plant(seed, kind="regular"):
    """Two inequalities, a lower bound and an upper bound are active.

    With "weak" a third inequality touches without force, with "dependent" it repeats the first,
    and with "scaled" the units of variables and functions are spread over many decades.
    """
    rng = np.random.default_rng(seed)
    count = N_EQ + N_INEQ
    x, root = rng.normal(size=SIZE), rng.normal(size=(SIZE, SIZE))
    normals, bends = rng.normal(size=(2, count, SIZE))
    # Well separated active normals keep the multipliers and the derivative well conditioned.
    normals[:5, 2:] = 2 * np.linalg.qr(normals[:5, 2:].T)[0].T + 0.2 * normals[:5, 2:]
    slack = np.r_[np.zeros(4), rng.uniform(0.5, 2, 3)]
    rows = np.r_[rng.uniform(-1, 1, N_EQ), rng.uniform(0.5, 2, 2), np.zeros(3)]
    drift = rng.normal(size=SIZE + count)
    if kind == "weak":
        slack[4] = 0
    if kind == "dependent":
        for array in (normals, bends, slack, drift[SIZE:]):
            array[4] = array[2]
    pressure = np.r_[rng.uniform(0.5, 2, 2) * [1, -1], np.zeros(SIZE - 2)]
    lower = x - np.r_[0, 3, 2, np.full(SIZE - 3, np.inf)]
    upper = x + np.r_[np.inf, 0, 2, np.full(SIZE - 3, np.inf)]
    decades = lambda most, *shape: 10 ** (rng.uniform(-most, most, shape) * (kind == "scaled"))
    return Planted(
        *(x, x + 3 * rng.normal(size=SIZE), rows @ normals + pressure),
        *(np.eye(SIZE) + root @ root.T / SIZE, normals, bends / SIZE**0.5, slack, rows, pressure),
        *(lower, upper, drift, decades(2, SIZE), np.asarray(decades(6)), decades(4, count)),
    )


def objective(x, t, p):
    d = x / p.x_units - p.x
    slope = p.gradient + t * p.drift[:SIZE]
    return p.fun_units * (d @ (slope + p.hessian @ d / 2) + jnp.sum(d**4) / 4)


def _rows(x, t, p):
    d = x / p.x_units - p.x
    bent = jnp.concatenate([0.2 * (jnp.cos(p.bends[:N_EQ] @ d) - 1), -((p.bends[N_EQ:] @ d) ** 2)])
    return p.row_units * (p.slack + t * p.drift[SIZE:] + p.normals @ d + bent)


def solve(solver, p, t=0.0, **options):
    return jl.minimize(
        objective,
        p.x0 * p.x_units,
        (t, p),
        eq=lambda *given: _rows(*given)[:N_EQ],
        ineq=lambda *given: _rows(*given)[N_EQ:],
        lower=(p.lower + t) * p.x_units,
        upper=(p.upper + t) * p.x_units,
        solver=solver,
        **options,
    )


def unscaled(solution, p):
    """`x`, the rows' multipliers and the bounds' net multipliers, in the well-scaled units."""
    found = solution.multipliers
    pressure = (found.lower - found.upper) * p.x_units / p.fun_units
    return solution.x / p.x_units, found.rows * p.row_units / p.fun_units, pressure
