"""Correct digits on NIST's 27 certified nonlinear regressions, beside SciPy and Optimistix.

    python -m benchmarks.nist FOLDER [--only Misra1a BoxBOD]

FOLDER holds the .dat files of the Statistical Reference Datasets for nonlinear regression, from
the US National Institute of Standards and Technology.
"""

import argparse
import collections
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxopt_lab as jl
from benchmarks.timing import table

KNOWN = {name: getattr(jnp, name) for name in ("exp", "sin", "cos", "arctan", "pi")}
ARITHMETIC = re.compile(rf"(?:{'|'.join(KNOWN)}|[bx\d\s.+*/()-])+")
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def read(path):
    """The model, the data, and rows of two starts, certified values and standard errors."""
    text = path.read_text()
    left, formula = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    if not ARITHMETIC.fullmatch(formula):
        raise ValueError(f"The model in {path} is not plain arithmetic: {formula}")

    def model(b, x):
        names = {"x": x[0]} | {f"x{k}": v for k, v in enumerate(x, 1)}
        return eval(formula, KNOWN | names | {f"b{k}": v for k, v in enumerate(b, 1)})

    numbers = [row.split() for row in re.findall(r"^\s*b\d+ *=(.*)$", text, re.M)]
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    return model, tuple(x), y if left == "y" else np.log(y), np.array(numbers, float).T


def digits(found, certified):
    """Of the worst entry. NIST certifies eleven."""
    error = np.nan_to_num(np.abs(np.asarray(found) / certified - 1), nan=1.0).max()
    return float(-np.log10(np.clip(error, 1e-11, 1)))


def peers(model, x, y):
    """For each peer, a function from a start to the parameters and the claim of success."""
    residual = jax.jit(lambda b, _=None: model(b, x) - y)
    jacobian = jax.jit(jax.jacfwd(residual))

    def by_scipy(start, **options):
        found = scipy.optimize.least_squares(residual, start, jacobian, **options)
        return found.x, found.success

    def by_optimistix(start):
        solver = optx.LevenbergMarquardt(rtol=1e-15, atol=1e-15)
        found = optx.least_squares(residual, solver, start, max_steps=10_000, throw=False)
        return found.value, found.result == optx.RESULTS.successful

    return {
        "SciPy trf, defaults": by_scipy,
        "SciPy trf, tolerances 1e-15": lambda start: by_scipy(start, **TIGHT),
        "Optimistix LM, tolerances 1e-15": by_optimistix,
    }


def report(folder, only=()) -> str:
    jax.config.update("jax_enable_x64", True)
    paths = [path for path in sorted(Path(folder).glob("*.dat")) if not only or path.stem in only]
    if not paths:
        raise SystemExit(f"{folder} holds none of the .dat files asked for.")
    scores, errors, losses = collections.defaultdict(list), [], []
    for path in paths:
        model, x, y, (*starts, certified, stderr) = read(path)
        others = peers(model, x, y)
        for number, start in enumerate(starts, 1):
            found = jl.fit(model, start, x, y)
            errors.append(digits(found.stderr, stderr))
            answers = {"jl.fit, defaults": (found.params, found.success)}
            answers |= {name: solve(start) for name, solve in others.items()}
            for name, (params, success) in answers.items():
                scores[name].append((digits(params, certified), bool(success)))
            ours, *theirs = (score[-1][0] for score in scores.values())
            if max(theirs) > ours + 0.3:
                losses.append([path.stem, number, ours, max(theirs)])
        jax.clear_caches()

    rows = []
    for name, score in scores.items():
        right, claimed = np.array(score).T
        rows.append([name, int(np.sum(right > 4)), int(claimed.sum()), right.mean(), right.min()])
    parts = [
        f"{len(paths)} NIST regressions, each from both of its starts, in float64 with exact "
        "Jacobians. Digits are those of the worst parameter, up to the eleven that are certified. "
        f"The standard errors of `jl.fit` have {np.mean(errors):.1f} digits on average.",
        table(["solver", "over 4 digits", "claims success", "mean digits", "fewest"], rows),
        f"A peer is ahead by more than 0.3 digits on {len(losses)} of the {len(errors)} fits.",
    ]
    heading = ["problem", "start", "jl.fit", "best peer"]
    return "\n\n".join(parts + [table(heading, losses)] * bool(losses))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="*", default=())
    print(report(**vars(parser.parse_args())))
