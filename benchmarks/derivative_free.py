"""The local methods that use values alone, beside SciPy's, within a budget of evaluations."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
import scipy
import scipy.optimize

import jaxopt_lab as jl
from benchmarks.small_problems import PROBLEMS
from benchmarks.timing import table

GRADIENTS = 100  # The budget is this many times n + 1.
NOISE = 1e-3
COLUMNS = [(0.0, 1e-3), (0.0, 1e-5), (0.0, 1e-7), (NOISE, 1e-1), (NOISE, 1e-3), (NOISE, 1e-5)]


def exact(index, x):
    with np.errstate(all="ignore"):
        total = np.sum(PROBLEMS[index][0](np.asarray(x)) ** 2)
    return total if np.isfinite(total) else np.float64(np.inf)


class Objective:
    """The problem at hand. All solvers call this one object, so ours compile once for each size."""

    def pose(self, index, noise):
        self.index, self.noise, self.calls = index, noise, 0
        self.random = np.random.default_rng(index)

    def __call__(self, x):
        self.calls += 1
        return exact(self.index, x) * (1 + self.noise * self.random.standard_normal())


OBJECTIVE = Objective()


@functools.partial(jax.jit, static_argnums=1)
def _solve(x0, solver):
    result = jax.ShapeDtypeStruct((), float)
    fun = jax.jit(lambda x: jax.pure_callback(OBJECTIVE, result, x, vmap_method="sequential"))
    return jl.minimize(fun, x0, solver=solver).x


def ours(solver):
    return lambda x0, budget: _solve(x0, dataclasses.replace(solver, max_evaluations=budget))


def scipys(method, **options):
    def solve(x0, budget):
        limited = options | {"maxfev": budget}
        return scipy.optimize.minimize(OBJECTIVE, x0, method=method, options=limited).x

    return solve


# SciPy's tolerances are tightened so that the budget, not they, ends a solve.
SOLVERS = {
    "jl.NelderMead": ours(jl.NelderMead()),
    "SciPy Nelder-Mead": scipys("Nelder-Mead", xatol=1e-10, fatol=0),
    "SciPy Nelder-Mead, adaptive": scipys("Nelder-Mead", xatol=1e-10, fatol=0, adaptive=True),
    "jl.Powell": ours(jl.Powell()),
    "SciPy Powell": scipys("Powell", ftol=1e-14),
    "jl.derivative_free.ModelBased": ours(jl.derivative_free.ModelBased()),
    "SciPy COBYQA": scipys("COBYQA", final_tr_radius=1e-8),
}


def reached(solve, noise):
    """For each problem the exact value at the point that the solver returns."""
    values = []
    for index, (_, x0) in enumerate(PROBLEMS):
        OBJECTIVE.pose(index, noise)
        budget = GRADIENTS * (len(x0) + 1)
        with warnings.catch_warnings(action="ignore"):
            values.append(exact(index, solve(x0, budget)))
        assert OBJECTIVE.calls <= budget
    return np.array(values)


def shares_left(found):
    """How much of the possible decrease each solve has left, by the lowest value known."""
    with warnings.catch_warnings(action="ignore"):
        tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
        lowest = [2 * scipy.optimize.least_squares(*each, **tight).cost for each in PROBLEMS]
    lowest = np.min([lowest, *found.values()], axis=0)
    first = np.array([exact(index, x0) for index, (_, x0) in enumerate(PROBLEMS)])
    return {key: (values - lowest) / (first - lowest) for key, values in found.items()}


def missed(left, name, peer, noise, accuracy):
    lost = (left[name, noise] > accuracy) & (left[peer, noise] <= accuracy)
    names = [f"{f.__name__} ({len(x0)})" for (f, x0), it in zip(PROBLEMS, lost, strict=True) if it]
    return ", ".join(names) or "none"


def report():
    jax.config.update("jax_enable_x64", True)
    found = {(n, noise): reached(s, noise) for n, s in SOLVERS.items() for noise in (0.0, NOISE)}
    left = shares_left(found)
    heading = ["Solver", *(f"{'noisy' if noise else 'exact'}, τ = {t:g}" for noise, t in COLUMNS)]
    rows = [[n, *(int(np.sum(left[n, noise] <= t)) for noise, t in COLUMNS)] for n in SOLVERS]
    pairs = [
        ("jl.NelderMead", "SciPy Nelder-Mead"),
        ("jl.Powell", "SciPy Powell"),
        ("jl.derivative_free.ModelBased", "SciPy COBYQA"),
    ]
    losses = [[*p, missed(left, *p, 0.0, 1e-5), missed(left, *p, NOISE, 1e-3)] for p in pairs]
    return "\n\n".join(
        [
            f"How many of {len(PROBLEMS)} sums of squares, with 2 to 10 variables, each method "
            f"solves within {GRADIENTS}(n + 1) evaluations. A problem is solved if the returned "
            "point leaves at most the share τ of the possible decrease. Noisy values are "
            f"multiplied by a normal factor with a standard deviation of {NOISE:.1%}. SciPy is "
            f"version {scipy.__version__}.",
            table(heading, rows),
            "The problems that the peer solves and we do not:",
            table(["Solver", "Peer", "exact, τ = 1e-05", "noisy, τ = 0.001"], losses),
        ]
    )


if __name__ == "__main__":
    print(report())
