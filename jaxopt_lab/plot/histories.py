"""How the errors of a solve fell."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxopt_lab.plot import shared

_QUANTITIES = ("optimality", "violation", "fun")


def convergence(
    solutions: shared.Solutions,
    quantity: Literal["optimality", "violation", "fun"] = "optimality",
    *,
    minimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a quantity against the step, for solves made with `history=True`.

    Errors go on a logarithmic scale, where an exact zero runs off the bottom. A cross marks the
    end of a solve that did not succeed.

    Args:
        solutions: A `Solution`, a batch of them, a dict of them by label, or what `jl.compare`
            returns.
        quantity: The field of the history to draw.
        minimum: The known minimum. With it `"fun"` draws the distance of the objective from it.
        ax: Where to draw. None makes a new figure.
    """
    if quantity not in _QUANTITIES:
        raise ValueError(f"quantity must be one of {_QUANTITIES}, not {quantity!r}.")
    if minimum is not None and quantity != "fun":
        raise ValueError('minimum applies to the objective. Pass quantity="fun" with it.')
    named = shared.named_solutions(solutions)
    columns = {
        label: [getattr(history, quantity) for history in shared.histories(found)]
        for label, found in named.items()
    }
    if minimum is not None:
        columns = {label: [np.abs(v - minimum) for v in lanes] for label, lanes in columns.items()}

    ax = shared.axes_or_new(ax)
    for label, lanes in columns.items():
        lines = [(np.arange(values.size), values) for values in lanes]
        marker = "." if max(map(len, lanes)) <= 60 else None
        colour = shared.draw_lanes(ax, lines, label, marker=marker)
        for values, success in zip(lanes, np.ravel(named[label].success), strict=True):
            if not success:
                ax.plot(values.size - 1, values[-1], "x", color=colour, markersize=8)
    is_error = quantity != "fun" or minimum is not None
    if is_error and any(np.any(v > 0) for lanes in columns.values() for v in lanes):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel=quantity if minimum is None else "|fun − minimum|")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    shared.legend_if_labelled(ax)
    return ax
