"""Batches of optimal-control problems with default settings, against IPOPT and Fatrop.

python -m benchmarks.control_batch [--only unicycle] [--lanes 32]
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks import peers
from benchmarks.timing import performance_profile, table, timed
from examples import pendulum

jax.config.update("jax_enable_x64", True)

STAGES = 20


class System(NamedTuple):
    """The functions take lists of states and controls, and `jax.numpy` or `casadi`."""

    advance: Callable
    cost: Callable
    starts: tuple  # The corners of the box from which the starts are drawn.
    limits: tuple  # Of the controls.
    guess: Callable  # The states after each stage, from the start.
    clearance: Callable = lambda x: []
    goal: tuple = ()


def runge_kutta(rates, h):
    def advance(x, u, ops):
        moved = lambda slopes, by: [v + by * s for v, s in zip(x, slopes, strict=True)]
        slopes = [rates(x, u, ops)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rates(moved(slopes[-1], share * h), u, ops))
        return moved([a + 2 * b + 2 * c + d for a, b, c, d in zip(*slopes, strict=True)], h / 6)

    return advance


def quadrotor(x, u, ops):
    """In a plane, with each rotor's thrust counted from the one at which it hovers."""
    thrust = 9.81 + u[0] + u[1]
    return [*x[3:], -thrust * ops.sin(x[2]), thrust * ops.cos(x[2]) - 9.81, 8 * (u[0] - u[1])]


def towards_origin(start):
    return np.linspace(1, 0, STAGES + 1)[1:, None] * start[None]


SYSTEMS = {
    "pendulum": System(
        lambda x, u, ops: pendulum.advance(*x, *u, ops.sin),
        lambda x, u: pendulum.STEP * u[0] ** 2,
        ([-0.6, -0.3], [0.6, 0.3]),
        (0.8,),
        lambda start: pendulum.first_guess()["state"],
        goal=(np.pi, 0.0),
    ),
    "unicycle": System(
        runge_kutta(lambda x, u, ops: [u[0] * ops.cos(x[2]), u[0] * ops.sin(x[2]), u[1]], 0.2),
        lambda x, u: x[0] ** 2 + x[1] ** 2 + 0.1 * (u[0] ** 2 + u[1] ** 2),
        ([-3.5, 0.1, -0.5], [-2.5, 0.8, 0.5]),
        (1.5, 2.0),
        towards_origin,
        clearance=lambda x: [(x[0] + 1.5) ** 2 + x[1] ** 2 - 0.6**2],
    ),
    "quadrotor": System(
        runge_kutta(quadrotor, 0.1),
        lambda x, u: sum(v**2 for v in x[:3]) + 0.1 * sum(v**2 for v in (*x[3:], *u)),
        ([-2, -2, -0.5, -1, -1, -1], [2, 2, 0.5, 1, 1, 1]),
        (2.5, 2.5),
        towards_origin,
    ),
}


def solver_for(system):
    limits = np.array(system.limits)

    def gaps(z, start):
        before = jnp.vstack([start, z["x"][:-1]])
        reached = jnp.stack(system.advance(list(before.T), list(z["u"].T), jnp), axis=1)
        return reached - z["x"], [z["x"][-1, k] - v for k, v in enumerate(system.goal)]

    cost = lambda z, start: jnp.sum(system.cost(list(z["x"].T), list(z["u"].T)))
    clearance = lambda z, start: system.clearance(list(z["x"].T))
    sides = {"eq": gaps, "lower": {"x": None, "u": -limits}, "upper": {"x": None, "u": limits}}
    if system.clearance(system.starts[0]):
        sides["ineq"] = clearance

    def solve(start):
        guess = {"x": system.guess(start), "u": np.zeros((STAGES, limits.size))}
        return jl.minimize(cost, guess, (start,), **sides)

    return solve


def ours(system):
    def solve(start):
        solution = solver_for(system)(start)
        return solution.fun, solution.success, solution.steps

    return jax.jit(jax.vmap(solve))


def through_casadi(name, system):
    """The variables and rows stand stage by stage, from which Fatrop finds the structure."""
    import casadi as ca

    states, limits = len(system.starts[0]), np.array(system.limits)
    start = ca.SX.sym("start", states)
    xs = [ca.SX.sym("x", states) for _ in range(STAGES + 1)]
    us = [ca.SX.sym("u", limits.size) for _ in range(STAGES)]
    parts, rows = ca.vertsplit, []
    for k, x in enumerate(xs):
        if k < STAGES:
            rows.append((xs[k + 1] - ca.vcat(system.advance(parts(x), parts(us[k]), ca)), 0.0))
        rows += [(row, np.inf) for row in system.clearance(parts(x))] if k else [(x - start, 0.0)]
    rows += [(xs[-1][k] - v, 0.0) for k, v in enumerate(system.goal)]
    most = np.concatenate([np.full(row.numel(), v) for row, v in rows])
    nlp = {
        "x": ca.vcat([*(v for pair in zip(xs, us, strict=False) for v in pair), xs[-1]]),
        "p": start,
        "f": sum(system.cost(parts(x), parts(u)) for x, u in zip(xs[1:], us, strict=True)),
        "g": ca.vcat([row for row, _ in rows]),
    }
    staged = {"structure_detection": "auto", "equality": (most == 0).tolist()}
    solver = peers.nlp_solver(name, nlp, **(staged if name == "Fatrop" else {}))
    upper = np.tile(np.r_[np.full(states, np.inf), limits], STAGES + 1)[: -limits.size]

    def one(p):
        x0 = np.c_[np.vstack([p, system.guess(p)]), np.zeros((STAGES + 1, limits.size))].ravel()
        found = solver(x0=x0[: upper.size], p=p, lbx=-upper, ubx=upper, lbg=0, ubg=most)
        stats = solver.stats()
        steps = stats.get("fatrop", {}).get("iterations_count", stats["iter_count"])
        return float(found["f"]), stats["success"], steps

    return lambda ps: np.transpose([one(p) for p in ps])


def rows_of(name, lanes, costs):
    """The table's rows for one system. Each solver's steps are added to its `costs`."""
    system, runs = SYSTEMS[name], {}
    ps = np.random.default_rng(0).uniform(*system.starts, (lanes, len(system.starts[0])))
    for solver in ("jaxopt_lab", "IPOPT", "Fatrop"):
        build = lambda s=solver: ours(system) if s == "jaxopt_lab" else through_casadi(s, system)
        solve, built, _ = timed(build, 0)
        found, first, warm = timed(lambda solve=solve: solve(ps), 3)
        runs[solver] = *map(np.asarray, found), built + first, warm
    for solver, (fun, success, steps, first, warm) in runs.items():
        costs.setdefault(solver, []).extend(np.where(success, steps, np.inf))
        same = np.sum(np.isclose(fun, runs["IPOPT"][0], rtol=1e-6))
        spread = f"{min(steps):.0f} to {max(steps):.0f}, mean {np.mean(steps):.0f}"
        speed = [1e3 * warm / lanes, runs["IPOPT"][-1] / warm, first]
        yield [name, solver, *speed, int(np.sum(success)), int(same), spread]


def report(names=tuple(SYSTEMS), lanes=128):
    heading = ["System", "Solver", "ms a solve", "Times IPOPT", "First call, s", "Solved"]
    costs = {}
    rows = [row for name in names for row in rows_of(name, lanes, costs)]
    return (
        f"{lanes} random starts of three systems, each over {STAGES} stages with bounded controls: "
        "a pendulum that swings up (60 variables), a unicycle that drives round an obstacle (100) "
        "and a quadrotor with six states (160). Ours is `jax.jit(jax.vmap(...))` of `jl.minimize` "
        "with no options. IPOPT and Fatrop run through CasADi, one solve after another on one "
        "core. The first call includes all set-up and the whole batch.\n\n"
        + table([*heading, "IPOPT's value", "Steps"], rows)
        + "\n\n"
        + performance_profile("control-profile", "steps", costs)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--lanes", type=int, default=128)
    options = parser.parse_args()
    print(report(options.only, options.lanes))
