"""Limited-memory BFGS (Liu and Nocedal, 1989)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.solver import Solver, is_count, require
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.linalg import loops
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.matrix_free import MatrixFreeAlgebra
from jaxopt_lab.linalg.vectors import dot, norm, tiny
from jaxopt_lab.parts.wolfe import strong_wolfe


class State(NamedTuple):
    iterate: Iterate
    steps: Array
    changes: Array
    inverse_curvatures: Array
    scale: Array
    stored: Array


@dataclass(frozen=True)
class LBFGS(Solver):
    """The default for large problems without constraints.

    Attributes:
        history: How many recent steps make up the model of the Hessian.
    """

    history: int = 10

    def __post_init__(self) -> None:
        require(is_count(self.history), self, "history", "a positive integer")

    def algebra(self, problem: Problem) -> Algebra:
        return problem.algebra if problem.size <= 500 else MatrixFreeAlgebra()

    def init(self, problem: Problem, start: Start) -> State:
        iterate = problem.report(start.x, *problem.value_and_gradient(start.x), 1)
        pairs = jnp.zeros((self.history, problem.size), problem.dtype)
        scale = 1 / jnp.maximum(norm(iterate.gradient), tiny(pairs))
        return State(iterate, pairs, pairs, pairs[:, 0], scale, jnp.zeros((), jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        old = state.iterate
        direction = -self._inverse_times(state, old.gradient)
        one = jnp.ones_like(old.fun)
        found = strong_wolfe(
            problem.value_and_gradient, old.x, old.fun, old.gradient, direction, one
        )
        step, change = found.x - old.x, found.gradient - old.gradient
        curvature = dot(step, change)
        usable = curvature > tiny(step)
        iterate = problem.report(
            found.x, found.fun, found.gradient, old.evaluations + found.evaluations
        )
        place = state.stored % self.history
        return State(
            iterate._replace(
                status=first_status((~found.ok & (state.stored == 0), Status.STALLED))
            ),
            state.steps.at[place].set(step),
            state.changes.at[place].set(change),
            state.inverse_curvatures.at[place].set(jnp.where(usable, 1 / curvature, 0.0)),
            jnp.where(usable, curvature / norm(change) / norm(change), state.scale),
            jnp.where(found.ok, state.stored + usable, 0),
        )

    def _inverse_times(self, state: State, v: Array) -> Array:
        kept = jnp.minimum(state.stored, self.history)
        place = lambda age: (state.stored - 1 - age) % self.history

        def backward(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            v, shares = carry
            i = place(age)
            share = state.inverse_curvatures[i] * dot(state.steps[i], v)
            return v - share * state.changes[i], shares.at[i].set(share)

        v, shares = loops.fori_loop(
            0, kept, backward, (v, jnp.zeros_like(state.inverse_curvatures))
        )

        def forward(k: Array, v: Array) -> Array:
            i = place(kept - 1 - k)
            share = state.inverse_curvatures[i] * dot(state.changes[i], v)
            return v + (shares[i] - share) * state.steps[i]

        return loops.fori_loop(0, kept, forward, state.scale * v)
