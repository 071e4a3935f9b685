"""A problem in two variables from above: contours, the feasible region, and the solvers' paths."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from matplotlib.axes import Axes

from jaxopt_lab.api import inputs
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import is_count
from jaxopt_lab.plot import shared
from jaxopt_lab.tracing import cache

_SHADE = "0.86"
_EDGE = "0.25"


def contours(
    fun: Callable[..., Any],
    solutions: shared.Solutions | None = None,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    has_aux: bool = False,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    levels: Any = 14,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours of a problem in two variables, and the iterates of solves over them.

    What breaks an inequality or a bound is grey, and equalities are dashed. A path runs from a
    ring to a star, or to a cross if the solve failed. No function is evaluated outside the bounds.
    Arguments not listed are those of `minimize`.

    Args:
        solutions: As in `convergence`. One without a history shows only its last point. The
            functions get `x` shaped as in these solutions, or else as an array of two numbers.
        xlim: The range of the first variable. None takes it from the paths, or else the bounds.
        ylim: Likewise for the second.
        levels: The values of the contours, or their number. They are then spread so that flat
            valleys get their share.
        resolution: The number of grid points along each side.
        ax: Where to draw. None makes a new figure.
    """
    if not is_count(resolution, 2):
        raise ValueError(f"resolution must be a whole number, 2 or more, not {resolution!r}.")
    named = {} if solutions is None else shared.named_solutions(solutions)
    paths = {label: _paths(found) for label, found in named.items()}
    like = _one_point(next(iter(named.values()))) if named else np.zeros(2)
    result = inputs.Result("fun", scalar=True, has_aux=has_aux)
    problem = pose(fun, result, like, args, eq=eq, ineq=ineq, lower=lower, upper=upper).problem
    shared.require_concrete(problem, "A value in args, the bounds or the functions")

    box = np.stack([problem.lower, problem.upper], axis=1)
    visited = np.concatenate([np.zeros((0, 2)), *(p for lanes in paths.values() for p in lanes)])
    limits = list(map(_limits, ("xlim", "ylim"), (xlim, ylim), visited.T, box))
    # The grid ends where the box does, so that the box's edge is sharp at any resolution.
    ends = np.clip(limits, box[:, :1], box[:, 1:])
    ticks = [np.linspace(low, high, resolution) for low, high in ends]
    ax = shared.axes_or_new(ax)
    if all(tick[0] < tick[-1] for tick in ticks):
        _draw_problem(ax, problem, np.meshgrid(*ticks), levels)
    _shade_outside(ax, box, limits)
    for label, lanes in paths.items():
        _draw_paths(ax, lanes, label, np.ravel(named[label].success))
    ax.set(
        xlim=limits[0], ylim=limits[1], **dict(zip(("xlabel", "ylabel"), _names(like), strict=True))
    )
    shared.legend_if_labelled(ax)
    return ax


def _one_point(solution: Solution) -> Any:
    layout = solution._layout
    return layout.unflatten(np.zeros(2, layout.dtype))  # type: ignore[arg-type]


def _names(like: Any) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(like):
        stem = "x" + jax.tree_util.keystr(path)
        if np.iscomplexobj(leaf):
            names += [f"Re {stem}", f"Im {stem}"]
        elif isinstance(leaf, np.ndarray | np.generic):
            names += [stem] if leaf.size == 1 else [f"{stem}[{k}]" for k in range(leaf.size)]
    return names


def _paths(solution: Solution) -> list[np.ndarray]:
    """For each solve of a batch, its points as rows."""
    layout = solution._layout
    if layout.size != 2:
        raise ValueError(
            f"contours draws problems in two variables, and this solution has {layout.size}. Use "
            "plot.convergence, or leave solutions out and pass a function of two of the variables."
        )

    def rows(leaves: list[Any], count: int) -> np.ndarray:
        columns = np.hstack([np.asarray(leaf).reshape(count, -1) for leaf in leaves])
        return np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns

    if solution.history is None:
        return list(rows(layout.numbers(solution.x), np.size(solution.fun))[:, None])
    return [rows(jax.tree.leaves(each.x), each.fun.size) for each in shared.histories(solution)]


def _limits(name: str, given: Any, visited: np.ndarray, box: np.ndarray) -> np.ndarray:
    if given is not None:
        if np.shape(given) != (2,) or not -np.inf < given[0] < given[1] < np.inf:
            raise ValueError(f"{name} must be a finite pair (low, high), not {given!r}.")
        return np.asarray(given, float)
    shown = visited[np.isfinite(visited)]
    if not shown.size and not np.all(np.isfinite(box)):
        raise ValueError(f"Pass {name}=(low, high): there is no path or box to take it from.")
    low, high = (shown.min(), shown.max()) if shown.size else box
    is_spread = high - low > 1e-4 * max(abs(low), abs(high))
    margin = 0.2 * (high - low) if is_spread else max(1.0, abs(high))
    return np.array([low - margin, high + margin], float)


@cache.jit()
def _evaluate(problem: Problem, points: Array) -> tuple[Array, Array]:
    both = lambda x: (problem.value(x), problem.constraints(x))
    return lax.map(lambda row: jax.vmap(both)(row), points)


def _draw_problem(ax: Axes, problem: Problem, grid: Any, levels: Any) -> None:
    points = np.stack(grid, axis=-1).astype(problem.dtype)
    values, rows = map(np.ma.masked_invalid, jax.device_get(_evaluate(problem, points)))
    if np.ndim(levels) == 0 and values.count():
        if not is_count(levels):
            raise ValueError(f"levels must be a count or a rising list of values, not {levels!r}.")
        levels = np.unique(np.quantile(values.compressed(), np.linspace(0.06, 0.97, levels) ** 2))
    if values.count() and values.min() < values.max():
        ax.contour(*grid, values, levels, colors="#8fa8bf", linewidths=0.7, linestyles="solid")

    eq, ineq = np.split(np.moveaxis(rows, -1, 0), [problem.n_eq])
    for row in ineq:
        if row.count() and row.min() < 0:
            ax.contourf(*grid, row, [2 * row.min(), 0], colors=_SHADE, zorder=0)
    for row in eq:
        _draw_zero(ax, grid, row, linestyles="dashed")
    for row in ineq:
        _draw_zero(ax, grid, row, linestyles="solid")


def _draw_zero(ax: Axes, grid: Any, row: Any, **style: Any) -> None:
    if row.count() and row.min() < 0 < row.max():
        ax.contour(*grid, row, [0], colors=_EDGE, linewidths=1.2, **style)


def _shade_outside(ax: Axes, box: np.ndarray, limits: list[np.ndarray]) -> None:
    tools: list[Any] = [(ax.axvspan, ax.axvline), (ax.axhspan, ax.axhline)]
    for (span, line), (low, high), (first, last) in zip(tools, box, limits, strict=True):
        for edge, start, end in [(low, first, low), (high, high, last)]:
            if start < end:
                span(start, end, color=_SHADE, linewidth=0, zorder=0)
                line(edge, color=_EDGE, linewidth=1.2)


def _draw_paths(ax: Axes, lanes: list[np.ndarray], label: str, successes: np.ndarray) -> None:
    lines = [(path[:, 0], path[:, 1]) for path in lanes]
    colour = shared.draw_lanes(ax, lines, label, marker=".", markersize=4, linewidth=1.2, zorder=3)
    for path, success in zip(lanes, successes, strict=True):
        if len(path) > 1:
            ax.plot(*path[0], "o", color=colour, markerfacecolor="white", zorder=4)
        marker, size = ("*", 13) if success else ("X", 9)
        ax.plot(*path[-1], marker, color=colour, markersize=size, mec="black", mew=0.5, zorder=5)
