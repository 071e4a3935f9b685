"""From a user's functions and pytrees to a flat problem, and from its outcome back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.api import inputs
from jaxopt_lab.api.trainable import Combined, combine
from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Multipliers, Problem, Start
from jaxopt_lab.core.solution import Solution
from jaxopt_lab.linalg.vectors import all_finite
from jaxopt_lab.sensitivity import gates
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import Traced, trace
from jaxopt_lab.xla import loops


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shapes:
    """The layouts of the unknowns and of the two blocks of constraints, None where absent.

    Attributes:
        held: The leaves of `x0` that are not trainable.
    """

    x: Layout = field(metadata={"static": True})
    eq: Layout | None = field(default=None, metadata={"static": True})
    ineq: Layout | None = field(default=None, metadata={"static": True})
    held: tuple[Any, ...] = ()

    def point(self, flat: Array) -> Any:
        """The user's tree for a flat vector, or for a stack of them."""
        stack = flat.shape[:-1]
        held = [jnp.broadcast_to(v, stack + jnp.shape(v)) if stack else v for v in self.held]
        return combine(self.x.unflatten(flat), held)

    def multipliers(self, flat: Multipliers) -> Multipliers:
        rows = lambda layout, values: values if layout is None else layout.unflatten(values)
        bounds = (self.x.unflatten(side, keep_opaque=False) for side in (flat.lower, flat.upper))
        return Multipliers(rows(self.eq, flat.eq), rows(self.ineq, flat.ineq), *bounds)

    def solution(self, found: Outcome, aux: Any = None) -> Solution:
        history = found.history
        if history is not None:
            history = history._replace(x=self.x.unflatten(history.x, keep_opaque=False))
        culprits = found.culprits and replace(found.culprits, eq=self.eq, ineq=self.ineq)
        return Solution(
            x=self.point(found.x),
            fun=found.fun,
            aux=aux,
            status=found.status,
            multipliers=self.multipliers(found.multipliers),
            optimality=found.optimality,
            violation=found.violation,
            steps=found.steps,
            evaluations=found.evaluations,
            history=history,
            log=found.log,
            _culprits=culprits,
            _layout=self.x,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """A flat problem with its start, and what is needed to give the answer the user's shapes.

    Attributes:
        source: The function whose aux the solution carries, if any.
    """

    problem: Problem
    x0: Array
    shapes: Shapes
    source: Traced | None = None

    def start(self, warm_start: Solution | None, key: Array | None) -> Start:
        """The start, which no derivative passes through."""
        return lax.stop_gradient(self.live_start(warm_start, key))

    def live_start(self, warm_start: Solution | None, key: Array | None) -> Start:
        """The start, as a differentiable function of `x0` and `warm_start`."""
        start = Start(jnp.asarray(self.x0), None, key)
        if warm_start is not None:
            start = self._warm(start, warm_start)
        axes = loops.varying_axes((self.problem, self.x0))
        return start._replace(x=loops.vary(start.x, axes & self._axes(start)))

    def _axes(self, start: Start) -> frozenset[Any]:
        nodes = jax.tree.leaves(self.problem, is_leaf=lambda node: isinstance(node, Traced))
        each = (n.program.axes if isinstance(n, Traced) else loops.varying_axes(n) for n in nodes)
        return loops.varying_axes(start).union(*each)

    def _warm(self, cold: Start, previous: Solution) -> Start:
        def flat(layout: Layout | None, tree: Any) -> Array:
            layout = Layout.of(tree, self.problem.dtype) if layout is None else layout
            return jnp.asarray(layout.flatten(tree))

        shapes, old = self.shapes, previous.multipliers
        x = flat(shapes.x, previous.x)
        # An earlier solve has no multipliers for the leaves that it held.
        fill = lambda leaf, like: jnp.zeros_like(like) if leaf is None else leaf
        pairs = lambda side: map(fill, shapes.x.numbers(side), shapes.x.numbers(previous.x))
        lower, upper = (shapes.x.assemble(list(pairs(side))) for side in (old.lower, old.upper))
        old = old._replace(lower=lower, upper=upper)
        multipliers = Multipliers(*map(flat, (shapes.eq, shapes.ineq, shapes.x, shapes.x), old))
        # What a failed solve leaves behind must not spoil every later solve of a controller.
        usable = gates.has_answer(previous.status) & all_finite(x, *multipliers)
        multipliers = jax.tree.map(lambda v: jnp.where(usable, v, 0.0), multipliers)
        return Start(jnp.where(usable, x, cold.x), multipliers, cold.key)

    def check_warm_start(self, previous: Any) -> None:
        if not isinstance(previous, Solution):
            raise TypeError(
                f"warm_start must be the Solution of an earlier solve, not a "
                f"{type(previous).__name__}. Pass a plain starting point as x0."
            )
        old, shapes = previous.multipliers, self.shapes
        parts = [("x", shapes.x, previous.x), ("eq", shapes.eq, old.eq)]
        for name, layout, tree in [*parts, ("ineq", shapes.ineq, old.ineq)]:
            if layout is None:
                fits = Layout.of(tree).size == 0
            else:
                fits = jax.tree.structure(tree) == layout.treedef and all(
                    jnp.shape(leaf) == slot.shape
                    for leaf, slot in zip(layout.numbers(tree), layout.arrays, strict=True)
                )
            if not fits:
                raise ValueError(
                    f"warm_start is from a problem of another shape: its {name} does not match. "
                    "Pass warm_start.x as x0 instead, or use jax.vmap for a batch of warm starts."
                )

    def solution(self, found: Outcome) -> Solution:
        if self.source is None:
            return self.shapes.solution(found)
        aux = gates.gated_aux(self.source, found.x, gates.has_answer(found.status))
        return self.shapes.solution(found, aux)


def pose(
    fun: Callable[..., Any],
    result: inputs.Result,
    x0: Any,
    args: Any,
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    tol: Any = None,
    trainable: Any = None,
) -> Task:
    """Check and trace a problem whose objective is `fun`, read as `result` says."""
    layout, flat, held = inputs.read_unknowns(x0, "x0", trainable)
    args = inputs.read_args(args)
    bounds = inputs.read_bounds(lower, upper, layout)
    given = {result: fun} | {
        inputs.Result(name): side for name, side in [("eq", eq), ("ineq", ineq)] if side is not None
    }
    traced = _trace_all(given, layout, held, args, loops.varying_axes((flat, bounds)))
    objective = traced.pop(result.name)
    sides = [traced.get(name) for name in ("eq", "ineq")]
    n_eq, n_ineq = (0 if side is None else side.output.size for side in sides)
    problem = Problem(
        objective=objective,
        tol=inputs.read_tol(tol, layout.dtype),
        size=layout.size,
        eq=sides[0] if n_eq else None,
        ineq=sides[1] if n_ineq else None,
        n_eq=n_eq,
        n_ineq=n_ineq,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        layout=layout,
    )
    of_eq, of_ineq = (None if side is None else side.output for side in sides)
    shapes = Shapes(layout, of_eq, of_ineq, held)
    return Task(problem, flat, shapes, objective if result.has_aux else None)


def _trace_all(
    functions: dict[inputs.Result, Any],
    layout: Layout,
    held: tuple[Any, ...],
    args: tuple[Any, ...],
    axes: frozenset[Any],
) -> dict[str, Traced]:
    def one(result: inputs.Result, fun: Any) -> Traced:
        inputs.require_callable(fun, result.name)
        whole, given = (Combined(fun), (held, *args)) if held else (fun, args)
        try:
            return inputs.explain_untraceable(
                result.name, lambda: trace(whole, layout, given, result, axes)
            )
        except TypeError as error:
            inputs.explain_arguments(fun, result.name, args)
            if layout != layout.widened():
                error.add_note(
                    f"x0 mixes precisions, so {result.name} gets every leaf as {layout.dtype}. "
                    "Cast all of x0 to float32 if it needs that."
                )
            raise

    traced = {result.name: one(result, fun) for result, fun in functions.items()}
    # Under shard_map the answer varies wherever a function's value does, and so must x.
    wider = axes.union(*(function.program.axes for function in traced.values()))
    return traced if wider == axes else _trace_all(functions, layout, held, args, wider)
