"""From the `prox` argument to a problem with a non-smooth term."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.api import inputs
from jaxopt_lab.api.task import Task
from jaxopt_lab.api.trainable import one_level
from jaxopt_lab.prox import Term, Whole
from jaxopt_lab.sensitivity.implicit import Implicit
from jaxopt_lab.solvers.proximal.composite import Composite
from jaxopt_lab.solvers.proximal.gradient import ProximalGradient
from jaxopt_lab.tracing.layout import Layout, is_numeric, is_traced
from jaxopt_lab.tracing.program import trace
from jaxopt_lab.xla import loops


def with_term(task: Task, prox: Any, solver: Any, derivative: Any) -> Task:
    """The task with the terms of `prox` added to its objective."""
    problem, layout = task.problem, task.shapes.x
    if problem.n_rows:
        raise ValueError(
            "prox cannot be combined with eq or ineq. State the set as a term such as "
            "jl.prox.Projection, or the term by constraints."
        )
    if not isinstance(solver, ProximalGradient | None):
        raise ValueError(f"prox needs jl.ProximalGradient(), not solver={solver!r}. Leave it out.")
    if isinstance(derivative, Implicit) and derivative.split()[1] is not None:
        raise ValueError("prox cannot be combined with smoothing. Leave derivative out.")
    places = layout.assemble(range(len(layout.arrays)), keep_opaque=False)
    has_entries = lambda part: any(layout.arrays[place].size for place in jax.tree.leaves(part))
    parts = [(term, part) for term, part in _assign(prox, places, "prox") if has_entries(part)]
    for term, part in parts:
        _check_parameters(term)
        if problem.has_bounds and term.axes and _is_bounded(task, part):
            raise ValueError(
                f"prox={type(term).__name__} cannot be combined with lower or upper on the same "
                "part of x0; L1 and ElasticNet can. Use jl.prox.Custom with the map of both."
            )
    terms, axes = [term for term, _ in parts], loops.varying_axes((problem, task.x0))
    maps = _Maps(layout.widened(), [part for _, part in parts])

    def traced(fun: Any, copies: int) -> Any:
        flat = Layout.of(jax.ShapeDtypeStruct((copies * layout.size,), layout.dtype), layout.dtype)
        work = lambda: trace(fun, flat, (terms,), inputs.Result("prox"), axes)
        return inputs.explain_untraceable("prox", work)

    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    composite = Composite(
        **fields,
        term=traced(maps.value, 1),
        prox=traced(maps.prox, 2),
        pool=traced(maps.pool, 1),
        kinks=traced(maps.kinks, 1),
    )
    return dataclasses.replace(task, problem=composite)


def _assign(prox: Any, places: Any, path: str) -> list[tuple[Term, Any]]:
    """Each term with its part of the tree of leaf numbers. Our own terms get single leaves."""
    if prox is None or not jax.tree.leaves(places):
        return []
    if isinstance(prox, Whole):
        return [(prox, places)]
    if isinstance(prox, Term):
        return [(prox, place) for place in jax.tree.leaves(places)]
    given, wanted = one_level(prox)[0], one_level(places)[0] or {}
    if given is None:
        raise TypeError(
            f"{path} must be a term such as jl.prox.L1(0.1), not {prox!r:.80}. Wrap a function "
            "with jl.prox.Projection or jl.prox.Custom."
        )
    if list(given) != list(wanted):
        raise ValueError(
            f"{path} does not match x0: it has the entries {list(given)} where x0 has "
            f"{list(wanted)}. Give one term for all, or a term (or None) for every entry."
        )
    return [pair for key in given for pair in _assign(given[key], wanted[key], path + key)]


def _check_parameters(term: Any) -> None:
    for field in dataclasses.fields(term):
        value = getattr(term, field.name)
        if isinstance(term, Whole):
            valid, wanted = callable(value), "a function"
        else:
            valid = all(map(is_numeric, jax.tree.leaves(value))) and value is not None
            valid = valid and (is_traced(value) or bool(np.all(np.asarray(value) >= 0)))
            wanted = "numbers that are not negative"
        if not valid:
            name = type(term).__name__
            raise ValueError(f"prox={name}: {field.name} must be {wanted}, not {value!r:.80}.")


def _is_bounded(task: Task, part: Any) -> bool:
    """Whether a bound may be finite on these leaves."""
    for bound in (task.problem.lower_bound, task.problem.upper_bound):
        if is_traced(bound):
            return True
        if bound is not None:
            pieces = np.split(bound, np.cumsum([slot.size for slot in task.shapes.x.arrays]))
            if any(np.isfinite(pieces[place]).any() for place in jax.tree.leaves(part)):
                return True
    return False


@dataclasses.dataclass(frozen=True)
class _Maps:
    """The terms as functions of flat vectors. `parts` says which leaves each term takes."""

    layout: Layout
    parts: list[Any]

    def value(self, x: Array, terms: list[Term]) -> Array:
        leaves, total = self._leaves(x), jnp.zeros((), x.dtype)
        for term, part in zip(terms, self.parts, strict=True):
            own = jax.tree.map(leaves.__getitem__, part)
            found = inputs.Result("prox's value", scalar=True)(term.fitted(own).value(own))[0]
            total += jnp.asarray(found, x.dtype).reshape(())
        return total

    def prox(self, joined: Array, terms: list[Term]) -> Array:
        leaves, steps = map(self._leaves, jnp.split(joined, 2))
        for term, part in zip(terms, self.parts, strict=True):
            own, places = jax.tree.map(leaves.__getitem__, part), jax.tree.leaves(part)
            # Coupled entries have one step, so the first stands for all.
            step = next(steps[place] for place in places if steps[place].size).real
            is_whole = isinstance(term, Whole)
            step = step.ravel()[0] if is_whole else step[(..., *[slice(1)] * term.axes)]
            found = term.fitted(own).prox(own, step)
            if jax.tree.map(jnp.shape, found) != jax.tree.map(jnp.shape, own):
                raise ValueError(
                    f"prox={type(term).__name__} must return what it is given, with the shapes "
                    f"{jax.tree.map(jnp.shape, own)}, not {jax.tree.map(jnp.shape, found)}."
                )
            for place, leaf in zip(places, jax.tree.leaves(found), strict=True):
                leaves[place] = leaf
        return self.layout.flatten(self.layout.assemble(leaves))

    def pool(self, values: Array, terms: list[Term]) -> Array:
        slots = self.layout.arrays
        pieces = jnp.split(values, np.cumsum([slot.size for slot in slots])[:-1])
        for term, part in zip(terms, self.parts, strict=True):
            if isinstance(term, Whole):
                places = jax.tree.leaves(part)
                most = jnp.max(jnp.concatenate([pieces[place] for place in places]))
                for place in places:
                    pieces[place] = jnp.full_like(pieces[place], most)
            elif term.axes:
                own = pieces[part].reshape(slots[part].shape)
                most = jnp.max(own, axis=tuple(range(-term.axes, 0)), keepdims=True)
                pieces[part] = jnp.broadcast_to(most, own.shape).ravel()
        return jnp.concatenate(pieces)

    def kinks(self, x: Array, terms: list[Term]) -> Array:
        leaves = [jnp.zeros_like(leaf) for leaf in self._leaves(x)]
        for term, part in zip(terms, self.parts, strict=True):
            if not term.axes:
                leaves[part] += term.fitted(leaves[part]).kink()
        return self.layout.flatten(self.layout.assemble(leaves))

    def _leaves(self, flat: Array) -> list[Array]:
        return self.layout.numbers(self.layout.unflatten(flat))
