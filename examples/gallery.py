"""Draw the manual's pictures: `python -m examples.gallery [NAME ...]` rewrites docs/figures."""

import importlib
import inspect
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxopt_lab as jl
from examples import pendulum, pictures
from jaxopt_lab import plot

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
LAYERS = ("equilibrium_classifier", "lasso_tuning", "sparse_attention")
FORMING = ("preform", "two_stage", "groove", "fitting_pressure")


def blank(width=5.5, height=3.2):
    return Figure(figsize=(width, height), layout="constrained")


def valley():
    fun, disc = jl.problems.rosenbrock().fun, lambda x: 1 - x @ x
    solution = jl.minimize(fun, [-1.2, 1.0], ineq=disc, history=True)
    assert solution.success
    figure = blank(8)
    left, right = figure.subplots(1, 2)
    plot.contours(fun, solution, ineq=disc, ax=left)
    plot.convergence(solution, ax=right)
    return figure


def ringing():
    model = lambda p, t: p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t)
    t = np.linspace(0, 8, 50)
    y = model([1.0, 0.3, 2.0], t) + np.random.default_rng(1).normal(0, 0.1, t.size)
    found, figure = jl.fit(model, [0.8, 0.5, 1.8], t, y), blank(height=4)
    assert found.success
    plot.fit(found, model, t, y, ax=figure.subplots(2, 1, sharex=True, height_ratios=[3, 1]))
    return figure


def swing_up():
    figure, times = blank(8), pendulum.STEP * np.arange(1, pendulum.STAGES + 1)
    left, right = figure.subplots(1, 2)
    for limit in (0.52, 0.6, 0.9):
        solution = pendulum.swing_up(limit)
        assert solution.success
        left.plot(times, solution.x["state"][:, 0], label=f"limit {limit}")
        right.step(times, solution.x["torque"])
    left.set(xlabel="Time", ylabel="Angle")
    right.set(xlabel="Time", ylabel="Torque")
    left.legend()
    return figure


def smoothing():
    def clipped(p, blur):
        rule = jl.Implicit(smoothing=blur)
        return jl.minimize(lambda x: (x - p) ** 2 / 2, 1.0, lower=0.0, derivative=rule).x

    figure, places = blank(), jnp.linspace(-2, 2, 200)
    axes, slopes = figure.subplots(), jax.jit(jax.vmap(jax.grad(clipped), (0, None)))
    for blur in (0.0, 0.01, 0.3):
        axes.plot(places, slopes(places, blur), label=f"smoothing={blur}")
    axes.set(xlabel="p", ylabel="Slope of max(p, 0)")
    axes.legend()
    return figure


def front():
    beam = lambda x: [x[0] * x[1], 1 / (x[0] * x[1] ** 3)]
    found, figure = jl.pareto_front(beam, [1.0, 1.0], lower=0.7, upper=1.5), blank()
    assert found.efficient.any()
    plot.pareto(found, labels=["weight", "deflection"], ax=figure.subplots())
    return figure


OWN = {draw.__name__: draw for draw in (valley, ringing, swing_up, smoothing, front)}
PRINTING = dict(inspect.getmembers(pictures, inspect.isfunction))


def drawn(name):
    if name in OWN:
        return OWN[name]()
    example = importlib.import_module(f"examples.{name}")
    if name in LAYERS:
        return example.main()[1]
    figure = blank(8)
    PRINTING[name](example, example.main(), figure)
    return figure


def main(names):
    known = [*OWN, *LAYERS, *PRINTING, *FORMING]
    if unknown := sorted(set(names) - set(known)):
        sys.exit(f"There is no picture {unknown}. Choose from {known}.")
    for name in names or known:
        # Examples start in float32, as they do by themselves.
        jax.config.update("jax_enable_x64", name in (*OWN, *FORMING))
        if name in FORMING:
            importlib.import_module(f"examples.forming.{name}").main(FOLDER)
        else:
            drawn(name).savefig(FOLDER / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
