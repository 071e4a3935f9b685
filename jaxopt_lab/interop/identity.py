"""What tells one study from another, so that a journal is never resumed by the wrong one."""

import ast
import functools
import inspect
import textwrap
from typing import Any

import jax
import numpy as np

from jaxopt_lab.interop.journal import digest
from jaxopt_lab.interop.program import Program


def describe(function: Any) -> tuple[str, dict[str, str]]:
    """A name, and digests of the function's source and of the plain data that is bound to it."""
    if isinstance(function, Program):
        return function.describe()
    if isinstance(function, functools.partial):
        name, definition = describe(function.func)
        return name, definition | {"arguments": _plain_data((function.args, function.keywords))}
    named = function if hasattr(function, "__qualname__") else type(function)
    return named.__qualname__, {"source": digest(_source(named))}


def _source(function: Any) -> str:
    """The source without comments and layout, as far as it can be had."""
    try:
        text = textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):
        return ""
    try:
        return ast.unparse(ast.parse(text))
    except SyntaxError:  # A lambda comes with the rest of its line.
        return " ".join(text.split())


def _plain_data(tree: Any) -> str:
    plain = (bool, int, float, complex, str, np.ndarray, np.generic, jax.Array)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, plain)]
    return digest(repr([leaf.tolist() for leaf in leaves]))
