"""Runs any gradient method on finite differences, and decides what its result is worth.

Differences carry noise and bias. Either can keep the gradient above the tolerance at the minimum,
or cancel it elsewhere. So the steps are chosen from the measured noise, and when the method ends
or stops gaining, an audit measures the noise again and takes the gradient with shorter steps. The
point passes if both gradients promise no decrease that the noise would let one see. Otherwise the
method starts again from there with better steps, if there are any.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_lab.core import probes, stopping
from jaxopt_lab.core.certificate import Certificate
from jaxopt_lab.core.problem import Iterate, Problem, Start
from jaxopt_lab.core.scaling import Scale
from jaxopt_lab.core.solver import Solver, Step
from jaxopt_lab.core.solver import State as InnerState
from jaxopt_lab.core.status import Status, first_status
from jaxopt_lab.core.stopping import Errors
from jaxopt_lab.differences import black_box, confined, noise
from jaxopt_lab.differences.noise import Noise
from jaxopt_lab.linalg.interface import Algebra
from jaxopt_lab.linalg.vectors import dot, eps
from jaxopt_lab.xla import loops

# How many standard deviations, estimated from a few points, still count as noise.
_MARGIN = 8.0
# However noisy a function is, it is not stationary if it falls by more than this share of its size
# over the length of a variable.
_STEEPEST = 0.03
_CHECK_STEP = 0.25
_SHORTEST_STEP = 2.0**-34
_CURVATURE_STEP = 2.0**-7
_MOST_RESTARTS = 4
_IDLE_BEFORE_AUDIT = 2


class Audit(NamedTuple):
    """`is_symmetric` says that the point may be a saddle, on whose ridge no gradient leaves it."""

    passed: Array
    feasible: Array
    is_symmetric: Array
    noise: Noise
    step: Array


class State(NamedTuple):
    iterate: Iterate
    inner: InnerState
    step: Array
    noise: Noise
    scale: Scale
    idle_steps: Array
    least_error: Array
    restarts: Array
    earlier_evaluations: Array
    passed: Array
    has_left: Array


def adapt(problem: Problem, solver: Solver) -> tuple[Problem, Solver]:
    """The problem and solver as they are, unless the problem needs finite differences."""
    problem = confined.confine(problem)
    if not confined.is_confined(problem) or solver.derivative_order == 0:
        return problem, solver
    if confined.mixes_with_reverse_rule(problem):
        raise ValueError(
            "A function uses both jl.external and a jax.custom_vjp, which finite differences "
            "cannot pass. Give jl.external a jac, or use a solver that needs no derivatives."
        )
    return problem, NoiseAware(solver)


@dataclass(frozen=True)
class NoiseAware(Solver):
    """`method` on a confined problem. `adapt` applies it; users need not."""

    method: Solver

    takes_bounds: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    patience: ClassVar[int | None] = None

    def algebra(self, problem: Problem) -> Algebra:
        return self.method.algebra(problem)

    def default_max_steps(self, problem: Problem) -> int:
        return self.method.default_max_steps(problem)

    @property
    def is_monotone(self) -> bool:
        return self.method.is_monotone

    def describe(self, state: State) -> Step:
        return self.method.describe(state.inner)

    def measure(self, problem: Problem, state: State, scale: Scale) -> Errors:
        return self.method.measure(confined.with_step(problem, state.step), state.inner, scale)

    def certify(self, problem: Problem, state: State) -> Certificate:
        return Certificate.of(problem, state.iterate.x, state.passed)

    def init(self, problem: Problem, start: Start) -> State:
        found = noise.measure(problem, start.x, jnp.asarray(noise.FINEST, problem.dtype))
        balanced = jnp.max(jnp.cbrt(jnp.where(found.level > 0, found.level / found.slope, 0.0)))
        step = _usable(jnp.full_like(start.x, jnp.maximum(balanced, black_box.FINE_STEP)), found)
        inner = self.method.init(confined.with_step(problem, step), start)
        count, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        iterate = inner.iterate._replace(settled=no, status=first_status())
        worst = jnp.full((), jnp.inf, problem.dtype)
        scale = Scale.blank(iterate)
        return State(iterate, inner, step, found, scale, count, worst, count, count, no, no)

    def step(self, problem: Problem, state: State) -> State:
        problem = confined.with_step(problem, state.step)
        move = lambda: self.method.step(problem, state.inner)
        inner = loops.when(~self._has_ended(problem, state), move, state.inner)
        state = self._note_progress(problem, state, inner)
        new, patience = inner.iterate, self.method.patience
        ended = self._has_ended(problem, state)
        if patience is not None:
            ended |= state.idle_steps >= max(patience, 2 * _IDLE_BEFORE_AUDIT)

        no = jnp.asarray(False)
        audit = loops.when(
            ended | ((state.idle_steps == _IDLE_BEFORE_AUDIT) & _has_stepped(new)),
            lambda: _audit(problem, state),
            Audit(no, no, no, state.noise, state.step),
        )
        differs = jnp.any((audit.step < state.step / 2) | (audit.step > 2 * state.step))
        # A Hessian would take 2n² runs. Beginning again beside the point leaves any saddle.
        leaves = audit.passed & audit.is_symmetric & ~state.has_left
        audit = audit._replace(passed=audit.passed & ~leaves)
        again = leaves | (differs & ~audit.passed & (state.restarts < _MOST_RESTARTS))
        x = new.x + jnp.where(leaves, probes.generic_move(problem, new.x), 0.0)
        state = state._replace(
            noise=audit.noise, passed=audit.passed, has_left=state.has_left | leaves
        )
        evaluations = state.earlier_evaluations + new.evaluations
        state = loops.when(again, lambda: self._restart(problem, state, x, audit.step), state)

        in_noise = (new.status == Status.INFEASIBLE) & audit.feasible
        status = first_status(
            (again, Status.RUNNING),
            (audit.passed | in_noise, Status.STALLED),
            (new.status != Status.RUNNING, new.status),
            (ended, Status.STALLED),
        )
        iterate = new._replace(status=status, settled=audit.passed, evaluations=evaluations)
        return state._replace(iterate=iterate)

    def _has_ended(self, problem: Problem, state: State) -> Array:
        iterate = state.inner.iterate
        converged = self.measure(problem, state, state.scale).worst <= problem.tol
        return (converged & iterate.settled) | (iterate.status != Status.RUNNING)

    def _note_progress(self, problem: Problem, state: State, inner: Any) -> State:
        """A step is idle if it changes no value beyond the noise, and lowers no error."""
        old, new = state.inner.iterate, inner.iterate
        state = state._replace(inner=inner, scale=state.scale.after_step(problem, old, new))
        before, after = (jnp.append(each.fun, each.constraints) for each in (old, new))
        blur = _MARGIN * (state.noise.level + eps(after) * jnp.abs(after))
        error = self.measure(problem, state, state.scale).worst
        idle = jnp.all(jnp.abs(after - before) <= blur) & ~(error < 0.5 * state.least_error)
        noted = state._replace(
            idle_steps=jnp.where(idle, state.idle_steps + 1, 0),
            least_error=jnp.where(idle, state.least_error, error),
        )
        return loops.select(_has_stepped(new), noted, state)

    def _restart(self, problem: Problem, state: State, x: Array, step: Array) -> State:
        old = state.inner.iterate
        start = Start(problem.clip(x), old.multipliers)
        return state._replace(
            inner=self.method.init(confined.with_step(problem, step), start),
            step=step,
            idle_steps=jnp.zeros_like(state.idle_steps),
            restarts=state.restarts + 1,
            earlier_evaluations=state.earlier_evaluations + old.evaluations,
        )


def _has_stepped(at: Iterate) -> Array:
    return jnp.asarray(True) if at.pending is None else ~at.pending


def _usable(step: Array, found: Noise) -> Array:
    """`step`, made long enough for rounded values to respond."""
    coarse = jnp.max(jnp.where(found.spacing > noise.FINEST, found.spacing, _SHORTEST_STEP))
    return jnp.clip(step, coarse, black_box.LONGEST_STEP)


def _audit(problem: Problem, state: State) -> Audit:
    iterate, step, tol = state.inner.iterate, state.step, problem.tol
    x, rows = iterate.x, iterate.multipliers.rows
    found = noise.measure(problem, x, noise.next_spacing(state.noise))
    level = found.level[0] + dot(jnp.abs(rows), found.level[1:])
    resolution = _MARGIN * (level + eps(x) * jnp.abs(iterate.fun))

    # From here on, slopes are those of the Lagrangian over the length of each variable.
    length = black_box.lengths(x, problem.lower, problem.upper)
    slope = length * iterate.stationarity
    checked, beside = _two_more_slopes(problem, iterate, step) * length[None, :]
    bend = jnp.nan_to_num(jnp.abs(beside - slope), posinf=0.0) / _CURVATURE_STEP
    terms = jnp.maximum(state.scale.dual * length, bend)
    terms = jnp.minimum(terms, jnp.maximum(jnp.abs(iterate.gradient), 1.0) * length)
    blur = level / step
    invisible = jnp.sqrt(2 * resolution) * jnp.sqrt(bend)
    rounding = _MARGIN * eps(x) * bend * jnp.abs(x) / jnp.where(length > 0, length, 1.0)
    allowed = tol * terms + _MARGIN * blur + invisible + rounding
    check_blur = _MARGIN * blur / _CHECK_STEP
    size = jnp.maximum(jnp.abs(iterate.fun), jnp.max(terms))
    level_enough = jnp.abs(slope) + blur <= tol * terms + _STEEPEST * size
    flat = (jnp.abs(slope) <= allowed) & (jnp.abs(checked) <= allowed + check_blur) & level_enough

    # The stopping test's own measures of feasibility and complementarity, widened by the noise.
    exact = stopping.tolerances(problem, iterate, state.scale)
    margin = exact.rows + _MARGIN * (found.level[1:] + eps(x) * state.scale.rows)
    feasible = jnp.all(problem.violations(iterate.constraints) <= margin)
    share = tol + jnp.minimum(jnp.sqrt(resolution / size), _STEEPEST)
    dual = jnp.where(length > 0, allowed / length, jnp.inf)
    noisy = exact._replace(dual=dual, rows=margin + share * state.scale.rows, bounds=share * length)
    complementary = stopping.excess(problem, iterate, noisy).optimality <= 1

    # The bias grows with the square of the step, and the blur with its inverse.
    bias = jnp.abs(checked - slope)
    shorter = step * jnp.clip(jnp.cbrt(blur / bias), 0.01, _CHECK_STEP)
    longer = jnp.where(bend > 0, jnp.maximum(step, jnp.cbrt(level / bend) / 2), step)
    better = jnp.where(bias > check_blur + tol * terms / 2, shorter, longer)
    passed = jnp.all(flat | (length == 0)) & feasible & complementary
    is_free = (problem.lower < x) & (x < problem.upper)
    curves_down = (beside - slope) * noise.inward(problem, x) < -check_blur * length
    is_twin = jnp.diff(jnp.sort(jnp.where(is_free & (x != 0), x, jnp.nan))) == 0
    is_symmetric = jnp.any(is_free & (iterate.gradient == 0) & curves_down) | jnp.any(is_twin)
    return Audit(passed, feasible, is_symmetric, found, _usable(better, found))


def _two_more_slopes(problem: Problem, iterate: Iterate, step: Array) -> Array:
    """The Lagrangian's gradient with shorter steps, and at a point nearby."""
    x, multipliers = iterate.x, iterate.multipliers

    def gradient(x: Array, step: Array) -> Array:
        residual = jax.grad(confined.with_step(problem, step).lagrangian)(x, multipliers.rows)
        return residual - multipliers.lower + multipliers.upper

    beside = problem.clip(x + _CURVATURE_STEP * noise.inward(problem, x))
    return jax.vmap(gradient)(jnp.stack([x, beside]), jnp.stack([_CHECK_STEP * step, step]))
