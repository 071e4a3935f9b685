"""The certificate of a composite problem, through its forward-backward envelope.

The envelope (Patrinos and Bemporad, 2013) is a smooth function with the same minima. With
`Q = I - tH`, and `P` for the Jacobian of the proximal map, its Hessian there is `Q(I - PQ)/t`.
"""

import dataclasses
from dataclasses import dataclass, field

import jax
from jax import Array

from jaxopt_lab.core.certificate import Certificate, certify
from jaxopt_lab.core.hessians import lagrangian_hessian
from jaxopt_lab.core.problem import Linearisation
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra, Operator
from jaxopt_lab.linalg.vectors import dot
from jaxopt_lab.solvers.proximal.composite import Composite, prox_of, term_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Envelope(Composite):
    steps: Array = field(kw_only=True)

    def backward(self, target: Array) -> Array:
        return self.clip(prox_of(self, target, self.steps))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """The gradient lacks a factor `Q`, which is near one for short steps."""
        fun, slope = super().value_and_gradient(x)
        point = self.backward(x - self.steps * slope)
        residual = (x - point) / self.steps
        return fun + term_of(self, point) + dot(point - x, slope - residual / 2), residual


def certify_composite(problem: Composite, x: Array, slope: Array, steps: Array) -> Certificate:
    """`slope` is the smooth part's gradient, and `steps` are well within the stable ones."""
    fields = {each.name: getattr(problem, each.name) for each in dataclasses.fields(problem)}
    envelope = dataclasses.replace(_Envelope(**fields, steps=steps), algebra=MatrixFreeAlgebra())
    product = lambda v: v / steps
    if problem.derivative_order() == 2:
        hessian = lagrangian_hessian(envelope, x, x[:0], holds_matrices=False)
        backward = jax.linearize(envelope.backward, x - steps * slope)[1]

        def product(v: Array) -> Array:
            v = (v - backward(v - steps * hessian.mv(v))) / steps
            return v - hessian.mv(steps * v)

    no_rows = DenseAlgebra().jacobian(problem.constraints, x, 0)
    at = Linearisation(x, *envelope.value_and_gradient(x), x[:0], no_rows)
    return certify(envelope, at, x[:0], Operator(product, product, x))
