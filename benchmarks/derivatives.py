"""What the derivative of a solve costs, on Hock and Schittkowski's problem 71."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_lab as jl
from benchmarks.timing import table, timed

LEVELS = np.array([40.0, 25.0])


def answer(levels, rule=jl.Implicit()):
    """The sum of `x`, whose derivative, unlike the objective's, needs the linear solve."""
    solution = jl.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        jnp.array([1.0, 5, 5, 1]),
        eq=lambda x: x @ x - levels[0],
        ineq=lambda x: x.prod() - levels[1],
        lower=1.0,
        upper=5.0,
        derivative=rule,
    )
    return solution.x.sum()


def seconds_each(calls, rounds=30, repeats=20):
    """The median time of each call. They take turns, so that a change of load meets them all."""

    def once(call):
        started = time.perf_counter()
        for _ in range(repeats):
            jax.block_until_ready(call())
        return (time.perf_counter() - started) / repeats

    return np.median([[once(call) for call in calls] for _ in range(rounds)], axis=0)


def measure(setting, wrap, levels):
    smoothed = lambda levels: answer(levels, jl.Implicit(smoothing=1e-2))
    ways = {
        "solve": answer,
        "solve and gradient": jax.value_and_grad(answer),
        "solve and smoothed gradient": jax.value_and_grad(smoothed),
    }
    solve, *others = (jax.jit(wrap(way)) for way in ways.values())
    calls = [lambda f=f: f(levels) for f in (solve, *others)]
    cold = [timed(call, repeats=0) for call in calls]
    slopes = [(solve(levels + h) - solve(levels - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(cold[1].result[1], np.stack(slopes, axis=-1), rtol=1e-3)
    each = seconds_each(calls, repeats=20 if levels.ndim == 1 else 1) / (levels.size // 2)
    return [
        [setting, name, 1e6 * seconds, seconds / each[0], timing.first]
        for name, seconds, timing in zip(ways, each, cold, strict=True)
    ]


def report():
    with jax.enable_x64():
        many = jnp.asarray(LEVELS + np.random.default_rng(0).uniform(-1, 1, (256, 2)))
        rows = measure("one jitted call", lambda f: f, jnp.asarray(LEVELS))
        rows += measure("256 in `lax.map`", lambda f: lambda p: jax.lax.map(f, p), many)
    return (
        "HS71 in float64 with the default solver. The gradient is that of `sum(x)` with respect to "
        "the levels of both constraints, in reverse mode, and is checked against finite "
        "differences. The smoothed gradient has `smoothing=1e-2`.\n\n"
        + table(["Setting", "Work", "µs per solve", "Ratio to a solve", "First call, s"], rows)
    )


if __name__ == "__main__":
    print(report())
