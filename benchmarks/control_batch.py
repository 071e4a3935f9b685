"""A batch of pendulum swing-ups of uneven difficulty, against IPOPT and plain `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks import peers
from benchmarks.timing import table, timed
from examples import pendulum

jax.config.update("jax_enable_x64", True)

LANES = 256


def instances():
    """The torque limit, and the angle and rate at the start."""
    return np.random.default_rng(0).uniform([0.6, -0.6, -0.3], [1.0, 0.6, 0.3], (LANES, 3))


def solve(p, sparse=True):
    solution = pendulum.swing_up(p[0], p[1:], solver=jl.InteriorPoint(sparse=sparse))
    return solution.fun, solution.success, solution.steps


def through_ipopt():
    casadi, stages = peers.casadi, pendulum.STAGES
    torque, state, start = (casadi.SX.sym("v", *s) for s in [(stages, 1), (stages, 2), (1, 2)])
    before = casadi.vertcat(start, state[:-1, :])
    reached = casadi.horzcat(*pendulum.advance(before[:, 0], before[:, 1], torque, casadi.sin))
    nlp = {
        "x": casadi.vertcat(torque, casadi.vec(state)),
        "p": start.T,
        "f": pendulum.STEP * casadi.sumsqr(torque),
        "g": casadi.vertcat(casadi.vec(reached - state), state[-1, 0] - np.pi, state[-1, 1]),
    }
    solver, guess = peers.nlp_solver("IPOPT", nlp), pendulum.first_guess()
    x0 = np.concatenate([guess["torque"], guess["state"].T.ravel()])

    def one(p):
        upper = np.concatenate([np.full(stages, p[0]), np.full(2 * stages, np.inf)])
        fun = float(solver(x0=x0, p=p[1:], lbx=-upper, ubx=upper, lbg=0, ubg=0)["f"])
        return fun, solver.stats()["success"], solver.stats()["iter_count"]

    return lambda ps: np.transpose([one(p) for p in ps])


def report():
    ps, (ipopt, ipopt_set_up, _) = instances(), timed(through_ipopt, 0)
    on_device = jnp.asarray(ps)
    # This run is long, so it is compiled apart and made only once.
    vectorised, vmap_set_up, _ = timed(lambda: jax.jit(jax.vmap(solve)).lower(ps).compile(), 0)
    banded, dense = jl.batch(solve), jl.batch(lambda p: solve(p, sparse=None))
    runs = {
        "`jl.batch`, `sparse=True`": timed(lambda: banded(on_device)),
        "`jax.vmap`, `sparse=True`": timed(lambda: vectorised(on_device), 0),
        "`jl.batch`, the dense default": timed(lambda: dense(on_device), 1),
        "IPOPT": timed(lambda: ipopt(ps), 3),
    }
    earlier = {"`jax.vmap`, `sparse=True`": vmap_set_up, "IPOPT": ipopt_set_up}
    rows, reference = [], runs["IPOPT"]
    for name, ((fun, success, steps), first, warm) in runs.items():
        same = np.sum(np.abs(fun - reference.result[0]) < 1e-6)
        spread = f"{min(steps):.0f} to {max(steps):.0f}, mean {np.mean(steps):.0f}"
        set_up = max(first - warm, 0.0) + earlier.get(name, 0.0)
        speed = [1e3 * warm / LANES, reference.warm / warm, set_up]
        rows.append([name, *speed, int(np.sum(success)), int(same), spread])
    heading = ["Way", "ms a solve", "Times IPOPT", "Set-up, s", "Solved", "IPOPT's value", "Steps"]
    return (
        f"{LANES} swing-ups of `examples/pendulum.py`, with 60 variables and 42 equalities, from "
        "random starts and with random torque limits. With `jl.InteriorPoint(sparse=True)` the "
        "Newton system is factorised as a band. `jl.batch` uses every core, IPOPT one. Set-up is "
        "tracing, finding the patterns and compiling.\n\n" + table(heading, rows)
    )


if __name__ == "__main__":
    print(report())
