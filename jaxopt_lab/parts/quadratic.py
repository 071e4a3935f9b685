"""The quadratic model `g·p + p·Hp/2` that Newton and trust-region steps minimise."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseMatrix, as_array
from jaxopt_lab.linalg.interface import Matrix
from jaxopt_lab.linalg.vectors import add_diagonal, dot, max_abs, norm, scatter_pattern
from jaxopt_lab.xla import loops

# How many products the search for negative curvature may take when there is no matrix.
_PROBE_STEPS = 200


class Conjugacy(NamedTuple):
    """Conjugate gradients at their last `step` inside the region.

    Attributes:
        blocked: Whether `direction` leaves the region or has no positive curvature.
    """

    step: Array
    residual: Array
    direction: Array
    blocked: Array
    products: Array


@dataclass(frozen=True)
class Quadratic:
    """A quadratic model of the objective's change.

    Attributes:
        newton: `-H⁻¹g` if the model is dense and `definite`, else zero.
        definite: Whether `H` is known to be positive definite.
        accuracy: The relative residual at which an iterative solve should stop.
    """

    gradient: Array
    hessian: Matrix
    newton: Array
    definite: Array
    accuracy: Array | float

    @classmethod
    def of(cls, gradient: Array, hessian: Matrix, accuracy: Array | float = 0.0) -> "Quadratic":
        """The model, with a Cholesky factorisation if the Hessian is dense."""
        hessian = hessian.finite_part()
        if not isinstance(hessian, DenseMatrix):
            return cls(gradient, hessian, jnp.zeros_like(gradient), jnp.asarray(False), accuracy)
        factor = dense.cholesky(hessian.array)
        newton = -factor.solve(gradient)
        definite = factor.ok & jnp.all(jnp.isfinite(newton))
        newton = jnp.where(definite, newton, 0.0)
        return cls(gradient, hessian, newton, definite, accuracy)

    @property
    def matrix(self) -> Array:
        """The entries of a dense Hessian."""
        return as_array(self.hessian)

    @property
    def decrease_left(self) -> Array:
        return jnp.where(self.definite, -dot(self.gradient, self.newton) / 2, jnp.inf)

    def curvature(self, step: Array) -> Array:
        return dot(step, self.hessian.mv(step))

    def decrease(self, step: Array) -> Array:
        """The decrease that the model promises for `step`."""
        return -dot(step, self.gradient + self.hessian.mv(step) / 2)

    def is_convex(self) -> Array:
        """Whether a dense Hessian is positive semidefinite, to within its rounding."""
        size = max_abs(self.matrix)
        raised = lambda: dense.is_positive_definite(add_diagonal(self.matrix, self._noise * size))
        return loops.when(~self.definite & (size > 0), raised, jnp.asarray(True))

    def way_down(self, wanted: Array) -> tuple[Array, Array]:
        """If `wanted`, look for negative curvature: a unit vector that is not uphill, or zero.

        The second result says whether the model is known to be convex.
        """
        none = jnp.zeros_like(self.gradient)
        if isinstance(self.hessian, DenseMatrix):
            convex = self.is_convex()
            way = loops.when(wanted & ~convex, self._lowest_eigenvector, none)
        else:
            way = loops.when(wanted, self._probe, none)
            convex = wanted & jnp.all(way == 0)
        return jnp.where(dot(way, self.gradient) > 0, -way, way), convex

    def conjugate_gradients(
        self, rhs: Array, radius: Array | float, accuracy: Array | float, most: int
    ) -> Conjugacy:
        """Solve `H·p = rhs` until done, or until the next step is blocked (Steihaug, 1983)."""
        # Squares of a unit vector neither overflow nor underflow.
        size = jnp.where(norm(rhs) > 0, norm(rhs), 1.0)

        def advance(c: Conjugacy) -> Conjugacy:
            image, square = self.hessian.mv(c.direction), dot(c.residual, c.residual)
            length = square / dot(c.direction, image)
            step, residual = c.step + length * size * c.direction, c.residual - length * image
            direction = residual + dot(residual, residual) / square * c.direction
            moved = Conjugacy(step, residual, direction, c.blocked, c.products + 1)
            inside = (length > 0) & (norm(step) < radius)
            return loops.select(inside, moved, c._replace(blocked=jnp.asarray(True)))

        def going(c: Conjugacy) -> Array:
            return ~c.blocked & (dot(c.residual, c.residual) > accuracy**2) & (c.products < most)

        no, zero = jnp.asarray(False), jnp.zeros((), jnp.int32)
        start = Conjugacy(jnp.zeros_like(rhs), rhs / size, rhs / size, no, zero)
        return loops.while_loop(going, advance, start)

    @property
    def _noise(self) -> float:
        return precision.solved(self.gradient)

    def _lowest_eigenvector(self) -> Array:
        values, vectors = dense.eigh(self.matrix)
        return vectors[:, jnp.argmin(values)]

    def _probe(self) -> Array:
        """Conjugate gradients cannot solve for a generic vector without meeting every sign."""
        pattern = scatter_pattern(self.gradient)
        most = min(2 * pattern.size + 10, _PROBE_STEPS)
        end = self.conjugate_gradients(pattern, jnp.inf, precision.half_digits(pattern), most)
        way, size = end.direction / norm(end.direction), max_abs(self.hessian.mv(pattern))
        return jnp.where(end.blocked & (self.curvature(way) < -self._noise * size), way, 0.0)


def forcing(gradient: Array, previous: Array) -> Array:
    """How exactly to solve for a step, given the last gradient's norm (Eisenstat and Walker, 1996).

    It tightens as the gradient falls, which keeps the convergence superlinear in any units.
    """
    ratio = jnp.where(previous > 0, norm(gradient) / previous, 1.0)
    return jnp.clip(ratio**1.5 / 2, precision.half_digits(gradient), 0.1)


def to_boundary(start: Array, direction: Array, radius: Array) -> Array:
    """Where the ray from `start`, inside the ball, leaves it."""
    unit, inside = direction / norm(direction), start / radius
    along = dot(inside, unit)
    room = jnp.maximum(1 - dot(inside, inside), 0.0)
    return start + radius * (jnp.sqrt(along**2 + room) - along) * unit
