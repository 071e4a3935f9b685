"""The time limit of a solve. Compiled code has no clock, so it asks the host's."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_lab.api.inputs import read_limits
from jaxopt_lab.tracing.layout import is_numeric, is_traced
from jaxopt_lab.xla import callbacks


class Deadline(NamedTuple):
    """A moment on the host's clock, as the bits of a float64, which float32 could not hold."""

    words: Array

    @classmethod
    def after(cls, seconds: "Array | Deadline", inputs: Any) -> "Deadline":
        """`seconds` after `inputs` have been computed. The lanes of a `vmap` share that start."""
        if isinstance(seconds, Deadline):
            return seconds
        # Without these the compiler could read the clock early, or once for a loop of solves.
        arrays = [v for v in jax.tree.leaves(inputs) if is_numeric(v) and np.size(v)]
        firsts = [lax.stop_gradient(jnp.ravel(v)[0]) for v in arrays]
        words, seconds = jax.ShapeDtypeStruct((2,), np.uint32), lax.stop_gradient(seconds)
        return cls(callbacks.pure(_later, words, seconds, firsts, vmap_method="broadcast_all"))

    def has_passed(self, steps: Array) -> Array:
        """Whether the time is up, asked anew for each count of `steps`."""
        answer = jax.ShapeDtypeStruct((), bool)
        return callbacks.pure(_is_past, answer, self.words, steps, vmap_method="sequential")


def read_time_limit(time_limit: Any) -> Any:
    if time_limit is None or isinstance(time_limit, Deadline):
        return time_limit
    is_number = is_numeric(time_limit) and np.ndim(time_limit) == 0
    if (
        not is_number
        or np.iscomplexobj(time_limit)
        or not (is_traced(time_limit) or time_limit >= 0)
    ):
        raise ValueError(f"time_limit must be seconds, zero or more, or None, not {time_limit!r}.")
    return read_limits(time_limit, np.float32)


def _later(seconds: np.ndarray, _: Any) -> np.ndarray:
    return callbacks.to_words(time.monotonic() + seconds.astype(np.float64))


def _is_past(words: np.ndarray, _: Any) -> np.ndarray:
    return np.asarray(time.monotonic() >= callbacks.from_words(words, np.float64))
