"""The objective of a least-squares problem, and the problem that goes with a residual."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_lab.core import precision
from jaxopt_lab.core.problem import Function, Problem
from jaxopt_lab.linalg.dense import SMALL
from jaxopt_lab.linalg.vectors import dot
from jaxopt_lab.solvers.least_squares.mending import Box, Mended
from jaxopt_lab.tracing import cache
from jaxopt_lab.xla import loops
from jaxopt_lab.xla.jaxprs import primitive_names

_STEEP_AT_ZERO = {"pow", "sqrt", "rsqrt", "cbrt", "log"}
_UNDERFLOWING = {"exp", "exp2", "expm1", "pow", "tanh", "logistic", "erf", "erfc"}
_BEYOND_FORMULAS = ("while", "scan", "callback", "custom_vjp", "ffi", "deferred")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HalfSquares:
    """`|residual(x)|² / 2`."""

    residual: Function
    box: Box

    def __call__(self, x: Array) -> Array:
        values = self.residuals(x)
        return dot(values, values) / 2

    def residuals(self, x: Array) -> Array:
        return _mended(self.residual, self.box, x)(x)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mapped:
    """`outer(inner(x))`, for two callable pytrees."""

    outer: Function
    inner: Function

    def __call__(self, x: Array) -> Array:
        return self.outer(self.inner(x))


def with_residual(problem: Problem, residual: Function) -> Problem:
    """`problem` with the squares of `residual` as its objective."""
    objective = HalfSquares(residual, (problem.lower_bound, problem.upper_bound))
    return dataclasses.replace(problem, objective=objective, residual=residual)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rescaled:
    residual: Function
    units: Array
    size: Array

    def __call__(self, u: Array) -> Array:
        values = self.residual(self.units * u) / self.size
        return dot(values, values) / 2


def rescaled(problem: Problem, units: Array, size: Array) -> Problem:
    """The problem in `x / units`, whose objective has the squares of `residual / size`."""
    lower, upper = jax.tree.map(lambda v: v / units, (problem.lower_bound, problem.upper_bound))
    objective = _Rescaled(residual_of(problem), units, size)
    return dataclasses.replace(problem, objective=objective, lower_bound=lower, upper_bound=upper)


def _mended(function: Function, box: Box, x: Array) -> Function:
    """`function`, mended if it is a small formula with a part whose slope is infinite at zero.

    Mended second derivatives compile the function several times over, which the rest are spared.
    """
    if isinstance(function, Mapped):
        return Mapped(function.outer, _mended(function.inner, box, x))
    return Mended(function, box) if _formula(function, x) & _STEEP_AT_ZERO else function


def _formula(function: Function, x: Array) -> set[str]:
    """The operations of a small formula, which is cheap to evaluate again. Else none."""
    names = primitive_names(jax.make_jaxpr(function)(x).jaxpr) if x.size <= SMALL else set()
    return set() if any(part in name for name in names for part in _BEYOND_FORMULAS) else names


class Roles(NamedTuple):
    """The variables that the model is jointly linear in, and those that underflow can hide.

    Of a small model that is no formula, any variable may be `hidden` once its column vanishes.
    """

    linear: Array | None = None
    fading: Array | None = None
    hidden: Array | None = None


def classify(problem: Problem, x: Array, beside: Array) -> Roles:
    """A variable is linear if its slope changes neither with it nor with an earlier such one."""
    function = residual_of(problem)
    while isinstance(function, Mapped):
        function = function.inner
    if not (names := _formula(function, x)):
        return Roles(hidden=jnp.ones_like(x, bool) if x.size <= SMALL else None)

    def slopes(x: Array, factor: Array) -> Array:
        values, transpose = jax.vjp(function, x)
        return transpose(factor * (values.size + jnp.arange(values.size, dtype=x.dtype)))[0]

    # Each variable moves in turn, and then none. A NaN weight marks all that the formula reads.
    moves, factors = np.eye(x.size + 2, x.size, dtype=bool), np.r_[np.ones(x.size + 1), np.nan]
    points = jnp.where(moves, beside[None], x[None])
    found = jax.vmap(slopes)(points, loops.vary(factors.astype(x.dtype), loops.varying_axes(x)))
    stays = jnp.abs(found[:-2] - found[-2:-1]) < precision.noise(x) * jnp.abs(found[-2:-1])
    alone = jnp.any(stays & moves[:-2], axis=0)
    is_coupled = jnp.any(~stays & alone[:, None] & np.tri(x.size, dtype=bool).T, axis=0)
    return Roles(
        alone & ~is_coupled, jnp.isnan(found[-1]) & ~alone if names & _UNDERFLOWING else None
    )


def residual_of(problem: Problem) -> Function:
    assert problem.residual is not None
    return problem.residual


def count_residuals(problem: Problem) -> int:
    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    return _evaluate.eval_shape(residual_of(problem), x).size


# Under `jit` the trace is kept, which plain calls of a solve need to be quick.
@cache.jit()
def _evaluate(function: Function, x: Array) -> Array:
    return function(x)
