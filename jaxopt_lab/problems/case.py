"""A test problem with its start and its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Case:
    """A problem for `jl.minimize(case.fun, case.x0, **case.constraints)`.

    Attributes:
        x0: The customary start.
        x: A minimiser, or None if none is known. For a multimodal problem, a global one.
        minimum: The objective there, or None.
    """

    name: str
    fun: Callable[..., Any]
    x0: Any
    x: Any = None
    minimum: float | None = None
    eq: Callable[..., Any] | None = None
    ineq: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        for name in ("x0", "x"):
            value = getattr(self, name)
            if isinstance(value, list) and all(map(np.isscalar, value)):
                object.__setattr__(self, name, np.array(value, float))

    @property
    def constraints(self) -> dict[str, Any]:
        """Those of `eq`, `ineq`, `lower` and `upper` that the problem has, as keywords."""
        given = {name: getattr(self, name) for name in ("eq", "ineq", "lower", "upper")}
        return {name: value for name, value in given.items() if value is not None}


def require_size(size: Any, least: int) -> None:
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < least:
        raise ValueError(f"size must be a whole number, {least} or more, not {size!r}.")
