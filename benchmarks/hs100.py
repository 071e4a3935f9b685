"""A batch of problem 100 of Hock and Schittkowski, whose instances differ in difficulty."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks import peers
from benchmarks.timing import table, timed

jax.config.update("jax_enable_x64", True)

LANES = 4096
START, SIDES = np.array([1.0, 2, 0, 4, 0, 1, 1]), np.array([127.0, 282, 196])


def objective(x):
    first = (x[0] - 10) ** 2 + 5 * (x[1] - 12) ** 2 + x[2] ** 4 + 3 * (x[3] - 11) ** 2
    return (
        first + 10 * x[4] ** 6 + 7 * x[5] ** 2 + x[6] ** 4 - 4 * x[5] * x[6] - 10 * x[5] - 8 * x[6]
    )


def rows(x, p):
    return [
        p[0] - 2 * x[0] ** 2 - 3 * x[1] ** 4 - x[2] - 4 * x[3] ** 2 - 5 * x[4],
        p[1] - 7 * x[0] - 3 * x[1] - 10 * x[2] ** 2 - x[3] + x[4],
        p[2] - 23 * x[0] - x[1] ** 2 - 6 * x[5] ** 2 + 8 * x[6],
        -4 * x[0] ** 2 - x[1] ** 2 + 3 * x[0] * x[1] - 2 * x[2] ** 2 - 5 * x[5] + 11 * x[6],
    ]


def solve(p):
    solution = jl.minimize(objective, START, ineq=lambda x: rows(x, p), tol=peers.TOL)
    return solution.fun, solution.success, solution.steps


def through_ipopt(ps):
    """The results of one pass, and the time of another that loops inside CasADi."""
    x, p = casadi.SX.sym("x", 7), casadi.SX.sym("p", 3)
    nlp = {"x": x, "p": p, "f": objective(x), "g": casadi.vertcat(*rows(x, p))}
    solver, given = peers.nlp_solver("IPOPT", nlp), {"x0": START, "lbg": 0, "ubg": np.inf}

    def one(p):
        fun = float(solver(p=p, **given)["f"])
        return fun, solver.stats()["success"], solver.stats()["iter_count"]

    results = np.transpose([one(p) for p in ps])
    return timed(lambda: solver.map(len(ps))(p=ps.T, **given), 0)._replace(result=results)


def report(count=LANES):
    ps = SIDES * np.random.default_rng(0).uniform(0.8, 1.2, (count, 3))
    ways = {
        "`jax.vmap`": jax.jit(jax.vmap(solve)),
        "`jl.batch`": jl.batch(solve),
        "`lax.map`": jax.jit(lambda ps: jax.lax.map(solve, ps)),
    }
    on_device, runs = jnp.asarray(ps), {}
    for name, way in ways.items():
        jax.clear_caches()
        runs[name] = timed(lambda way=way: way(on_device))
    runs["IPOPT"] = peer = through_ipopt(ps)
    lines = []
    for name, ((fun, success, steps), first, warm) in runs.items():
        same = np.sum(np.abs(fun - peer.result[0]) < 1e-5)
        speed = [1e6 * warm / count, peer.warm / warm, "" if name == "IPOPT" else first]
        lines.append([name, *speed, int(np.sum(success)), int(same), int(np.max(steps))])
    heading = ["Way", "µs a solve", "Times IPOPT", "First call, s", "Solved", "IPOPT's value"]
    return (
        f"{count} instances of HS100, with seven variables and four inequalities whose right-hand "
        "sides vary by up to 20%. The tolerance is 1e-8. IPOPT loops inside CasADi. Only "
        "`jl.batch` uses more than one core.\n\n" + table([*heading, "Most steps"], lines)
    )


if __name__ == "__main__":
    print(report())
