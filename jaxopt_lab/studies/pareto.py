"""The trade-off between several objectives, from one solve for each point of it."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.api import inputs
from jaxopt_lab.api.deadline import Deadline, read_time_limit
from jaxopt_lab.api.task import pose
from jaxopt_lab.core.problem import Problem
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.core.solver import Solver, is_count
from jaxopt_lab.linalg.vectors import all_finite, dot, eps, max_abs, vecmat
from jaxopt_lab.studies import flat
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import Opaque
from jaxopt_lab.xla import loops


class Front(NamedTuple):
    """What `pareto_front` returns: a pytree with one entry for each point along its first axis.

    With two objectives the points run from the best of the first to the best of the second.

    Attributes:
        x: The points, shaped like `x0`.
        values: A row for each point, with a column for each objective in the order of
            `jax.tree.leaves`.
        efficient: Whether the solve succeeded and no other point is better in every respect.
        solutions: The stacked `Solution`s. Their `aux` holds the objectives in their own shapes;
            their `fun` and multipliers belong to the scaled sum that each one minimised.
    """

    x: Any
    values: Array
    efficient: Array
    solutions: Solution


def pareto_front(
    objectives: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    points: int = 21,
    method: Literal["epsilon", "weighted"] = "epsilon",
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    trainable: Any = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    time_limit: Any = None,
    key: Array | None = None,
) -> Front:
    """Points at which no objective can fall unless another rises.

    Each objective is first minimised alone, and must have a minimum. That gives the ends of the
    front and the range of each objective, so their units do not matter. Other arguments are
    those of `minimize`.

    Examples:
        >>> import jaxopt_lab as jl
        >>> front = jl.pareto_front(lambda x: [x**2, (x - 2) ** 2], 0.5, points=3)
        >>> print(front.values[1].round(2))
        [0.34 2.  ]

    Args:
        objectives: A function that returns two or more numbers, as an array or a pytree.
        points: How many points to find, the ends included.
        method: `"epsilon"` minimises the first objective under evenly spread limits on the
            others. `"weighted"` minimises weighted sums: it adds no constraints, but finds only
            the convex parts of the front.
    """
    result, sides = inputs.Result("objectives"), {"eq": eq, "ineq": ineq}
    task = pose(
        objectives,
        result,
        x0,
        args,
        lower=lower,
        upper=upper,
        tol=tol,
        trainable=trainable,
        **sides,
    )
    problem, output = task.problem, task.problem.objective.output  # type: ignore[attr-defined]
    _check(output.size, points, method, solver)
    found, efficient = _sweep(
        method == "epsilon",
        Opaque(solver),
        problem,
        task.x0,
        _shares(points - output.size, output.size).astype(problem.dtype),
        None if max_steps is None else inputs.read_max_steps(max_steps),
        read_time_limit(time_limit),
        inputs.read_key(key),
    )
    solutions = flat.in_shapes(task, found, found.fun, output.unflatten(found.aux))
    return Front(solutions.x, found.aux, efficient, solutions)


@cache.jit(static=2)
def _sweep(
    limited: bool,
    solver: Opaque,
    problem: Problem,
    x0: Array,
    shares: Array,
    max_steps: Any,
    time_limit: Any,
    key: Any,
) -> tuple[Solution, Array]:
    """Find the ends roughly, then again with ties settled, then the points between them.

    It is one loop so that the solver is compiled once.
    """
    count = shares.shape[1]
    alone = jnp.eye(count, dtype=x0.dtype)
    accuracy = jnp.sqrt(jnp.maximum(problem.tol, eps(x0)))
    # So small a weight on the others raises an objective by less than the tolerance.
    mostly = alone + accuracy / 10 * (1 - alone)
    inner = jnp.broadcast_to(mostly[0], shares.shape) if limited else shares
    options = {"solver": solver.value, "max_steps": max_steps, "key": key, "has_aux": True}
    options["time_limit"] = None if time_limit is None else Deadline.after(time_limit, problem)

    def solve(known: tuple[Array, Array], turn: tuple[Array, ...]) -> tuple[Any, Solution]:
        (corners, payoffs), (k, share, weights) = known, turn
        phase = jnp.minimum(k // count, 2)
        payoff = jnp.where(phase == 2, payoffs[count:], payoffs[:count])
        ranges = jnp.where(phase == 0, 1.0, _ranges(payoff))
        limits = jnp.where(phase == 2, vecmat(share, payoff), jnp.inf)
        given = (weights, limits, ranges, limited)
        found = flat.solve(
            _weighted, vecmat(share, corners), problem, *given, ineq=_room, **options
        )
        usable = all_finite(found.x, found.aux)
        is_corner = (phase < 2) & usable & (jnp.arange(count) == k % count)
        corners = jnp.where(is_corner[:, None], found.x, corners)
        payoffs = jnp.where((usable & (jnp.arange(2 * count) == k))[:, None], found.aux, payoffs)
        return (corners, payoffs), found

    blank = jnp.tile(x0, (count, 1)), jnp.zeros((2 * count, count), x0.dtype)
    turns = (
        jnp.arange(2 * count + len(shares)),
        jnp.vstack([alone, alone, shares]),
        jnp.vstack([alone, mostly, inner]),
    )
    (_, payoffs), found = lax.scan(solve, loops.vary(blank, loops.varying_axes(problem)), turns)
    order = np.r_[count, 2 * count + np.arange(len(shares)), count + 1 : 2 * count]
    found = jax.tree.map(lambda leaf: leaf[order], found)
    return found, _efficient(found.aux, found.success, accuracy * _ranges(payoffs[count:]))


def _check(count: int, points: Any, method: Any, solver: Any) -> None:
    if count < 2:
        raise ValueError(
            f"objectives must return two or more numbers, not {count}. For one, use jl.minimize."
        )
    if not is_count(points, count + 1):
        raise ValueError(
            f"points must be a whole number above the {count} ends of the front, not {points!r}."
        )
    if method not in ("epsilon", "weighted"):
        raise ValueError(f'method must be "epsilon" or "weighted", not {method!r}.')
    if method == "epsilon" and isinstance(solver, Solver) and not solver.takes_constraints:
        raise ValueError(
            f'solver={type(solver).__name__}() cannot take the limits of method="epsilon". Leave '
            'solver out, or pass method="weighted".'
        )


def _weighted(
    x: Array, problem: Problem, weights: Array, limits: Array, ranges: Array, limited: bool
) -> tuple[Array, Array]:
    values = problem.objective(x)
    return dot(weights, values / ranges), values


def _room(
    x: Array, problem: Problem, weights: Array, limits: Array, ranges: Array, limited: bool
) -> Array:
    if not limited:
        return flat.own_ineq(x, problem)
    applies = jnp.isfinite(limits)
    room = (jnp.where(applies, limits, 0.0) - problem.objective(x)) / ranges
    return jnp.concatenate([flat.own_ineq(x, problem), jnp.where(applies, room, 1.0)[1:]])


def _ranges(payoff: Array) -> Array:
    """How much each objective varies between the ends; its size, if it hardly does."""
    ranges, sizes = jnp.ptp(payoff, axis=0), max_abs(payoff, axis=0)
    return jnp.where(ranges > 100 * eps(sizes) * sizes, ranges, jnp.where(sizes > 0, sizes, 1.0))


def _shares(points: int, count: int) -> np.ndarray:
    """Rows of positive numbers that sum to one, spread evenly."""
    index = np.arange(1, points + 1)[:, None]
    # Multiples of the powers of this root fill a cube evenly.
    root = np.max(np.roots([1, *[0] * (count - 2), -1, -1]).real)
    cube = np.hstack([index / (points + 1), (0.5 + index / root ** np.arange(1, count - 1)) % 1])
    left = np.cumprod((1 - cube) ** (1 / np.arange(count - 1, 0, -1)), axis=1)
    return -np.diff(left, prepend=1.0, append=0.0, axis=1)[::-1]


def _efficient(values: Array, solved: Array, margin: Array) -> Array:
    """A point is beaten by one that is no worse anywhere, and better by `margin` somewhere."""
    gain, margin = values[:, None] - values[None, :], margin[None, None, :]
    beaten = jnp.all(gain >= -(margin * 1e-3), axis=2) & jnp.any(gain > 30 * margin, axis=2)
    return solved & ~jnp.any(beaten & solved[None, :], axis=1)
