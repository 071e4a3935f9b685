"""Newton's method in a trust region, with the subproblem solved exactly."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import dense, loops
from jaxopt_lab.linalg.dense_algebra import as_array
from jaxopt_lab.linalg.vectors import all_finite, dot, eps, extent, matvec, max_abs, norm, vecmat
from jaxopt_lab.parts.exact_step import minimise_in_ball


class State(NamedTuple):
    iterate: Iterate
    radius: Array


@dataclass(frozen=True)
class TrustRegion(Solver):
    """The default for small and medium problems without constraints. It leaves saddle points."""

    @property
    def derivative_order(self) -> int:
        return 2

    def dense_entries(self, problem: Problem) -> int:
        return 6 * problem.size**2

    def init(self, problem: Problem, start: Start) -> State:
        iterate = problem.report(start.x, *problem.value_and_gradient(start.x), 1)
        return State(iterate._replace(settled=jnp.asarray(False)), extent(start.x))

    def step(self, problem: Problem, state: State) -> State:
        old = state.iterate
        hessian = as_array(problem.hessian(old.x))
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
        values, vectors = dense.eigh(hessian)
        factor = dense.cholesky(hessian)
        newton, turned = -factor.solve(old.gradient), vecmat(old.gradient, vectors)
        rounding = 10 * eps(old.x) * jnp.abs(old.fun)

        def attempt(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            (last, radius), _, tries = carry
            inside = factor.ok & (norm(newton) <= radius)
            step = jnp.where(
                inside, newton, matvec(vectors, minimise_in_ball(values, turned, radius))
            )
            x = old.x + step
            fun, gradient = problem.value_and_gradient(x)
            promised = -dot(step, old.gradient + matvec(hessian, step) / 2)
            ratio = (old.fun - fun + rounding) / (jnp.abs(promised) + rounding)
            ratio = jnp.where(all_finite(fun, gradient, ratio), ratio, -1.0)
            grown = jnp.where(ratio > 0.75, jnp.maximum(radius, 2.5 * norm(step)), radius)
            radius = jnp.where(ratio > 0.25, grown, norm(step) / 4)
            new = problem.report(x, fun, gradient, last.evaluations + 1)
            return State(new, radius), ratio > 1e-4, jnp.where(jnp.all(x == old.x), 60, tries + 1)

        start = (state, jnp.asarray(False), jnp.asarray(0))
        (new, radius), moved, _ = loops.while_loop(lambda c: ~c[1] & (c[2] < 60), attempt, start)
        new = loops.select(moved, new, old._replace(evaluations=new.evaluations))
        convex = jnp.min(values) >= -(eps(values) ** 0.5) * max_abs(values)
        near = max_abs(new.x - old.x) <= 1e-2 * extent(new.x)
        iterate = new._replace(
            status=first_status((~moved, Status.STALLED)),
            settled=convex & near,
            decrease_left=jnp.where(factor.ok & near, -dot(old.gradient, newton) / 2, jnp.inf),
        )
        return State(iterate, radius)
