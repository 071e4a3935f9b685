"""The batches that are timed, for this library and for its peers.

A solver maps one lane's data to `(x, value, success)`. The gradient is that of `sum(x²)` in the
data, and `value` is the number by which answers are compared.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks import control_batch, hs71


class Workload(NamedTuple):
    """`peers` maps a module's name to a solver in JAX. `ipopt()` gives a batch's values."""

    text: str
    data: Callable
    solve: Callable
    peers: dict
    ipopt: Callable | None = None


def uniform(low, high):
    return lambda lanes: np.random.default_rng(0).uniform(low, high, (lanes, len(low)))


def tolerance(like):
    """The library's default, for the peers that have none."""
    return 1e-8 if like.dtype == np.float64 else 1e-4


def result(solution):
    return solution.x, solution.fun, solution.success


def solve_hs71(p):
    sides = {"eq": hs71.sphere, "ineq": hs71.product, "lower": 1.0, "upper": 5.0}
    return result(jl.minimize(lambda x, p: hs71.objective(x), hs71.START, (p,), **sides))


PENDULUM = control_batch.SYSTEMS["pendulum"]


def solve_control(start):
    solution = control_batch.solver_for(PENDULUM)(start)
    return solution.x["u"], solution.fun, solution.success


def ipopt_control():
    solve = control_batch.through_casadi("IPOPT", PENDULUM)
    return lambda starts: solve(starts)[0]


_rng = np.random.default_rng(1)
ROOT, G = _rng.normal(size=(24, 24)), _rng.normal(size=(48, 24))
P, H = ROOT @ ROOT.T / 24 + 0.1 * np.eye(24), _rng.uniform(0.1, 1, 48)


def solve_qp(q):
    solution = jl.solve_qp(P, q, G=G, h=H)
    return solution.x, solution.x[0], solution.success


def qpax_qp(q):
    import qpax

    given = map(jnp.asarray, (P, q, G[:0], H[:0], G, H))
    x = qpax.solve_qp_primal(*given, solver_tol=tolerance(q))
    return x, x[0], jnp.all(jnp.isfinite(x))


TIMES, GUESS = np.linspace(-5, 5, 200), np.array([1.5, 0.0, 1.0, 0.0])


def peak(p, xp=jnp):
    return p[0] * xp.exp(-(((TIMES - p[1]) / p[2]) ** 2) / 2) + p[3]


def spectra(lanes):
    truth = uniform([1, -0.5, 0.7, -0.2], [2, 0.5, 1.4, 0.2])(lanes)
    noise = np.random.default_rng(1).normal(0, 0.05, (lanes, TIMES.size))
    return peak(truth.T[:, :, None], np) + noise


def solve_fit(y):
    solution = jl.least_squares(lambda p, y: peak(p) - y, GUESS, (y,))
    return solution.x, solution.x[2], solution.success


def optimistix_fit(y):
    import optimistix as optx

    solver = optx.LevenbergMarquardt(tolerance(y), tolerance(y))
    found = optx.least_squares(lambda p, y: peak(p) - y, solver, jnp.asarray(GUESS), y, throw=False)
    return found.value, found.value[2], found.result == optx.RESULTS.successful


WEIGHTS = 0.9 * np.linalg.qr(_rng.normal(size=(128, 128)))[0]


def layer(z, u):
    return jnp.tanh(WEIGHTS @ z + u)


def solve_layer(u):
    solution = jl.fixed_point(layer, jnp.zeros_like(u), (u,))
    return solution.x, solution.x[0], solution.success


def optimistix_layer(u):
    import optimistix as optx

    solver = optx.FixedPointIteration(tolerance(u), tolerance(u))
    found = optx.fixed_point(layer, solver, jnp.zeros_like(u), u, throw=False)
    return found.value, found.value[0], found.result == optx.RESULTS.successful


WORKLOADS = {
    "hs71": Workload(
        "HS71: four variables, two constraints and bounds.",
        hs71.instances,
        solve_hs71,
        {},
        lambda: hs71.through_casadi("IPOPT"),
    ),
    "qp": Workload(
        "A QP layer with 24 variables and 48 inequalities. The lanes share the matrices.",
        uniform([-2] * 24, [2] * 24),
        solve_qp,
        {"qpax": qpax_qp},
    ),
    "fits": Workload(
        "A Gaussian peak on a baseline, fitted to 200 points.",
        spectra,
        solve_fit,
        {"optimistix": optimistix_fit},
    ),
    "control": Workload(
        "A pendulum that swings up in 20 stages with a bounded torque (60 variables).",
        uniform(*PENDULUM.starts),
        solve_control,
        {},
        ipopt_control,
    ),
    "fixed-point": Workload(
        "An equilibrium layer of width 128. The lanes share the weights.",
        uniform([-1] * 128, [1] * 128),
        solve_layer,
        {"optimistix": optimistix_layer},
    ),
}
