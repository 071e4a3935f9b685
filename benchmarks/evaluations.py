"""Gradient evaluations of BFGS, L-BFGS and L-BFGS-B beside SciPy's, on CUTEst problems.

    python -m benchmarks.evaluations [--solver BFGS] [--only ROSENBR] [--reference FILE]

Both sides get the same function and gradient, the same history of ten and the same tolerance on
the gradient. SciPy's test on the change of the objective is off, as it ends solves early.
"""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxopt_lab as jl
from benchmarks import cutest
from benchmarks.timing import table

# Our solver, the kind of problem that it gets, and SciPy's method.
CONTESTS = {
    "BFGS": ("unconstrained", "BFGS"),
    "LBFGS": ("unconstrained", "L-BFGS-B"),
    "LBFGSB": ("bounded", "L-BFGS-B"),
}
TOLERANCES = (1e-5, 1e-8)
MAX_STEPS = 3000


class Effort(NamedTuple):
    evaluations: int
    solved: bool


def efforts(case, best, name):
    """For each tolerance, our effort and SciPy's."""
    evaluate, method = jax.jit(jax.value_and_grad(case.fun)), CONTESTS[name][1]

    def value_and_gradient(x):
        return tuple(map(np.array, evaluate(x)))

    def effort(x, evaluations):
        fun, gradient = value_and_gradient(x)
        # Near a bound that it pushes against, a gradient counts only by the distance left.
        room = np.minimum(1, np.where(gradient > 0, x - case.lower, case.upper - x))
        kkt = np.max(np.abs(gradient) * room) / max(1, np.max(np.abs(gradient)))
        return Effort(int(evaluations), cutest.is_solved((fun, 0.0, kkt), best))

    def both(tol):
        box = {"lower": case.lower, "upper": case.upper}
        options = {"solver": getattr(jl, name)(), "tol": tol, "max_steps": MAX_STEPS}
        ours = jl.minimize(case.fun, case.x0, **box, **options)
        limited = {"ftol": 0, "maxfun": 100 * MAX_STEPS} if method == "L-BFGS-B" else {}
        with np.errstate(all="ignore"):
            theirs = scipy.optimize.minimize(
                value_and_gradient,
                case.x0,
                jac=True,
                method=method,
                bounds=scipy.optimize.Bounds(*box.values()) if limited else None,
                options={"gtol": tol, "maxiter": MAX_STEPS, **limited},
            )
        return effort(np.asarray(ours.x), ours.evaluations), effort(theirs.x, theirs.nfev)

    return [both(tol) for tol in TOLERANCES]


def summarise(name, results):
    """A row for each tolerance, from what `efforts` gave for each problem."""
    for tol, pairs in zip(TOLERANCES, zip(*results, strict=True), strict=True):
        solved = [sum(effort.solved for effort in side) for side in zip(*pairs, strict=True)]
        ratios = [a.evaluations / b.evaluations for a, b in pairs if a.solved and b.solved]
        yield [name, tol, len(pairs), *solved, float(np.exp(np.mean(np.log(ratios))))]


def report(solvers=CONTESTS, reference=None, only=None) -> str:
    rows = []
    for name in solvers:
        cases = cutest.cases(CONTESTS[name][0], reference, only)
        rows += summarise(name, [efforts(case, best, name) for case, best in cases])
    ratio = "Evaluations / SciPy's (geometric mean where both solve)"
    return table(["Solver", "Tolerance", "Problems", "Solved", "SciPy solved", ratio], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", nargs="*", choices=CONTESTS, default=list(CONTESTS))
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--reference")
    options = parser.parse_args()
    print(report(options.solver, options.reference, options.only))
