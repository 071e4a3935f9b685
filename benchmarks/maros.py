"""The convex quadratic programs of Maros and Mészáros, through `jl.solve_qp`.

    python -m benchmarks.maros FOLDER [--storage dense|sparse] [--only HS35 QAFIRO]

FOLDER holds the `.mat` files as qpsolvers packages them, and `optimal_values.csv` with the columns
`name`, `optimum`, `n` (variables) and `m` (rows).
"""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp

import jaxopt_lab as jl
from benchmarks.timing import table, timed

# Programs with more variables and rows than this are passed as sparse matrices.
MOST_DENSE = 1000
VIOLATION, EXCESS = 1e-6, 1e-5


class Result(NamedTuple):
    name: str
    storage: str
    status: str
    steps: int
    violation: float
    excess: float
    seconds: float

    def is_solved(self, looser=1):
        return self.violation <= looser * VIOLATION and self.excess <= looser * EXCESS


def load(path):
    """The arguments of `solve_qp` and the objective's constant, from `l <= Ax <= u`."""
    file = scipy.io.loadmat(path)
    q, low, high, constant = (file[key].ravel().astype(float) for key in "qlur")
    low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
    # The matrix ends with an identity block for the bounds.
    (low, lower), (high, upper) = np.split(low, [-q.size]), np.split(high, [-q.size])
    rows = sp.csr_array(file["A"], dtype=float)[: low.size]
    is_equality = low == high
    G, h = sp.vstack([rows, -rows], format="csr"), np.concatenate([high, -low])
    kept = np.isfinite(h) & ~np.tile(is_equality, 2)
    program = {"P": sp.csr_array(file["P"], dtype=float), "q": q, "lower": lower, "upper": upper}
    program |= {"G": G[kept], "h": h[kept], "A": rows[is_equality], "b": low[is_equality]}
    return program, constant.item()


def violation(x, *, G, h, A, b, lower, upper, **_):
    """The largest miss of a row or a bound, relative to the terms in it if they exceed one."""
    box = sp.eye_array(x.size)
    rows, limits = sp.vstack([G, A, -A, -box, box]), np.concatenate([h, b, -b, -lower, upper])
    return float(np.max((rows @ x - limits) / np.maximum(1, abs(rows) @ abs(x)), initial=0))


def solve(path, storage, optimum):
    program, constant = load(path)
    as_stored = lambda v: v.toarray() if sp.issparse(v) and storage == "dense" else v
    given = {name: as_stored(value) for name, value in program.items()}
    solution, seconds, _ = timed(lambda: jl.solve_qp(**given), repeats=0)
    jax.clear_caches()
    x, status = np.asarray(solution.x), jl.Status(int(solution.status)).name
    value = x @ (program["P"] @ x / 2 + program["q"]) + constant
    errors = violation(x, **program), float(value - optimum) / max(1, abs(optimum))
    return Result(path.stem, storage, status, int(solution.steps), *errors, seconds)


def summary(storage, results):
    claimed = [r for r in results if r.status == "CONVERGED"]
    false = sum(not r.is_solved(looser=100) for r in claimed)
    counts = len(results), sum(r.is_solved() for r in results), len(claimed), false
    medians = (float(np.median([getattr(r, of) for r in results])) for of in ("steps", "seconds"))
    return [storage, *counts, *medians]


def report(folder, storage=None, only=None):
    folder, groups = Path(folder), {}
    with (folder / "optimal_values.csv").open() as file, jax.enable_x64():
        for row in csv.DictReader(file):
            kind = "dense" if int(row["n"]) + int(row["m"]) <= MOST_DENSE else "sparse"
            if storage in (None, kind) and (not only or row["name"] in only):
                result = solve(folder / f"{row['name']}.mat", kind, float(row["optimum"]))
                groups.setdefault(kind, []).append(result)
    heading = ["Storage", "Programs", "Solved", "CONVERGED", "False successes", "Median steps"]
    parts = [
        "`jl.solve_qp` with its defaults, in float64. A program is solved if no constraint is "
        f"missed by more than {VIOLATION:g} and the objective is at most {EXCESS:g} above the "
        "published optimum, both relative where the terms exceed one. A false success is a "
        "`CONVERGED` that fails these tests a hundredfold.",
        table([*heading, "Median first call, s"], [summary(*group) for group in groups.items()]),
    ]
    results = [result for group in groups.values() for result in group]
    if misses := [r for r in results if not r.is_solved() or r.status != "CONVERGED"]:
        heading = ["Program", "Storage", "Status", "Steps", "Violation", "Excess", "First call, s"]
        parts += ["Not solved, or not reported as solved:", table(heading, misses)]
    return "\n\n".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--storage", choices=["dense", "sparse"])
    parser.add_argument("--only", nargs="*")
    print(report(**vars(parser.parse_args())))
