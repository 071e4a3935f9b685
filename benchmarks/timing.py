"""Timing and tables for the benchmarks."""

import time
from typing import Any, NamedTuple

import jax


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
    cell = lambda value: f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
