"""Robust losses for `least_squares` and `fit`, which limit the pull of outliers.

With `z = (r / scale)²`, a residual costs `scale² ρ(z) / 2` in place of `r² / 2`. Every ρ is close
to `z` for residuals below `scale`, which is therefore the size of an ordinary error.
"""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core import precision

__all__ = ["Arctan", "Cauchy", "Huber", "Loss", "SoftL1"]


@dataclass(frozen=True)
class Loss(abc.ABC):
    """The base of all losses. A loss is a pytree, so `scale` may be traced and differentiated."""

    scale: Any = 1.0

    def __init_subclass__(cls) -> None:
        def unflatten(_: None, leaves: Any) -> Loss:
            # JAX rebuilds pytrees around placeholders, which the constructor would refuse.
            loss = object.__new__(cls)
            object.__setattr__(loss, "scale", leaves[0])
            return loss

        jax.tree_util.register_pytree_node(cls, lambda loss: ((loss.scale,), None), unflatten)

    def __post_init__(self) -> None:
        scale = self.scale
        is_number = isinstance(scale, int | float | np.number | np.ndarray | jax.Array)
        is_scalar = is_number and np.ndim(scale) == 0
        if not (is_scalar and (isinstance(scale, jax.core.Tracer) or 0 < scale < np.inf)):
            raise ValueError(
                f"{type(self).__name__}: scale must be one positive number, not {scale!r}. To give "
                "each residual its own scale, divide the residuals by them."
            )

    @abc.abstractmethod
    def discount(self, z: Array) -> Array:
        """`ρ(z) / z`, smooth at zero."""

    def __call__(self, residual: Array) -> Array:
        """The residuals whose plain squares are the robust costs of `residual`."""
        z = jnp.square(residual / jnp.asarray(self.scale, residual.dtype))
        return residual * jnp.sqrt(self.discount(z))


class Huber(Loss):
    """`ρ(z) = z` up to one and `2√z - 1` beyond: squares near zero, absolute values outside."""

    def discount(self, z: Array) -> Array:
        inverse = jax.lax.rsqrt(jnp.where(z > 1, z, 1.0))
        return inverse * (2 - inverse)


class SoftL1(Loss):
    """`ρ(z) = 2(√(1 + z) - 1)`: a smooth form of Huber's loss."""

    def discount(self, z: Array) -> Array:
        return 2 / (1 + jnp.sqrt(1 + z))


class Cauchy(Loss):
    """`ρ(z) = log(1 + z)`. Distant outliers hardly count, but it is not convex."""

    def discount(self, z: Array) -> Array:
        return _over_z(jnp.log1p, z, 1, [1, -1 / 2, 1 / 3, -1 / 4])


class Arctan(Loss):
    """`ρ(z) = arctan(z)`. No residual can cost more than a fixed amount; it is not convex."""

    def discount(self, z: Array) -> Array:
        return _over_z(jnp.arctan, z, 2, [1, -1 / 3])


def _over_z(rho: Any, z: Array, power: int, series: list[float]) -> Array:
    """`rho(z) / z`, by its series in `z**power` near zero, where the quotient has no derivative."""
    small = z < precision.secant_step(z)
    near, far = jnp.where(small, z, 0.0) ** power, jnp.where(small, 1.0, z)
    return jnp.where(small, sum(c * near**k for k, c in enumerate(series)), rho(far) / far)
