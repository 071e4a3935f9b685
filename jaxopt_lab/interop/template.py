"""Fills the places marked `{{name}}` or `{{name:format}}` in a text."""

import re
import string
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLACE = re.compile(r"\{\{\s*([A-Za-z_][^{}:\r\n]*?)\s*(?::([^{}\r\n]*?)\s*)?\}\}")


def names_for(x: Any, args: tuple[Any, ...]) -> dict[str, Any]:
    """What a template can refer to: `x`, `args`, and the entries of an `x` that has names."""
    entries = x._asdict() if hasattr(x, "_asdict") else x if isinstance(x, Mapping) else {}
    return {"x": x, "args": args, **entries}


def has_places(text: str) -> bool:
    return _PLACE.search(text) is not None


def fill(text: str, names: dict[str, Any], source: str) -> str:
    """`text` with its places filled. `source` says in errors where the text came from."""

    def replace(place: re.Match[str]) -> str:
        try:
            return _write(string.Formatter().get_field(place[1], (), names)[0], place[2] or "")
        except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
            line = text.count("\n", 0, place.start()) + 1
            raise ValueError(
                f"Cannot fill {place[0]} in line {line} of {source}: {error!r}. The names are "
                f"{', '.join(map(str, names))}. Write {{{{name}}}}, {{{{x[0]}}}} or "
                "{{name:12.5e}}."
            ) from None

    return _PLACE.sub(replace, text)


def _write(value: Any, spec: str) -> str:
    """By default a number is written with all its digits, and an array row by row."""
    if isinstance(value, np.ndarray) and value.ndim:
        return (" " if value.ndim == 1 else "\n").join(_write(entry, spec) for entry in value)
    if isinstance(value, Mapping | list | tuple):
        raise TypeError(f"it is a {type(value).__name__}; name one of its entries")
    return format(value.item() if isinstance(value, np.ndarray | np.generic) else value, spec)
