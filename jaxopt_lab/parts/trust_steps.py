"""Steps that minimise a quadratic model in a ball, exactly or roughly.

Nocedal and Wright, Numerical Optimization, 2006, chapters 4 and 7.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.solver import is_count, require
from jaxopt_lab.linalg import dense
from jaxopt_lab.linalg.dense_algebra import DenseMatrix
from jaxopt_lab.linalg.vectors import dot, eps, matmul, matvec, max_abs, norm, vecmat
from jaxopt_lab.parts.exact_step import minimise_in_ball
from jaxopt_lab.parts.newton import NewtonStep, ShiftDiagonal
from jaxopt_lab.parts.quadratic import Quadratic, to_boundary
from jaxopt_lab.xla import loops

# A step this much shorter than the radius is near a stationary point, which may be a saddle.
_AT_REST = 1e-2


@dataclass(frozen=True)
class TrustStep(abc.ABC):
    """The base of trust-region steps."""

    #: Whether the Hessian is wanted as products only.
    matrix_free: ClassVar[bool] = False
    #: Whether the step follows negative curvature where the gradient is zero. If not, the method
    #: does that for it.
    leaves_saddles: ClassVar[bool] = False

    @abc.abstractmethod
    def within(self, model: Quadratic, radius: Array) -> Array:
        """A step no longer than `radius` that lowers the model."""

    def explore(self, model: Quadratic, radius: Array) -> tuple[Array, Array]:
        """A step that also leaves saddle points, and whether the model is known to be convex."""
        step = self.within(model, radius)
        if self.leaves_saddles and isinstance(model.hessian, DenseMatrix):
            return step, model.is_convex()
        way, convex = model.way_down(norm(step) <= _AT_REST * radius)
        return jnp.where(jnp.any(way != 0), radius * way, step), convex


@dataclass(frozen=True)
class ExactStep(TrustStep):
    """The global minimiser in the ball, the hard case included (Moré and Sorensen, 1983).

    The eigendecomposition is made only when the Newton step does not fit.
    """

    leaves_saddles: ClassVar[bool] = True

    def within(self, model: Quadratic, radius: Array) -> Array:
        return self.explore(model, radius)[0]

    def explore(self, model: Quadratic, radius: Array) -> tuple[Array, Array]:
        def on_edge() -> tuple[Array, Array]:
            values, vectors = dense.eigh(model.matrix)
            slopes = vecmat(model.gradient, vectors)
            convex = jnp.min(values) >= -precision.noise(values) * max_abs(values)
            values = jnp.where(convex, jnp.abs(values), self._curvatures(values, slopes, radius))
            return matvec(vectors, minimise_in_ball(values, slopes, radius)), convex

        fits = model.definite & (norm(model.newton) <= radius)
        return loops.when(~fits, on_edge, (model.newton, fits))

    def _curvatures(self, values: Array, slopes: Array, radius: Array) -> Array:
        return values


@dataclass(frozen=True)
class SaddleFree(ExactStep):
    """The exact step for the Hessian with each eigenvalue replaced by its magnitude.

    `ExactStep` follows any negative curvature to the boundary, however slight the slope there, and
    so is more easily drawn into a valley that leads to infinity. This does so only
    where it has come to rest.
    """

    def _curvatures(self, values: Array, slopes: Array, radius: Array) -> Array:
        at_rest = jnp.all(jnp.abs(slopes) <= _AT_REST * radius * jnp.abs(values))
        return jnp.where(at_rest, values, jnp.abs(values))


@dataclass(frozen=True)
class CauchyPoint(TrustStep):
    """The minimiser along the gradient. It converges as slowly as steepest descent."""

    matrix_free: ClassVar[bool] = True

    def within(self, model: Quadratic, radius: Array) -> Array:
        down = _unit(-model.gradient)
        length = norm(model.gradient) / model.curvature(down)
        return jnp.where(length > 0, jnp.minimum(length, radius), radius) * down


@dataclass(frozen=True)
class Dogleg(TrustStep):
    """Powell's path (1970) to the Cauchy point and on towards the Newton point.

    An indefinite Hessian is shifted to give the second leg.
    """

    def within(self, model: Quadratic, radius: Array) -> Array:
        cauchy, newton = CauchyPoint().within(model, radius), ShiftDiagonal().solve(model)
        step = jnp.where(
            norm(newton) <= radius, newton, to_boundary(cauchy, newton - cauchy, radius)
        )
        return jnp.where(model.decrease(step) >= model.decrease(cauchy), step, cauchy)


@dataclass(frozen=True)
class Subspace(TrustStep):
    """The minimiser on the plane of the gradient and the Newton step (Byrd et al., 1988).

    An indefinite Hessian is shifted to give the second vector.
    """

    def within(self, model: Quadratic, radius: Array) -> Array:
        first, newton = _unit(model.gradient), ShiftDiagonal().solve(model)
        basis = jnp.stack([first, _unit(_orthogonal(_unit(newton), first[None]))])
        reduced = matmul(basis, matmul(model.matrix, basis.T))
        step = vecmat(_exact(reduced, matvec(basis, model.gradient), radius), basis)
        return jnp.where(model.definite & (norm(newton) <= radius), newton, step)


@dataclass(frozen=True)
class TruncatedCG(TrustStep, NewtonStep):
    """Conjugate gradients, stopped at the boundary or at negative curvature (Steihaug, 1983).

    It uses Hessian-vector products only, and serves both `jl.TrustRegion` and `jl.Newton`.

    Attributes:
        max_products: The limit for one step. None: twice the number of variables, and ten.
    """

    matrix_free: ClassVar[bool] = True
    max_products: int | None = None

    def __post_init__(self) -> None:
        valid = self.max_products is None or is_count(self.max_products)
        require(valid, self, "max_products", "None or a positive integer")

    def within(self, model: Quadratic, radius: Array) -> Array:
        end = model.conjugate_gradients(-model.gradient, radius, model.accuracy, self._most(model))
        return jnp.where(end.blocked, to_boundary(end.step, end.direction, radius), end.step)

    def descend(self, model: Quadratic) -> Array:
        end = model.conjugate_gradients(-model.gradient, jnp.inf, model.accuracy, self._most(model))
        # Going on as if the curvature were positive keeps the step from being needlessly short.
        length = dot(end.direction, model.gradient) / model.curvature(end.direction)
        return end.step + jnp.where(end.blocked & jnp.isfinite(length), length, 0.0) * end.direction

    def _most(self, model: Quadratic) -> int:
        return self.max_products or 2 * model.gradient.size + 10


class _Krylov(NamedTuple):
    basis: Array
    reduced: Array
    following: Array
    coupling: Array
    pivot: Array
    residual: Array
    filled: Array


@dataclass(frozen=True)
class Lanczos(TrustStep):
    """The exact minimiser on a Krylov space (Gould, Lucidi, Roma and Toint, 1999).

    Unlike `TruncatedCG` it goes on improving a step that has reached the boundary.

    Attributes:
        dimension: The largest dimension of the space. That many vectors are stored.
    """

    matrix_free: ClassVar[bool] = True
    dimension: int = 40

    def __post_init__(self) -> None:
        require(is_count(self.dimension), self, "dimension", "a positive integer")

    def within(self, model: Quadratic, radius: Array) -> Array:
        g = model.gradient
        rows = jnp.arange(min(self.dimension, g.size), dtype=jnp.int32)

        def extend(k: _Krylov) -> _Krylov:
            here, image = rows == k.filled, model.hessian.mv(k.following)
            basis = jnp.where(here[:, None], k.following[None, :], k.basis)
            column, rest = matvec(basis, image), _orthogonal(image, basis)
            reduced = jnp.where(here[:, None], column[None, :], k.reduced)
            reduced = jnp.where(here[None, :], column[:, None], reduced)
            # The residual that conjugate gradients would have; a shift only makes it smaller.
            pivot = dot(k.following, image) - k.coupling * (k.coupling / k.pivot)
            residual = jnp.where(pivot > 0, k.residual * norm(rest) / pivot, jnp.inf)
            residual = jnp.where(norm(rest) > 0, residual, 0.0)
            return _Krylov(basis, reduced, _unit(rest), norm(rest), pivot, residual, k.filled + 1)

        one, square = jnp.ones_like(radius), jnp.zeros((rows.size,) * 2, g.dtype)
        basis, zero = jnp.zeros((rows.size, g.size), g.dtype), jnp.zeros((), jnp.int32)
        going = lambda k: (k.residual > model.accuracy) & (k.filled < rows.size)
        end = loops.while_loop(
            going, extend, _Krylov(basis, square, _unit(g), 0 * one, one, one, zero)
        )
        unused = jnp.diag(rows >= end.filled)
        reduced = jnp.where(unused, max_abs(end.reduced), end.reduced)
        return vecmat(_exact(reduced, jnp.where(rows == 0, norm(g), 0.0), radius), end.basis)


def _exact(matrix: Array, gradient: Array, radius: Array) -> Array:
    values, vectors = dense.eigh(matrix)
    return matvec(vectors, minimise_in_ball(values, vecmat(gradient, vectors), radius))


def _unit(v: Array) -> Array:
    return jnp.where(norm(v) > 0, v / norm(v), 0.0)


def _orthogonal(v: Array, basis: Array) -> Array:
    """What the orthonormal rows of `basis` leave of `v`; zero if that is only rounding."""
    rest = v
    for _ in range(2):  # The second pass removes the rounding of the first.
        rest = rest - vecmat(matvec(basis, rest), basis)
    return jnp.where(norm(rest) > 10 * eps(v) * norm(v), rest, 0.0)
