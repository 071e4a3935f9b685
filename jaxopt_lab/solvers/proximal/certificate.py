"""The certificate of a composite problem, whose gradient is the proximal one.

With `P` for the Jacobian of the proximal map at a short step `t`, the term's curvature is about
`(I - P)/t`. So `PHP + (I - P)/t` is the Hessian along the face that the point lies on, and is
stiff across it (Patrinos and Bemporad, 2013).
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
class _Proximal(Composite):
    steps: Array = field(kw_only=True)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The proximal gradient. There is no value, since the term has none outside its set."""
        fun, slope = super().value_and_gradient(x)
        point = self.clip(prox_of(self, x - self.steps * slope, self.steps))
        return jnp.zeros_like(fun), (x - point) / self.steps


def certify_composite(problem: Composite, x: Array, slope: Array, steps: Array) -> Certificate:
    """`slope` is the smooth part's gradient, and `steps` are stable ones."""
    # Near a minimum any step gives the same proximal gradient, but a short one is lost in rounding.
    longer = _REACH * pooled(problem, jnp.abs(x)) / pooled(problem, jnp.abs(slope))
    longer = jnp.clip(jnp.nan_to_num(longer), steps, steps / precision.rounding(x))
    fields = {each.name: getattr(problem, each.name) for each in dataclasses.fields(problem)}
    proximal = dataclasses.replace(_Proximal(**fields, steps=longer), algebra=MatrixFreeAlgebra())
    product = lambda v: v / steps
    if problem.derivative_order() == 2:
        hessian = lagrangian_hessian(proximal, x, x[:0], holds_matrices=False)
        project = lambda target: problem.clip(prox_of(problem, target, steps))
        backward = jax.linearize(project, x - steps * slope)[1]

        def product(v: Array) -> Array:
            along = backward(v)
            return backward(hessian.mv(along)) + (v - along) / steps

    no_rows = DenseAlgebra().jacobian(problem.constraints, x, 0)
    at = Linearisation(x, *proximal.value_and_gradient(x), x[:0], no_rows)
    return certify(proximal, at, x[:0], Operator(product, product, x))
