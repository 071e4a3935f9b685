"""Checks of the settings of parts and of the solvers that take them."""

import numbers
from typing import Any

from jaxopt_lab.core.solver import require


def is_between(value: Any, least: float, most: float) -> bool:
    """Whether `value` is a plain number strictly between the two."""
    return isinstance(value, numbers.Real) and least < float(value) < most


def require_part(owner: Any, name: str, kind: type, example: str) -> None:
    """Check that a field holds a part of the right kind, and not its class or its name."""
    wanted = f"a {kind.__name__} such as jl.parts.{example}()"
    require(isinstance(getattr(owner, name), kind), owner, name, wanted)
