"""The shapes that an external function promises, and checks of what it returns."""

import math
from typing import Any

import jax
import numpy as np

from jaxopt_lab.core.solver import is_count


def _is_shape(node: Any) -> bool:
    return type(node) in (tuple, list) and all(map(is_count, node))


def read_shape(shape: Any) -> Any:
    """A pytree of `ShapeDtypeStruct` for a shape, or for a pytree of shapes."""

    def one(node: Any) -> jax.ShapeDtypeStruct:
        if not (_is_shape(node) or is_count(node)):
            raise TypeError(
                "shape must be a length, a tuple such as (3, 2) or (), or a dict of them, not "
                f"{shape!r}."
            )
        return jax.ShapeDtypeStruct(tuple(node) if _is_shape(node) else (node,), float)

    return jax.tree.map(one, shape, is_leaf=lambda n: _is_shape(n) or n is None or n == {})


def size_of(form: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(form))


def by_name(tree: Any, root: str) -> dict[str, Any]:
    """The leaves of a pytree, under names such as "x.flux"."""
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator=".")
    pairs = jax.tree.leaves_with_path(tree)
    return {f"{root}.{name(path)}" if path else root: leaf for path, leaf in pairs}


def unflatten(form: Any, flat: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(form)
    ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in leaves)])
    pieces = zip(leaves, ends[:-1], ends[1:], strict=True)
    return structure.unflatten(flat[a:b].reshape(leaf.shape) for leaf, a, b in pieces)


def flat_value(form: Any, returned: Any) -> np.ndarray:
    mend = "Pass shape= to jl.external to say what it returns."
    return np.concatenate([a.ravel() for a in _arrays(form, returned, "The function", mend)])


def jacobian_form(form: Any, x: Any) -> Any:
    """The arrangement that `jax.jacobian` uses."""
    block = lambda out, leaf: jax.ShapeDtypeStruct(out.shape + leaf.shape, float)
    return jax.tree.map(lambda out: jax.tree.map(lambda leaf: block(out, leaf), x), form)


def flat_jacobian(form: Any, x: Any, returned: Any) -> np.ndarray:
    """The rows of the Jacobian one after another, each with an entry for each number in `x`."""
    mend = "Arrange it as jax.jacobian does: a row for each result, a column for each variable."
    blocks = iter(_arrays(jacobian_form(form, x), returned, "The derivative", mend))
    rows = [
        np.hstack([next(blocks).reshape(math.prod(out.shape), -1) for _ in jax.tree.leaves(x)])
        for out in jax.tree.leaves(form)
    ]
    return np.vstack(rows).ravel()


def _arrays(form: Any, returned: Any, who: str, mend: str) -> list[np.ndarray]:
    structure: Any
    leaves, structure = jax.tree.flatten(form)
    essential = lambda shape: [n for n in shape if n != 1]
    try:
        arrays = [np.asarray(part) for part in structure.flatten_up_to(returned)]
        if all(
            array.dtype.kind in "biuf" and essential(array.shape) == essential(leaf.shape)
            for array, leaf in zip(arrays, leaves, strict=True)
        ):
            return [array.astype(float) for array in arrays]
    except (TypeError, ValueError):
        pass
    # A lone NaN is a common way to say that a run has failed.
    if isinstance(returned, float | np.floating) and not np.isfinite(returned):
        return [np.full(leaf.shape, np.nan) for leaf in leaves]
    found = f"shape {returned.shape}" if isinstance(returned, np.ndarray) else f"{returned!r:.80}"
    wanted = jax.tree.map(lambda leaf: leaf.shape, form)
    raise ValueError(f"{who} gave {found}, not real numbers of shape {wanted}. {mend}")
