"""The flat problem that solvers see, and the points that they report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.precision import half_digits, secant_step
from jaxopt_lab.core.status import first_status
from jaxopt_lab.linalg.dense_algebra import DenseAlgebra
from jaxopt_lab.linalg.interface import Algebra, Matrix
from jaxopt_lab.linalg.vectors import dot, join, scatter_pattern
from jaxopt_lab.tracing.layout import Layout
from jaxopt_lab.tracing.program import Traced

# A callable pytree, such as a `Traced` or a `jax.tree_util.Partial`.
Function = Callable[[Array], Array]


class Multipliers(NamedTuple):
    """Lagrange multipliers for `f - λ·c`: those of `ineq`, `lower` and `upper` are not negative."""

    eq: Any
    ineq: Any
    lower: Any
    upper: Any

    @property
    def rows(self) -> Array:
        """Of flat multipliers, those of the equalities and then the inequalities."""
        return join([self.eq, self.ineq])


class Start(NamedTuple):
    """Where a solver begins: a point in the box, and multipliers if it is a warm start."""

    x: Array
    multipliers: Multipliers | None = None
    key: Array | None = None


class Curvature(NamedTuple):
    """What the stopping test needs of the Lagrangian's Hessian: `|diag H|`, and `|H||x|`."""

    diagonal: Array
    terms: Array

    @classmethod
    def of(cls, hessian: Matrix, x: Array) -> "Curvature":
        sizes = hessian.magnitudes()
        return cls(sizes.diagonal(), sizes.mv(jnp.abs(x)))


class Iterate(NamedTuple):
    """What a solver reports after each step. Every field belongs to the same `x`.

    Attributes:
        constraints: The equalities, then the inequalities.
        gradient: Of the objective. None for a method without derivatives.
        stationarity: The gradient of the Lagrangian, bound multipliers included.
        row_norms: The size of each constraint's gradient.
        evaluations: How often the objective has been evaluated.
        status: `RUNNING`, or the reason why the solver cannot go on. The driver decides success.
        settled: False withholds success, as at a point that may be a saddle.
        decrease_left: What an exact convex model says the objective can still fall; else infinite.
            A negative value is a guess, from a direction that has no curvature to speak of.
        jacobian: Of the constraints, if the solver holds it. Otherwise the driver evaluates it.
        curvature: From an exact Hessian, if the solver has one.
        typical: The variables' lengths, if the solver has a guess for those that start at zero.
        pending: None, unless a step can take several turns of the driver's loop. Then it is true
            after a turn that ends no step, such as a rejected trial, and in the state from `init`,
            which leaves even the start to the first turn.
    """

    x: Array
    fun: Array
    constraints: Array
    multipliers: Multipliers
    gradient: Any
    stationarity: Any
    row_norms: Array
    evaluations: Array
    status: Array
    settled: Array
    decrease_left: Array
    jacobian: Matrix | None = None
    curvature: Curvature | None = None
    pending: Array | None = None
    typical: Array | None = None


class Linearisation(NamedTuple):
    """The functions and their first derivatives at a point."""

    x: Array
    fun: Array
    gradient: Array
    constraints: Array
    jacobian: Matrix


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Minimise `objective(x)` with `eq(x) = 0`, `ineq(x) >= 0` and `lower <= x <= upper`.

    It is a pytree whose leaves are all the arrays that the solution depends on. A reformulation
    is `dataclasses.replace` with functions that wrap the old ones.

    Attributes:
        tol: The tolerance, whose dtype is that of the whole solve.
        residual: For least squares, the vector whose squares make up the objective.
        layout: How the user's pytree lies in `x`. A reformulation of another size outdates it.
    """

    objective: Function
    tol: Array
    size: int = field(metadata={"static": True})
    eq: Function | None = None
    ineq: Function | None = None
    n_eq: int = field(default=0, metadata={"static": True})
    n_ineq: int = field(default=0, metadata={"static": True})
    lower_bound: Array | None = None
    upper_bound: Array | None = None
    residual: Function | None = None
    algebra: Algebra = field(default=DenseAlgebra(), metadata={"static": True})
    layout: Layout | None = field(default=None, metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.tol.dtype

    @property
    def n_rows(self) -> int:
        return self.n_eq + self.n_ineq

    @property
    def has_bounds(self) -> bool:
        return self.lower_bound is not None or self.upper_bound is not None

    @property
    def has_affine_rows(self) -> bool:
        """Whether the constraints are known to have no curvature."""
        return self.n_rows == 0

    @property
    def lower(self) -> Array:
        return self._bound(self.lower_bound, -jnp.inf)

    @property
    def upper(self) -> Array:
        return self._bound(self.upper_bound, jnp.inf)

    def _bound(self, given: Array | None, absent: float) -> Array:
        return jnp.full(self.size, absent, self.dtype) if given is None else jnp.asarray(given)

    def derivative_order(self, at_most: int = 2) -> int:
        """How many derivatives all the functions have, looking no further than `at_most`."""
        nodes = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Traced))
        orders = (node.program.order(at_most) for node in nodes if isinstance(node, Traced))
        return min(orders, default=at_most)

    def clip(self, x: Array) -> Array:
        """The nearest point of the box."""
        return jnp.clip(x, self.lower_bound, self.upper_bound) if self.has_bounds else x

    def beside(self, x: Array, lengths: Array | None = None, seed: Any = 0) -> Array:
        """A point of the box next to `x` that shares no symmetry with it."""
        lengths = jnp.where(x == 0, 1.0, jnp.abs(x)) if lengths is None else lengths
        move = secant_step(x) * scatter_pattern(x, seed) * lengths
        return self.clip(jnp.where(self.clip(x + move) == x + move, x + move, x - move))

    def value(self, x: Array) -> Array:
        return self.objective(x).reshape(())

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.value)(x)

    def constraints(self, x: Array) -> Array:
        """The equalities, then the inequalities."""
        blocks = [side(x) for side in (self.eq, self.ineq) if side is not None]
        return join(blocks) if blocks else jnp.zeros_like(x, shape=0)

    def violations(self, constraints: Array) -> Array:
        """By how much each row is missed."""
        eq, ineq = jnp.split(constraints, [self.n_eq])
        return join([jnp.abs(eq), jnp.maximum(-ineq, 0.0)])

    def lagrangian(self, x: Array, rows: Array, weight: Array | float = 1.0) -> Array:
        """`weight·f - rows·c`, without the bounds."""
        return weight * self.value(x) - dot(rows, self.constraints(x))

    def jacobian(self, x: Array) -> Matrix:
        return self.algebra.jacobian(self.constraints, x, self.n_rows)

    def hessian(self, x: Array, rows: Array | None = None, weight: Array | float = 1.0) -> Matrix:
        """The Hessian of the Lagrangian, or of the objective if no multipliers are given."""
        if rows is None:
            return self.algebra.hessian(self.value, x)
        return self.algebra.hessian(lambda x: self.lagrangian(x, rows, weight), x)

    def linearise(self, x: Array) -> Linearisation:
        return Linearisation(x, *self.value_and_gradient(x), self.constraints(x), self.jacobian(x))

    def bound_multipliers(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The multipliers with which the bounds that `x` touches balance the dual `residual`."""
        reach = half_digits(x) * jnp.maximum(1.0, jnp.abs(x))
        return (
            jnp.where((x - self.lower <= reach) & (residual > 0), residual, 0.0),
            jnp.where((self.upper - x <= reach) & (residual < 0), -residual, 0.0),
        )

    def report(self, x: Array, fun: Array, gradient: Array | None, evaluations: Any) -> Iterate:
        """The iterate of a method that keeps no multipliers; `_replace` sets further fields."""
        zeros, rows = jnp.zeros_like(x), jnp.zeros(self.n_rows, x.dtype)
        lower, upper, stationarity = zeros, zeros, gradient
        if gradient is not None and self.has_bounds:
            lower, upper = self.bound_multipliers(x, gradient)
            stationarity = gradient - lower + upper
        return Iterate(
            x=x,
            fun=fun,
            constraints=rows,
            multipliers=Multipliers(rows[: self.n_eq], rows[self.n_eq :], lower, upper),
            gradient=gradient,
            stationarity=stationarity,
            row_norms=jnp.ones_like(rows),
            evaluations=jnp.asarray(evaluations, jnp.int32),
            status=first_status(),
            settled=jnp.asarray(True),
            decrease_left=jnp.full((), jnp.inf, x.dtype),
        )

    def report_kkt(
        self,
        at: Linearisation,
        rows: Array,
        bounds: tuple[Array, Array] | None,
        evaluations: Any,
    ) -> Iterate:
        """The iterate for these multipliers. Without `bounds`, theirs follow from the others."""
        residual = at.gradient - at.jacobian.rmv(rows)
        lower, upper = self.bound_multipliers(at.x, residual) if bounds is None else bounds
        fixed = self.lower == self.upper
        lower = jnp.where(fixed, jnp.maximum(residual, 0.0), lower)
        upper = jnp.where(fixed, jnp.maximum(-residual, 0.0), upper)
        return self.report(at.x, at.fun, None, evaluations)._replace(
            constraints=at.constraints,
            multipliers=Multipliers(rows[: self.n_eq], rows[self.n_eq :], lower, upper),
            gradient=at.gradient,
            stationarity=residual - lower + upper,
            row_norms=at.jacobian.row_norms(),
        )
