"""Vectorised solves in which lanes that have ended give their places to those that wait."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.xla import jaxprs, loops, memory

# With this many bytes in the mean array of a turn, an accelerator is busy and more lanes would only
# wait for the slowest.
_BUSY_BYTES = 2**22
# Moving the state costs about as much as a turn, so places are refilled when this fraction is idle.
_IDLE = 0.25


def refilled(jaxpr: Any, *_: Any) -> Any:
    """`jaxpr`, whose main loop takes a limited number of lanes at a time under `vmap`."""
    main = _main_loop(jaxpr)
    if main is None or loops.tracks_axes():
        return jaxpr
    if main.primitive.name == "jit" or _repeats_a_loop(main):
        new = jaxprs.map_inner(main, refilled)
    else:
        loop = jax.custom_batching.custom_vmap(functools.partial(jaxprs.bind, main))
        loop.def_vmap(functools.partial(_batched, main))
        new = jaxprs.call(loop, main.invars, main.outvars)
    return jaxpr.replace(eqns=[new if equation is main else equation for equation in jaxpr.eqns])


def _main_loop(jaxpr: Any) -> Any:
    """The loop, or the call around it, that carries the most values and moves the most data."""
    candidates = [e for e in jaxpr.eqns if e.primitive.name in ("while", "jit")]
    weight = lambda equation: len(equation.outvars) * jaxprs.traffic([equation])
    return max(candidates, key=weight, default=None)


def _repeats_a_loop(loop: Any) -> bool:
    """Whether its body holds a loop over most of the same state, as rounds of steps do."""
    inner = (e for e in loop.params["body_jaxpr"].eqns if e.primitive.name == "while")
    return any(2 * len(equation.outvars) > len(loop.outvars) for equation in inner)


def width_for(sizes: Sequence[int]) -> int:
    """How many lanes step together, if a lane's arrays in one turn have these sizes in bytes."""
    return max(
        1, min(int(_BUSY_BYTES / max(float(np.mean(sizes)), 1.0)), memory.lanes_that_fit(sizes))
    )


def _batched(
    loop: Any, size: Any, mapped: list[bool], *operands: Array
) -> tuple[list[Array], list[bool]]:
    axes = [0 if is_mapped else None for is_mapped in mapped]
    inputs = [v for v, is_mapped in zip(loop.invars, mapped, strict=True) if is_mapped]
    width = width_for(jaxprs.dependent_bytes([loop], inputs))
    if jax.export.is_symbolic_dim(size) or size <= 2 * width:
        results = jax.vmap(functools.partial(jaxprs.bind, loop), axes)(*operands)
    else:
        results = _from_queue(loop.params, width, size, axes, operands)
    return results, [True] * len(results)


def _from_queue(
    params: dict[str, Any], width: int, size: int, axes: list[Any], operands: Sequence[Array]
) -> list[Array]:
    """A batch of `while` loops, of which the first `width` that have not ended take their turns."""
    of_test, of_body, start = jaxprs.while_operands(params, operands)
    *fixed_axes, start_axes = jaxprs.while_operands(params, axes)
    test, body = (jaxprs.closed_function(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    going = jax.vmap(lambda fixed, state: test(*fixed[0], *state)[0], (fixed_axes, 0))
    step = jax.vmap(lambda fixed, state: body(*fixed[1], *state), (fixed_axes, 0))

    def fill(queue: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # Where too few lanes are left, ended ones take the spare places, and stay as they are.
        places = jnp.argsort(~queue[0], stable=True)[:width]
        pick = lambda v, axis=0: v if axis is None else v.at[places].get(mode="promise_in_bounds")
        pairs = zip((of_test, of_body), fixed_axes, strict=True)
        fixed = [list(map(pick, *pair)) for pair in pairs]
        least = jnp.where(jnp.sum(queue[0]) > width, int((1 - _IDLE) * width), 0)

        def turn(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            state = jax.vmap(loops.select)(carry[0], step(fixed, carry[1]), carry[1])
            return going(fixed, state), state

        is_busy = lambda carry: jnp.sum(carry[0]) > least
        done = loops.while_loop(is_busy, turn, jax.tree.map(pick, queue))
        put = lambda old, v: old.at[places].set(v, mode="promise_in_bounds", unique_indices=True)
        return jax.tree.map(put, queue, done)

    pairs = zip(start, start_axes, strict=True)
    state = [v if axis == 0 else jnp.broadcast_to(v, (size, *v.shape)) for v, axis in pairs]
    first = going([of_test, of_body], state), state
    return loops.while_loop(lambda queue: queue[0].any(), fill, first)[1]
