"""Derivatives as products only, and saddle-point systems by MINRES, for problems of any size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.interface import Saddle
from jaxopt_lab.linalg.vectors import dot, eps, norm, scatter_pattern

Linear = Callable[[Array], Array]


@dataclass(frozen=True)
class Operator:
    """A matrix known by its products. It holds functions, so a loop cannot carry it."""

    mv: Linear
    rmv: Linear
    x: Array

    def row_norms(self) -> Array:
        # A row can be nearly orthogonal to one probe, but hardly to three.
        first, second, third = (jnp.abs(self.mv(scatter_pattern(self.x, k))) for k in range(3))
        return jnp.maximum(first, jnp.maximum(second, third))

    def scale_rows(self, factors: Array) -> "Operator":
        return Operator(lambda v: factors * self.mv(v), lambda v: self.rmv(factors * v), self.x)


class IterativeFactor(NamedTuple):
    """Stands in for a factorisation. It cannot see the inertia, and assumes that it is right."""

    has_minimum: Array

    def solve(self, system: Saddle, top: Array, bottom: Array) -> tuple[Array, Array]:
        size = top.size
        # Bring the two blocks to one scale, or the smaller one would be solved loosely.
        curvature = jnp.max(system.hessian.row_norms() + system.shift)
        column = 1 / jnp.sqrt(jnp.where(curvature > 0, curvature, 1.0))
        rows = jnp.maximum(column * system.jacobian.row_norms(), jnp.sqrt(system.softness))
        scale = jnp.concatenate(
            [jnp.where(system.free, column, 1.0), 1 / jnp.where(rows > 0, rows, 1.0)]
        )

        def multiply(v: Array) -> Array:
            return scale * jnp.concatenate(system.mv(*jnp.split(scale * v, [size])))

        rhs = scale * jnp.concatenate([jnp.where(system.free, top, 0.0), bottom])
        solution = scale * minres(multiply, rhs, eps(rhs) ** 0.75, 10 * rhs.size + 100)
        return solution[:size], solution[size:]


@dataclass(frozen=True)
class MatrixFreeAlgebra:
    def jacobian(self, fun: Linear, x: Array, rows: int) -> Operator:
        forward = jax.linearize(fun, x)[1]
        backward = jax.linear_transpose(forward, x)
        return Operator(forward, lambda v: backward(loops.vary(v, loops.varying_axes(x)))[0], x)

    def hessian(self, fun: Linear, x: Array) -> Operator:
        product = jax.linearize(jax.grad(fun), x)[1]
        return Operator(product, product, x)

    def factor(self, system: Saddle) -> IterativeFactor:
        return IterativeFactor(jnp.asarray(True))


class _Minres(NamedTuple):
    x: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    coupling: Array
    residual: Array
    steps: Array


def minres(multiply: Linear, rhs: Array, rtol: float, max_steps: int) -> Array:
    """Solve a symmetric system, which may be indefinite or singular (Paige and Saunders, 1975).

    Pairs in the state hold the older value first.
    """
    size = norm(rhs)

    def advance(s: _Minres) -> _Minres:
        image = multiply(s.basis[1])
        centre = dot(s.basis[1], image)
        image = image - centre * s.basis[1] - s.coupling * s.basis[0]
        coupling = norm(image)
        # The two previous Givens rotations act on the new column of the tridiagonal matrix.
        far, carried = s.sines[0] * s.coupling, s.cosines[0] * s.coupling
        near = s.cosines[1] * carried + s.sines[1] * centre
        unrotated = s.cosines[1] * centre - s.sines[1] * carried
        pivot = jnp.hypot(unrotated, coupling)
        inverse = jnp.where(pivot > 0, 1 / pivot, 0.0)
        cos, sin = unrotated * inverse, coupling * inverse
        direction = (s.basis[1] - far * s.directions[0] - near * s.directions[1]) * inverse
        return _Minres(
            s.x + cos * s.residual * direction,
            (s.basis[1], image / jnp.where(coupling > 0, coupling, 1.0)),
            (s.directions[1], direction),
            (s.cosines[1], cos),
            (s.sines[1], sin),
            coupling,
            -sin * s.residual,
            s.steps + 1,
        )

    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)
    first = rhs / jnp.where(size > 0, size, 1.0)
    start = _Minres(
        zeros, (zeros, first), (zeros, zeros), (one, one), (zero, zero), zero, size, jnp.asarray(0)
    )
    going = lambda s: (jnp.abs(s.residual) > rtol * size) & (s.steps < max_steps)
    return loops.while_loop(going, advance, start).x
