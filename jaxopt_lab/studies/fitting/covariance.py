"""The covariance of fitted parameters, from the singular values of the scaled Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision
from jaxopt_lab.linalg import svd
from jaxopt_lab.linalg.svd import reciprocal
from jaxopt_lab.linalg.vectors import eps, matmul, norm
from jaxopt_lab.losses import Loss
from jaxopt_lab.xla.staging import fused


class Information(NamedTuple):
    """What a Jacobian says about the parameters.

    Attributes:
        inverse: Of `JᵀJ`, for J with columns of unit length, on the directions that J can see.
        lengths: Of J's columns.
        identifiable: False for a parameter that takes part in a direction that J cannot see.
    """

    inverse: Array
    lengths: Array
    identifiable: Array
    rank: Array


def information(jacobian: Array) -> Information:
    found = fused(_analyse, lax.stop_gradient(jacobian))
    scaled = jacobian * reciprocal(found.lengths)[None, :]
    return found._replace(inverse=_as_inverse_of(scaled, found.inverse))


def _analyse(jacobian: Array) -> Information:
    lengths = jax.vmap(norm, 1)(jacobian)
    _, values, directions = svd.decompose(jacobian * reciprocal(lengths)[None, :])
    seen = values > 4 * sum(jacobian.shape) ** 0.5 * eps(values)
    directions = jnp.where(seen[:, None], directions, 0.0)
    root = directions * reciprocal(values)[:, None]
    identifiable = jnp.sum(directions**2, axis=0) > 1 - precision.half_digits(values)
    return Information(matmul(root.T, root), lengths, identifiable, jnp.sum(seen, dtype=jnp.int32))


@jax.custom_jvp
def _as_inverse_of(jacobian: Array, inverse: Array) -> Array:
    """`inverse`, with the derivative of `(JᵀJ)⁻¹`, which the decomposition's loops lack."""
    return inverse


@_as_inverse_of.defjvp
def _as_inverse_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    inverse = _as_inverse_of(*primals)
    half = matmul(matmul(primals[0], inverse).T, matmul(tangents[0], inverse))
    return inverse, -(half + half.T)


def variance(residual: Array, kept: Array, dof: Array, loss: Loss | None) -> Array:
    """The factor on `(JᵀJ)⁻¹` that the scatter of the residuals calls for.

    With ψ the slope of a residual's cost, it is `Σψ² / dof / mean(ψ')²` (Huber, 1973), which for
    plain squares is `χ² / dof`. It is infinite if the data cannot tell.
    """
    influence, bend = residual, jnp.ones((), residual.dtype)
    if loss is not None:
        slope = jax.grad(lambda r: jnp.sum(loss(r) ** 2) / 2)
        influence, bends = jax.jvp(slope, (residual,), (0 * residual + 1,))
        bend = jnp.mean(bends, where=kept)
    known = (dof > 0) & (bend > 0)
    return jnp.where(
        known,
        jnp.sum(influence**2) / jnp.where(known, dof.astype(bend.dtype) * bend**2, 1.0),
        jnp.inf,
    )
