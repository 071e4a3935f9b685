"""A batch of small dense quadratic programs, against qpax."""

import bisect
import os

import jax
import numpy as np
import qpax

import jaxopt_lab as jl
from benchmarks.timing import table, timed

VARIABLES, ROWS = 20, 30
ACCURACY = 1e-6
TOLERANCES, MOST_STEPS = 10.0 ** -np.arange(4, 13), 100


def programs(count, equalities):
    """Strictly convex programs `(P, q, A, b, G, h)`, and the solutions planted in them."""
    rng = np.random.default_rng(0)
    normal = lambda *shape: rng.normal(size=(count, *shape))
    times = lambda matrix, vector: np.einsum("kij,kj->ki", matrix, vector)
    root, x = normal(VARIABLES, VARIABLES), normal(VARIABLES)
    P = root @ root.mT / VARIABLES + 0.1 * np.eye(VARIABLES)
    A, G = normal(equalities, VARIABLES), normal(ROWS - equalities, VARIABLES)
    # A row with a positive lead is active with that multiplier, and the others have that slack.
    lead = normal(ROWS - equalities) - 0.4
    q = times(A.mT, normal(equalities)) - times(G.mT, np.maximum(lead, 0)) - times(P, x)
    return (P, q, A, times(A, x), G, times(G, x) + np.maximum(-lead, 0)), x


def ours(solver=None):
    def solve(tol, limit, P, q, A, b, G, h):
        solution = jl.solve_qp(P, q, G=G, h=h, A=A, b=b, tol=tol, max_steps=limit, solver=solver)
        return solution.x, solution.steps

    return solve


def theirs(tol, limit, *program):
    x, *_, steps = qpax.solve_qp(*program, solver_tol=tol, max_iter=limit)
    return x, steps


def contenders():
    axes = (None, None, *[0] * 6)
    return {
        "jl.batch": jl.batch(ours(), axes),
        "jl.batch, ActiveSet": jl.batch(ours(jl.qp.ActiveSet()), axes),
        "jax.vmap": jax.jit(jax.vmap(ours(), axes)),
        "qpax in jax.vmap": jax.jit(jax.vmap(theirs, axes)),
        "qpax in jl.batch": jl.batch(theirs, axes),
    }


def measure(run, data, right):
    """Time `run` with the cheapest settings that get 99% of the programs within `ACCURACY`."""
    first = timed(lambda: run(TOLERANCES[0], MOST_STEPS, *data), repeats=0).first
    accurate = lambda x: np.abs(np.asarray(x) - right).max(axis=1) <= ACCURACY
    suffices = lambda tol, limit: accurate(run(tol, limit, *data)[0]).mean() >= 0.99
    tol = next((tol for tol in TOLERANCES if suffices(tol, MOST_STEPS)), TOLERANCES[-1])
    limit = bisect.bisect(range(MOST_STEPS), False, key=lambda limit: suffices(tol, limit))
    (x, steps), _, seconds = timed(lambda: run(tol, limit, *data))
    counts = limit, int(accurate(x).sum()), float(np.mean(np.asarray(steps)))
    return f"{tol:.0e}", *counts, first, 1e3 * seconds


def report(count=1024):
    # With two threads qpax hangs under vmap: two batched LAPACK calls each wait for a free one.
    os.environ.setdefault("PJRT_NPROC", str(max(4, os.cpu_count())))
    parts = [
        f"{count} strictly convex QPs with {VARIABLES} variables, {ROWS} dense rows and planted "
        "solutions, in float64. Each solver gets the loosest tolerance, among the powers of ten, "
        f"and then the lowest step limit that bring 99% of the programs within {ACCURACY:g} of "
        "their solution in every entry. The limit matters to qpax, which reaches this accuracy "
        "but does not stop there. Speed is relative to qpax under `jax.vmap`. XLA has at least "
        "four threads here, since qpax can deadlock on two."
    ]
    heading = ["Solver", "Tolerance", "Step limit", "Accurate", "Mean steps", "First call, s"]
    with jax.enable_x64():
        for equalities in (0, 5):
            data, right = programs(count, equalities)
            data = jax.device_put(data)
            rows = {name: measure(run, data, right) for name, run in contenders().items()}
            peer = rows["qpax in jax.vmap"][-1]
            lines = [[name, *row, peer / row[-1]] for name, row in rows.items()]
            parts.append(f"{ROWS - equalities} inequalities and {equalities} equalities:")
            parts.append(table([*heading, "Batch, ms", "Speed"], lines))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(report())
