"""CUTEst problems from the `sif2jax` package, and a verdict on an answer that trusts no solver.

    python -m benchmarks.cutest constrained [--solver SQP] [--only HS71] [--reference FILE]

Without `--reference` it takes every problem of the kind with at most 200 variables and 300 rows.
A reference is a JSON object that maps the names to run to {"kind": ..., "best": ...}.
"""

import argparse
import functools
import importlib
import importlib.util
import json
import re
import sys
import types
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import nnls

import jaxopt_lab as jl

jax.config.update("jax_enable_x64", True)

FOLDERS = {
    "unconstrained": ["_unconstrained_minimisation"],
    "bounded": ["_bounded_minimisation"],
    "constrained": ["_constrained_minimisation", "_quadratic_problems"],
}


class Case(NamedTuple):
    name: str
    fun: Callable
    x0: np.ndarray
    eq: Callable | None
    ineq: Callable | None
    lower: np.ndarray
    upper: np.ndarray
    rows: int

    def solve(self, **options):
        sides = {"eq": self.eq, "ineq": self.ineq, "lower": self.lower, "upper": self.upper}
        return jl.minimize(self.fun, self.x0, **sides, **options)


@functools.cache
def _root():
    """The package's folder. Its __init__ files build every problem, so blank ones stand in."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for folder in [root, root / "cutest", *(root / "cutest").glob("_*/")]:
        package = types.ModuleType(".".join(folder.relative_to(root.parent).parts))
        package.__path__ = [str(folder)]
        sys.modules.setdefault(package.__name__, package)
    return root


@functools.cache
def catalogue(kind):
    """The module and class of each problem of a kind, by name, read without importing any."""
    found = {}
    for folder in FOLDERS[kind]:
        for path in sorted((_root() / "cutest" / folder).glob("[!_]*.py")):
            for match in re.finditer(r"^class ([A-Za-z_]*?([A-Z0-9]+))\(", path.read_text(), re.M):
                found[match[2]] = f"sif2jax.cutest.{folder}.{path.stem}", match[1]
    return found


def load(name, most_variables=np.inf):
    """The problem, or None if it is larger, since tracing a large one can take minutes."""
    module, class_name = next(catalogue(k)[name] for k in FOLDERS if name in catalogue(k))
    problem = getattr(importlib.import_module(module), class_name)()
    x0, rebuild = ravel_pytree(jax.tree.map(lambda v: np.asarray(v, float), problem.y0))
    if x0.size > most_variables:
        return None
    vector = lambda tree: ravel_pytree(tree)[0].astype(float)
    sides, rows = [None, None], 0
    if hasattr(problem, "constraint"):
        for i, shapes in enumerate(jax.eval_shape(problem.constraint, rebuild(x0))):
            count = sum(leaf.size for leaf in jax.tree.leaves(shapes))
            rows += count
            sides[i] = (lambda x, i=i: vector(problem.constraint(rebuild(x))[i])) if count else None
    box = getattr(problem, "bounds", None) or [np.full(x0.size, s * np.inf) for s in (-1, 1)]
    args = problem.args
    fun = lambda x: problem.objective(rebuild(x), args).astype(float).sum()
    return Case(name, fun, np.array(x0), *sides, *(np.array(vector(b)) for b in box), rows)


def errors(case, x):
    """The objective, the violation and the KKT error at `x`, with multipliers fitted afresh."""
    x = np.asarray(x, float)
    both = lambda side: (side(x), jax.jacfwd(side)(x)) if side else (x[:0], np.zeros((0, x.size)))
    values = jax.jit(lambda: (jax.value_and_grad(case.fun)(x), both(case.eq), both(case.ineq)))()
    (fun, gradient), (eq, eq_rows), (ineq, ineq_rows) = jax.tree.map(np.asarray, values)
    # An equality is two inequalities that are always touched.
    slack = np.concatenate([0 * eq, 0 * eq, ineq, x - case.lower, case.upper - x])
    normals = np.vstack([eq_rows, -eq_rows, ineq_rows, np.eye(x.size), -np.eye(x.size)])
    violation = max(np.abs(eq).max(initial=0), -slack.min(initial=0))
    slack, normals = slack[slack != np.inf], normals[slack != np.inf]
    system = np.vstack([normals.T, np.diag(np.maximum(slack, 0))])
    wanted = np.concatenate([gradient, np.zeros(slack.size)]) / max(1, np.abs(gradient).max())
    if not np.isfinite([fun, violation, system.sum(), wanted.sum()]).all():
        return float(fun), violation, np.inf
    if slack.size:
        system /= np.maximum(np.linalg.norm(system, axis=0), 1e-300)
        wanted = wanted - system @ nnls(system, wanted, maxiter=100 * slack.size)[0]
    return float(fun), violation, np.abs(wanted).max()


def is_solved(found, best=None, looser=1.0):
    """Feasible to 1e-6, and a KKT point to 1e-5 or within 1e-6 of the best known value."""
    fun, violation, kkt = found
    at_best = best is not None and fun - best <= 1e-6 * looser * max(1, abs(best))
    return bool(violation <= 1e-6 * looser and (kkt <= 1e-5 * looser or at_best))


def cases(kind, reference=None, only=None):
    """Pairs of a problem and its best known value, or None."""
    known = json.loads(Path(reference).read_text()) if reference else None
    names = [n for n, e in known.items() if e["kind"] == kind] if known else catalogue(kind)
    for name in only or names:
        try:
            case = load(name, np.inf if known or only else 200)
            is_wanted = case and (known or only or case.rows <= 300)
            if is_wanted:
                jax.eval_shape(case.fun, case.x0)
        except Exception as error:  # Some classes in the package are abstract or lack their data.
            print(f"{name}: not loaded ({type(error).__name__})")
            continue
        if is_wanted:
            yield case, known and known[name]["best"]
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=FOLDERS)
    parser.add_argument("--solver", help="a solver's name in jaxopt_lab; by default its own choice")
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--reference")
    options = parser.parse_args()
    solver = getattr(jl, options.solver)() if options.solver else None
    tally = Counter()
    for case, best in cases(options.kind, options.reference, options.only):
        solution = case.solve(solver=solver, max_steps=3000)
        found = errors(case, solution.x)
        false = solution.success and not is_solved(found, best, looser=100)
        right = "confirmed" if solution.success else "solved only"
        verdict = "false success" if false else right if is_solved(found, best) else "not solved"
        tally[verdict] += 1
        status = jl.Status(int(solution.status)).name
        print(f"{case.name}: {verdict}, {status} after {solution.steps} steps", flush=True)
    verdicts = "confirmed", "solved only", "not solved", "false success"
    print(f"Of {tally.total()}:", ", ".join(f"{tally[verdict]} {verdict}" for verdict in verdicts))


if __name__ == "__main__":
    main()
