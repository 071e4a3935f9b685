"""A function's values along a line or over a grid."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.api import inputs
from jaxopt_lab.core.solver import is_count
from jaxopt_lab.tracing.layout import Layout, as_arrays
from jaxopt_lab.xla import jaxprs, memory

# Enough points at once to fill a cluster or an accelerator.
_AT_ONCE = 4096


class Table(NamedTuple):
    """What `tabulate` returns. `x` and `values` have one leading axis for each end.

    Attributes:
        shares: For each end, how far towards it each node lies: 0 at the start, 1 at the end.
    """

    x: Any
    values: Any
    shares: tuple[Array, ...]


def tabulate(
    fun: Callable[..., Any], start: Any, *ends: Any, points: Any = 21, args: Any = ()
) -> Table:
    """Evaluate `fun(x, *args)` on the line from `start` to one end, or the grid that several span.

    A table shows whether a simulation is smooth or noisy before a solver is chosen for it. The
    runs of a `jl.external` go in parallel, and into its journal.

    Examples:
        >>> import jaxopt_lab as jl
        >>> print(jl.tabulate(lambda x: x @ x, [0, 0], [2, 0], [0, 1], points=(3, 2)).values)
        [[0. 1.]
         [1. 2.]
         [4. 5.]]

    Args:
        fun: A function that returns an array or any pytree.
        start: A corner of the table: a number, an array or a pytree.
        *ends: The corners next to it, each shaped like `start`.
        points: The number of evenly spaced nodes, or an array of shares such as
            `np.geomspace(1e-6, 1, 7)`. A tuple gives one of those for each end.
        args: Further arguments of `fun`.
    """
    inputs.require_callable(fun, "fun")
    layout, origin = inputs.read_start(start, "start")
    if not ends:
        raise TypeError("tabulate needs an end after start: one for a line, two for a grid.")
    each = points if isinstance(points, tuple) else (points,) * len(ends)
    if len(each) != len(ends):
        raise ValueError(f"points has {len(each)} entries for {len(ends)} ends. Give one for each.")
    arguments = inputs.read_args(args)
    at = lambda x: as_arrays(fun(layout.unflatten(x), *arguments))
    one = inputs.explain_untraceable("fun", lambda: jax.make_jaxpr(at)(origin))
    count = math.prod(_count(given) for given in each)
    # Each end's part of each node exists in a few forms at once.
    node = 3 * len(ends) * (layout.size + len(ends)) * layout.dtype.itemsize
    needed = count * (node + sum(v.size * v.dtype.itemsize for v in one.out_avals))
    memory.require_memory(
        needed, f"A table of {count:,} points", "Lower points, or use fewer ends."
    )

    shares = tuple(_read_shares(given, layout.dtype) for given in each)
    nodes = _nodes(jnp.stack([origin, *(_read_end(end, layout) for end in ends)]), shares)
    fitting = memory.lanes_that_fit(jaxprs.dependent_bytes(one.jaxpr.eqns, one.jaxpr.invars))
    values = lax.map(at, nodes.reshape(-1, layout.size), batch_size=min(_AT_ONCE, fitting))
    values = jax.tree.map(lambda leaf: leaf.reshape(nodes.shape[:-1] + leaf.shape[1:]), values)
    return Table(layout.unflatten(nodes, keep_opaque=False), values, shares)


def _nodes(corners: Array, shares: tuple[Array, ...]) -> Array:
    grid = jnp.stack(jnp.meshgrid(*shares, indexing="ij"), axis=-1)[..., None]
    nodes = corners[0] + jnp.sum(grid * (corners[1:] - corners[0]), axis=-2)
    # Rounding must not carry a node past its end, which may be a bound.
    is_end = jnp.all(grid[..., None, :, 0] == jnp.eye(len(shares)), axis=-1)[..., None]
    return jnp.where(jnp.any(is_end, axis=-2), jnp.sum(is_end * corners[1:], axis=-2), nodes)


def _count(given: Any) -> int:
    if is_count(given, 2):
        return int(given)
    if np.ndim(given) != 1 or np.size(given) == 0:
        raise ValueError(
            f"points must be a whole number, two or more, or an array of shares, not {given!r:.80}."
        )
    return np.size(given)


def _read_shares(given: Any, dtype: Any) -> Array:
    return jnp.asarray(np.linspace(0, 1, given) if is_count(given, 2) else given, dtype)


def _read_end(end: Any, layout: Layout) -> Array:
    end = as_arrays(end)
    own = Layout.of(end)
    shapes = [[slot.shape for slot in each.arrays] for each in (own, layout)]
    if own.treedef != layout.treedef or shapes[0] != shapes[1]:
        raise ValueError(
            f"Each end must be shaped like start, but one is {end!r:.80}. Give the number of nodes "
            "as points=..."
        )
    return layout.flatten(end)
