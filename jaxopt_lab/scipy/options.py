"""Method names, options and callbacks: use what can be honoured, and report the rest."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from jaxopt_lab.core.solution import Solution
from jaxopt_lab.scipy.result import OptimizeResult


def read_method(method: Any, known: Iterable[str]) -> str:
    """The known name that `method` spells in any case."""
    names = {name.lower(): name for name in known}
    if not isinstance(method, str) or method.lower() not in names:
        raise ValueError(f"method must be one of {', '.join(names.values())}, not {method!r:.80}.")
    return names[method.lower()]


class Options:
    """The options that were given and that nothing has used yet. None counts as not given."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"options must be a dict such as {{'maxiter': 50}}, not {given!r:.80}.")
        self._left = {name: value for name, value in (given or {}).items() if value is not None}

    def take(self, name: str, default: Any = None) -> Any:
        return self._left.pop(name, default)

    def settings(self, **names: str) -> dict[str, Any]:
        """Keywords for a solver, from those of the options `names` that were given."""
        return {ours: self.take(theirs) for ours, theirs in names.items() if theirs in self._left}

    def refuse(self, **given: Any) -> None:
        """Add arguments that cannot be honoured to the report."""
        self._left |= {name: value for name, value in given.items() if value is not None}

    def report(self, call: str, tolerance: str) -> None:
        """Warn the caller's caller of whatever is left."""
        if not self._left:
            return
        text = f"{call} does not honour, and has ignored: {', '.join(self._left)}."
        if any("tol" in name for name in self._left):
            text += f" Its one tolerance is {tolerance}."
        warnings.warn(text, OptimizeWarning, stacklevel=3)


@dataclass(frozen=True)
class Callback:
    """Calls a SciPy callback in the form that its signature asks for. Equal ones share a compile.

    Attributes:
        value: The field that holds the objective.
        with_state: Whether the form is trust-constr's `(x, state)`, in which True stops the solve.
    """

    function: Callable[..., Any]
    value: str = "fun"
    with_state: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"callback must be a function, not {self.function!r:.80}.")

    def __call__(self, found: Solution) -> bool:
        state = OptimizeResult(x=found.x, nit=int(found.steps), nfev=int(found.evaluations))
        state.update({self.value: found.fun}, optimality=found.optimality)
        state.update(constr_violation=found.violation)
        if _parameters(self.function) == ["intermediate_result"]:
            answer = self.function(intermediate_result=state)
        else:
            answer = self.function(found.x, *[state] * self.with_state)
        return self.with_state and bool(answer)


def _parameters(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions do not tell.
        return []
