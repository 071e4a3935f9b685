"""Whether a program that JAX can transpose is linear, and not merely affine."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxopt_lab.xla import jaxprs

# The result vanishes if one operand does; for `_SUMS`, if all that are not indices do.
_PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
_SUMS = frozenset(
    """
    add add_any broadcast_in_dim complex concatenate conj convert_element_type copy cumsum
    dynamic_slice dynamic_update_slice fft gather imag neg pad pvary real reduce_sum
    reduce_window_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub tile
    transpose unstack
    """.split()  # noqa: SIM905
)
# For these it vanishes with the operand at this place.
_QUOTIENTS = {"div": 0, "triangular_solve": 1}


def vanishes_with(jaxpr: Any, is_zero: Sequence[bool]) -> list[bool]:
    """For each result, whether it is sure to be zero if these inputs are."""
    known = dict(zip(jaxpr.invars, is_zero, strict=True))
    read = lambda a: not np.any(a.val) if isinstance(a, Literal) else known.get(a, False)
    for equation in jaxpr.eqns:
        found = _results(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, zeros: list[bool]) -> list[bool]:
    name, count, inner = equation.primitive.name, len(equation.outvars), jaxprs.inner(equation)
    if name in jaxprs.CALLS:
        return vanishes_with(inner[0], zeros)
    if name == "cond":
        return list(map(all, zip(*(vanishes_with(b, zeros[1:]) for b in inner), strict=True)))
    if name == "scan":
        first, carries = jaxprs.scan_counts(equation)
        while True:
            found, before = vanishes_with(inner[0], zeros), zeros[first : first + carries]
            after = [old and new for old, new in zip(before, found, strict=False)]
            if after == before:
                return [*after, *found[carries:]]
            zeros[first : first + carries] = after
    if name == "custom_linear_solve":
        return [all(zeros[sum(equation.params["const_lengths"]) :])] * count
    if name in _SUMS:
        pairs = zip(zeros, equation.invars, strict=True)
        terms = [zero for zero, atom in pairs if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
        return [all(terms or zeros)] * count
    return [
        any(zeros) if name in _PRODUCTS else name in _QUOTIENTS and zeros[_QUOTIENTS[name]]
    ] * count
