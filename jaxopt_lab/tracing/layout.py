"""The map between a user's pytree and the flat real vector that solvers see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.xla import loops


class Opaque:
    """A value that is not a number. It is equal by value if it is hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._key == other._key


#: Stands for a leaf that is not an unknown but travels beside them, and so may be traced.
HELD = Opaque(Ellipsis)


class Slot(NamedTuple):
    """The place of one array in the flat vector. A complex entry takes two places."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else 1)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_numeric(leaf: Any) -> bool:
    if is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct):
        return bool(jax.dtypes.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def is_vector(node: Any) -> bool:
    """Whether this is a flat list of plain numbers, or a foreign array such as a pandas column."""
    if type(node) not in (list, tuple):
        return hasattr(node, "__array__") and not is_array(node) and _is_leaf(node)
    return len(node) > 0 and all(np.isscalar(v) and is_numeric(v) for v in node)


def as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda v: np.asarray(v) if is_vector(v) else v, tree, is_leaf=is_vector)


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


@dataclass(frozen=True)
class Layout:
    """The structure of a pytree. It is hashable, so it can be a static argument."""

    treedef: Any
    slots: tuple[Slot | Opaque, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: Any, dtype: Any = None) -> "Layout":
        """Describe `tree`. Integers become floats; `dtype` overrides the precision of leaves."""
        leaves, treedef = jax.tree.flatten(tree)
        numeric = [leaf for leaf in leaves if is_numeric(leaf)]
        with jax.numpy_dtype_promotion("standard"):  # Leaves of mixed types are cast one by one.
            widest = np.dtype(jnp.finfo(jnp.result_type(float, *numeric)).dtype)
        real = widest if dtype is None else np.dtype(dtype)

        def slot(leaf: Any) -> Slot | Opaque:
            if not is_numeric(leaf):
                return leaf if isinstance(leaf, Opaque) else Opaque(leaf)
            own = jnp.result_type(leaf)
            keeps = dtype is None and is_array(leaf) and jnp.issubdtype(own, jnp.inexact)
            shared = np.result_type(real, np.complex64) if own.kind == "c" else real
            return Slot(tuple(np.shape(leaf)), np.dtype(own if keeps else shared))

        return cls(treedef, tuple(map(slot, leaves)), real)

    @property
    def arrays(self) -> list[Slot]:
        return [slot for slot in self.slots if isinstance(slot, Slot)]

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.arrays)

    def with_held(self) -> "Layout":
        """The layout for which held leaves count among the `numbers`."""
        slots = (Slot((0,), self.dtype) if slot == HELD else slot for slot in self.slots)
        return Layout(self.treedef, tuple(slots), self.dtype)

    def widened(self) -> "Layout":
        """The layout whose leaves all have the precision of the flat vector."""
        dtype = lambda slot: (
            np.result_type(self.dtype, np.complex64) if slot.is_complex else self.dtype
        )
        slots = (Slot(v.shape, dtype(v)) if isinstance(v, Slot) else v for v in self.slots)
        return Layout(self.treedef, tuple(slots), self.dtype)

    def numbers(self, tree: Any) -> list[Any]:
        """The numeric leaves of a tree of this structure."""
        leaves = self.treedef.flatten_up_to(tree)
        return [v for v, slot in zip(leaves, self.slots, strict=True) if isinstance(slot, Slot)]

    def assemble(self, numbers: Sequence[Any], *, keep_opaque: bool = True) -> Any:
        """The inverse of `numbers`. Without `keep_opaque`, other leaves become None."""
        remaining = iter(numbers)
        return self.treedef.unflatten(
            next(remaining) if isinstance(slot, Slot) else slot.value if keep_opaque else None
            for slot in self.slots
        )

    def flatten(self, tree: Any) -> Any:
        """One real vector. It stays in NumPy if it can, which spares small compilations."""
        numbers = self.numbers(tree)
        xp: Any = jnp if any(isinstance(v, jax.Array) for v in numbers) else np
        pieces = []
        for value, slot in zip(numbers, self.arrays, strict=True):
            parts = (xp.real(value), xp.imag(value)) if slot.is_complex else (value,)
            pieces += [xp.asarray(part, self.dtype).reshape(-1) for part in parts]
        if len(pieces) == 1:
            return pieces[0]
        pieces = loops.vary(pieces, loops.varying_axes(pieces))
        return xp.concatenate(pieces) if pieces else np.zeros(0, self.dtype)

    def unflatten(self, flat: Array, *, keep_opaque: bool = True) -> Any:
        """The pytree for a flat vector, or for a stack of them along the leading axes."""
        numbers, start = [], 0
        for slot in self.arrays:
            piece = flat if slot.size == flat.shape[-1] else flat[..., start : start + slot.size]
            if slot.is_complex:
                piece = jax.lax.complex(*jnp.split(piece, 2, axis=-1))
            numbers.append(piece.reshape(flat.shape[:-1] + slot.shape).astype(slot.dtype))
            start += slot.size
        return self.assemble(numbers, keep_opaque=keep_opaque)
