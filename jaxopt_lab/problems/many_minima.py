"""Problems with many local minima, each in a box, and started away from the global one."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.problems.case import Case, require_size


def damped_sine() -> Case:
    """`sin(x) / (x² + 10)`."""
    fun = lambda x: jnp.sum(jnp.sin(x) / (x**2 + 10))
    return Case("damped_sine", fun, [5], [-1.3466434], -0.08253160, lower=-20.0, upper=20.0)


def rastrigin(size: int = 2) -> Case:
    """A bowl with a local minimum near every point of the integer grid."""
    require_size(size, 1)
    fun = lambda x: jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))
    return Case("rastrigin", fun, np.full(size, 3.2), np.zeros(size), 0.0, lower=-5.12, upper=5.12)


def ackley(size: int = 2) -> Case:
    """A rippled plain with one deep funnel, at whose tip it has no derivative."""
    require_size(size, 1)

    def fun(x: Array) -> Array:
        funnel = -20 * jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
        return funnel + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))

    return Case("ackley", fun, np.full(size, 20.3), np.zeros(size), 0.0, lower=-32.0, upper=32.0)


def six_hump_camel() -> Case:
    """Six minima. The global ones are `x` and `-x`."""

    def fun(x: Array) -> Array:
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2

    box, x = np.array([3.0, 2.0]), [0.0898420131, -0.7126564030]
    return Case("six_hump_camel", fun, [1.6, 0.6], x, -1.0316284535, lower=-box, upper=box)
