"""Annealing and differential evolution beside SciPy's, on two functions with many minima."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.optimize

import jaxopt_lab as jl
from benchmarks.timing import table

SIZE = 10
FOUND = 1e-4  # Every other minimum of either function lies above 0.9.


def rastrigin(x, xp):
    return xp.sum(x**2 + 10 * (1 - xp.cos(2 * np.pi * x)), axis=0)


def ackley(x, xp):
    funnel = -20 * xp.expm1(-0.2 * xp.sqrt(xp.mean(x**2, axis=0)))
    return funnel + np.e - xp.exp(xp.mean(xp.cos(2 * np.pi * x), axis=0))


def ours(solver):
    def prepare(function, half):
        @jax.jit
        def solve(seed, x0, centre):
            options = {"lower": -half, "upper": half, "key": jax.random.key(seed)}
            found = jl.minimize(lambda x: function(x - centre, jnp), x0, solver=solver, **options)
            return found.x, found.evaluations

        return solve

    return prepare


def scipys(method):
    def prepare(function, half):
        def solve(seed, x0, centre):
            box = [(-half, half)] * SIZE
            found = method(lambda x: function(x - centre, np), box, x0=x0, seed=seed)
            return found.x, found.nfev

        return solve

    return prepare


SOLVERS = {
    "jl.SimulatedAnnealing": ours(jl.SimulatedAnnealing()),
    "SciPy dual_annealing": scipys(scipy.optimize.dual_annealing),
    "jl.DifferentialEvolution": ours(jl.DifferentialEvolution()),
    "SciPy differential_evolution": scipys(scipy.optimize.differential_evolution),
}


def measure(prepare, function, half, seeds):
    solve, found, evaluations, seconds = prepare(function, half), 0, [], []
    for seed in range(seeds):
        x0, centre = np.random.default_rng(seed).uniform(-half, half, (2, SIZE)) * [[1], [0.4]]
        started = time.perf_counter()
        x, spent = jax.device_get(solve(seed, x0, centre))
        seconds.append(time.perf_counter() - started)
        found += int(function(x - centre, np) < FOUND)
        evaluations.append(spent)
    later = float(np.median(seconds[1:]))
    return [f"{found} of {seeds}", int(np.median(evaluations)), 1e3 * later, seconds[0]]


def report(seeds=20):
    jax.config.update("jax_enable_x64", True)
    rows = [
        [function.__name__.title(), name, *measure(prepare, function, half, seeds)]
        for function, half in [(rastrigin, 5.12), (ackley, 32.0)]
        for name, prepare in SOLVERS.items()
    ]
    heading = ["Function", "Solver", "Found", "Evaluations", "ms a solve", "First call (s)"]
    setup = (
        f"Rastrigin's and Ackley's functions of {SIZE} variables, with every solver at its "
        f"defaults (SciPy {scipy.__version__}). Each seed has its own start and moves the minimum "
        f"off the centre of the box. It is found if the value is below {FOUND:g}. Evaluations, "
        "which include the polish, and times are medians. Our functions are compiled with the "
        "solver, and SciPy's are NumPy."
    )
    return f"{setup}\n\n{table(heading, rows)}"


if __name__ == "__main__":
    print(report())
