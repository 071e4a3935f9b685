"""Trade-offs: between objectives, and between solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from jaxopt_lab.plot import shared
from jaxopt_lab.studies.compare import Comparison
from jaxopt_lab.studies.pareto import Front


def pareto(front: Front, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw what `jl.pareto_front` found for two objectives, or for three with the last as colour.

    Points that are dominated, or whose solve failed, are grey crosses. No line joins the others,
    since a front can have gaps.

    Args:
        labels: A name for each objective.
        ax: Where to draw. None makes a new figure.
    """
    if not isinstance(front, Front):
        raise TypeError(f"front must be the result of jl.pareto_front, not {front!r:.80}.")
    shared.require_concrete(front, "front")
    values, efficient = np.asarray(front.values), np.asarray(front.efficient)
    if values.ndim != 2 or values.shape[1] > 3:
        raise ValueError(
            f"front must be one front of two or three objectives, but its values have the shape "
            f"{values.shape}. Choose some with front._replace(values=front.values[:, :3])."
        )
    count = values.shape[1]
    names = [f"objective {k}" for k in range(count)] if labels is None else list(labels)
    if len(names) != count:
        raise ValueError(f"labels must hold {count} names, one for each objective, not {labels!r}.")

    ax, best = shared.axes_or_new(ax), values[efficient].T
    dots = ax.scatter(best[0], best[1], s=22, c=best[2] if count == 3 else None, zorder=3)
    if count == 3:
        ax.figure.colorbar(dots, ax=ax, label=names[2])
    if not efficient.all():
        ax.plot(*values[~efficient, :2].T, "x", color="0.6", label="dominated or failed")
    ax.set(xlabel=names[0], ylabel=names[1])
    shared.legend_if_labelled(ax)
    return ax


def performance_profile(
    costs: Comparison | Mapping[str, Any], column: str = "evaluations", *, ax: Axes | None = None
) -> Axes:
    """Draw the share of problems that each solver solved within a factor of the least cost.

    This is the profile of Dolan and Moré. On the left it shows how often a solver was the
    cheapest, and on the right how often it succeeded at all.

    Args:
        costs: What `jl.compare` returns, or for each solver's name its costs on the same
            problems, infinite or NaN where it failed.
        column: The column of a comparison that is the cost, and the word on the axis.
        ax: Where to draw. None makes a new figure.
    """
    named = costs.costs(column) if isinstance(costs, Comparison) else costs
    ratios = _ratios(named)
    end = 1.3 * np.max(ratios[np.isfinite(ratios)], initial=2.0)
    ax = shared.axes_or_new(ax)
    for k, (name, row) in enumerate(zip(named, ratios, strict=True)):
        factors = np.unique([1.0, *row[np.isfinite(row)], end])
        shares = np.mean(row <= factors[:, None], axis=1)
        # Profiles often coincide, and dashes let the lower one show.
        ax.step(factors, shares, where="post", label=str(name), linestyle=("-", "--", "-.")[k % 3])
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
    ax.set(xlabel=f"{column}, as a multiple of the best", ylabel="problems solved")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    shared.legend_if_labelled(ax, loc="lower right")
    return ax


def _ratios(named: Any) -> np.ndarray:
    """Each cost over the least on its problem, with a row for each solver."""
    shapes = {np.shape(row) for row in named.values()} if isinstance(named, Mapping) else set()
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
        raise ValueError(
            "costs must be the result of jl.compare, or a dict that gives each solver a list of "
            f"costs on the same problems, not {named!r:.80}."
        )
    table = np.array([np.asarray(row, float) for row in named.values()])
    if np.any(table < 0):
        raise ValueError("costs must not be negative. Mark a failure with inf or NaN.")
    solved = np.isfinite(table)
    best = np.min(table, axis=0, where=solved, initial=np.inf)
    # Against a best cost of zero every other ratio would be infinite, and so look like a failure.
    least = np.min(table, where=solved & (table > 0), initial=np.inf)
    base = np.where(best > 0, best, least / 2)
    ratios = np.divide(table, base, out=np.full_like(table, np.inf), where=solved)
    return np.maximum(ratios, 1.0)
