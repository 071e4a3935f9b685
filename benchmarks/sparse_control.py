"""A nonlinear optimal-control problem of growing size, against IPOPT through CasADi.

    python -m benchmarks.sparse_control [--sizes 1000 10000]

A Van der Pol oscillator is brought to rest over ten seconds by multiple shooting, with one
Runge-Kutta step per stage, a bounded control and a floor under the first state. Each solver runs
in a process of its own, so that the peak memory is its own. Set-up is everything that the first
call takes beyond a solve: tracing, sparsity analysis and compilation, or building CasADi's graphs.
"""

import argparse
import multiprocessing
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

HORIZON, START, DAMPING, TOL = 10.0, np.array([0.0, 1.0]), 1.0, 1e-8


def advance(a, b, u, damping, h):
    """One classical Runge-Kutta step, on JAX's arrays or on CasADi's symbols."""
    rate = lambda a, b: (damping * (1 - b**2) * a - b + u, a)
    k1 = rate(a, b)
    k2 = rate(a + h / 2 * k1[0], b + h / 2 * k1[1])
    k3 = rate(a + h / 2 * k2[0], b + h / 2 * k2[1])
    k4 = rate(a + h * k3[0], b + h * k3[1])
    return [v + h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]) for i, v in enumerate((a, b))]


def box(stages):
    """Each row holds a stage's control and the state at its end."""
    return (np.tile(row, (stages, 1)) for row in ([-0.75, -0.25, -np.inf], [1.0, np.inf, np.inf]))


def solver_of(stages, **options):
    """The solution as a function of the damping."""
    import jax.numpy as jnp

    import jaxopt_lab as jl

    h, (lower, upper) = HORIZON / stages, box(stages)

    def gaps(z, damping):
        before = jnp.vstack([START.astype(z.dtype), z[:-1, 1:]])
        return jnp.stack(advance(*before.T, z[:, 0], damping, h), axis=1) - z[:, 1:]

    cost = lambda z, damping: h * jnp.sum(z**2)
    sides = {"eq": gaps, "lower": lower, "upper": upper}
    return lambda p: jl.minimize(cost, np.zeros((stages, 3)), (p,), **sides, **options)


def ours(stages, with_gradient):
    import jax

    jax.config.update("jax_enable_x64", True)
    solve = solver_of(stages, tol=TOL)
    row, solution = timed(lambda: jax.block_until_ready(solve(DAMPING)), time.perf_counter())
    row |= {"ok": bool(solution.success), "fun": float(solution.fun), "steps": int(solution.steps)}
    if with_gradient:
        # A function of x, since the objective's own gradient needs no linear solve.
        effort = lambda p: (solve(p).x[:, 0] ** 2).mean()
        row["gradient"] = float(jax.grad(effort)(DAMPING))
        row["difference"] = float(effort(DAMPING + 1e-3) - effort(DAMPING - 1e-3)) / 2e-3
        row["gradient memory"] = peak_memory()
    return row


def ipopt(stages, with_gradient):
    import casadi

    began, h = time.perf_counter(), HORIZON / stages
    z, damping = casadi.SX.sym("z", 3, stages), casadi.SX.sym("damping")
    before = casadi.horzcat(casadi.DM(START), z[1:, :-1])
    gaps = casadi.vertcat(*advance(before[0, :], before[1, :], z[0, :], damping, h)) - z[1:, :]
    nlp = {"x": casadi.vec(z), "p": damping, "f": h * casadi.sumsqr(z), "g": casadi.vec(gaps)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": TOL}}
    solver = casadi.nlpsol("control", "ipopt", nlp, options)
    lower, upper = (casadi.DM(side.ravel()) for side in box(stages))
    row, found = timed(lambda: solver(x0=0, p=DAMPING, lbx=lower, ubx=upper, lbg=0, ubg=0), began)
    said = solver.stats()
    return row | {"ok": said["success"], "fun": float(found["f"]), "steps": said["iter_count"]}


def timed(solve, began):
    solve()
    first, cpu = time.perf_counter(), time.process_time()
    result = solve()
    warm, cpu = time.perf_counter() - first, time.process_time() - cpu
    return {
        "set-up": first - began - warm,
        "warm": warm,
        "cpu": cpu,
        "memory": peak_memory(),
    }, result


def peak_memory():
    """In MB. On Linux `getrusage` would report the parent's peak if that were higher."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(sizes=(1_000, 10_000, 100_000)) -> str:
    # It imports JAX, which must stay out of IPOPT's process and its memory.
    from benchmarks.timing import table

    lines = []
    for size in sizes:
        stages = -(-size // 3)
        own, peer = (alone(run, stages, size == sizes[-1]) for run in (ours, ipopt))
        # IPOPT stops at a barrier parameter near its tolerance, which each bound adds to its value.
        assert own["ok"] and peer["ok"] and abs(own["fun"] - peer["fun"]) <= size * TOL, (own, peer)
        for name, row in [("jaxopt_lab", own), ("IPOPT", peer)]:
            seconds = [row["set-up"], row["warm"], row["cpu"], 1e3 * row["warm"] / row["steps"]]
            found = [f"{3 * stages:,}", name, f"{row['fun']:.7f}", row["steps"]]
            lines.append([*found, *seconds, round(row["memory"]), row["warm"] / peer["warm"]])
    assert np.isclose(own["gradient"], own["difference"], rtol=1e-3), own
    heading = ["Variables", "Solver", "Objective", "Steps", "Set-up, s", "Warm solve, s"]
    heading += ["Its CPU time, s", "ms per step", "Peak MB", "Warm time / IPOPT's"]
    gradient = (
        f"The derivative of the mean squared control by the damping, at {3 * stages:,} variables, "
        f"is {own['gradient']:.7f} by `jax.grad` and {own['difference']:.7f} by a central "
        f"difference. With it the peak is {own['gradient memory']:.0f} MB."
    )
    return "\n\n".join([__doc__.split("\n\n")[-1].strip(), table(heading, lines), gradient])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    print(report(parser.parse_args().sizes))
