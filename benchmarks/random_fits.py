"""Random fits of common models at default settings, against SciPy's `least_squares`.

python -m benchmarks.random_fits [--count 200] [--seed 0]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_lab as jl
from benchmarks.timing import table

# A cost this much above the other's, relatively, has not reached it.
MARGIN = 1e-6


class Model(NamedTuple):
    """A sum of terms on `0 < t <= count`. `draw(rng, k)` gives the parameters of the terms k."""

    term: Callable
    draw: Callable
    most_terms: int


def around(rng, k, *middles):
    return [middle * rng.uniform(0.8, 1.2, k.size) for middle in middles]


MODELS = {
    "peaks": Model(
        lambda xp, t, a, c, w: a * xp.exp(-(((t - c) / w) ** 2) / 2),
        lambda rng, k: around(rng, k, 2, 0, 0.15) + np.outer([0, 1, 0], k + 0.5),
        13,
    ),
    "decays": Model(
        lambda xp, t, a, rate: a * xp.exp(-rate * t),
        lambda rng, k: around(rng, k, 2, 4.0**k / k.size),
        4,
    ),
    "sinusoids": Model(
        lambda xp, t, a, w, phase: a * xp.sin(w * t + phase),
        lambda rng, k: around(rng, k, 1.5, 0, 1) + np.outer([0, 1, 0], 6 * (k + 1) / k.size),
        13,
    ),
    "sigmoids": Model(
        lambda xp, t, a, c, w: a * (1 + xp.tanh((t - c) / w)) / 2,
        lambda rng, k: around(rng, k, 2, 0, 0.15) + np.outer([0, 1, 0], k + 0.5),
        13,
    ),
    "power laws": Model(
        lambda xp, t, a, power: a * t**power,
        lambda rng, k: around(rng, k, 2, np.array([1.5, -0.5, 0.5])[k]),
        3,
    ),
}


def compare(name, rng):
    """The sizes of one random fit, whether we claim success, and our cost and SciPy's."""
    model = MODELS[name]
    count = int((model.most_terms + 1) ** rng.random())
    terms, has_offset = np.array(model.draw(rng, np.arange(count))), int(rng.integers(2))
    truth = np.r_[terms.ravel(), [0.5] * has_offset]
    least = max(20, 4 * truth.size)
    points = int(least * (200_000 / least) ** rng.random())
    t = np.linspace(0.02, count, points)

    def predict(p, t, xp=jnp):
        each = model.term(xp, t[:, None], *p[: terms.size].reshape(terms.shape))
        return each.sum(axis=1) + p[terms.size :].sum()

    y = predict(truth, t, np) + 10 ** rng.uniform(-3, -1) * rng.normal(size=points)
    start, box = truth * rng.uniform(0.9, 1.1, truth.size), (-np.inf, np.inf)
    if rng.integers(2):
        # A fifth of the bounds lie between the start and the truth.
        reach = np.where(rng.random(truth.size) < 0.2, 0.9 * abs(start - truth), abs(truth) / 2)
        box = start - reach, start + reach
    residual = lambda p, t, y: predict(p, t) - y
    ours = jl.least_squares(residual, start, (t, y), lower=box[0], upper=box[1])
    jacobian = jax.jit(jax.jacfwd(residual))
    theirs = scipy.optimize.least_squares(
        lambda p: predict(p, t, np) - y, start, lambda p: np.array(jacobian(p, t, y)), box
    )
    cost = np.sum((predict(np.asarray(ours.x), t, np) - y) ** 2) / 2
    return truth.size, points, bool(ours.success), cost, theirs.cost


def report(count=200, seed=0, verbose=False):
    jax.config.update("jax_enable_x64", True)
    tallies = {name: Counter() for name in [*MODELS, "All"]}
    for k in range(count):
        name = list(MODELS)[k % len(MODELS)]
        *sizes, success, ours, theirs = compare(name, np.random.default_rng([seed, k]))
        reached = ours <= theirs * (1 + MARGIN), theirs <= ours * (1 + MARGIN)
        for tally in (tallies[name], tallies["All"]):
            tally.update(dict(enumerate(map(int, (1, success, *reached)))))
        if verbose and not (success and all(reached)):
            print(k, name, *sizes, success, ours, theirs, flush=True)
        jax.clear_caches()
    heading = ["Model", "Fits", "Our successes", "We reach SciPy's cost", "SciPy reaches ours"]
    rows = [[name, *(tally[k] for k in range(4))] for name, tally in tallies.items()]
    return (
        f"{count} fits with 2 to 40 parameters and 20 to 200,000 points, half of them with bounds, "
        "from starts within 10% of the truth. Both solvers run at their defaults in float64, with "
        f"exact Jacobians. A cost is reached if it is exceeded by at most {MARGIN:g} of it.\n\n"
        + table(heading, rows)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(report(options.count, options.seed, verbose=True))
