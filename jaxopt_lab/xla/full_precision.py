"""Full precision for the products in a user's function and in its custom derivative rules.

By default a GPU rounds the factors of a float32 product to ten bits, and a TPU to seven. That is
coarser than any tolerance. A precision that the user chose is kept.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxopt_lab.xla import jaxprs

_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
_PRODUCTS = ("dot_general", "conv_general_dilated", "ragged_dot_general")


def at_full_precision(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, a function of arrays, with those of the reverse rules that it runs raised too."""

    def raised(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda: fun(*args), return_shape=True)()
        results = jaxprs.closed_function(with_full_precision(closed))()
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return raised


def with_full_precision(traced: Any) -> Any:
    """A jaxpr, a closed one or a tuple that holds some, with all default precisions raised."""

    def is_affected(equation: Any) -> bool:
        is_product = equation.primitive.name in _PRODUCTS
        return jaxprs.RULE in equation.params or (
            is_product and equation.params["precision"] is None
        )

    def rewrite(equation: Any) -> Any:
        params = {name: jaxprs.map_jaxprs(v, visit) for name, v in equation.params.items()}
        if jaxprs.RULE in params:
            return jaxprs.map_rule(equation.replace(params=params), with_full_precision)
        raised = {"precision": _HIGHEST} if is_affected(equation) else {}
        return equation.replace(params=params | raised)

    @functools.cache
    def visit(jaxpr: Any) -> Any:
        # A jaxpr that stays the same object keeps its place in JAX's caches.
        if not any(map(is_affected, jaxprs.equations(jaxpr))):
            return jaxpr
        return jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))

    return jaxprs.map_jaxprs(traced, visit)
