"""L-BFGS on 100,000 variables beside Optax's, and the first call of BFGS beside Optimistix's.

python -m benchmarks.lbfgs
"""

import functools
import os
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxopt_lab as jl
from benchmarks.timing import table, timed

jax.config.update("jax_enable_x64", True)

STEPS = 100
HISTORIES = (5, 10, 20)


def by_ours(case, history, solver=jl.LBFGS, **box):
    def solve(x0):
        found = jl.minimize(case.fun, x0, solver=solver(history), max_steps=STEPS, **box)
        return found.fun, found.steps, found.evaluations

    return jax.jit(solve)


def by_optax(case, history):
    optimizer = optax.lbfgs(memory_size=history)
    value_and_grad = optax.value_and_grad_from_state(case.fun)

    def step(_, carry):
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=case.fun)
        return x + update, state, evaluations + optax.tree.get(state, "num_linesearch_steps")

    def solve(x0):
        x, _, evaluations = jax.lax.fori_loop(0, STEPS, step, (x0, optimizer.init(x0), 1))
        return case.fun(x), STEPS, evaluations

    return jax.jit(solve)


def by_scipy(case, history):
    evaluate = jax.jit(jax.value_and_grad(case.fun))
    options = {"maxcor": history, "maxiter": STEPS, "ftol": 0}

    def solve(x0):
        fun = lambda x: tuple(map(np.array, evaluate(x)))
        found = scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options)
        return found.fun, found.nit, found.nfev

    return solve


def per_step(size):
    case = jl.problems.rosenbrock(size)
    for history in HISTORIES:
        methods = {"Optax": by_optax, "jl.LBFGS": by_ours}
        if history == 10:
            boxed = functools.partial(by_ours, solver=jl.LBFGSB, lower=-2.0, upper=2.0)
            methods |= {"jl.LBFGSB in [-2, 2]": boxed, "SciPy L-BFGS-B": by_scipy}
        pace = {}
        for name, method in methods.items():
            timing = timed(functools.partial(method(case, history), case.x0), repeats=3)
            fun, steps, evaluations = map(float, timing.result)
            assert fun < case.fun(case.x0) / 100, f"{name} has not gone downhill."
            pace[name] = 1e3 * timing.warm / steps
            figures = pace[name], pace["Optax"] / pace[name], timing.first
            yield [history, name, *figures, int(evaluations), f"{fun:.1f}"]


def first_call(library):
    """The seconds for one BFGS solve, in a process that has compiled nothing of it."""
    import optimistix

    case = jl.problems.rosenbrock()
    calls = {
        "jl.BFGS": lambda: jl.minimize(case.fun, case.x0, solver=jl.BFGS()).x,
        "optimistix.BFGS": lambda: (
            optimistix.minimise(lambda x, _: case.fun(x), optimistix.BFGS(1e-8, 1e-8), x0).value
        ),
    }
    x0 = jax.jit(jnp.copy)(case.x0).block_until_ready()  # This starts the backend for both.
    timing = timed(calls[library], repeats=0)
    np.testing.assert_allclose(timing.result, case.x, atol=1e-5)
    return timing.first


def first_calls(repeats):
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for library in ("jl.BFGS", "optimistix.BFGS"):
        command = [sys.executable, "-m", "benchmarks.lbfgs", library]
        runs = (subprocess.check_output(command, env=uncached) for _ in range(repeats))
        yield [library, statistics.median(map(float, runs))]


def report(size=100_000, repeats=3) -> str:
    heading = ["History", "Solver", "ms per step", "Speed / Optax's", "First call (s)"]
    return "\n\n".join(
        [
            f"{STEPS} steps on Rosenbrock's chain of {size:,} variables in float64, each solver "
            "with its own line search. None has converged by then; the objective shows how far "
            "each got. Optax's loop has no stopping test.",
            table([*heading, "Evaluations", "Objective"], per_step(size)),
            "The first call of BFGS on Rosenbrock's function of two variables, tracing and "
            f"compiling included: the median of {repeats} fresh processes.",
            table(["Solver", "First call (s)"], first_calls(repeats)),
        ]
    )


if __name__ == "__main__":
    print(first_call(sys.argv[1]) if sys.argv[1:] else report())
