"""Whether the packages of the `sparse` extra are present."""

import importlib.util

INSTALL = 'pip install "jaxopt-lab[sparse]"'
_PACKAGES = ("asdex", "qdldl", "feral")


def is_installed() -> bool:
    return all(importlib.util.find_spec(name) is not None for name in _PACKAGES)


def require(what: str) -> None:
    if not is_installed():
        raise ImportError(f"{what} needs the `sparse` extra. Install it with: {INSTALL}")
