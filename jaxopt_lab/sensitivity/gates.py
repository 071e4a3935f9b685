"""Keep the derivative of a failed solve zero, and its NaN out of every other derivative."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lab.core.status import Status
from jaxopt_lab.tracing import modes
from jaxopt_lab.tracing.program import Traced
from jaxopt_lab.xla import loops

_CHEAP_TO_COPY = 1024


def has_answer(status: Array) -> Array:
    """Whether the solve ended at, or on the way to, a point that has a derivative."""
    failed = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return ~(failed | (status == Status.NON_FINITE))


def zero_unless(is_open: Array, tangent: Array) -> Array:
    return jnp.where(is_open, tangent, jnp.zeros_like(tangent))


def nan_unless(is_valid: Array, tangent: Any) -> Any:
    """A linear function of a pytree of tangents, which marks both modes."""
    return jax.tree.map(lambda t: t * jnp.where(is_valid, 1.0, jnp.nan).astype(t.dtype), tangent)


def is_live(tangent: Any) -> bool:
    """Whether a tangent that a rule is given can be other than zero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


class Change:
    """A perturbation of a pytree's arrays, most of which are usually not perturbed at all.

    Unless `ok`, it is zero. Gating the inputs, and not only the results, keeps the NaN of a failed
    lane out of reverse mode.
    """

    def __init__(self, tree: Any, tangent: Any, ok: Array) -> None:
        self.ok = ok
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._tangents = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if is_live(t)}
        for i, leaf in enumerate(self._leaves):
            if not _can_gate(leaf, ok):
                continue
            if i in self._tangents:
                self._tangents[i] = zero_unless(ok, self._tangents[i])
            # For derivatives of this derivative. Under vmap it copies a shared array to each lane.
            if i in self._tangents or jnp.size(leaf) <= _CHEAP_TO_COPY:
                self._leaves[i] = jnp.where(ok, leaf, lax.stop_gradient(leaf))
        self.tree = jax.tree.unflatten(self._structure, self._leaves)

    def nan_unless(self, is_valid: Array) -> "Change":
        """Marking the results is not enough for reverse mode, if the rule holds exact zeros."""
        marked = copy.copy(self)
        mark = lambda t: nan_unless(is_valid, t) if _can_gate(t, is_valid) else t
        marked._tangents = jax.tree.map(mark, self._tangents)
        return marked

    def moves(self, part: Callable[[Any], Any]) -> bool:
        """Whether any array in `part(tree)` is perturbed."""
        flags = [i in self._tangents for i in range(len(self._leaves))]
        return any(jax.tree.leaves(part(jax.tree.unflatten(self._structure, flags))))

    def of(self, fun: Callable[[Any], Any]) -> Any:
        """The tangent of `fun(tree)`."""

        def of_live(live: dict[int, Array]) -> Any:
            leaves = (live.get(i, leaf) for i, leaf in enumerate(self._leaves))
            return fun(jax.tree.unflatten(self._structure, leaves))

        primals = {i: self._leaves[i] for i in self._tangents}
        return jax.jvp(of_live, (primals,), (self._tangents,))[1]


def _can_gate(leaf: Any, ok: Array) -> bool:
    # Under shard_map, a value that the devices share cannot take a gate that differs among them.
    is_inexact = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
    return is_inexact and loops.varying_axes(ok) <= loops.varying_axes(leaf)


def gated_aux(source: Traced, x: Array, ok: Array) -> Any:
    """`source.aux(x)`, differentiable in both modes, with zero derivative unless `ok`."""
    if source.aux_structure.num_leaves == 0:
        return source.aux(x)
    return source.aux_structure.unflatten(_aux_leaves(source, x, ok))


@jax.custom_jvp
def _aux_leaves(source: Traced, x: Array, ok: Array) -> list[Array]:
    # Under vmap a result must be batched if its tangent is, so each is made to depend on `ok`.
    tie = lambda leaf: jnp.where(ok, leaf, leaf) if _can_gate(leaf, ok) else leaf
    return [tie(leaf) for leaf in jax.tree.leaves(source.aux(x))]


def _aux_leaves_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    ok = primals[2]
    moves = Change(primals[:2], tangents[:2], ok).of(lambda live: _in_both_modes(*live))
    return _aux_leaves(*primals), [zero_unless(ok, t) if _can_gate(t, ok) else t for t in moves]


_aux_leaves.defjvp(_aux_leaves_jvp, symbolic_zeros=True)


def _in_both_modes(source: Traced, x: Array) -> list[Array]:
    program = source.program
    inputs = [jnp.asarray(v) for v in (program.conform(x), *source.operands)]
    shapes = jax.eval_shape(lambda: inputs)
    traced = jax.make_jaxpr(program.outputs)(*shapes)
    if not modes.may_limit_modes(traced.jaxpr):
        return program.outputs(*inputs)[1:]

    def leaf(place: int) -> Array:
        one: modes.Flat = lambda *values: jnp.asarray(program.outputs(*values)[place])
        if not jnp.issubdtype(traced.out_avals[place].dtype, jnp.inexact):
            return one(*lax.stop_gradient(inputs))
        return modes.with_both_modes(one, traced.jaxpr, shapes)(*inputs)

    return [leaf(place) for place in range(1, len(traced.out_avals))]
