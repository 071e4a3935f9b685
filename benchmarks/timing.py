"""Timing, tables and figures for the benchmarks."""

import importlib
import multiprocessing
import os
import platform
import re
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"


class Timing(NamedTuple):
    result: Any
    first: float  # Seconds for the first call, tracing and compiling included.
    warm: float  # The median seconds for a later call.


def timed(call, repeats=5):
    """Time `call()` once cold and `repeats` times warm."""
    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    later = sorted(seconds[1:] or seconds)
    return Timing(result, seconds[0], later[len(later) // 2])


def table(heading, rows):
    """A Markdown table, with floats to three significant digits."""
    return "\n".join(map(table_line, [heading, ["---"] * len(heading), *rows]))


def table_line(cells):
    text = lambda value: f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)
    return "| " + " | ".join(map(text, cells)) + " |"


def in_new_process(function, *arguments):
    """`function(*arguments)` with nothing compiled yet, and with a peak memory of its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def save_figure(name, description, draw):
    """Let `draw(axes)` fill a figure for the manual, and return the Markdown that shows it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.2), layout="constrained")
    draw(figure.subplots())
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=100)
    return f"![{description}](figures/{name}.png)"


def performance_profile(name, measure, costs):
    """Dolan and Moré's picture of each solver's costs, which are infinite where it failed."""
    best = np.min(list(costs.values()), axis=0)

    def draw(axes):
        factors = np.geomspace(1, 8, 200)
        for solver, cost in costs.items():
            within = np.isfinite(cost) & (np.asarray(cost) <= factors[:, None] * best)
            axes.step(factors, within.mean(axis=1), where="post", label=solver)
        axes.set_xscale("log", base=2)
        axes.set(xlabel=f"{measure}, over the best solver's", ylabel="share solved", ylim=(0, 1.02))
        axes.legend(loc="lower right")

    return save_figure(name, f"The share solved within a factor of the fewest {measure}", draw)


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.machine()


def machine():
    packages = ["jax", "scipy", "casadi", "optax", "optimistix", "qpax", "slsqp-jax"]
    packages += ["jaxopt", "scikit-learn"]
    return (
        f"Measured on {os.cpu_count()} {processor()} cores under {platform.system()}, with "
        f"JAX on `{jax.devices()[0].device_kind}`. Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
        + "."
    )


def report_of(name):
    return importlib.import_module(f"benchmarks.{name}").report()
