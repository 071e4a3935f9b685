"""Traceable ways to run a function over the leading axis: in chunks, and on devices."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxopt_lab.xla.memory import require_memory

# Maps the leaves of one lane, or of a stack of lanes, to a pytree of arrays.
Lanes = Callable[[list[Array]], Any]


def in_chunks(lane: Lanes, chunk_size: int) -> Lanes:
    """Vectorise up to `chunk_size` lanes at a time. With one, no lane ever waits for another."""

    def run(stacked: list[Array]) -> Any:
        size = stacked[0].shape[0]
        if chunk_size == 1 and size != 0:
            return lax.map(lane, stacked)
        if jax.export.is_symbolic_dim(size) or chunk_size >= size:
            return jax.vmap(lane)(stacked)
        length = equal_part(size, chunk_size)
        chunks = [v.reshape(-1, length, *v.shape[1:]) for v in _padded(stacked, length)]
        results = lax.map(jax.vmap(lane), chunks)
        return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], results)

    return run


def equal_part(size: int, most: int) -> int:
    """The length of the fewest equal parts, of at most `most`, that cover `size`."""
    return max(1, math.ceil(size / max(1, math.ceil(size / most))))


def over_devices(lanes: Lanes, mesh: Mesh) -> Lanes:
    """Give each device of the mesh an equal share of the lanes."""
    spec = PartitionSpec(mesh.axis_names)
    # The lanes exchange nothing, so there is nothing for check_vma to check.
    sharded = jax.shard_map(lanes, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

    def run(stacked: list[Array]) -> Any:
        size = len(stacked[0])
        return jax.tree.map(lambda v: v[:size], sharded(_padded(stacked, mesh.size)))

    return run


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_room(size: int, stacks: Sequence[Any]) -> None:
    """Refuse `size` lanes whose results, shaped like the rows of `stacks`, would not fit."""
    needed = size * sum(math.prod(v.shape[1:]) * v.dtype.itemsize for v in stacks)
    if not jax.export.is_symbolic_dim(needed):
        mend = "Return less from each lane, such as no history, or pass fewer lanes at a time."
        require_memory(needed / jax.process_count(), f"The results of {size:,} lanes", mend)


def as_mesh(devices: Mesh | Sequence[Any]) -> Mesh:
    return devices if isinstance(devices, Mesh) else Mesh(np.array(devices), ("lanes",))


def _padded(stacked: list[Array], multiple: int) -> list[Array]:
    """Fill up with copies of the last lane, which is known to be valid input."""
    extra = -len(stacked[0]) % multiple
    return [jnp.concatenate([v, v[-1:].repeat(extra, axis=0)]) if extra else v for v in stacked]
