"""`jax.jit` for the library's entry points, with a bounded cache.

JAX keeps a function's compiled code for as long as the function lives. Every new Python constant in
a user's closure is a new program, so a long sweep would fill the memory.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

_MOST_PROGRAMS = 64


class Cached:
    """Like `jax.jit(fun, **options)`, where the first `static` arguments are static."""

    def __init__(self, fun: Callable[..., Any], static: int = 0, **options: Any) -> None:
        self._fun, self._static, self._options = fun, static, options

    def __call__(self, *args: Any) -> Any:
        return self._for(args)(*args[self._static :])

    def lower(self, *args: Any) -> Any:
        return self._for(args).lower(*args[self._static :])

    def eval_shape(self, *args: Any) -> Any:
        return self._for(args).eval_shape(*args[self._static :])

    def _for(self, args: tuple[Any, ...]) -> Any:
        # The users' programs are part of the operands' structure.
        return _jitted(self, args[: self._static], jax.tree.structure(args[self._static :]))


def jit(static: int = 0) -> Callable[[Callable[..., Any]], Cached]:
    return functools.partial(Cached, static=static)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _jitted(entry: Cached, static: tuple[Any, ...], structure: Any) -> Any:
    def call(*operands: Any) -> Any:
        return entry._fun(*static, *operands)

    call.__name__ = call.__qualname__ = entry._fun.__name__
    return jax.jit(call, **entry._options)
