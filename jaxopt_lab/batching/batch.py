"""`jax.vmap`'s results, computed in the way that suits solves of uneven length."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxopt_lab.batching import lanes
from jaxopt_lab.core.solver import is_count
from jaxopt_lab.tracing import cache
from jaxopt_lab.tracing.layout import is_array, is_traced
from jaxopt_lab.tracing.program import Program, program_of
from jaxopt_lab.xla import fast_compile, jaxprs, memory, platforms

# Several blocks for each thread even out the load and move the progress bar.
_BLOCKS_PER_THREAD, _LEAST_BLOCK = 8, 8


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    devices: Mesh | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(fn))`, in bounded memory and on all cores and devices.

    On a CPU this runs all of `fn` lane after lane in a compiled loop, on every core unless it is
    called under `jit` or `grad`. On an accelerator it vectorises a chunk at a time. The result
    differentiates. Each call traces `fn` again, and compiles only if the computation has changed.

    Examples:
        >>> import jax.numpy as jnp, jaxopt_lab as jl
        >>> nearest = lambda p: jl.minimize(lambda x: (x - p) ** 2, 0.0).x
        >>> print(jl.batch(nearest)(jnp.array([1.0, 2.0, 3.0])).round())
        [1. 2. 3.]

    Args:
        fn: The function of one lane.
        in_axes: As for `jax.vmap`: the mapped axis of each argument, or None for a shared one.
        out_axes: As for `jax.vmap`, where to put the mapped axis in each result.
        chunk_size: How many lanes to vectorise at a time, which bounds the memory. The default
            is 1 on a CPU, and elsewhere as many as fit.
        devices: The devices, or a mesh, to share the lanes among. The default is all of them, on
            all hosts under `jax.distributed`.
        progress: Whether to show a progress bar, which is possible outside `jit` only. By
            default one appears in a terminal after five seconds.
    """
    if not callable(fn):
        raise TypeError(f"fn must be the function of one lane, not {fn!r:.80}.")
    if chunk_size is not None and not is_count(chunk_size):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        axes = _read_axes(in_axes, args, kwargs)
        size = _batch_size(leaves, axes)
        # Equal shares for the devices need a known number of lanes.
        device = platforms.device_of(leaves)
        mesh = None if jax.export.is_symbolic_dim(size) else _mesh(devices, device.platform)
        device = device if mesh is None else mesh.devices.flat[0]
        on_cpu = device.platform == "cpu" and not platforms.is_emulated()
        work = _Work(fn, structure, leaves, axes, chunk_size or 1, mesh)
        if chunk_size is None and not on_cpu:
            work = dataclasses.replace(work, chunk_size=work.lanes_that_fit())
        results = _run(work, size, lanes.cores() if on_cpu and mesh is None else 1, progress)
        return results if out_axes == 0 else _place_axes(results, out_axes)

    return batched


@dataclass(frozen=True)
class _Work:
    """One call of a batch, with the leaves of its arguments and the axis that is mapped of each."""

    fn: Callable[..., Any]
    structure: Any
    leaves: list[Any]
    axes: tuple[int | None, ...]
    chunk_size: int
    mesh: Mesh | None

    def traced(self, run: Callable[[Array, lanes.Lanes, list[Array]], Any]) -> "_Traced":
        """Trace `run(start, lanes, stacked)` anew, since what `fn` reads may have changed."""

        def whole(start: Array, given: list[Any]) -> Any:
            pairs = zip(given, self.axes, strict=True)
            stacked = [jnp.moveaxis(v, axis, 0) for v, axis in pairs if axis is not None]
            local = lanes.in_chunks(functools.partial(self._lane, given), self.chunk_size)
            spread = local if self.mesh is None else lanes.over_devices(local, self.mesh)
            return run(start, spread, stacked)

        closed, shapes = jax.make_jaxpr(whole, return_shape=True)(np.int32(0), self._operands)
        operands = [*closed.consts, *jax.tree.leaves(self._operands)]
        return _Traced(program_of(closed.jaxpr), operands, shapes)

    def lanes_that_fit(self) -> int:
        """How many can be vectorised in the device's memory."""
        pairs = zip(self.leaves, self.axes, strict=True)
        own = [_lane_of(v, axis) for v, axis in pairs if axis is not None]
        jaxpr = jax.make_jaxpr(self._lane)(self._operands, own).jaxpr
        return memory.lanes_that_fit(jaxprs.dependent_bytes(jaxpr.eqns, jaxpr.invars[-len(own) :]))

    @property
    def _operands(self) -> list[Any]:
        return [v if is_array(v) or isinstance(v, float) else None for v in self.leaves]

    def _lane(self, given: list[Any], own: list[Array]) -> Any:
        mapped = iter(own)
        args, kwargs = self.structure.unflatten(
            next(mapped) if axis is not None else leaf if value is None else value
            for value, axis, leaf in zip(given, self.axes, self.leaves, strict=True)
        )
        return self.fn(*args, **kwargs)


def _lane_of(stack: Any, axis: int) -> jax.ShapeDtypeStruct:
    shape = [size for k, size in enumerate(stack.shape) if k != axis % stack.ndim]
    return jax.ShapeDtypeStruct(shape, jax.typeof(stack).dtype)


class _Traced(NamedTuple):
    program: Program
    operands: list[Any]
    shapes: Any


_outputs = cache.Cached(Program.as_written, static=1)


def _run(work: _Work, size: int, cores: int, progress: bool | None) -> Any:
    if bool(jax.export.is_symbolic_dim(size)):
        return _whole(work, size)
    if is_traced(work.leaves) or fast_compile.is_staging():
        if progress:
            raise ValueError("progress=True works outside jit, grad and vmap only. Leave it out.")
        return _whole(work, size)
    length = max(-(-size // (cores * _BLOCKS_PER_THREAD)), _LEAST_BLOCK, work.chunk_size)
    length = lanes.equal_part(size, length)
    if size <= length or (work.mesh is not None and not progress) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return _whole(work, size)

    def block(start: Array, run: lanes.Lanes, stacked: list[Array]) -> Any:
        return run([lax.dynamic_slice_in_dim(v, start, length) for v in stacked])

    program, operands, shapes = work.traced(block)
    if is_traced(operands):
        return _whole(work, size)
    lanes.require_room(size, jax.tree.leaves(shapes))
    operands = jax.device_put(operands)
    compiled = _outputs.lower(program, np.int32(0), *operands).compile()
    leaves = _in_threads(compiled, operands, size, length, cores, progress)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _whole(work: _Work, size: Any) -> Any:
    program, operands, shapes = work.traced(lambda _, run, v: run(v))
    lanes.require_room(size, jax.tree.leaves(shapes))
    return jax.tree.unflatten(jax.tree.structure(shapes), _outputs(program, np.int32(0), *operands))


def _in_threads(
    block: Any, operands: list[Any], size: int, length: int, threads: int, progress: bool | None
) -> Any:
    # JAX's settings belong to the thread that made them.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def finish(start: int) -> Any:
        with jax.enable_x64(x64):
            # The last block starts early enough to be full. XLA would clamp each shard apart.
            return jax.block_until_ready(block(np.int32(min(start, size - length)), *operands))

    pool = ThreadPoolExecutor(threads)
    try:
        blocks = pool.map(finish, range(0, size, length))
        if progress is not False:
            blocks = _with_bar(blocks, size, length, is_forced=bool(progress))
        return _joined(size, list(blocks))
    finally:
        pool.shutdown(cancel_futures=True)


def _with_bar(blocks: Iterator[Any], size: int, length: int, is_forced: bool) -> Iterator[Any]:
    from tqdm import tqdm

    hidden, delay = (False, 0) if is_forced else (None, 5)
    with tqdm(total=size, unit=" lanes", disable=hidden, delay=delay) as bar:
        for block in blocks:
            bar.update(min(length, size - bar.n))
            yield block


@jax.jit(static_argnums=0)
def _joined(size: int, blocks: list[Any]) -> Any:
    def join(*parts: Array) -> Array:
        repeated = len(parts) * len(parts[0]) - size
        return jnp.concatenate([*parts[:-1], parts[-1][repeated:]])

    return jax.tree.map(join, *blocks)


def _mesh(devices: Mesh | Sequence[Any] | None, platform: str) -> Mesh | None:
    """The mesh to shard over; None for one device, or if the caller is sharding already."""
    if devices is not None:
        return lanes.as_mesh(devices)
    if jax.device_count(platform) == 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    return lanes.as_mesh(jax.devices(platform))


def _per_leaf(axes: Any, tree: Any, name: str) -> list[Any]:
    is_axis = lambda node: node is None
    try:
        prefix, structure = jax.tree.flatten(axes, is_leaf=is_axis)
        parts = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"{name}={axes!r} does not match the values. Give one axis for all, or one for each."
        ) from error
    return [axis for axis, part in zip(prefix, parts, strict=True) for _ in jax.tree.leaves(part)]


def _read_axes(in_axes: Any, args: Any, kwargs: Any) -> tuple[int | None, ...]:
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    return (*_per_leaf(in_axes, args, "in_axes"), *_per_leaf(0, kwargs, "in_axes"))


def _batch_size(leaves: list[Any], axes: tuple[int | None, ...]) -> int:
    sizes = set()
    for leaf, axis in zip(leaves, axes, strict=True):
        if axis is not None and not (is_array(leaf) and -leaf.ndim <= axis < leaf.ndim):
            raise ValueError(
                f"in_axes maps axis {axis} of {leaf!r:.60}, which has no such axis. Stack the "
                "lanes into one array, or give None in in_axes for an argument that they share."
            )
        sizes |= set() if axis is None else {leaf.shape[axis]}
    if len(sizes) != 1:
        raise ValueError(
            f"The axes that in_axes maps must have one size, not {sorted(sizes)}. Give None in "
            "in_axes for the arguments that the lanes share, and for no others."
        )
    return sizes.pop()


def _place_axes(results: Any, out_axes: Any) -> Any:
    leaves, structure = jax.tree.flatten(results)
    pairs = zip(leaves, _per_leaf(out_axes, results, "out_axes"), strict=True)
    moved = [v[0] if axis is None else jnp.moveaxis(v, 0, axis) for v, axis in pairs]
    return jax.tree.unflatten(structure, moved)
