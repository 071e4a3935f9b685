"""The derivative of a solution, by the implicit function theorem on the KKT system.

At a solution the Lagrangian's gradient and the active constraints vanish. Differentiating those
equations gives one symmetric linear system for the tangents of `x` and of the multipliers,
whichever solver found them. The rule is a JVP that is linear in its tangents, so JAX transposes
it for reverse mode, and it is built from differentiable pieces, so it nests to any order.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxopt_lab.core.driver import Outcome
from jaxopt_lab.core.problem import Multipliers, Problem
from jaxopt_lab.core.status import Status
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.interface import Matrix, Saddle
from jaxopt_lab.linalg.vectors import dot, extent, max_abs


class Job(abc.ABC):
    """A solve that is ready to run, as a `Derivative` sees it."""

    problem: Problem

    @abc.abstractmethod
    def run(self) -> Outcome:
        """Solve, with no derivative."""


@dataclass(frozen=True)
class Derivative(abc.ABC):
    """A way to differentiate a solve."""

    @abc.abstractmethod
    def solve(self, job: Job) -> Outcome:
        """The outcome of `job`, differentiable with respect to its problem."""


@dataclass(frozen=True)
class Implicit(Derivative):
    """Differentiate the optimality conditions at the answer, not the steps that led there.

    It costs one linear solve. A solve that is infeasible, unbounded or not finite has zero
    derivative.
    """

    def solve(self, job: Job) -> Outcome:
        found = job.run()
        point = _attach(
            job.problem, Point(found.x, found.fun, found.multipliers), has_answer(found.status)
        )
        return found._replace(x=point.x, fun=point.fun, multipliers=point.multipliers)


def has_answer(status: Array) -> Array:
    """Whether the solve ended at, or on the way to, a point that has a derivative."""
    failed = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return ~(failed | (status == Status.NON_FINITE))


def gate(tree: Any, is_open: Array) -> Any:
    """`tree`, with a derivative that is zero, and never NaN, unless `is_open`."""

    def one(leaf: Any) -> Any:
        inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return _gate(leaf, is_open) if inexact and _can_gate(leaf, is_open) else leaf

    return jax.tree.map(one, tree)


def _can_gate(leaf: Any, is_open: Array) -> bool:
    # Under shard_map, a value that the devices share cannot take a gate that differs among them.
    return loops.varying_axes(is_open) <= loops.varying_axes(leaf)


@jax.custom_jvp
def _gate(value: Array, is_open: Array) -> Array:
    return value


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    value, is_open = primals
    return _gate(value, is_open), _zero_unless(is_open, tangents[0])


def _zero_unless(is_open: Array, tangent: Array) -> Array:
    return jnp.where(is_open, tangent, jnp.zeros_like(tangent))


class Point(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Array
    fun: Array
    multipliers: Multipliers


class ActiveSet(NamedTuple):
    rows: Array
    lower: Array
    upper: Array


def active_set(problem: Problem, point: Point, hessian: Matrix, jacobian: Matrix) -> ActiveSet:
    """The constraints whose multiplier could push `x` further than their own distance from it.

    Comparing two lengths makes the choice free of the units of the functions and of `tol`.
    """
    x, multipliers = point.x, point.multipliers
    norms = jacobian.row_norms()
    forces = jnp.concatenate([multipliers.rows * norms, multipliers.lower, multipliers.upper])
    stiffness = jnp.maximum(max_abs(hessian.row_norms()), max_abs(forces) / extent(x))
    pressed = multipliers.rows * norms**2 > stiffness * jnp.maximum(problem.constraints(x), 0.0)
    lower = multipliers.lower > stiffness * (x - problem.lower)
    upper = ~lower & (multipliers.upper > stiffness * (problem.upper - x))
    lower |= ~upper & (problem.lower == problem.upper)
    return ActiveSet(pressed | (jnp.arange(problem.n_rows) < problem.n_eq), lower, upper)


@jax.custom_jvp
def _attach(problem: Problem, point: Point, ok: Array) -> Point:
    return point


def _attach_jvp(primals: tuple[Problem, Point, Array], tangents: Any) -> tuple[Point, Point]:
    problem, point, ok = primals
    # Through this call the rule itself has a derivative.
    point = _attach(problem, point, ok)
    change = _Change(gate(problem, ok), tangents[0], ok)
    tangent = _tangent(change, point)
    return point, jax.tree.map(lambda t: _zero_unless(ok, t), tangent)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


class _Change:
    """A perturbation of the problem's arrays, most of which are usually not perturbed at all."""

    def __init__(self, problem: Problem, tangent: Problem, ok: Array) -> None:
        self.problem = problem
        self._leaves, self._structure = jax.tree.flatten(problem)
        # Gating the input too keeps the NaN of a failed solve out of reverse mode.
        self._tangents = {
            i: _zero_unless(ok, t) if _can_gate(t, ok) else t
            for i, t in enumerate(jax.tree.leaves(tangent))
            if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
        }

    def of(self, fun: Callable[[Problem], Any]) -> Any:
        """The tangent of `fun(problem)`."""

        def of_live(live: dict[int, Array]) -> Any:
            leaves = (live.get(i, leaf) for i, leaf in enumerate(self._leaves))
            return fun(jax.tree.unflatten(self._structure, leaves))

        primals = {i: self._leaves[i] for i in self._tangents}
        return jax.jvp(of_live, (primals,), (self._tangents,))[1]


def _tangent(change: _Change, point: Point) -> Point:
    problem, x, multipliers = change.problem, point.x, point.multipliers
    rows = multipliers.rows
    hessian, jacobian = problem.hessian(x, rows), problem.jacobian(x)
    active = active_set(problem, point, hessian, jacobian)
    free = ~(active.lower | active.upper)

    def conditions(p: Problem) -> tuple[Array, ...]:
        value, pull = jax.value_and_grad(p.lagrangian)(x, rows)
        return value, pull, p.constraints(x), p.lower, p.upper

    d_value, d_pull, d_rows, d_lower, d_upper = change.of(conditions)
    # Variables on a bound follow it; the others respond.
    carried = jnp.where(active.lower, d_lower, _zero_unless(active.upper, d_upper))
    if problem.has_bounds:
        d_pull, d_rows = d_pull + hessian.mv(carried), d_rows + jacobian.mv(carried)
    weights = active.rows.astype(x.dtype)
    system = Saddle(hessian, jnp.zeros_like(x), jacobian.scale_rows(weights), 1 - weights, free)
    dx, y = solve_linear(
        problem, system, _zero_unless(free, -d_pull), _zero_unless(active.rows, -d_rows)
    )
    d_reaction = d_pull + hessian.mv(dx) + system.jacobian.rmv(y)
    d_multipliers = Multipliers(
        -y[: problem.n_eq],
        -y[problem.n_eq :],
        _zero_unless(active.lower, d_reaction),
        _zero_unless(active.upper, -d_reaction),
    )
    # The envelope theorem: the value's derivative needs no linear solve.
    d_fun = d_value + dot(multipliers.lower, d_lower) - dot(multipliers.upper, d_upper)
    return Point(carried + dx, d_fun, d_multipliers)


def solve_linear(
    problem: Problem, system: Saddle, top: Array, bottom: Array
) -> tuple[Array, Array]:
    """Solve a saddle system so that the result differentiates and transposes."""
    halves = lambda v: (v[: top.size], v[top.size :])

    def solve(_: Any, rhs: Array) -> Array:
        dx, y = factor.solve(system, *halves(rhs))
        return jnp.concatenate([jnp.where(system.free, dx, halves(rhs)[0]), y])

    constant = lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
    factor = problem.algebra.factor(jax.tree.map(constant, system))
    rhs = loops.vary(jnp.concatenate([top, bottom]), loops.varying_axes(system.free))
    multiply = lambda v: jnp.concatenate(system.mv(*halves(v)))
    return halves(lax.custom_linear_solve(multiply, rhs, solve, symmetric=True))
