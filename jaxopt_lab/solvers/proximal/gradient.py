"""Accelerated proximal gradient: FISTA (Beck and Teboulle, 2009) with restarts.

The gradient at the extrapolated point is itself extrapolated, which is exact for a quadratic. So a
step takes one gradient, and takes it at a point that the proximal map returned: one that lies in
the set, has exact zeros, and comes with a subgradient of the term by which to judge it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_lab.core import precision, stopping
from jaxopt_lab.core.certificate import Certificate
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.vectors import all_finite, dot
from jaxopt_lab.solvers.proximal.certificate import certify_composite
from jaxopt_lab.solvers.proximal.composite import (
    Composite,
    metric,
    prox_of,
    shared_slope,
    term_of,
)
from jaxopt_lab.solvers.unconstrained.shared import algebra_for
from jaxopt_lab.xla import loops

# Steps lengthen by at most this share, so that most are stable (Becker, Candès and Grant, 2011).
_GROWTH = 0.1
# The metric costs a few steps, so it is renewed after this many; or sooner, if x has come to rest.
_LIFETIME = 64


class State(NamedTuple):
    """The iterate's gradient is `slope`, that of the smooth part, plus a subgradient of the term.

    Attributes:
        move: The last step, and `turn` the change of `slope` along it.
        run: The steps since the momentum was last dropped.
        length: The step of each variable is this over its entry of `curvatures`.
        age: Of `curvatures`; negative until the start has been evaluated.
    """

    iterate: Iterate
    slope: Array
    move: Array
    turn: Array
    run: Array
    length: Array
    curvatures: Array
    age: Array


@dataclass(frozen=True)
class ProximalGradient(Solver):
    """The method for `prox=`. It finds its own step, for each variable, and needs no settings.

    Momentum is dropped when it points uphill (O'Donoghue and Candès, 2015). Without a term this
    is an accelerated projected gradient method.
    """

    takes_bounds: ClassVar[bool] = True
    # With momentum the error falls in waves, about as long as the root of the condition number.
    patience: ClassVar[int | None] = 200

    def algebra(self, problem: Problem) -> Algebra:
        return algebra_for(problem, 0)

    def default_max_steps(self, problem: Problem) -> int:
        return 10_000

    def init(self, problem: Problem, start: Start) -> State:
        zeros, zero = jnp.zeros_like(start.x), jnp.zeros((), problem.dtype)
        at = problem.report(start.x, zero, zeros, 0)
        at = at._replace(pending=jnp.asarray(True), settled=jnp.asarray(False))
        return State(at, zeros, zeros, zeros, zero, zero + 0.5, zeros + 1, jnp.int32(-1))

    def step(self, problem: Problem, state: State) -> State:
        old, is_first, is_due = state.iterate, state.age < 0, state.age >= _LIFETIME
        curvatures = metric(problem, old.x, state.slope, state.curvatures, is_due)
        momentum = state.run / (state.run + 3)
        ahead, slope_ahead = old.x + momentum * state.move, state.slope + momentum * state.turn
        # A step of zero only moves the start into the set.
        steps = jnp.where(is_first, 0.0, state.length / curvatures)
        target = ahead - steps * slope_ahead
        free = prox_of(problem, target, steps)
        x = problem.clip(free)
        smooth, slope = problem.value_and_gradient(x)

        subgradient = jnp.where(is_first, 0.0, (target - free) / jnp.where(is_first, 1.0, steps))
        if problem.has_bounds:
            subgradient = jnp.where(x == free, subgradient, jax.grad(term_of, 1)(problem, x))
        if isinstance(problem, Composite):
            # At a kink any subgradient will do, so take the one that best balances the slope.
            kinks = problem.kinks(x)
            subgradient = jnp.where(
                (x == 0) & (kinks > 0), jnp.clip(-slope, -kinks, kinks), subgradient
            )
        fun, count = smooth + term_of(problem, x), old.evaluations + 1
        new = problem.report(x, fun, slope + subgradient, count)._replace(settled=~is_first)

        # Gradients show the curvature long after values have stopped resolving the decrease.
        shift, noise = x - ahead, precision.noise(x)
        squared = dot(shift, curvatures * shift)
        is_noise = squared <= dot(noise * x, noise * curvatures * x)
        stable = lax.stop_gradient(squared / dot(shift, slope - slope_ahead))
        stable = jnp.where((stable > 0) & ~is_noise, stable, jnp.inf)
        blur = noise * (jnp.abs(old.fun) + dot(jnp.abs(state.slope), jnp.abs(old.x)))
        is_finite = all_finite(fun, new.gradient)
        is_singular = (count == 1) & jnp.isfinite(fun) & ~is_finite
        taken = jnp.where(is_first, ~is_singular, is_finite & (is_noise | (fun <= old.fun + blur)))
        # A step that kept growing would turn unstable, and cost the momentum, every few steps.
        growth = 1 + _GROWTH * (1 - momentum)
        factor = jnp.where(taken, jnp.clip(stable / state.length, 0.5, growth), 0.25)
        length = jnp.where(is_first, 1.0, factor) * state.length

        is_downhill = taken & ~is_first & (dot(new.stationarity, x - old.x) <= 0)
        is_still = jnp.all(jnp.abs(x - old.x) <= precision.half_digits(x) * jnp.abs(x))
        age = jnp.where(is_due, 0, state.age) + jnp.where(is_still, 4, 1).astype(jnp.int32)
        kept = old._replace(x=jnp.where(is_singular, problem.beside(x), old.x), evaluations=count)
        at = loops.select(taken, new._replace(pending=~taken), kept._replace(pending=~taken))
        return State(
            iterate=at._replace(
                status=first_status((length < precision.least_scale(x), Status.STALLED))
            ),
            slope=jnp.where(taken, slope, state.slope),
            move=jnp.where(is_downhill, x - old.x, 0.0),
            turn=jnp.where(is_downhill, slope - state.slope, 0.0),
            run=jnp.where(is_downhill, state.run + 1, 0.0),
            length=length,
            curvatures=curvatures,
            age=jnp.where(is_first, jnp.where(taken, _LIFETIME, state.age), age),
        )

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        return stopping.measure(problem, state.iterate, _with_term(problem, state, scale))

    def certify(self, problem: Problem, state: State) -> Certificate:
        if not isinstance(problem, Composite):
            return super().certify(problem, state)
        steps = state.length / state.curvatures / 4
        return certify_composite(problem, state.iterate.x, state.slope, steps)


def _with_term(problem: Problem, state: State, scale: Scale) -> Scale:
    """The term balances the slope as a multiplier does, so that is a scale of the residual."""
    slopes = jnp.maximum(jnp.abs(state.slope), shared_slope(problem, state.iterate.x, state.slope))
    return scale._replace(dual=jnp.maximum(scale.dual, slopes))
