"""The certificate of a composite problem, through its forward-backward envelope.

The envelope (Patrinos and Bemporad, 2013) is a smooth function with the same minima. With
`Q = I - tH`, and `P` for the Jacobian of the proximal map, its Hessian there is `Q(I - PQ)/t`.
"""

import dataclasses
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.certificate import Certificate, certify
from jaxopt_lab.core.hessians import lagrangian_hessian
from jaxopt_lab.core.problem import Linearisation
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.solvers.proximal.composite import Composite, pooled, prox_of

# The fraction of itself by which the smooth part alone would move a variable.
_REACH = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Envelope(Composite):
    steps: Array = field(kw_only=True)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """No value, and the proximal gradient, which is the envelope's but for the factor `Q`."""
        fun, slope = super().value_and_gradient(x)
        point = self.clip(prox_of(self, x - self.steps * slope, self.steps))
        return jnp.zeros_like(fun), (x - point) / self.steps


def certify_composite(problem: Composite, x: Array, slope: Array, steps: Array) -> Certificate:
    """`slope` is the smooth part's gradient, and `steps` are well within the stable ones."""
    # Near a minimum any step gives the same proximal gradient, but a short one is lost in rounding.
    longer = _REACH * pooled(problem, jnp.abs(x)) / pooled(problem, jnp.abs(slope))
    longer = jnp.clip(jnp.nan_to_num(longer), steps, steps / precision.rounding(x))
    fields = {each.name: getattr(problem, each.name) for each in dataclasses.fields(problem)}
    envelope = dataclasses.replace(_Envelope(**fields, steps=longer), algebra=MatrixFreeAlgebra())
    product = lambda v: v / steps
    if problem.derivative_order() == 2:
        hessian = lagrangian_hessian(envelope, x, x[:0], holds_matrices=False)
        project = lambda target: problem.clip(prox_of(problem, target, steps))
        backward = jax.linearize(project, x - steps * slope)[1]

        def product(v: Array) -> Array:
            v = (v - backward(v - steps * hessian.mv(v))) / steps
            return v - hessian.mv(steps * v)

    no_rows = DenseAlgebra().jacobian(problem.constraints, x, 0)
    at = Linearisation(x, *envelope.value_and_gradient(x), x[:0], no_rows)
    return certify(envelope, at, x[:0], Operator(product, product, x))
