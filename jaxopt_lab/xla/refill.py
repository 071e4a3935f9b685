"""Vectorised solves in which a lane that has ended gives its place to one that waits."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.xla import jaxprs, loops
from jaxopt_lab.xla.staging import Call

#: How many lanes step together: enough to fill an accelerator, so that more would only wait.
WIDTH = 4096


def vectorised(call: Call, operands: Sequence[Array], width: int = WIDTH) -> list[Array]:
    """The call's results, with its main loop run on `width` lanes at a time."""
    sizes, body = call.sizes(operands), call.jaxpr.eqns
    whiles = [equation for equation in body if equation.primitive.name == "while"]
    is_long = sizes and not jax.export.is_symbolic_dim(sizes[-1]) and sizes[-1] > 2 * width
    if is_long and whiles and not loops.tracks_axes():
        main = max(whiles, key=lambda equation: jaxprs.traffic([equation]))
        loop = jax.custom_batching.custom_vmap(lambda *v: main.primitive.bind(*v, **main.params))
        loop.def_vmap(functools.partial(_from_queue, main.params, width))
        refilled = jaxprs.call(loop, main.invars, main.outvars)
        body = [refilled if equation is main else equation for equation in body]
    return Call(call.jaxpr.replace(eqns=body), call.mapped).vectorised()(*operands)


def _from_queue(
    params: dict[str, Any], width: int, size: int, mapped: list[bool], *operands: Array
) -> tuple[list[Array], list[bool]]:
    """A batch of `while` loops, each turn of which advances the first lanes that have not ended."""
    first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    run = lambda name, *v: jax.core.eval_jaxpr(params[name].jaxpr, params[name].consts, *v)
    axes = [0 if is_mapped else None for is_mapped in mapped[:fixed]]
    going = lambda held, state: run("cond_jaxpr", *held[:first], *state)[0]

    def step(held: list[Array], state: list[Array]) -> tuple[list[Array], Array]:
        state = run("body_jaxpr", *held[first:], *state)
        return state, going(held, state)

    def turn(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        # Spare places repeat a live lane, and what they compute is dropped.
        (places,) = jnp.nonzero(carry[1], size=min(width, size), fill_value=size)
        read = jnp.where(places < size, places, places[0])
        own = [v if axis is None else v[read] for v, axis in zip(held, axes, strict=True)]
        new = jax.vmap(step, (axes, 0), axis_size=len(read))(own, [v[read] for v in carry[0]])
        return jax.tree.map(lambda old, v: old.at[places].set(v, mode="drop"), carry, new)

    held, pairs = list(operands[:fixed]), zip(operands[fixed:], mapped[fixed:], strict=True)
    state = [v if is_mapped else jnp.broadcast_to(v, (size, *v.shape)) for v, is_mapped in pairs]
    live = jax.vmap(going, (axes, 0))(held, state)
    state, _ = loops.while_loop(lambda carry: carry[1].any(), turn, (state, live))
    return state, [True] * len(state)
