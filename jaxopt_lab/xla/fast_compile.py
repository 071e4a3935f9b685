"""Compiling with little optimisation, through an option of XLA's that JAX only passes on."""

import jax

#: For `jax.jit`. It compiles in about half the time, to code that is several times slower.
OPTIONS = {"xla_backend_optimization_level": 0}


def is_staging() -> bool:
    """Whether this runs inside a `jit` or the like, where a nested `jit` takes no options."""
    # There even a constant is traced.
    return isinstance(jax.device_put(0), jax.core.Tracer)
