"""The progress bar and the live log of a solve, driven through host callbacks."""

import threading
from typing import Any

import jax
from jax import Array

from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.status import Status
from jaxopt_lab.report import log
from jaxopt_lab.xla import callbacks

_lock = threading.Lock()
# At most one bar is open; the lanes of a batch share it.
_open: list[Any] = []


def show_step(found: Outcome) -> None:
    jax.debug.callback(_draw, found.steps, found.fun, found.optimality, found.violation)


def show_end(found: Outcome) -> None:
    jax.debug.callback(_close, found.status)


def show_line(steps: Array, entry: log.Log, live: Array) -> None:
    callbacks.effect(_print_line, steps, entry, live)


def _print_line(steps: Any, entry: log.Log, live: Any) -> None:
    if live:  # Not after a rejected trial, nor for a lane that has ended.
        heading = [log.HEADING] * (int(steps) % 25 == 1)
        print("\n".join([*heading, log.line(int(steps), *map(float, entry))]), flush=True)


def _draw(steps: Any, fun: Any, optimality: Any, violation: Any) -> None:
    from tqdm import tqdm

    with _lock:
        if not _open:
            _open.append(tqdm(desc="Solving", unit=" steps"))
        bar = _open[0]
        figures = f"fun={float(fun):.8g}, optimality={float(optimality):.1e}"
        bar.set_postfix_str(f"{figures}, violation={float(violation):.1e}", refresh=False)
        bar.update(max(0, int(steps) - bar.n))


def _close(status: Any) -> None:
    with _lock:
        if _open:
            bar = _open.pop()
            bar.set_description(Status(int(status)).name, refresh=False)
            bar.close()
