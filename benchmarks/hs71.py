"""Problem 71 of Hock and Schittkowski: one solve, thousands, and the first call."""

import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_lab as jl
from benchmarks import peers, timing
from benchmarks.timing import in_new_process, save_figure, table

jax.config.update("jax_enable_x64", True)

LANES, CALLS = 8192, 200
START = np.array([1.0, 5, 5, 1])
objective = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
sphere = lambda x, p: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - p[0]
product = lambda x, p: x[0] * x[1] * x[2] * x[3] - p[1]


def instances(count):
    return np.array([40.0, 25]) + np.random.default_rng(0).uniform(-2, 2, (count, 2))


def solve(p):
    sides = {"eq": sphere, "ineq": product, "lower": 1.0, "upper": 5.0}
    return jl.minimize(lambda x, p: objective(x), START, (p,), **sides, tol=peers.TOL)


def answer(p):
    solution = solve(p)
    return solution.x, jnp.where(solution.success, solution.fun, jnp.nan)


def plain(p):
    """Outside `jit`, which traces the functions again at every call."""
    solution = solve(p)
    return float(solution.fun) if solution.success else np.nan


def through_casadi(name):
    """A function from instances to objective values, which loops inside CasADi."""
    import casadi

    x, p = casadi.SX.sym("x", 4), casadi.SX.sym("p", 2)
    rows = casadi.vertcat(sphere(x, p), product(x, p))
    solver = peers.nlp_solver(name, {"x": x, "p": p, "f": objective(x), "g": rows})
    box = {"x0": START, "lbx": 1, "ubx": 5, "lbg": 0, "ubg": np.array([0, np.inf])}
    return lambda ps: solver.map(len(ps))(p=ps.T, **box)["f"].full().ravel()


def slsqp(p):
    def gradient(x):
        total = x[0] + x[1] + x[2]
        return np.array([x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])

    rows = [
        {"type": "eq", "fun": sphere, "jac": lambda x, p: 2 * x, "args": (p,)},
        {"type": "ineq", "fun": product, "jac": lambda x, p: x.prod() / x, "args": (p,)},
    ]
    options = {"jac": gradient, "bounds": [(1, 5)] * 4, "constraints": rows, "tol": peers.TOL}
    return scipy.optimize.minimize(objective, START, method="SLSQP", **options).fun


def timed(call, repeats=5):
    """With a first call that shares no trace with the ways before it."""
    jax.clear_caches()
    return timing.timed(call, repeats)


def speeds():
    ps = instances(LANES)
    on_device, one = jnp.asarray(ps), jax.jit(answer)
    few, many = list(on_device[:CALLS]), jl.batch(answer)
    vectorised, looped = jax.jit(jax.vmap(answer)), jax.jit(lambda ps: jax.lax.map(answer, ps))
    runs = {
        "`jax.vmap`": timed(lambda: vectorised(on_device)[1]),
        "`jl.batch`": timed(lambda: many(on_device)[1]),
        "`lax.map`": timed(lambda: looped(on_device)[1]),
        f"One jitted call at a time (first {CALLS})": timed(
            lambda: [one(p)[1].block_until_ready() for p in few]
        ),
        "One plain call at a time (first 20)": timed(lambda: [plain(p) for p in ps[:20]]),
    }
    for name in peers.NAMES:
        peer = through_casadi(name)
        peer(ps[:8])
        runs[name] = timed(lambda peer=peer: peer(ps), 0)
    runs[f"SciPy SLSQP (first {CALLS})"] = timed(lambda: [slsqp(p) for p in ps[:CALLS]])
    each = {name: run.warm / len(run.result) for name, run in runs.items()}
    miss = lambda values: float(
        np.abs(np.array(values) - runs["IPOPT"].result[: len(values)]).max()
    )
    first = lambda name: runs[name].first if name.startswith("`") else ""
    rows = [
        [name, 1e6 * each[name], each["IPOPT"] / each[name], first(name), miss(run.result)]
        for name, run in runs.items()
    ]
    return table(
        [
            "Way",
            "µs a solve",
            "Times IPOPT",
            "First call, s",
            "Largest difference from IPOPT's value",
        ],
        rows,
    )


def first_call(which):
    p = np.array([40.0, 25])
    if which.startswith("jaxopt_lab"):
        call = lambda: (jax.jit(solve) if "jit" in which else solve)(p).x
    else:
        import optimistix
        import slsqp_jax

        solver = slsqp_jax.SLSQP(
            eq_constraint_fn=lambda x, p: sphere(x, p)[None],
            n_eq_constraints=1,
            ineq_constraint_fn=lambda x, p: product(x, p)[None],
            n_ineq_constraints=1,
            bounds=jnp.array([[1.0, 5.0]] * 4),
            config=slsqp_jax.SLSQPConfig(tolerance=slsqp_jax.ToleranceConfig(rtol=peers.TOL)),
        )
        fun, options = lambda x, p: (objective(x), None), {"has_aux": True, "throw": False}
        call = lambda: optimistix.minimise(fun, solver, jnp.asarray(START), p, **options).value
    jnp.zeros(1).block_until_ready()
    started = time.perf_counter()
    x = np.asarray(call())
    return time.perf_counter() - started, f"{objective(x):.7f}"


def scaling(lanes):
    ps, many = jnp.asarray(instances(lanes)), jl.batch(answer)
    seconds = timed(lambda: many(ps), 3).warm
    return lanes, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scaling_figure(rows):
    def draw(axes):
        lanes, seconds, _ = np.transpose(rows)
        axes.loglog(lanes, seconds, "o-", label="jl.batch")
        axes.loglog(lanes, seconds[-1] * lanes / lanes[-1], ":", color="grey", label="proportional")
        axes.set(xlabel="instances of HS71", ylabel="seconds")
        axes.legend()

    return save_figure("batch-scaling", "Time against the size of the batch", draw)


def report():
    libraries = ("jaxopt_lab", "jaxopt_lab under `jax.jit`", "slsqp-jax")
    runs = [[in_new_process(first_call, name) for name in libraries] for _ in range(3)]
    firsts = [[name, *sorted(each)[1]] for name, *each in zip(libraries, *runs, strict=True)]
    sizes = [in_new_process(scaling, lanes) for lanes in (LANES // 10, LANES, 10 * LANES)]
    return "\n\n".join(
        [
            f"HS71 has four variables, two constraints and bounds. Its right-hand sides (40, 25) "
            f"vary by up to 2 over {LANES} instances. The tolerance is 1e-8. Only `jl.batch` uses "
            "more than one core. CasADi's solvers loop inside CasADi, and SLSQP has hand-written "
            "derivatives.",
            speeds(),
            "The first call, tracing and compiling included, as the median of three new processes:",
            table(["Library", "Seconds", "Objective"], firsts),
            table(["Instances", "Seconds", "Peak memory of the process, MiB"], sizes),
            scaling_figure(sizes),
        ]
    )


if __name__ == "__main__":
    print(report())
